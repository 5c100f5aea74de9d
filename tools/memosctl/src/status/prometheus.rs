// SPDX-License-Identifier: GPL-2.0

//! The status as Prometheus metrics. The accounts come first, in seconds and bytes. The rest take the
//! names and units of the sysfs files.

use super::{Status, Targets, TierStatus, Value};
use crate::abi::counters::Counter;
use crate::abi::gauges::{Activity, ColourFact, Fact, Gauge};
use crate::abi::knobs::Knob;
use crate::savings::Accounts;
use crate::tenants::TenantStatus;
use crate::text::printable;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{text, DescriptorEncoder};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use std::fmt;

type Labels = Vec<(&'static str, String)>;

#[derive(Clone, Copy, Debug)]
enum Number {
    Whole(u64),
    Seconds(f64),
}

impl From<u64> for Number {
    fn from(number: u64) -> Self {
        Self::Whole(number)
    }
}

fn from_us(us: u64) -> Number {
    Number::Seconds(us as f64 / 1e6)
}

type Entry = fn(&Accounts) -> Number;

/// The metrics of the host's accounts and of each tenant's, with the counters that they stand for.
const ACCOUNTS: [(&str, Option<Counter>, Entry); 5] = [
    ("saved_stall_seconds", Some(Counter::SavedStallUs), |it| from_us(it.saved_stall_us)),
    ("added_stall_seconds", Some(Counter::AddedStallUs), |it| from_us(it.added_stall_us)),
    ("saved_write_bytes", Some(Counter::SavedWriteBytes), |it| it.saved_write_bytes.into()),
    ("added_write_bytes", Some(Counter::AddedWriteBytes), |it| it.added_write_bytes.into()),
    ("cpu_seconds", None, |it| from_us(it.cpu_us)),
];
const CPU_HELP: &str = "CPU time that the loop spent on sampling and moving.";

#[derive(Debug)]
struct Family {
    name: String,
    help: &'static str,
    samples: Vec<(Labels, Number)>,
}

#[derive(Debug, Default)]
struct Metrics(Vec<Family>);

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for Family { name, help, samples } in &self.0 {
            let kind =
                if name.ends_with("_total") { MetricType::Counter } else { MetricType::Gauge };
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (labels, number) in samples {
                let mut sample = family.encode_family(labels)?;
                // node_exporter wants a counter's samples named as its family is, which a gauge's are.
                match number {
                    Number::Whole(number) => sample.encode_gauge(number),
                    Number::Seconds(seconds) => sample.encode_gauge(seconds),
                }?;
            }
        }
        Ok(())
    }
}

pub fn render(status: &Status) -> Result<String, fmt::Error> {
    let mut metrics = Metrics::default();
    metrics.accounts("", &[(Vec::new(), status.accounts)]);
    status.targets.iter().for_each(|targets| metrics.tenants(&targets.tenants));
    metrics.files(status);
    metrics.memory(status);
    status.targets.iter().for_each(|targets| metrics.targets(targets));
    metrics.colours(status);
    let (mut registry, mut out) = (Registry::with_prefix("memos"), String::new());
    registry.register_collector(Box::new(metrics));
    text::encode_registry(&mut out, &registry)?;
    Ok(out)
}

fn label(key: &'static str, text: &str) -> Labels {
    vec![(key, printable(text))]
}

/// A sample for each tier.
fn tiered(labels: Labels, fast: u64, slow: u64) -> [(Labels, u64); 2] {
    [("fast", fast), ("slow", slow)]
        .map(|(tier, value)| ([labels.clone(), label("tier", tier)].concat(), value))
}

fn bare(value: u64) -> [(Labels, u64); 1] {
    [(Vec::new(), value)]
}

impl Metrics {
    fn add<N: Into<Number>>(
        &mut self,
        name: &str,
        help: &'static str,
        samples: impl IntoIterator<Item = (Labels, N)>,
    ) {
        let samples = samples.into_iter().map(|(labels, number)| (labels, number.into())).collect();
        self.0.push(Family { name: name.into(), help, samples });
    }

    fn accounts(&mut self, prefix: &str, all: &[(Labels, Accounts)]) {
        for (name, counter, entry) in ACCOUNTS {
            let help = counter.map_or(CPU_HELP, |counter| counter.spec().help);
            let samples = all.iter().map(|(labels, accounts)| (labels.clone(), entry(accounts)));
            self.add(&format!("{prefix}{name}_total"), help, samples);
        }
    }

