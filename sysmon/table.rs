// SPDX-License-Identifier: GPL-2.0

//! A page table's state, which lives in the shadow word of the table's own frame. A block of 512
//! frames has the same, for the page cache in it.
//!
//! It lets passes skip idle tables, and tells streams from working sets. Accessed bits cannot tell
//! a stream from a loop that fits the cache by how often they are set, since both are seen in every
//! sample. So a table is Thrashing only if its pages are swept in order, pass after pass, and the
//! process sweeps much more than the cache holds in the time that it takes to come back to them.

use super::page::{Age, PageState, Stamp};
use super::word::Field;
use crate::units::{Node, TenantId, TABLE_PAGES};

/// The summary can stand for a review: the table is quiet, or with [`WAS_USED`] parked.
const QUIET: Field = Field::first(1);
/// Accessed in the pass under way, and in the last one.
const USED: Field = QUIET.after(1);
const WAS_USED: Field = USED.after(1);
const STAMP: Field = WAS_USED.after(4);
const FAST: Field = STAMP.after(10);
const SLOW: Field = FAST.after(10);
const OFFERED: Field = SLOW.after(10);
const NODE: Field = OFFERED.after(6);
const BEST: Field = NODE.after(6);
const WORST: Field = BEST.after(6);
// These are for a page table,
const RAGGED: Field = WORST.after(1);
const LONG_RUN: Field = RAGGED.after(1);
const ORDER: Field = LONG_RUN.after(3);
const DUTY: Field = ORDER.after(3);
const THRASHING: Field = DUTY.after(1);
// and these, in the same bits, for a block.
const CLAIMED: Field = WORST.after(1);
const SEARCHED: Field = CLAIMED.after(1);
const OWNER: Field = SEARCHED.after(7);

/// A sweep leaves a few runs of accessed pages in a table, and random access leaves many.
const MOST_RUNS: u32 = 4;
/// Too few pages to show an order.
const FEWEST_PAGES: u32 = 32;
/// [`ORDER`] is a score. A table that is used all over, but at random, has this much.
const DENSE: u32 = 1;
/// What a pass with an orderly sweep adds. One that sees only a part of the table used takes 1 away.
const SWEEP: u32 = 2;
/// Reuse is steady from this score on.
const STEADY: u32 = 3 * SWEEP;
const MIDDLE_DUTY: u32 = 4;

/// How soon and how steadily a page is used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    /// Rarely-touched.
    Rare,
    /// Frequently-touched.
    Frequent,
    /// Thrashing.
    Thrashing,
}

impl Reuse {
    /// The class of a page, given whether its table is Thrashing.
    pub fn of(page: PageState, in_stream: bool) -> Self {
        match page.age() {
            _ if in_stream && page.heat() > 0 => Self::Thrashing,
            Age::Hot => Self::Frequent,
            _ if page.heat() > 2 => Self::Frequent,
            _ => Self::Rare,
        }
    }
}

/// The pages that one process sweeps in order.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sweeps {
    /// All of them.
    pub pages: u64,
    /// Those that it comes back to within a glance.
    pub tight_pages: u64,
}

/// What a review found in a table. Levels are those of `migrate::cost::Level`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// Its pages, by channel.
    pub pages: [u32; 2],
    /// Those that could leave DRAM.
    pub offered: u32,
    /// The node of one of those.
    pub node: Node,
    /// Their lowest level.
    pub worst: u8,
    /// The highest level of the pages that could enter DRAM.
    pub best: u8,
}

/// A page table's shadow word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TableState(pub(super) u64);

impl TableState {
    fn with(self, field: Field, value: impl Into<u32>) -> Self {
        Self(field.set(self.0, value.into()))
    }

    fn has(self, field: Field) -> bool {
        self.0 & field.mask() != 0
    }

    /// Whether all its pages have faded, so that its summary can stand for a review.
    pub fn quiet(self) -> bool {
        self.has(QUIET) && !self.was_used()
    }

    /// Makes the next review look.
    pub fn stirred(self) -> Self {
        self.with(QUIET, false)
    }

    /// Whether it was in use and full of pages in DRAM, so that nothing in it has anything to gain.
    pub fn is_parked(self) -> bool {
        self.has(QUIET) && self.was_used()
    }

    /// Notes whether that is so after a review.
    pub fn parked_if_settled(self) -> Self {
        let settled = self.was_used() && FAST.get(self.0) as usize == TABLE_PAGES;
        self.with(QUIET, self.quiet() || settled)
    }

    /// Notes that some page was accessed.
    pub fn used(self) -> Self {
        self.stirred().with(USED, true)
    }

    /// Whether some page was accessed in the pass under way.
    pub fn is_used(self) -> bool {
        self.has(USED)
    }

    /// Whether some page was accessed in the last pass that reviewed it.
    pub fn was_used(self) -> bool {
        self.has(WAS_USED)
    }

    /// Whether its pages may have `stamp` from an earlier review, since stamps come round again.
    pub fn may_bear(self, stamp: Stamp) -> bool {
        STAMP.get(self.0) == u32::from(stamp.0) & STAMP.max() && self.pages() > 0
    }

