// SPDX-License-Identifier: GPL-2.0

//! The policies, and the settings of Linux's own two.

use crate::mixes::partition;
use crate::workloads::Workload;
use anyhow::{Context, Result};
use clap::ValueEnum;
use memos_meter::SLOW_BASE;
use memos_workload::{Backing, Job, Placement, Plan};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// No tiering: pages stay where they were first touched
    None,
    /// Pages alternate between the nodes
    Interleave,
    /// The jobs are bound to NVM
    AllNvm,
    /// Both nodes are DRAM
    AllDram,
    /// NUMA-balancing tiering with demotion
    Numa,
    /// The same, scanning and promoting sooner
    NumaEager,
    /// DAMON's migrate_hot and migrate_cold with young filters
    Damon,
    /// memos with the paper's preset
    MemosPaper,
    /// memos at its defaults
    Memos,
    /// memos with the prices of CXL, on such a node
    MemosCxl,
    /// memos without channel placement
    NoChannel,
    /// memos without cache placement
    NoCache,
    /// memos without a geometry
    NoGeometry,
    /// No tiering; each job of a mix is bound to slabs of its own
    StaticSlabs,
    /// The same with banks
    StaticBanks,
    /// The same with both
    StaticBoth,
    /// memos with bank placement
    Banks,
    /// memos recorded over a longer run, to score its predictions
    Predict,
    /// The same at its fastest pace, without moving pages
    PredictFast,
    /// memos with no rests, to time its passes
    Restless,
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// A prediction is scored on 18 passes in a row, and either pace gets a few more than that.
const PREDICT_WORK_PERCENT: u64 = 500;
const FASTEST_PACE_WORK_PERCENT: u64 = 33;

/// The peers' tunables, which `--tune` changes. docs/benchmark.md says how they were chosen.
const TUNING: [(&str, u64); 17] = [
    ("numa.scan_delay_ms", 100),
    ("numa.scan_period_min_ms", 200),
    ("numa.scan_period_max_ms", 500),
    ("numa.hot_threshold_ms", 1000),
    ("numa.rate_limit_mib_per_s", 64),
    ("numa.watermark_scale_factor", 300),
    ("numa-eager.scan_delay_ms", 10),
    ("numa-eager.scan_period_min_ms", 50),
    ("numa-eager.rate_limit_mib_per_s", 256),
    ("damon.sample_ms", 10),
    ("damon.aggregate_ms", 200),
    ("damon.max_regions", 40),
    ("damon.hot_apply_ms", 600),
    ("damon.hot_mib_per_s", 96),
    ("damon.cold_apply_ms", 1000),
    ("damon.cold_mib_per_s", 64),
    ("damon.cold_max_accesses", 20),
];

pub struct Tuning(BTreeMap<&'static str, u64>);

impl Tuning {
    pub fn with(changes: &[(String, String)]) -> Result<Self> {
        let mut values = BTreeMap::from(TUNING);
        for (name, value) in changes {
            let names = || TUNING.map(|(name, _)| name).join(", ");
            let slot = values.get_mut(name.as_str());
            *slot.with_context(|| format!("--tune: '{name}' is none of {}", names()))? =
                value.parse().with_context(|| format!("--tune: '{value}' is no whole number"))?;
        }
        Ok(Self(values))
    }
}

impl Policy {
    pub const COMPARED: [Self; 5] =
        [Self::None, Self::Numa, Self::NumaEager, Self::Damon, Self::Memos];
    pub const RIVALS: [Self; 4] = [Self::None, Self::Numa, Self::NumaEager, Self::Damon];
    pub const COLOURINGS: [Self; 4] = [Self::None, Self::NoGeometry, Self::Memos, Self::Banks];
    pub const STATIC: [Self; 3] = [Self::StaticSlabs, Self::StaticBanks, Self::StaticBoth];
    pub const PREDICTIONS: [Self; 2] = [Self::Predict, Self::PredictFast];

    pub fn predicts(self) -> bool {
        Self::PREDICTIONS.contains(&self)
    }

    pub fn is_metered(self) -> bool {
        !self.predicts() && self != Self::Restless
    }

    /// The `memosctl` command that sets it up, if it is memos.
    pub fn memosctl(self) -> Option<&'static str> {
        match self {
            Self::Memos | Self::NoGeometry => Some("set enabled=1"),
            Self::StaticSlabs | Self::StaticBanks | Self::StaticBoth => Some("set enabled=0"),
            Self::MemosPaper => Some("preset paper"),
            Self::NoChannel => Some("set channel_placement=0"),
            Self::NoCache => Some("set cache_placement=0"),
            Self::Banks => Some("set bank_placement=1"),
            Self::MemosCxl => Some("preset cxl"),
            // Only on so slow a CPU would the budget stretch the rests.
            Self::Predict => Some("set sample_cpu_permille=1000"),
            Self::Restless => Some("set max_backoff_ms=0"),
            Self::PredictFast => Some("set max_backoff_ms=0 migrate_enabled=0"),
            _ => None,
        }
    }

    pub fn plan(self, workload: &Workload, seed: u64, tuning: &Tuning) -> Plan {
        let mut plan = Plan {
            seed,
            steps: workload.steps,
            jobs: workload.jobs.clone(),
            bystanders: workload.bystanders.clone(),
            placement: Placement::FirstTouch,
            before_load: Vec::new(),
            at_start: Vec::new(),
            managed: self.memosctl().is_some(),
            metered: self.is_metered(),
            observer: Vec::new(),
        };
        if workload.has_backing(Backing::Hugetlb) {
            // DRAM's pool takes half of the node, and the other has room for all the data.
            let pools = [workload.fast_mib / 4, workload.slow_mib / 3].into_iter().enumerate();
            let path = |node| {
                format!(
                    "/sys/devices/system/node/node{node}/hugepages/hugepages-2048kB/nr_hugepages"
                )
            };
            plan.before_load.extend(pools.map(|(node, pages)| file(path(node), pages)));
        }
        match self {
            Self::Interleave => plan.placement = Placement::Interleave,
            Self::AllNvm => plan.placement = Placement::Node(1),
            Self::Numa | Self::NumaEager => numa_balancing(&mut plan, self, tuning),
            Self::Damon => damon(&mut plan, workload, tuning),
            Self::StaticSlabs | Self::StaticBanks | Self::StaticBoth => {
                let jobs = plan.jobs.iter_mut().filter_map(|job| {
                    if let Job::Endless(job) = job {
                        Some(job)
                    } else {
                        None
                    }
                });
                partition(
                    &mut jobs.collect::<Vec<_>>(),
                    self != Self::StaticBanks,
                    self != Self::StaticSlabs,
                );
            }
            Self::Predict => plan.scale(PREDICT_WORK_PERCENT),
            Self::PredictFast | Self::Restless => plan.scale(FASTEST_PACE_WORK_PERCENT),
            _ => {}
        }
        plan
    }
}

