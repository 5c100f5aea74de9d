// SPDX-License-Identifier: GPL-2.0

//! Keeps ceilings at birth. The hooks count the DRAM that a tenant under a ceiling takes and frees, and
//! a tenant that has no room left gets its pages from the slow tier.
//!
//! The hooks miss some changes, such as page cache that changes hands. So passes correct the counts.

use super::page::{PageState, Stamp};
use super::word::hashed;
use crate::abi::tenant::{lineage, Tenant, NO_CEILING};
use crate::heap::{made, Array, NoMemory};
use crate::tuning::BATCH_PAGES;
use crate::units::{NodeSet, Pfn, TenantId};
use core::sync::atomic::{AtomicI64, AtomicU64, AtomicU8, Ordering::Relaxed};

/// A full ration has at least so many frames that count, which keeps its error under 1%.
const COUNTED_FRAMES: u64 = 1 << 14;
/// At least one frame in so many counts.
const LONGEST_STRIDE: u64 = 64;

#[derive(Default)]
struct Ration {
    /// One frame in so many counts for them all, so that CPUs seldom contend. 0 under no ceiling.
    stride: AtomicU8,
    /// Its parent's number plus one.
    parent: AtomicU8,
    ceiling: AtomicU64,
    /// The frames that its own pages have taken and left, ever.
    taken: AtomicU64,
    left: AtomicU64,
    /// Those of the latter that it has freed after a pass had counted them.
    freed_seen: AtomicU64,
    /// The frames that passes have not found, and so taken off the count. They may be out of sight and not
    /// gone, as those of a process that is exiting, so that many frees give no room a second time.
    written_off: AtomicU64,
    /// The frees that gave none for that reason, since the last correction.
    unrefunded: AtomicU64,
    /// The frames that it has now, with the tenants nested in it.
    held: AtomicI64,
}

/// How a tenant's counts stood at some moment.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    taken: u64,
    left: u64,
    freed_seen: u64,
}

/// By tenant. Only [`Rations::new`] may sleep.
pub struct Rations(Array<Ration>);

impl Rations {
    /// Without any ceiling.
    pub(super) fn new() -> Result<Self, NoMemory> {
        made(TenantId::COUNT, Ration::default).map(Self)
    }

    /// The rations that `id` draws on, from the inside out.
    fn lineage(&self, id: TenantId) -> impl Iterator<Item = &Ration> {
        let own = self.0.get(id.index()).filter(|own| own.stride.load(Relaxed) != 0);
        let parent =
            |it: &&Ration| self.0.get(usize::from(it.parent.load(Relaxed).checked_sub(1)?));
        // While the tenants change, old and new parents may form a circle.
        core::iter::successors(own, parent).take(TenantId::COUNT)
    }

    /// The frames that `id` may still take, which is below 0 if it has too many.
    pub fn room(&self, id: TenantId) -> i64 {
        let room = |it: &Ration| {
            let ceiling = it.ceiling.load(Relaxed).min(i64::MAX as u64) as i64;
            ceiling.saturating_sub(it.held.load(Relaxed).max(0))
        };
        self.lineage(id).map(room).min().unwrap_or(i64::MAX)
    }

    /// The `slow` nodes if `id` is at a ceiling, which outranks its memory policies; or else none.
    pub fn despite_policy(&self, id: TenantId, slow: NodeSet) -> NodeSet {
        if self.room(id) < BATCH_PAGES as i64 {
            slow
        } else {
            NodeSet::default()
        }
    }

    /// The frames that `id` has with the tenants nested in it, if it is under a ceiling.
    pub fn held(&self, id: TenantId) -> u64 {
        self.lineage(id).next().map_or(0, |own| own.held.load(Relaxed).max(0) as u64)
    }

    /// The frames by which `id` exceeds its own ceiling, unless that is within the count's error.
    pub fn excess(&self, id: TenantId) -> u64 {
        let Some(own) = self.lineage(id).next() else { return 0 };
        let ceiling = own.ceiling.load(Relaxed);
        let excess = self.held(id).saturating_sub(ceiling);
        Some(excess).filter(|excess| *excess > ceiling / 100 + LONGEST_STRIDE).unwrap_or(0)
    }

    /// Counts so many `pages` that entered DRAM, or below 0 left it.
    pub fn add(&self, id: TenantId, pages: i64) {
        if let Some(own) = self.lineage(id).next() {
            let sum = if pages > 0 { &own.taken } else { &own.left };
            sum.fetch_add(pages.unsigned_abs(), Relaxed);
        }
        self.lineage(id).for_each(|ration| _ = ration.held.fetch_add(pages, Relaxed));
    }

