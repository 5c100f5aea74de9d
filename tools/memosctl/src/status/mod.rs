// SPDX-License-Identifier: GPL-2.0

//! One reading of the module's state. Its serialised form is the JSON of `memosctl status`.

mod advice;
pub mod plain;
pub mod prometheus;
mod targets;
mod unmanaged;

pub use targets::{ProcessStatus, Sizes, Targets};

use crate::abi::counters::Counter;
use crate::abi::gauges::{Activity, ColourFact, Fact, Gauge};
use crate::abi::knobs::Knob;
use crate::host::{is_denied, Module, Tier};
use crate::nodes::Memory;
use crate::savings::{Accounts, Savings};
use anyhow::Result;
use serde::Serialize;
use std::collections::BTreeMap;
use unmanaged::{Facts, Unmanaged};

/// The version of every JSON document that `memosctl` prints.
pub const JSON_VERSION: u32 = 1;

/// What a sysfs file holds.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Value {
    Number(u64),
    Table(Vec<u64>),
    Text(String),
}

pub type Values = BTreeMap<&'static str, Value>;

#[derive(Debug, Serialize)]
pub struct Status {
    pub version: u32,
    /// For all targets, since the module was loaded.
    pub savings: Savings,
    #[serde(skip)]
    pub accounts: Accounts,
    pub activity: String,
    pub explanation: &'static str,
    /// What would lessen the slow tier's traffic.
    pub advice: Option<&'static str>,
    pub warnings: Vec<&'static str>,
    pub tiers: Vec<TierStatus>,
    /// `None` if we may not read them, as is `colour`.
    pub targets: Option<Targets>,
    pub unmanaged: Vec<Unmanaged>,
    pub knobs: Values,
    pub stats: Values,
    pub state: Values,
    pub colour: Option<Values>,
}

#[derive(Debug, Serialize)]
pub struct TierStatus {
    pub tier: Tier,
    pub nodes: Vec<u32>,
    pub total_bytes: u64,
    pub free_bytes: u64,
    #[serde(skip)]
    memory: Memory,
}

pub const NUMA_BALANCING_WARNING: &str = "The kernel's NUMA balancing is on, and moves pages too.";

/// Why DMA copies nothing, given the word in `state/dma`.
pub fn dma_trouble(word: &str) -> Option<&'static str> {
    match word {
        "ready" => None,
        "off" => Some("DMA is turned off, so the CPU copies everything."),
        "failed" => Some("A DMA transfer failed, so for now the CPU copies everything."),
        _ => Some("There is no DMA channel, so the CPU copies everything."),
    }
}

impl Status {
    pub fn read(module: Module<'_>) -> Result<Self> {
        let mut status = Self::read_without_targets(module)?;
        status.targets = unless_denied(Targets::read(module, status.runs_passes()))?;
        if status.targets.as_ref().is_some_and(|targets| targets.mapped_bytes.is_none()) {
            status.warnings.push("Without /dev/memos, the processes' sizes are unknown.");
        }
        if status.targets.as_ref().is_some_and(|targets| targets.cut) {
            status.warnings.push("There may be more target processes than sysfs can list.");
        }
        let facts = Facts {
            host: module.host,
            memory: Tier::ALL.map(|tier| &status.tiers[tier as usize].memory),
            target_bytes: status.targets.as_ref().and_then(|targets| targets.mapped_bytes),
            cache_makes_way: status.knob(Knob::CacheMakesWay) == 1,
            gauge: &|gauge| status.gauge(gauge),
        };
        status.unmanaged = facts.unmanaged();
        Ok(status)
    }

