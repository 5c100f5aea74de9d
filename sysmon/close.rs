// SPDX-License-Identifier: GPL-2.0

//! The last sample of a pass, which also gives each page of a table its verdict.
//!
//! This is most of the cost of sampling, so three short cuts come before the full path: parked pages
//! are skipped, resting ones are only counted, and plain pages that are alike share one verdict.

use super::memory::{Access, Entry, Folio, Shadow, Table};
use super::page::{Age, PageState};
use super::sampler::{Observer, Process, Runs, Sampler, Sighting};
use super::table::{Resting, TableState};
use crate::units::{Node, NodeSet, TABLE_PAGES};

/// Verdicts that a pass remembers at a time.
pub(super) const VERDICTS: usize = 1024;

/// What a verdict on a plain page depends on, packed so that it is quick to compare.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Likeness(u64, NodeSet);

impl Likeness {
    /// What the pages of one table share.
    fn context(process: &impl Process, table: TableState) -> u64 {
        u64::from(process.home().0) << 18 | u64::from(table.thrashing()) << 31
    }

    fn new(context: u64, state: PageState, node: Node, entry: &impl Entry) -> Self {
        let word = u64::from(state.bits()) << 32 | u64::from(node.0) << 2 | entry.access() as u64;
        Self(context | word, entry.allowed_nodes())
    }

    fn slot(self) -> usize {
        (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - VERDICTS.ilog2())) as usize
    }
}

/// A verdict, and how many pages got it that the observer has not heard of yet.
#[derive(Clone, Copy, Default)]
pub(super) struct Verdict {
    likeness: Likeness,
    page: Sighting,
    old: PageState,
    access: Access,
    after: PageState,
    effect: Effect,
    copies: u32,
}

/// What a page means to its table.
#[derive(Clone, Copy, Default)]
struct Effect {
    touched: bool,
    warm: bool,
    resting: bool,
    awake: bool,
}

impl Effect {
    fn of(old: PageState, access: Access, new: PageState) -> Self {
        let idle = access == Access::None;
        let resting = idle && new.resting();
        Self {
            touched: !idle || old.touched() > 0,
            warm: !idle || new.heat() > 0,
            resting,
            awake: !(resting || idle && new.asleep()),
        }
    }
}

/// What a pass found in a table.
#[derive(Default)]
struct Counts {
    pages: u32,
    touched: u32,
    warm: bool,
    /// The first kind of resting pages.
    resting: Option<Resting>,
    /// Whether any page is neither parked nor one of those.
    awake: bool,
    large: bool,
}

impl Counts {
    #[inline(always)]
    fn add(&mut self, effect: Effect, node: Node, new: PageState) {
        if effect.resting {
            return self.add_resting(Resting { node, age: new.age(), pages: 1 });
        }
        self.pages += 1;
        self.touched += u32::from(effect.touched);
        self.warm |= effect.warm;
        self.awake |= effect.awake;
    }

    fn add_resting(&mut self, more: Resting) {
        let first = self.resting.get_or_insert(Resting { pages: 0, ..more });
        self.awake |= (first.node, first.age) != (more.node, more.age);
        first.pages += more.pages;
        self.pages += more.pages;
    }
}