    /// What the last review found.
    pub fn summary(self) -> Summary {
        Summary {
            pages: [FAST.get(self.0), SLOW.get(self.0)],
            offered: OFFERED.get(self.0),
            node: Node(NODE.get(self.0) as u16),
            worst: WORST.get(self.0) as u8,
            best: BEST.get(self.0) as u8,
        }
    }

    /// Ends the review with `stamp`.
    pub fn reviewed(self, stamp: Stamp, summary: &Summary, quiet: bool) -> Self {
        self.with(QUIET, quiet && !self.is_used())
            .with(WAS_USED, self.is_used())
            .with(USED, false)
            .with(STAMP, u32::from(stamp.0) & STAMP.max())
            .with(FAST, summary.pages[0])
            .with(SLOW, summary.pages[1])
            .with(OFFERED, summary.offered)
            .with(NODE, summary.node.0)
            .with(WORST, summary.worst)
            .with(BEST, summary.best)
    }

    /// The pages that the last review found.
    pub fn pages(self) -> u32 {
        FAST.get(self.0) + SLOW.get(self.0)
    }
}

/// The order in which a page table's pages are used.
impl TableState {
    fn order(self) -> u32 {
        ORDER.get(self.0)
    }

    /// Whether passes saw it used all over.
    pub fn dense(self) -> bool {
        self.order() >= DENSE
    }

    /// Whether this pass has seen its pages used one after another, and in no other way.
    pub fn swept(self) -> bool {
        self.has(LONG_RUN) && !self.has(RAGGED)
    }

    /// Whether it is swept, but not yet for long enough to judge.
    pub fn undecided(self) -> bool {
        (SWEEP..=STEADY).contains(&self.order()) && !self.thrashing()
    }

    /// Whether its active pages are Thrashing.
    pub fn thrashing(self) -> bool {
        self.has(THRASHING)
    }

    /// Notes a window that found so many `accessed` pages, in so many `runs`.
    pub fn sampled(self, accessed: u32, runs: u32) -> Self {
        self.with(RAGGED, self.has(RAGGED) || runs > MOST_RUNS)
            .with(LONG_RUN, self.has(LONG_RUN) || accessed >= FEWEST_PAGES)
    }

    /// The same for a glance, which also adds the table to its process's `sweeps`.
    pub fn glanced(self, accessed: u32, runs: u32, sweeps: &mut Sweeps) -> Self {
        let duty = DUTY.get(self.0);
        let duty = if 2 * accessed > self.pages() { duty + 1 } else { duty.saturating_sub(1) };
        let swept = if self.order() >= 2 * SWEEP { u64::from(self.pages()) } else { 0 };
        sweeps.pages += swept;
        sweeps.tight_pages += if duty >= MIDDLE_DUTY { swept } else { 0 };
        self.sampled(accessed, runs).with(DUTY, duty)
    }

    /// Decides whether it is Thrashing, given a cache of `cache_pages`.
    pub fn judged(self, sweeps: Sweeps, cache_pages: u64) -> Self {
        let too_many = |pages: u64| pages >= 2 * cache_pages;
        // Middling scores keep the old verdict, since each change of class is a copy.
        let (least_order, most_duty) =
            if self.thrashing() { (STEADY - SWEEP, DUTY.max() - 1) } else { (STEADY, 1) };
        let steady = self.order() >= least_order && !self.has(RAGGED);
        let seldom = DUTY.get(self.0) <= most_duty;
        let evicted = too_many(sweeps.tight_pages) || (seldom && too_many(sweeps.pages));
        self.with(THRASHING, steady && evicted)
    }

    /// Scores a pass in which `touched` of its pages were accessed, and after which some page is
    /// still `warm`.
    pub fn scored(self, touched: u32, warm: bool) -> Self {
        let dense = self.pages() >= FEWEST_PAGES && 4 * touched >= 3 * self.pages();
        let order = match (self.has(RAGGED), dense) {
            _ if !warm => 0,
            (true, true) => DENSE,
            (true, false) => 0,
            (false, true) => self.order() + SWEEP,
            // A stream can take longer than a pass to come back.
            (false, false) => self.order().saturating_sub(u32::from(touched > 0)),
        };
        let state = self.with(ORDER, order).with(RAGGED, false).with(LONG_RUN, false);
        if order < SWEEP {
            state.with(DUTY, MIDDLE_DUTY).with(THRASHING, false)
        } else {
            state
        }
    }
}

/// Whose page cache a block holds.
impl TableState {
    /// Whether some of it may be a target's.
    pub fn is_claimed(self) -> bool {
        self.has(CLAIMED)
    }

    /// Notes whether some of it is a target's.
    pub fn claimed(self, claimed: bool) -> Self {
        self.with(CLAIMED, claimed)
    }

    /// Whether the page cache from before the module's load has been looked for.
    pub fn is_searched(self) -> bool {
        self.has(SEARCHED)
    }

    /// The owner of all of it, if the block is quiet.
    pub fn owner(self) -> TenantId {
        TenantId(OWNER.get(self.0) as u8)
    }

    /// Notes both.
    pub fn surveyed(self, searched: bool, owner: TenantId) -> Self {
        self.with(SEARCHED, searched).with(OWNER, owner.0)
    }
}