    fn tenants(&mut self, tenants: &[TenantStatus]) {
        let labels = |t: &TenantStatus| label("cgroup", t.cgroup.as_deref().unwrap_or_default());
        let each = |value: fn(&TenantStatus) -> Option<u64>| {
            tenants.iter().filter_map(move |tenant| Some((labels(tenant), value(tenant)?)))
        };
        self.accounts(
            "tenant_",
            &tenants.iter().map(|t| (labels(t), t.accounts)).collect::<Vec<_>>(),
        );
        let unmet = tenants.iter().flat_map(|tenant| {
            tenant.unmet_limits.iter().map(move |unmet| {
                let why = [label("limit", unmet.limit), label("cause", unmet.cause)].concat();
                ([labels(tenant), why].concat(), unmet.bytes)
            })
        });
        self.add("tenant_unmet_limit_bytes", "By how much a floor or a ceiling is missed.", unmet);
        let resident = tenants.iter().flat_map(|t| tiered(labels(t), t.fast_bytes, t.slow_bytes));
        self.add("tenant_bytes", "A tenant's memory in a tier.", resident);
        let (promoted, demoted) =
            (each(|t| Some(t.promoted_pages)), each(|t| Some(t.demoted_pages)));
        self.add("tenant_promoted_pages_total", "Its pages moved to DRAM.", promoted);
        self.add("tenant_demoted_pages_total", "Its pages moved to the slow tier.", demoted);
        self.add(
            "tenant_floor_bytes",
            "Its effective floor.",
            each(|t| Some(t.effective_floor_bytes)),
        );
        self.add("tenant_ceiling_bytes", "Its ceiling, if it has one.", each(|t| t.ceiling_bytes));
        self.add("tenant_priority", "Its priority.", each(|t| Some(t.priority)));
    }

    fn files(&mut self, status: &Status) {
        let facts = Fact::ALL.iter().filter(|fact| **fact != Fact::Activity);
        let facts = facts.flat_map(|fact| label(fact.spec().name, status.fact(*fact)));
        self.add("info", "The words and lists of state/.", [(facts.collect(), 1)]);
        let activities = Activity::ALL.iter().map(|activity| activity.spec().name);
        let activities =
            activities.map(|name| (label("activity", name), u64::from(name == status.activity)));
        self.add("activity", Fact::Activity.spec().help, activities);
        let is_account = |counter: &&Counter| ACCOUNTS.iter().any(|it| it.1 == Some(**counter));
        for counter in Counter::ALL.iter().filter(|counter| !is_account(counter)) {
            let name = format!("{}_total", counter.spec().name);
            self.add(&name, counter.spec().help, bare(status.counter(*counter)));
        }
        // Prometheus has a clock of its own.
        for gauge in Gauge::ALL.iter().filter(|gauge| **gauge != Gauge::AgeMs) {
            // Without the prefix, spilled_pages would clash with the counter of that name.
            let name = format!("state_{}", gauge.spec().name);
            self.add(&name, gauge.spec().help, bare(status.gauge(*gauge)));
        }
        let knobs = Knob::ALL.iter().filter_map(|knob| {
            let value = match status.knobs.get(knob.spec().name)? {
                Value::Number(number) => *number,
                Value::Text(word) => knob.parse(word).ok()?.into(),
                Value::Table(_) => return None,
            };
            Some((label("knob", knob.spec().name), value))
        });
        self.add("knob", "A knob's value; a word counts as its place in the list.", knobs);
    }

    fn memory(&mut self, status: &Status) {
        let by_tier = |value: fn(&TierStatus) -> u64| {
            status.tiers.iter().map(move |tier| (label("tier", tier.tier.name()), value(tier)))
        };
        self.add("tier_size_bytes", "The memory of a tier.", by_tier(|tier| tier.total_bytes));
        self.add("tier_free_bytes", "The free memory of a tier.", by_tier(|tier| tier.free_bytes));
        let unmanaged = status.unmanaged.iter().flat_map(|memory| {
            tiered(label("kind", memory.kind), memory.fast_bytes, memory.slow_bytes)
        });
        self.add("unmanaged_bytes", "Memory that memos cannot see or move.", unmanaged);
    }

    fn targets(&mut self, targets: &Targets) {
        let processes = targets.processes.iter().filter_map(|process| {
            let labels = [label("pid", &process.pid.to_string()), label("name", &process.name)];
            process.sizes.map(|sizes| tiered(labels.concat(), sizes.fast_bytes, sizes.slow_bytes))
        });
        self.add("process_bytes", "A target's memory in a tier.", processes.flatten());
        let cgroups = targets.cgroups.iter().map(|path| (label("cgroup", path), 1));
        self.add("cgroup_target", "1 for each cgroup that is a target.", cgroups);
    }

    fn colours(&mut self, status: &Status) {
        let Some(colour) = &status.colour else { return };
        for fact in ColourFact::ALL {
            let (name, help) = (format!("colour_{}", fact.spec().name), fact.spec().help);
            let key = if *fact == ColourFact::CacheFreq { "slab" } else { "bank" };
            match colour.get(fact.spec().name) {
                Some(Value::Number(number)) => self.add(&name, help, bare(*number)),
                Some(Value::Table(table)) => {
                    let rows = table.iter().enumerate();
                    self.add(&name, help, rows.map(|(at, n)| (label(key, &at.to_string()), *n)));
                }
                _ => {}
            }
        }
    }
}
