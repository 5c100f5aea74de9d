// SPDX-License-Identifier: GPL-2.0

//! One thing to change, checked as far as it can be by itself.

use crate::abi::knobs::{Knob, AUTO};
use crate::abi::tenant::Tenant;
use crate::host::Tier;
use crate::text::printable;
use anyhow::{anyhow, Context, Result};
use std::fmt;

pub fn knob_named(name: &str) -> Result<Knob> {
    let plain = name.trim().replace('-', "_").to_lowercase();
    let knob = Knob::ALL.iter().find(|knob| knob.spec().name == plain);
    knob.copied().with_context(|| format!("unknown knob '{name}'; `memosctl set` lists them"))
}

/// The value as sysfs spells it.
pub fn spell(knob: Knob, value: u32) -> String {
    knob.spec().words.get(value as usize).map_or_else(|| value.to_string(), |w| (*w).to_owned())
}

/// What a knob is to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wish {
    Value(u32),
    /// For a price: what the machine's own figures make it.
    Auto,
}

impl Wish {
    pub fn default_of(knob: Knob) -> Self {
        if knob.takes_auto() {
            Self::Auto
        } else {
            Self::Value(knob.spec().default)
        }
    }

    /// `auto` is the value that the machine would give.
    pub fn value_or(self, auto: u32) -> u32 {
        match self {
            Self::Value(value) => value,
            Self::Auto => auto,
        }
    }

    pub fn spell(self, knob: Knob) -> String {
        match self {
            Self::Value(value) => spell(knob, value),
            Self::Auto => AUTO.into(),
        }
    }
}

/// The tier whose perf events `name` sets.
pub fn events_named(name: &str) -> Option<Tier> {
    Tier::ALL.into_iter().find(|tier| name.strip_suffix("_events") == Some(tier.name()))
}

/// One thing to change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    Knob(Knob, Wish),
    Events(Tier, Vec<String>),
    AddCgroup(String),
    RemoveCgroup(String),
    /// Sets a cgroup target's floor, ceiling or priority.
    Limit {
        path: String,
        key: String,
        value: String,
    },
    /// Removes each cgroup target that no `AddCgroup` of the same change names.
    RemoveOtherCgroups,
    AddPid(i32),
    RemovePid(i32),
}

impl Edit {
    pub fn knob(name: &str, text: &str) -> Result<Self> {
        let knob = knob_named(name)?;
        let word = text.trim().to_lowercase();
        let plain = match (word.as_str(), knob.spec().max) {
            ("true" | "on" | "yes", 1) => "1",
            ("false" | "off" | "no", 1) => "0",
            (AUTO, _) if knob.takes_auto() => return Ok(Self::Knob(knob, Wish::Auto)),
            (word, _) => word,
        };
        let value = knob.parse(plain).map_err(|error| anyhow!("{error}, not '{text}'"))?;
        Ok(Self::Knob(knob, Wish::Value(value)))
    }

    pub fn limit(path: &str, key: &str, text: &str) -> Result<Self> {
        let value = text.trim().to_lowercase();
        Tenant::default().set(key, &value).map_err(|why| anyhow!("{key}={text}: {why}"))?;
        Ok(Self::Limit { path: path.into(), key: key.into(), value })
    }
}

impl fmt::Display for Edit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&match self {
            Self::Knob(knob, value) => format!("set {}={}", knob.spec().name, value.spell(*knob)),
            Self::Events(tier, names) => format!("set {}_events={}", tier.name(), names.join(" ")),
            Self::AddCgroup(path) => format!("add cgroup {path}"),
            Self::RemoveCgroup(path) => format!("remove cgroup {path}"),
            Self::Limit { path, key, value } => format!("set {key}={value} for cgroup {path}"),
            Self::RemoveOtherCgroups => "remove the cgroups not named here".into(),
            Self::AddPid(pid) => format!("add pid {pid}"),
            Self::RemovePid(pid) => format!("remove pid {pid}"),
        }))
    }
}
