// SPDX-License-Identifier: GPL-2.0

//! What `memosctl top` shows.

pub mod view;

use crate::abi::counters::Counter;
use crate::recording::ProcessPages;
use crate::status::Status;
use crate::tenants::TenantStatus;
use crate::uapi::{DOMAIN_WD, PAGE_BYTES};
use std::collections::BTreeMap;
use std::time::Duration;

/// The counters whose rates are shown.
pub const RATES: [(Counter, &str); 5] = [
    (Counter::Promoted, "to DRAM"),
    (Counter::Demoted, "to slow"),
    (Counter::Recoloured, "recoloured"),
    (Counter::CpuCopied, "CPU"),
    (Counter::DmaCopied, "DMA"),
];

/// The columns of a tier. Warm pages were accessed in the last pass, but are not hot.
pub const CLASSES: [&str; 5] = ["hot WD", "hot RD", "warm WD", "warm RD", "cold"];

/// Pages by tier, then as in [`CLASSES`].
pub type Classes = [[u64; CLASSES.len()]; 2];

pub struct Target {
    pub pid: i32,
    pub name: String,
    pub pages: Classes,
}

pub struct Group {
    pub tenant: TenantStatus,
    /// Its own processes, the busiest first.
    pub targets: Vec<Target>,
}

pub struct Snapshot {
    pub status: Status,
    pub groups: Vec<Group>,
    pub stride: u32,
    /// Pages a second, as in [`RATES`].
    pub rates: [u64; RATES.len()],
}

pub fn sum(targets: &[Target]) -> Classes {
    let cell = |tier: usize, class: usize| targets.iter().map(|it| it.pages[tier][class]).sum();
    [0, 1].map(|tier| std::array::from_fn(|class| cell(tier, class)))
}

impl Snapshot {
    /// `processes` are by the number of their tenant.
    pub fn new(
        status: Status,
        mut tenants: Vec<TenantStatus>,
        processes: BTreeMap<u16, Vec<ProcessPages>>,
        stride: u32,
    ) -> Self {
        let mut targets = BTreeMap::<_, Vec<_>>::new();
        for (number, mut own) in processes {
            own.sort_by_cached_key(ProcessPages::rank);
            targets.insert(number, own.into_iter().map(|it| Target::new(it, stride)).collect());
        }
        if !status.runs_passes() {
            let bytes = |own| sum(own).map(|tier| tier.iter().sum::<u64>() * PAGE_BYTES);
            let sizes = targets.iter().map(|(number, own)| (*number, bytes(own)));
            TenantStatus::resize_all(&mut tenants, &sizes.collect());
        }
        let groups = tenants.into_iter().map(|tenant| Group {
            targets: targets.remove(&tenant.number).unwrap_or_default(),
            tenant,
        });
        let groups = groups.filter(|it| it.tenant.cgroup.is_some() || !it.targets.is_empty());
        Self { status, groups: groups.collect(), stride, rates: [0; RATES.len()] }
    }

    pub fn set_rates(&mut self, earlier: &Status, elapsed: Duration) {
        self.rates = RATES.map(|(counter, _)| {
            let pages = self.status.counter(counter).saturating_sub(earlier.counter(counter));
            (pages as f64 / elapsed.as_secs_f64()) as u64
        });
    }
}

impl Target {
    fn new(process: ProcessPages, stride: u32) -> Self {
        let mut pages = [[0; CLASSES.len()]; 2];
        for state in process.pages.iter().map(|page| page.state) {
            let class = match (state.accessed(), state.hot()) {
                (false, _) => 4,
                (true, hot) => 2 * usize::from(!hot) + usize::from(state.domain() != DOMAIN_WD),
            };
            if let Some(tier) = pages.get_mut(state.channel()) {
                tier[class] += u64::from(stride);
            }
        }
        Self { pid: process.pid, name: process.name, pages }
    }
}
