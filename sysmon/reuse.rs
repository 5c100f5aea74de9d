// SPDX-License-Identifier: GPL-2.0

//! Tells streams from working sets, for colouring.
//!
//! Accessed bits cannot tell a stream from a loop that fits the cache by how often they are set, since
//! both are seen in every sample. So a table is Thrashing only if its pages are swept in order, pass
//! after pass, and the process sweeps much more than the cache holds before it comes back to them.

use super::page::{Age, PageState, PLAIN};
use super::table::{TableState, COMMON};
use super::usage::{Usage, TOUCH};
use super::word::Field;
use crate::cost::Nanos;
use crate::tuning::RECOLOUR_NS;

const RAGGED: Field = COMMON.after(1);
/// Page cache is found by its frames, and a word with this bit is trusted to be a page's.
const NEVER_SET: Field = RAGGED.after(1);
const _: () = assert!(NEVER_SET.mask() == PLAIN.mask());
const ORDER: Field = NEVER_SET.after(3);
const DUTY: Field = ORDER.after(3);
const THRASHING: Field = DUTY.after(1);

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

/// Whether a page in this `state` is active, and a better colour would repay a move of this `price`.
pub fn repays_recolouring(state: PageState, price: Nanos) -> bool {
    state.active() && Nanos(RECOLOUR_NS) * Usage::of(state).touches / TOUCH > price
}

/// The pages that one process sweeps in order.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sweeps {
    /// All of them.
    pub pages: u64,
    /// Those that it comes back to within the short window.
    pub tight_pages: u64,
}

/// The accessed pages that one window has found in a table, and their runs of neighbours.
#[derive(Clone, Copy, Default)]
pub struct Runs {
    /// The pages.
    pub pages: u32,
    runs: u32,
    /// The slot that would prolong the last run, counted from 1.
    next: u32,
}

impl Runs {
    /// Adds the page at `slot`, above the others.
    #[inline(always)]
    pub fn add(&mut self, slot: usize) {
        self.pages += 1;
        self.runs += u32::from(slot as u32 + 1 != self.next);
        self.next = slot as u32 + 2;
    }
}

/// The order in which a page table's pages are used.
impl TableState {
    fn order(self) -> u32 {
        ORDER.get(self.0)
    }

    /// Whether it is swept, but not yet for long enough to judge.
    pub fn undecided(self) -> bool {
        (SWEEP..=STEADY).contains(&self.order()) && !self.thrashing()
    }

    /// Whether its active pages are Thrashing.
    pub fn thrashing(self) -> bool {
        self.has(THRASHING)
    }

    /// Notes what a sample has `found`.
    pub fn sampled(self, found: Runs) -> Self {
        self.with(RAGGED, self.has(RAGGED) || found.runs > MOST_RUNS)
    }

    /// The same for the short window.
    pub fn peeked(self, found: Runs) -> Self {
        let duty = DUTY.get(self.0);
        let duty = if 2 * found.pages > self.pages() { duty + 1 } else { duty.saturating_sub(1) };
        self.sampled(found).with(DUTY, duty)
    }

    /// Adds the table to its process's `sweeps`.
    pub fn add_to(self, sweeps: &mut Sweeps) {
        let swept = if self.order() >= 2 * SWEEP { u64::from(self.pages()) } else { 0 };
        sweeps.pages += swept;
        sweeps.tight_pages += if DUTY.get(self.0) >= MIDDLE_DUTY { swept } else { 0 };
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
        let state = self.with(ORDER, order).with(RAGGED, false);
        if order < SWEEP {
            state.with(DUTY, MIDDLE_DUTY).with(THRASHING, false)
        } else {
            state
        }
    }
}
