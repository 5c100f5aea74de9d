// SPDX-License-Identifier: GPL-2.0

//! The status in Prometheus's text format. Metrics take the names and units of the sysfs files.

use super::{Status, TierStatus, Value};
use crate::abi::counters::Counter;
use crate::abi::gauges::{Activity, ColourFact, Fact, Gauge};
use crate::abi::knobs::Knob;
use crate::targets::TenantStatus;
use crate::text::printable;
use std::fmt::{self, Display, Formatter};

pub struct Prometheus<'a>(pub &'a Status);

/// A sample's labels and value.
type Sample = (Vec<(&'static str, String)>, u64);

fn family(
    f: &mut Formatter<'_>,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = Sample>,
) -> fmt::Result {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    writeln!(f, "# HELP memos_{name} {help}\n# TYPE memos_{name} {kind}")?;
    for (labels, value) in samples {
        let quote = |text| printable(text).replace('\\', "\\\\").replace('"', "\\\"");
        let labels: Vec<_> =
            labels.iter().map(|(k, text)| format!("{k}=\"{}\"", quote(text))).collect();
        match labels.join(",").as_str() {
            "" => writeln!(f, "memos_{name} {value}")?,
            labels => writeln!(f, "memos_{name}{{{labels}}} {value}")?,
        }
    }
    Ok(())
}

/// A sample for each tier.
fn tiered(labels: Vec<(&'static str, String)>, fast: u64, slow: u64) -> [Sample; 2] {
    [("fast", fast), ("slow", slow)]
        .map(|(tier, value)| ([labels.clone(), vec![("tier", tier.into())]].concat(), value))
}

fn bare(value: u64) -> [Sample; 1] {
    [(Vec::new(), value)]
}

impl Display for Prometheus<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let status = self.0;
        let facts = Fact::ALL.iter().filter(|fact| **fact != Fact::Activity);
        let facts = facts.map(|fact| (fact.spec().name, status.fact(*fact).to_owned()));
        family(f, "info", "The words and lists of state/.", [(facts.collect(), 1)])?;
        let activities = Activity::ALL
            .iter()
            .map(|activity| activity.spec().name)
            .map(|name| (vec![("activity", name.to_owned())], u64::from(name == status.activity)));
        family(f, "activity", Fact::Activity.spec().help, activities)?;
        for counter in Counter::ALL.iter().filter(|c| status.stats.contains_key(c.spec().name)) {
            let name = format!("{}_total", counter.spec().name);
            family(f, &name, counter.spec().help, bare(status.counter(*counter)))?;
        }
        for gauge in Gauge::ALL.iter().filter(|g| status.state.contains_key(g.spec().name)) {
            // Without the prefix, spilled_pages would clash with the counter of that name.
            let name = format!("state_{}", gauge.spec().name);
            family(f, &name, gauge.spec().help, bare(status.gauge(*gauge)))?;
        }
        let knobs = Knob::ALL.iter().filter_map(|knob| {
            let value = match status.knobs.get(knob.spec().name)? {
                Value::Number(number) => *number,
                Value::Text(word) => knob.parse(word).ok()?.into(),
                Value::Table(_) => return None,
            };
            Some((vec![("knob", knob.spec().name.to_owned())], value))
        });
        family(f, "knob", "A knob's value; a word counts as its place in the list.", knobs)?;
        memory(f, status)?;
        colours(f, status)
    }
}

fn memory(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    let by_tier = |value: fn(&TierStatus) -> u64| {
        status.tiers.iter().map(move |t| (vec![("tier", t.tier.name().to_owned())], value(t)))
    };
    family(f, "tier_size_bytes", "The memory of a tier.", by_tier(|tier| tier.total_bytes))?;
    family(f, "tier_free_bytes", "The free memory of a tier.", by_tier(|tier| tier.free_bytes))?;
    let unmanaged = status.unmanaged.iter().flat_map(|memory| {
        tiered(vec![("kind", memory.kind.to_owned())], memory.fast_bytes, memory.slow_bytes)
    });
    family(f, "unmanaged_bytes", "Memory that memos cannot see or move.", unmanaged)?;
    let Some(targets) = &status.targets else { return Ok(()) };
    let processes = targets.processes.iter().flat_map(|process| {
        let labels = vec![("pid", process.pid.to_string()), ("name", process.name.clone())];
        tiered(labels, process.fast_bytes, process.slow_bytes)
    });
    family(f, "process_bytes", "A target's memory in a tier.", processes)?;
    let cgroups = targets.cgroups.iter().map(|path| (vec![("cgroup", path.clone())], 1));
    family(f, "cgroup_target", "1 for each cgroup that is a target.", cgroups)?;
    tenants(f, &targets.tenants)
}

fn tenants(f: &mut Formatter<'_>, tenants: &[TenantStatus]) -> fmt::Result {
    let labels =
        |tenant: &TenantStatus| vec![("cgroup", tenant.cgroup.clone().unwrap_or_default())];
    let each = |value: fn(&TenantStatus) -> Option<u64>| {
        tenants.iter().filter_map(move |tenant| Some((labels(tenant), value(tenant)?)))
    };
    let resident = tenants.iter().flat_map(|t| tiered(labels(t), t.fast_bytes, t.slow_bytes));
    family(f, "tenant_bytes", "A tenant's memory in a tier.", resident)?;
    family(
        f,
        "tenant_promoted_pages_total",
        "Its pages moved to DRAM.",
        each(|t| Some(t.promoted_pages)),
    )?;
    family(
        f,
        "tenant_demoted_pages_total",
        "Its pages moved to the slow tier.",
        each(|t| Some(t.demoted_pages)),
    )?;
    family(f, "tenant_saved_us_total", "What its promotions have saved.", each(|t| t.saved_us))?;
    family(f, "tenant_cost_us_total", "What its scans and moves have cost.", each(|t| t.cost_us))?;
    family(
        f,
        "tenant_floor_bytes",
        "Its effective floor.",
        each(|t| Some(t.effective_floor_bytes)),
    )?;
    family(f, "tenant_ceiling_bytes", "Its ceiling, if it has one.", each(|t| t.ceiling_bytes))?;
    family(f, "tenant_priority", "Its priority.", each(|t| Some(t.priority)))
}

fn colours(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    let Some(colour) = &status.colour else { return Ok(()) };
    for fact in ColourFact::ALL {
        let (name, help) = (format!("colour_{}", fact.spec().name), fact.spec().help);
        let label = if *fact == ColourFact::CacheFreq { "slab" } else { "bank" };
        match colour.get(fact.spec().name) {
            Some(Value::Number(number)) => family(f, &name, help, bare(*number))?,
            Some(Value::Table(table)) => {
                let rows = table.iter().enumerate();
                family(f, &name, help, rows.map(|(at, n)| (vec![(label, at.to_string())], *n)))?;
            }
            _ => {}
        }
    }
    Ok(())
}
