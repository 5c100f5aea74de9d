// SPDX-License-Identifier: GPL-2.0

//! What the kernel's hooks tell SysMon. All of it may run in any context.

use super::memory::{Access, Cell, Shadow};
use super::page::{Age, PageState, Stamp, Tag};
use crate::tuning::PROBE_STRIDE;
use crate::units::{Pfn, TenantId};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicU8, Ordering::Relaxed};

/// How a folio was used, where no page table shows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    /// By `read()`, `write()` or their kin.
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

/// The hooks' news for the loop.
pub struct Marks {
    stamp: AtomicU8,
    /// The targets' pages that were born on the slow tier for want of DRAM.
    births: AtomicU64,
    /// Faded pages on the slow tier that came into use.
    revivals: AtomicU64,
    stirred: AtomicBool,
}

impl Default for Marks {
    fn default() -> Self {
        Self {
            stamp: AtomicU8::new(Stamp::of_sample(0).0),
            births: AtomicU64::new(0),
            revivals: AtomicU64::new(0),
            stirred: AtomicBool::new(false),
        }
    }
}

/// Counts only some frames, so that CPUs seldom contend for `counter`.
fn count(counter: &AtomicU64, first: Pfn, pages: usize) {
    if first.0 % PROBE_STRIDE == 0 {
        counter.fetch_add(pages.max(PROBE_STRIDE) as u64, Relaxed);
    }
}

/// Has the next review look at the block that holds page cache of this `state` at `pfn`.
fn stir_block(shadow: &impl Shadow, pfn: Pfn, state: PageState) {
    if let (Tag::Owner(owner), Some(block)) = (state.tag(), shadow.block(pfn)) {
        let old = block.table();
        let new = old.used().claimed(old.is_claimed() || owner != TenantId::NOBODY);
        if new != old {
            block.set_table(new);
        }
    }
}

impl Marks {
    /// The stamp of the sample to come.
    #[inline(always)]
    pub fn stamp(&self) -> Stamp {
        Stamp(self.stamp.load(Relaxed))
    }

    /// Ends a sample's window.
    pub fn advance(&self) {
        self.stamp.store(Stamp::of_sample(self.stamp().0.into()).0, Relaxed);
    }

    /// Counts a use of the folio at `head`. [`Access::None`] says that it has joined the page cache.
    #[inline(always)]
    pub fn used(
        &self,
        shadow: &impl Shadow,
        witness: &impl Witness,
        head: Pfn,
        access: Access,
        how: Use,
    ) {
        let counted = |cell: &&Cell| cell.page().has_counted(self.stamp(), access);
        if let Some(cell) = shadow.cell(head).filter(|cell| !counted(cell)) {
            self.count_use(shadow, witness, (head, cell), access, how);
        }
    }

    #[inline(never)]
    fn count_use(
        &self,
        shadow: &impl Shadow,
        witness: &impl Witness,
        (head, cell): (Pfn, &Cell),
        access: Access,
        how: Use,
    ) {
        let old = cell.page();
        let owned = match (how, old.tag()) {
            (Use::Cache, tag) => match witness.tenant() {
                // No review has closed what others did with it.
                Some(tenant) if !old.is_managed() => old.untallied().tagged(Tag::Owner(tenant)),
                Some(tenant) => old.tagged(Tag::Owner(tenant)),
                None if tag == Tag::None => old.tagged(Tag::Owner(TenantId::NOBODY)),
                None => old,
            },
            _ if old.age() == Age::Unseen => return,
            _ => old,
        };
        if !cell.replace_page(old, owned.sampled(self.stamp(), access)) {
            return;
        }
        stir_block(shadow, head, owned);
        if old.faded() && how == Use::Pin {
            self.stir();
        }
        let dormant = !old.active() && old.hits()[0] == 0 && access != Access::None;
        if dormant && owned.tag() != Tag::Owner(TenantId::NOBODY) && witness.is_slow(head) {
            count(&self.revivals, head, 1);
        }
    }

    /// A target got so many `pages` on the slow tier for want of DRAM.
    pub fn overflowed(&self, first: Pfn, pages: usize) {
        count(&self.births, first, pages);
    }

    /// Something befell a page whose table may be quiet, and no one knows which table that is.
    pub fn stir(&self) {
        if !self.stirred.load(Relaxed) {
            self.stirred.store(true, Relaxed);
        }
    }

    /// Whether that has happened since the last call.
    pub fn take_stirred(&self) -> bool {
        self.stirred.swap(false, Relaxed)
    }

    /// The births and the revivals so far.
    pub fn counts(&self) -> [u64; 2] {
        [self.births.load(Relaxed), self.revivals.load(Relaxed)]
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
        stir_block(shadow, first, state);
        pinned |= state.pins().colour;
    }
    pinned
}

/// The contents of so many `pages` moved, into frames whose words are zero.
#[inline(always)]
pub fn moved(shadow: &impl Shadow, to: Pfn, from: Pfn, pages: usize) {
    let olds = shadow.cells(from, pages).iter().map(Cell::page).zip(to.0..);
    for (state, frame) in olds.filter(|(state, _)| *state != PageState::default()) {
        shadow.cell(Pfn(frame)).inspect(|cell| cell.set_page(state.moved()));
        stir_block(shadow, to, state);
    }
}
