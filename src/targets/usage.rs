// SPDX-License-Identifier: GPL-2.0

//! What the loop tells of each tenant, and the files in `tenants/`.

use super::cgroups::Cgroups;
use super::spelling::Namespace;
use crate::abi::tenant::{Cause, Tenant, NO_CEILING};
use crate::migrate::limits::Standing;
use crate::sys::series::bytes_of;
use crate::sys::system;
use crate::units::{TenantId, PAGE_SHIFT};
use core::fmt::{self, Write};
use core::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

/// The lines of a tenant's file that only rise.
const TOTALS: [&str; 7] = [
    "promoted_pages",
    "demoted_pages",
    "saved_stall_us",
    "added_stall_us",
    "saved_write_bytes",
    "added_write_bytes",
    "cpu_us",
];

/// An amount for each of those.
pub(super) type Totals = [u64; TOTALS.len()];

/// A tenant's own pages, without those of the tenants nested in it.
#[derive(Default)]
pub(super) struct Usage {
    pub(super) fast: AtomicU64,
    pub(super) slow: AtomicU64,
    /// In the order of [`TOTALS`].
    totals: [AtomicU64; TOTALS.len()],
    /// When they began.
    since_ms: AtomicU64,
    /// What DRAM has gained since the pages were counted.
    pub(super) gained: AtomicI64,
    /// For its ceiling and its floor: the pages by which it is missed, above the cause in the lowest byte.
    unmet: [AtomicU64; 2],
}

impl Usage {
    pub(super) fn new() -> Self {
        Self { since_ms: system::now_ms().into(), ..Self::default() }
    }

    pub(super) fn age_ms(&self) -> u64 {
        system::now_ms().saturating_sub(self.since_ms.load(Relaxed))
    }

    /// Takes the pages as they were counted before the last round.
    pub(super) fn report(&self, fast: u64, slow: u64) {
        self.store([fast, slow], self.gained.swap(0, Relaxed));
    }

    /// Moves pages between the two counts, until the next pass counts them again.
    pub(super) fn shift(&self, gained: i64) {
        self.store([&self.fast, &self.slow].map(|pages| pages.load(Relaxed)), gained);
    }

    fn store(&self, [fast, slow]: [u64; 2], gained: i64) {
        let gained = gained.max(-(fast as i64)).min(slow as i64);
        self.fast.store(fast.saturating_add_signed(gained), Relaxed);
        self.slow.store(slow.saturating_add_signed(-gained), Relaxed);
    }

    pub(super) fn report_limits(&self, Standing { ceiling, floor }: Standing) {
        for (word, unmet) in self.unmet.iter().zip([ceiling, floor]) {
            word.store(unmet.pages << u8::BITS | unmet.cause as u64, Relaxed);
        }
    }

    pub(super) fn add(&self, amounts: Totals) {
        self.totals
            .iter()
            .zip(amounts)
            .for_each(|(total, amount)| _ = total.fetch_add(amount, Relaxed));
    }

    /// Starts again from nothing, and returns the totals so far.
    pub(super) fn reset(&self) -> Totals {
        self.since_ms.store(system::now_ms(), Relaxed);
        self.report(0, 0);
        self.report_limits(Standing::default());
        core::array::from_fn(|at| self.totals[at].swap(0, Relaxed))
    }
}

/// Writes nothing for a number that no target has. As in `memory.current`, nested targets count too.
pub(super) fn show(
    id: TenantId,
    cgroups: &Cgroups,
    usages: &[Usage],
    out: &mut dyn Write,
) -> fmt::Result {
    let target = cgroups.all().iter().find(|target| target.id == id);
    if target.is_none() && id != TenantId::PIDS {
        return Ok(());
    }
    let is_within = |inner: u8| {
        core::iter::successors(Some(TenantId(inner)), |inner| cgroups.effective(*inner).parent)
            .any(|outer| outer == id)
    };
    let sum = |field: &dyn Fn(&Usage) -> &AtomicU64| -> u64 {
        let within = usages.iter().zip(0..).filter(|(_, inner)| is_within(*inner));
        within.map(|(usage, _)| field(usage).load(Relaxed)).sum()
    };
    let limits = target.map_or(Tenant::default(), |target| target.limits);
    writeln!(out, "floor_bytes {}", limits.floor_pages << PAGE_SHIFT)?;
    writeln!(out, "effective_floor_bytes {}", cgroups.effective(id).floor_pages << PAGE_SHIFT)?;
    match limits.ceiling_pages {
        NO_CEILING => writeln!(out, "ceiling_bytes max"),
        pages => writeln!(out, "ceiling_bytes {}", pages << PAGE_SHIFT),
    }?;
    writeln!(out, "priority {}", limits.priority)?;
    writeln!(out, "fast_bytes {}", sum(&|usage| &usage.fast) << PAGE_SHIFT)?;
    writeln!(out, "slow_bytes {}", sum(&|usage| &usage.slow) << PAGE_SHIFT)?;
    for (at, name) in TOTALS.iter().enumerate() {
        writeln!(out, "{name} {}", sum(&|usage| &usage.totals[at]))?;
    }
    writeln!(out, "age_ms {}", usages.get(id.index()).map_or(0, Usage::age_ms))?;
    let unmet = usages.get(id.index()).into_iter().flat_map(|usage| &usage.unmet);
    for (word, (side, limit)) in unmet.zip([("above", "ceiling"), ("below", "floor")]) {
        let word = word.load(Relaxed);
        let cause = Cause::ALL.get(usize::from(word as u8)).unwrap_or(&Cause::Met);
        writeln!(out, "{side}_{limit}_bytes {}", word >> u8::BITS << PAGE_SHIFT)?;
        writeln!(out, "{limit}_cause {}", cause.spec().name)?;
    }
    let Some(target) = target else { return Ok(()) };
    let namespace = Namespace::of_caller().map_err(|_| fmt::Error)?;
    let path = namespace.spell(bytes_of(&target.path));
    writeln!(out, "cgroup {path}")
}