    /// Counts so many `pages` that were freed, of a folio that was in this `state`.
    pub fn refund(&self, id: TenantId, pages: i64, state: PageState) {
        let Some(own) = self.0.get(id.index()) else { return };
        let less = |left: u64| (left > 0).then(|| left.saturating_sub(pages as u64));
        let doubted =
            own.written_off.fetch_update(Relaxed, Relaxed, less).unwrap_or(0).min(pages as u64);
        if doubted > 0 {
            own.unrefunded.fetch_add(doubted, Relaxed);
        }
        self.add(id, doubted as i64 - pages);
        if state.last_pass() != Stamp::default() {
            own.freed_seen.fetch_add(pages as u64, Relaxed);
        }
    }

    /// Counts so many `pages` that are to enter DRAM, if there is room for them.
    pub fn reserve(&self, id: TenantId, pages: u32) -> bool {
        (self.room(id) >= pages.into()).then(|| self.add(id, pages.into())).is_some()
    }

    /// The pages that a folio of so many `pages` from `first` counts for when it is born or freed.
    #[inline]
    pub fn weight(&self, id: TenantId, first: Pfn, pages: usize) -> Option<i64> {
        let stride = usize::from(self.0.get(id.index())?.stride.load(Relaxed));
        // By a hash, since a huge page shows its user the low bits of its frames.
        let counts = || hashed(first.0 as u64, LONGEST_STRIDE.ilog2()) & (stride - 1) < pages;
        (stride != 0 && counts()).then_some(pages.max(stride) as i64)
    }

    pub(super) fn read(&self, id: TenantId) -> Reading {
        let read = |it: &Ration| Reading {
            taken: it.taken.load(Relaxed),
            left: it.left.load(Relaxed),
            freed_seen: it.freed_seen.load(Relaxed),
        };
        self.0.get(id.index()).map(read).unwrap_or_default()
    }

    /// Takes the present limits, by tenant.
    pub fn limit(&self, tenants: &[Tenant]) {
        for ((ration, limits), id) in self.0.iter().zip(tenants).zip((0..).map(TenantId)) {
            let least = lineage(tenants, id).map(|(_, limits)| limits.ceiling_pages).min();
            let stride = match least.unwrap_or(NO_CEILING) {
                NO_CEILING => 0,
                pages => 1 << (pages / COUNTED_FRAMES).clamp(1, LONGEST_STRIDE).ilog2(),
            };
            ration.ceiling.store(limits.ceiling_pages, Relaxed);
            ration.parent.store(limits.parent.map_or(0, |parent| parent.0 + 1), Relaxed);
            ration.stride.store(stride, Relaxed);
        }
    }

    /// Corrects the count of the own pages of `id`, and returns it. A scan that began at `before` has
    /// `found` so many. It may have missed what came and went meanwhile, and unless it was `whole`, more.
    pub(super) fn correct(&self, id: TenantId, before: Reading, found: u64, whole: bool) -> u64 {
        let now = self.read(id);
        let counted = now.taken.wrapping_sub(now.left) as i64;
        let least = found.saturating_sub(now.freed_seen - before.freed_seen) as i64;
        let most = if whole { (found + now.taken - before.taken) as i64 } else { i64::MAX };
        let corrected = counted.max(least).min(most);
        self.add(id, corrected - counted);
        if let Some(own) = self.0.get(id.index()).filter(|_| whole) {
            let missing = (counted - corrected).max(0) as u64;
            let missing = missing.saturating_sub(own.unrefunded.swap(0, Relaxed));
            let all = own.written_off.load(Relaxed) + missing;
            own.written_off.store(all.min(own.ceiling.load(Relaxed)), Relaxed);
        }
        corrected as u64
    }

    /// The count of the own pages of `id`, if it is under a ceiling.
    pub(super) fn own(&self, id: TenantId) -> Option<u64> {
        let Reading { taken, left, .. } = self.read(id);
        self.lineage(id).next().map(|_| taken.saturating_sub(left))
    }

    /// Works out anew what each tenant has with those nested in it, since the nesting may have changed.
    pub(super) fn add_up(&self) {
        let all = || (0..).map(TenantId).take(TenantId::COUNT);
        for outer in self.0.iter().filter(|it| it.stride.load(Relaxed) != 0) {
            let within = |id: &TenantId| self.lineage(*id).any(|it| core::ptr::eq(it, outer));
            let held: u64 = all().filter(within).filter_map(|id| self.own(id)).sum();
            outer.held.store(held as i64, Relaxed);
        }
    }
}
