// SPDX-License-Identifier: GPL-2.0

//! The limits of all cgroup targets, checked by the module's own rules before anything is written.

use crate::abi::tenant::{resolve, Claim, Declared, Tenant, NO_CEILING};
use crate::host::{Module, Tier};
use crate::nodes::Memory;
use crate::tenants::TenantStatus;
use crate::text::pages;
use crate::uapi::PAGE_BYTES;
use crate::units::TenantId;
use anyhow::{anyhow, Result};
use std::collections::BTreeMap;

/// Each limit that differs, with its old and its new value as text for people.
pub fn differences(old: &Tenant, new: &Tenant) -> Vec<(&'static str, String, String)> {
    let size = |count| if count == NO_CEILING { "max".into() } else { pages(count) };
    let sizes = [
        ("floor", old.floor_pages, new.floor_pages),
        ("ceiling", old.ceiling_pages, new.ceiling_pages),
    ];
    let sizes = sizes.into_iter().filter(|(_, old, new)| old != new);
    let priority = (old.priority != new.priority)
        .then(|| ("priority", old.priority.to_string(), new.priority.to_string()));
    sizes.map(|(key, old, new)| (key, size(old), size(new))).chain(priority).collect()
}

/// By path.
#[derive(Clone, Default)]
pub struct Limits(pub BTreeMap<String, Tenant>);

impl Limits {
    pub fn read(module: Module<'_>) -> Result<Self> {
        let plain = module.target_cgroups()?.into_iter().map(|path| (path, Tenant::default()));
        let tenants = TenantStatus::read_all(module)?;
        let set = tenants.iter().filter_map(|t| Some((t.cgroup.clone()?, t.limits())));
        Ok(Self(plain.chain(set).collect()))
    }

    pub fn of(&self, path: &str) -> Tenant {
        self.0.get(path).copied().unwrap_or_default()
    }

    /// The line for `targets/limit_cgroup` that gives the target these limits.
    pub fn line(&self, path: &str) -> String {
        let Tenant { floor_pages, ceiling_pages, priority, .. } = self.of(path);
        let ceiling = match ceiling_pages {
            NO_CEILING => "max".into(),
            pages => (pages * PAGE_BYTES).to_string(),
        };
        format!("floor={} ceiling={ceiling} priority={priority} {path}", floor_pages * PAGE_BYTES)
    }

    fn claim(&self, dram_pages: u64) -> Claim {
        let declared = self.0.iter().zip(1..=u8::MAX).map(|((path, limits), id)| Declared {
            id: TenantId(id),
            path: path.as_bytes(),
            limits: *limits,
        });
        resolve(&declared.collect::<Vec<_>>(), dram_pages, &mut [Tenant::default(); 256])
    }

    /// The targets whose limits differ from those `before`, in an order in which DRAM is given up
    /// before it is claimed. Fails if the floors cannot all be met.
    pub fn changed_from(&self, before: &Self, module: Module<'_>) -> Result<Vec<&str>> {
        let mut paths: Vec<_> = self.0.keys().map(String::as_str).collect();
        paths.retain(|path| self.of(path) != before.of(path));
        if paths.is_empty() {
            return Ok(paths);
        }
        let dram = Memory::read(module.host, &module.nodes(Tier::Fast)?);
        let dram_pages = dram.bytes(&["MemTotal"]) / PAGE_BYTES;
        self.claim(dram_pages).check(before.claim(dram_pages)).map_err(|why| anyhow!("{why}"))?;
        paths.sort_by_key(|path| {
            let (old, new) = (before.of(path), self.of(path));
            // The root's ceiling bounds the floors as DRAM does.
            new.floor_pages > old.floor_pages
                || (*path == "/" && new.ceiling_pages < old.ceiling_pages)
        });
        Ok(paths)
    }
}