fn file(path: impl ToString, value: impl ToString) -> (String, String) {
    (path.to_string(), value.to_string())
}

fn numa_balancing(plan: &mut Plan, policy: Policy, Tuning(tuning): &Tuning) {
    let get = |name: &str| {
        tuning
            .get(&*format!("{policy}.{name}"))
            .copied()
            .unwrap_or(tuning[&*format!("numa.{name}")])
    };
    for name in ["scan_delay_ms", "scan_period_min_ms", "scan_period_max_ms", "hot_threshold_ms"] {
        let path = format!("/sys/kernel/debug/sched/numa_balancing/{name}");
        plan.before_load.push(file(path, get(name)));
    }
    let rate_limit = get("rate_limit_mib_per_s");
    plan.at_start.extend([
        file("/proc/sys/kernel/numa_balancing_promote_rate_limit_MBps", rate_limit),
        file("/proc/sys/vm/watermark_scale_factor", get("watermark_scale_factor")),
        file("/sys/kernel/mm/numa/demotion_enabled", 1),
        // If kswapd failed often while the jobs loaded, it ignores the node until a reclaim succeeds.
        file("/sys/fs/cgroup/memory.reclaim", "128K"),
        file("/proc/sys/kernel/numa_balancing", 2),
    ]);
}

/// One kdamond a node: the first demotes pages that are not young, the second promotes young ones.
fn damon(plan: &mut Plan, workload: &Workload, Tuning(tuning): &Tuning) {
    const ROOT: &str = "/sys/kernel/mm/damon/admin/kdamonds";
    const ANY: u64 = u32::MAX as u64;
    let get = |name: &str| tuning[&*format!("damon.{name}")];
    plan.before_load.push(file(format!("{ROOT}/nr_kdamonds"), 2));
    let nodes = [
        ("cold", 0, workload.fast_mib, [0, get("cold_max_accesses")], "Y"),
        ("hot", SLOW_BASE, workload.slow_mib, [1, ANY], "N"),
    ];
    for (node, (action, base, mib, [least, most], skip_young)) in nodes.into_iter().enumerate() {
        let apply_ms = get(&format!("{action}_apply_ms"));
        let quota = (get(&format!("{action}_mib_per_s")) << 20) * apply_ms / 1000;
        let context = [
            file("operations", "paddr"),
            file("monitoring_attrs/intervals/sample_us", 1000 * get("sample_ms")),
            file("monitoring_attrs/intervals/aggr_us", 1000 * get("aggregate_ms")),
            file("monitoring_attrs/nr_regions/max", get("max_regions")),
            file("targets/nr_targets", 1),
            file("targets/0/regions/nr_regions", 1),
            file("targets/0/regions/0/start", base),
            file("targets/0/regions/0/end", base + (mib << 20)),
            file("schemes/nr_schemes", 1),
        ];
        let scheme = [
            file("action", format!("migrate_{action}")),
            file("target_nid", 1 - node),
            file("apply_interval_us", 1000 * apply_ms),
            file("access_pattern/sz/max", u64::MAX),
            file("access_pattern/nr_accesses/min", least),
            file("access_pattern/nr_accesses/max", most),
            file("access_pattern/age/max", ANY),
            file("quotas/bytes", quota),
            file("quotas/reset_interval_ms", apply_ms),
            file("quotas/weights/nr_accesses_permil", 500),
            file("quotas/weights/age_permil", 500),
            file("filters/nr_filters", 1),
            file("filters/0/type", "young"),
            file("filters/0/matching", skip_young),
        ];
        let contexts = format!("{ROOT}/{node}/contexts");
        let under = |folder: &'static str| {
            let contexts = &contexts;
            move |(name, value)| (format!("{contexts}/{folder}/{name}"), value)
        };
        plan.before_load.push(file(format!("{contexts}/nr_contexts"), 1));
        plan.before_load.extend(context.map(under("0")));
        plan.before_load.extend(scheme.map(under("0/schemes/0")));
        plan.at_start.push(file(format!("{ROOT}/{node}/state"), "on"));
    }
}