    /// Costs the same however large the targets are.
    pub fn read_without_targets(module: Module<'_>) -> Result<Self> {
        let mut state = read_all(module, "state/", Gauge::ALL.iter().map(|g| g.spec().name))?;
        for fact in Fact::ALL {
            state.insert(fact.spec().name, Value::Text(module.fact(*fact)?));
        }
        let activity = module.fact(Fact::Activity)?;
        let known = Activity::ALL.iter().find(|known| known.spec().name == activity);
        let colour = read_all(module, "colour/", ColourFact::ALL.iter().map(|f| f.spec().name));
        let accounts = Accounts::of_host(module)?;
        let mut status = Self {
            version: JSON_VERSION,
            savings: accounts.savings(),
            accounts,
            explanation: known.map_or("", |known| known.spec().help),
            activity,
            advice: None,
            warnings: Vec::new(),
            tiers: Tier::ALL.iter().map(|t| TierStatus::read(module, *t)).collect::<Result<_>>()?,
            targets: None,
            unmanaged: Vec::new(),
            knobs: read_all(module, "", Knob::ALL.iter().map(|knob| knob.spec().name))?,
            stats: read_all(module, "stats/", Counter::ALL.iter().map(|c| c.spec().name))?,
            state,
            colour: unless_denied(colour)?,
        };
        if status.fact(Fact::NumaBalancing) == "1" {
            status.warnings.push(NUMA_BALANCING_WARNING);
        }
        if status.fact(Fact::Dma) == "failed" || module.read(Knob::Engine.spec().name)? == "dma" {
            status.warnings.extend(dma_trouble(status.fact(Fact::Dma)));
        }
        let traffic = status.gauge(Gauge::SlowReads) + status.gauge(Gauge::SlowWrites);
        let is_paused = status.gauge(Gauge::MigrationPauses) > 0;
        status.advice =
            known.and_then(|activity| advice::advise(*activity, traffic > 0, is_paused));
        Ok(status)
    }

    /// It does not while it is disabled, and then knows nothing of the tenants' memory.
    pub fn runs_passes(&self) -> bool {
        self.knob(Knob::Enabled) == 1
    }

    pub fn knob(&self, knob: Knob) -> u64 {
        number(&self.knobs, knob.spec().name)
    }

    pub fn counter(&self, counter: Counter) -> u64 {
        number(&self.stats, counter.spec().name)
    }

    pub fn gauge(&self, gauge: Gauge) -> u64 {
        number(&self.state, gauge.spec().name)
    }

    pub fn fact(&self, fact: Fact) -> &str {
        match self.state.get(fact.spec().name) {
            Some(Value::Text(text)) => text,
            _ => "",
        }
    }

    /// 0 if we may not read it.
    pub fn colour_number(&self, fact: ColourFact) -> u64 {
        self.colour.as_ref().map_or(0, |colour| number(colour, fact.spec().name))
    }

    pub fn colour_table(&self, fact: ColourFact) -> &[u64] {
        match self.colour.as_ref().and_then(|colour| colour.get(fact.spec().name)) {
            Some(Value::Table(table)) => table,
            _ => &[],
        }
    }
}

fn number(values: &Values, name: &str) -> u64 {
    match values.get(name) {
        Some(Value::Number(number)) => *number,
        _ => 0,
    }
}

fn unless_denied<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if is_denied(&error) => Ok(None),
        other => other.map(Some),
    }
}

fn read_all(
    module: Module<'_>,
    dir: &str,
    names: impl Iterator<Item = &'static str>,
) -> Result<Values> {
    let read = |name: &'static str| {
        let text = module.read(&format!("{dir}{name}"))?;
        // The name decides the type, so that a table of one entry is still a table.
        let value = if name.ends_with("_freq") {
            Value::Table(text.split_whitespace().filter_map(|n| n.parse().ok()).collect())
        } else if name.ends_with("_masks") {
            Value::Text(text)
        } else {
            text.parse().map_or(Value::Text(text), Value::Number)
        };
        Ok((name, value))
    };
    names.map(read).collect()
}

impl TierStatus {
    fn read(module: Module<'_>, tier: Tier) -> Result<Self> {
        let nodes = module.nodes(tier)?;
        let memory = Memory::read(module.host, &nodes);
        let (total_bytes, free_bytes) = (memory.bytes(&["MemTotal"]), memory.bytes(&["MemFree"]));
        Ok(Self { tier, nodes, total_bytes, free_bytes, memory })
    }
}
