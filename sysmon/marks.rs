// SPDX-License-Identifier: GPL-2.0

//! What the kernel's hooks tell SysMon. All of it may run in any context.

use super::memory::{Access, Cell, Shadow};
use super::page::{Age, PageState, Stamp, Tag};
use super::rations::Rations;
use super::usage::{Usage, TOUCH};
use crate::heap::{made, Array, NoMemory};
use crate::tuning::PROBE_STRIDE;
use crate::units::{Pfn, TenantId};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, AtomicU8, Ordering::Relaxed};

/// How a folio was used, where no page table shows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    /// By `read()`, `write()` or their kin, or through a mapping of a file that is being taken down.
    Cache,
    /// Through `get_user_pages()`.
    Pin,
    /// Through an entry whose accessed bit reclaim has just taken.
    Aged,
}

/// What is costly to find out about a use, and is asked only once in each sample.
pub trait Witness {
    /// The tenant of the running task, if that is a target.
    fn tenant(&self) -> Option<TenantId>;
    /// Whether `pfn` is on the slow tier.
    fn is_slow(&self, pfn: Pfn) -> bool;
}

/// Counts pages, but only at some frames, so that CPUs seldom contend for it.
#[derive(Default)]
struct Count(AtomicU64);

impl Count {
    fn add(&self, first: Pfn, pages: usize) {
        if first.0 % PROBE_STRIDE == 0 {
            self.0.fetch_add(pages.max(PROBE_STRIDE) as u64, Relaxed);
        }
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Counts uses of pages.
#[derive(Default)]
struct UseCount {
    touches: Count,
    writes: Count,
}

impl UseCount {
    fn add(&self, pfn: Pfn, access: Access) {
        self.touches.add(pfn, 1);
        if access == Access::Write {
            self.writes.add(pfn, 1);
        }
    }

    fn take(&self) -> Usage {
        let [touches, writes] =
            [&self.touches, &self.writes].map(|count| count.0.swap(0, Relaxed) * TOUCH);
        Usage { touches, writes }
    }
}

/// The hooks' news for the loop.
pub struct Marks {
    stamp: AtomicU8,
    /// By tenant.
    births: Array<Count>,
    /// The same, with nobody last.
    revivals: Array<UseCount>,
    hidden: UseCount,
    /// The DRAM of the tenants under a ceiling.
    pub rations: Rations,
}

/// Has the next pass look at the block that holds page cache of this `state` at `pfn`.
fn wake_block(shadow: &impl Shadow, pfn: Pfn, state: PageState) {
    if let (Tag::Owner(owner), Some(block)) = (state.tag(), shadow.block(pfn)) {
        let old = block.table();
        let watched = owner != TenantId::NOBODY || state.is_displaced();
        let new = old.used().claimed(old.is_claimed() || watched);
        if new != old {
            block.set_table(new);
        }
    }
}

impl Marks {
    /// Of nothing. May sleep.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            stamp: AtomicU8::new(Stamp::of_sample(0).0),
            births: made(TenantId::COUNT, Count::default)?,
            revivals: made(TenantId::COUNT + 1, UseCount::default)?,
            hidden: UseCount::default(),
            rations: Rations::new()?,
        })
    }

    /// The stamp of the sample to come.
    #[inline(always)]
    pub fn stamp(&self) -> Stamp {
        Stamp(self.stamp.load(Relaxed))
    }

    /// Ends a sample's window, and returns the stamp of that sample.
    pub fn advance(&self) -> Stamp {
        Stamp(self.stamp.swap(Stamp::of_sample(self.stamp().0.into()).0, Relaxed))
    }

    /// Counts a use of these `pages` of the folio at `head`. [`Access::None`] says that it has joined
    /// the page cache.
    #[inline(always)]
    pub fn used(
        &self,
        shadow: &impl Shadow,
        witness: &impl Witness,
        (head, pages): (Pfn, Range<usize>),
        access: Access,
        how: Use,
    ) {
        for pfn in pages.map(|page| Pfn(head.0 + page)) {
            let counted = |cell: &&Cell| cell.page().has_counted(self.stamp(), access);
            if let Some(cell) = shadow.cell(pfn).filter(|cell| !counted(cell)) {
                self.count_use(shadow, witness, (head, pfn, cell), access, how);
            }
        }
    }

    #[inline(never)]
    fn count_use(
        &self,
        shadow: &impl Shadow,
        witness: &impl Witness,
        (head, pfn, cell): (Pfn, Pfn, &Cell),
        access: Access,
        how: Use,
    ) {
        let Some(first) = shadow.cell(head) else { return };
        if how == Use::Cache {
            claim(first, witness.tenant(), pfn != head);
        } else if cell.page().age() == Age::Unseen {
            return;
        }
        let (old, folio) = (cell.page(), first.page());
        if !cell.replace_page(old, old.sampled(self.stamp(), access)) {
            return;
        }
        wake_block(shadow, head, folio);
        match folio.tag() {
            Tag::Owner(TenantId::NOBODY) if !folio.is_displaced() => {}
            Tag::Owner(_) if access == Access::None || old.active() || old.hits()[0] > 0 => {}
            Tag::Owner(owner) if witness.is_slow(pfn) => {
                self.revivals.get(owner.index()).inspect(|count| count.add(pfn, access));
            }
            Tag::Owner(_) => {}
            _ if how == Use::Pin && !old.has_credit() => self.hidden.add(pfn, access),
            _ => {}
        }
    }

    /// `tenant` got so many `pages` on the slow tier, although it asked for DRAM.
    pub fn overflowed(&self, tenant: TenantId, first: Pfn, pages: usize) {
        // At its ceiling, free frames would be no help.
        if self.rations.room(tenant) >= pages as i64 {
            self.births.get(tenant.index()).inspect(|births| births.add(first, pages));
        }
    }

    /// Somebody else frees an idle page or moves it to another node, so the summary of its table is stale.
    pub fn left_unseen(&self, pfn: Pfn) {
        self.hidden.add(pfn, Access::Write);
    }

    /// By tenant, the pages that have been born on the slow tier for want of DRAM.
    pub fn births(&self) -> impl Iterator<Item = u64> + '_ {
        self.births.iter().map(Count::get)
    }

    /// By tenant, with nobody last: the first uses of idle page cache on the slow tier, since the last call.
    pub fn take_revivals(&self) -> impl Iterator<Item = Usage> + '_ {
        self.revivals.iter().map(UseCount::take)
    }

    /// What befell pages whose tables may be quiet, since the last call. No one knows which tables.
    pub fn take_hidden(&self) -> Usage {
        self.hidden.take()
    }
}

