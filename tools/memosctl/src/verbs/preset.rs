// SPDX-License-Identifier: GPL-2.0

//! `memosctl preset`

use super::apply::print_effects;
use crate::change::Change;
use crate::host::Host;
use crate::presets::Preset;
use anyhow::Result;

/// Set the prices of a kind of memory, the paper's knob values, or the defaults
#[derive(clap::Args)]
pub struct Args {
    /// The set of values
    #[arg(ignore_case = true)]
    preset: Preset,
}

impl Args {
    pub fn run(self, host: &Host) -> Result<()> {
        print_effects("changed", &Change::from(self.preset).apply(host.module()?)?);
        Ok(())
    }
}
