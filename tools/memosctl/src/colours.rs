// SPDX-License-Identifier: GPL-2.0

//! The `--slab` and `--bank` options that `run` and `migrate` share.

use crate::abi::gauges::ColourFact;
use crate::host::{Module, Tier};
use crate::lists::parse_set;
use crate::uapi::{ResourceSet, ANY};
use anyhow::{anyhow, ensure, Result};
use std::io;

#[derive(clap::Args, Default)]
pub struct Colours {
    /// Use only these cache slabs, such as 0,2-3
    #[arg(long, value_name = "LIST", value_parser = parse_set)]
    slab: Option<u64>,
    /// Use only these banks, such as 0-7
    #[arg(long, value_name = "LIST", value_parser = parse_set)]
    bank: Option<u64>,
}

impl Colours {
    pub fn given(&self) -> bool {
        self.slab.or(self.bank).is_some()
    }

    /// The request for these colours of `tier`, checked here so that a refusal has a name.
    pub fn resource(&self, module: Module<'_>, tier: Option<Tier>) -> Result<ResourceSet> {
        if let Some(tier) = tier {
            let missing = module.nodes(tier)?.is_empty();
            ensure!(!missing, "there is no {} tier; try `memosctl doctor`", tier.name());
        }
        Ok(ResourceSet {
            channel_id: tier.map_or(ANY, |tier| tier as i32),
            cache_slabs: existing(module, self.slab, "slab", ColourFact::Slabs)?,
            banks: existing(module, self.bank, "bank", ColourFact::Banks)?,
            ..ResourceSet::default()
        })
    }

    /// What the module means by refusing a request that passed [`Self::resource`].
    pub fn explain(&self, error: io::Error) -> anyhow::Error {
        match error.raw_os_error() {
            Some(libc::EINVAL) if self.slab.and(self.bank).is_some() => {
                anyhow!("in this geometry no frame has one of those slabs and one of those banks")
            }
            Some(libc::EPERM) => anyhow!("this needs CAP_SYS_ADMIN"),
            Some(libc::ENODEV) => anyhow!("that channel has no node with memory"),
            _ => error.into(),
        }
    }
}

fn existing(module: Module<'_>, set: Option<u64>, what: &str, fact: ColourFact) -> Result<u64> {
    let Some(set) = set else { return Ok(0) };
    let count = module.colour(fact)?;
    ensure!(
        count > 1,
        "--{what} needs a geometry with {what}s; load the module with geometry=, or with \
         cache_masks= and bank_masks="
    );
    let last = u64::from(set.ilog2());
    ensure!(last < count, "there is no {what} {last}: the geometry has 0-{}", count - 1);
    Ok(set)
}
