// SPDX-License-Identifier: GPL-2.0

//! `memosctl set`

use crate::abi::knobs::{Knob, KnobSpec};
use crate::change::{events_named, spell, Change, Edit, Wish};
use crate::host::Host;
use anyhow::{Context, Result};

/// Set knobs, all of them or none; with no argument, list them
///
/// fast_events and slow_events name the perf events that measure a channel's bandwidth, with
/// spaces between them: fast_events='uncore_imc/cas_count_read/ uncore_imc/cas_count_write/'.
#[derive(clap::Args)]
pub struct Args {
    /// A knob and its new value, such as wd_thr=3
    #[arg(value_name = "KNOB=VALUE")]
    settings: Vec<String>,
}

impl Args {
    pub fn run(self, host: &Host) -> Result<()> {
        if self.settings.is_empty() {
            list(host);
            return Ok(());
        }
        let change =
            self.settings.iter().map(|setting| parse(setting)).collect::<Result<Change>>()?;
        change.apply(host.module()?).map(drop)
    }
}

pub fn parse(setting: &str) -> Result<Edit> {
    let (name, value) =
        setting.split_once('=').with_context(|| format!("write KNOB=VALUE, not '{setting}'"))?;
    match events_named(name) {
        Some(tier) => Ok(Edit::Events(tier, value.split_whitespace().map(str::to_owned).collect())),
        None => Edit::knob(name, value),
    }
}

/// The knob's values and its default.
pub fn range(knob: Knob) -> String {
    let default = Wish::default_of(knob).spell(knob);
    match knob.spec() {
        KnobSpec { min, max, words: [], .. } => format!("{min} to {max}, default {default}"),
        KnobSpec { words, .. } => format!("{}, default {default}", words.join("|")),
    }
}

/// Without the module the list still tells what can be set.
fn list(host: &Host) {
    for knob in Knob::ALL {
        let KnobSpec { name, help, .. } = knob.spec();
        let value = host.module().and_then(|module| module.knob(*knob));
        let value =
            value.map_or_else(|_| String::new(), |value| format!("={}", spell(*knob, value)));
        println!("{name}{value}  ({})\n    {help}", range(*knob));
    }
}