/// Gives the page cache that starts at `first` to the `tenant` that uses it, or else keeps its owner.
fn claim(first: &Cell, tenant: Option<TenantId>, is_other_page_used: bool) {
    let old = first.page();
    let new = match (tenant, old.tag()) {
        // No pass has closed what others did with it.
        (Some(tenant), _) if !old.is_managed() => old.untallied().tagged(Tag::Owner(tenant)),
        (Some(tenant), _) => old.tagged(Tag::Owner(tenant)),
        (None, Tag::None) => old.tagged(Tag::Owner(TenantId::NOBODY)),
        (None, _) => old,
    };
    // A folio whose first page is never used must still be closed.
    let new = if is_other_page_used { new.armed() } else { new };
    if new != old {
        first.replace_page(old, new);
    }
}

/// So many `pages` lost their owner. Says whether one of them had its colour pinned.
#[inline(always)]
pub fn freed(shadow: &impl Shadow, first: Pfn, pages: usize) -> bool {
    let mut pinned = false;
    for cell in shadow.cells(first, pages).iter().filter(|cell| cell.page() != PageState::default())
    {
        let state = cell.page();
        cell.set_page(PageState::default());
        wake_block(shadow, first, state);
        pinned |= state.pins().colour;
    }
    pinned
}

/// The contents of so many `pages` moved, into frames whose words are zero.
#[inline(always)]
pub fn moved(
    shadow: &impl Shadow,
    to: Pfn,
    from: Pfn,
    pages: usize,
    changes_tier: impl Fn() -> bool,
) {
    let olds = shadow.cells(from, pages).iter().map(Cell::page).zip(to.0..);
    for (state, frame) in olds.filter(|(state, _)| *state != PageState::default()) {
        let state = state.moved(state.is_marked() && changes_tier());
        shadow.cell(Pfn(frame)).inspect(|cell| cell.set_page(state));
        wake_block(shadow, to, state);
    }
}