impl<S: Shadow, O: Observer> Sampler<'_, S, O> {
    /// With `refresh`, every page's folio is looked at.
    #[inline(never)]
    pub(super) fn close_table(
        &mut self,
        process: &impl Process,
        table: &impl Table,
        state: TableState,
        refresh: bool,
    ) -> TableState {
        let (shadow, fast) = (self.shadow, self.pass.tiers.fast);
        // A resting page would be parked unless it could leave a fast node, and only the idle clock ages it.
        let unchanging = fast.0.is_power_of_two() && state.base_pages_only() && !self.pass.sweep;
        let resting_on = fast.nodes().next().filter(|_| unchanging);
        let state = state.judged(process.sweeps(), self.pass.cache_pages);
        let context = Likeness::context(process, state);
        let (mut counts, mut runs, mut asleep) = (Counts::default(), Runs::default(), 0);
        let mut resting_by_age = [0; Age::Parked as usize + 1];

        for entry in table.entries(0..TABLE_PAGES, false) {
            let Some(cell) = shadow.cell(entry.pfn()) else { continue };
            let (old, access) = (cell.page(), entry.access());
            if access != Access::None {
                runs.add(entry.address());
            } else if !refresh && old.asleep() {
                asleep += 1;
                continue;
            } else if resting_on.is_some() && !refresh && old.resting() {
                resting_by_age[old.age() as usize] += 1;
                continue;
            }
            let Some(node) = entry.harvest_if_plain() else {
                self.close_other(process, entry, state, &mut counts);
                continue;
            };
            let likeness = Likeness::new(context, old, node, &entry);
            let slot = likeness.slot();
            if self.verdicts[slot].copies == 0 || self.verdicts[slot].likeness != likeness {
                self.judge_plain(process, entry, state, (old, node), likeness);
            }
            let verdict = &mut self.verdicts[slot];
            verdict.copies += 1;
            cell.set_page(verdict.after);
            counts.add(verdict.effect, node, verdict.after);
            if verdict.effect.touched {
                self.observer.located(entry.pfn(), &verdict.page, verdict.after);
            }
        }

        self.observer.asleep(asleep, true);
        for (age, pages) in (0..).map(Age::from_bits).zip(resting_by_age) {
            if let Some(node) = resting_on.filter(|_| pages > 0) {
                self.observer.resting(Resting { node, age, pages });
                counts.add_resting(Resting { node, age, pages });
            }
        }
        let state =
            state.sampled(runs.count).closed(counts.pages + asleep, counts.touched, counts.warm);
        let state = if counts.awake { state } else { state.quietened(counts.resting) };
        if state.undecided() {
            self.observer.undecided(state.pages());
        }
        state.holding(counts.large)
    }

    /// Remembers the verdict on the page of `entry`, in place of another.
    #[inline(never)]
    fn judge_plain(
        &mut self,
        process: &impl Process,
        entry: impl Entry,
        table: TableState,
        (old, node): (PageState, Node),
        likeness: Likeness,
    ) {
        self.report(likeness.slot());
        let folio = Folio { head: entry.pfn(), pages: 1, node, ..Folio::default() };
        let page = Sighting {
            in_stream: table.thrashing(),
            ..Sighting::new(&self.pass, process, &entry, folio, old.pins())
        };
        let access = entry.access();
        let after = self.judge(&page, old.sampled(access));
        let effect = Effect::of(old, access, after);
        self.verdicts[likeness.slot()] =
            Verdict { likeness, page, old, access, after, effect, copies: 0 };
    }

    /// Tells the observer of the pages that got the verdict in `slot`.
    pub(super) fn report(&mut self, slot: usize) {
        let copies = core::mem::take(&mut self.verdicts[slot].copies);
        if copies > 0 {
            let Verdict { page, old, access, after, .. } = self.verdicts[slot];
            let before = self.tally(old, page.folio.node, copies, access);
            self.observer.closed(&page, copies.into(), before, access, after);
        }
    }

    /// The full path: for large folios, and for pages that are shared, pinned or page cache.
    #[inline(never)]
    fn close_other(
        &mut self,
        process: &impl Process,
        entry: impl Entry,
        table: TableState,
        counts: &mut Counts,
    ) {
        let Some(folio) = entry.folio() else { return };
        let Some(cell) = self.shadow.cell(folio.head) else { return };
        let (old, access) = (cell.page(), entry.access());
        if access != Access::None {
            entry.harvest();
        }
        let page = Sighting {
            in_stream: table.thrashing(),
            ..Sighting::new(&self.pass, process, &entry, folio, old.pins())
        };
        if folio.aliased {
            self.defer(cell, page, access);
        } else {
            cell.set_page(self.close_page(&page, old, access));
        }
        let new = if folio.aliased { old } else { cell.page() };
        counts.add(Effect::of(old, access, new), folio.node, new);
        // Other mappings may be in use.
        counts.awake |= folio.aliased && !old.asleep();
        counts.large |= folio.pages > 1;
    }
}
