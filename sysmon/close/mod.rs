// SPDX-License-Identifier: GPL-2.0

//! The end of a pass: turns each page's tally into credit and history, and enters it in the survey.

mod cache;
mod tables;

pub(super) use cache::Owners;

use super::class::{Class, Level, Past, Shape};
use super::memory::{Cell, Folio, Memory};
use super::page::{Age, PageState, Stamp};
use super::pass::{Freedom, Pass, Place};
use super::predictor::Future;
use super::reuse::Reuse;
use super::survey::{Costs, Holdings, Site, Survey};
use super::table::{Standing, Summary, TableState};
use super::usage::{Estimator, Usage, Windows};
use crate::abi::prices::LinePrices;
use crate::cost::Nanos;
use crate::tuning::GUESSED_PAGES;
use crate::units::{Arena, Channel, Pfn, TenantId};

const RUN_BITS: u32 = 2;

/// What holds for all the pages that a pass closes.
pub(super) struct Closing<'a> {
    pub(super) pass: &'a Pass,
    pub(super) windows: &'a Windows,
    pub(super) prices: LinePrices,
    /// A page that has lost less than this would not repay a promotion.
    pub(super) promotion: Nanos,
    /// The predictor's verdicts, by history.
    pub(super) futures: &'a [Future],
    pub(super) last_sample: Stamp,
    /// When the last sample began, and how long after that of the pass before.
    pub(super) now_ms: u64,
    pub(super) elapsed_ms: u64,
    pub(super) span_ms: u64,
}

/// Closes one socket's share of the pages.
pub(super) struct Closer<'a, M> {
    pub(super) memory: &'a M,
    pub(super) closing: &'a Closing<'a>,
    pub(super) survey: &'a mut Survey,
}

/// A page whose pass is over.
#[derive(Clone, Copy, Default)]
struct Closed {
    state: PageState,
    past: Past,
    costs: Costs,
    fresh: Usage,
    just_accessed: bool,
}

/// A closed page, with all that the survey files it under.
#[derive(Clone, Copy, Default)]
struct Page {
    closed: Closed,
    place: Place,
    tenant: TenantId,
    shape: Shape,
}

/// Unused pages that all have the same word, as most do. Only the first is closed in full.
#[derive(Clone, Copy, Default)]
struct Run {
    word: Option<PageState>,
    page: Page,
    candidates: Option<usize>,
    /// Those that are still to be entered.
    repeats: u32,
}

/// The page table or the block that is being closed.
struct Sheet<'a> {
    site: Site,
    state: TableState,
    estimator: Estimator<'a>,
    tick: bool,
    /// Whether pages that failed to move get another chance.
    forgiving: bool,
    /// The stamp of the pages that this pass has closed already, unless others have it too.
    closed_stamp: Option<Stamp>,
    runs: [Run; 1 << RUN_BITS],
    summary: Summary,
    touched: u32,
    warm: bool,
    /// Whether the summary cannot stand for the pages.
    active: bool,
}

impl Closing<'_> {
    fn stamp(&self) -> Stamp {
        Stamp::of_pass(self.pass.number)
    }

    /// The time since a region last had its turn.
    fn turn_ms(&self) -> u64 {
        self.pass.whole(self.elapsed_ms)
    }

    /// Whether a table's summary is too old to stand for its pages.
    fn is_stale(&self, table: TableState) -> bool {
        let age_ms = table.age_ms(self.now_ms).unwrap_or(u64::MAX);
        self.now_ms.saturating_sub(age_ms) < self.pass.refreshed_ms
            || self.pass.ticks(self.now_ms, age_ms)
    }

    /// For a table in this `state`, whose short window took `short_us`.
    #[inline(always)]
    fn sheet(&self, site: Site, state: TableState, short_us: u64) -> Sheet<'_> {
        let age_ms = state.age_ms(self.now_ms).unwrap_or(self.turn_ms());
        // Samples have found a quiet table's own bit clear all along.
        let elapsed_ms = if state.was_quiet() { age_ms.min(self.turn_ms()) } else { age_ms };
        let number = self.pass.number;
        Sheet {
            site,
            state,
            estimator: Estimator::new(self.windows, number, self.span_ms, elapsed_ms, short_us),
            tick: self.pass.ticks(self.now_ms, age_ms),
            forgiving: self.now_ms.saturating_sub(age_ms) < self.pass.refreshed_ms,
            closed_stamp: Some(self.stamp()).filter(|stamp| *stamp != state.last_pass()),
            runs: Default::default(),
            summary: Summary::default(),
            touched: 0,
            warm: false,
            active: false,
        }
    }

    #[inline(always)]
    fn close(&self, sheet: &Sheet<'_>, tallied: PageState) -> Closed {
        let fresh = sheet.estimator.fresh(tallied);
        let state = tallied.closed(self.stamp(), self.pass.samples, sheet.tick);
        let state = sheet.estimator.credited(state, fresh);
        let costs = Costs {
            earlier: Usage::of(tallied).cost(self.prices),
            credit: Usage::of(state).cost(self.prices),
            fresh: fresh.cost(self.prices).per(sheet.estimator.elapsed_ms),
        };
        let past = match tallied.age() {
            _ if state.age() == Age::Idle && fresh.touches == 0 => Past::Expired,
            _ if tallied.has_credit() => Past::Used(Level::of(costs.earlier), tallied.active()),
            _ if !sheet.state.is_used() && fresh.touches == 0 => Past::Alone,
            Age::New => Past::New,
            _ => Past::Beside,
        };
        let just_accessed = tallied.last_sample() == self.last_sample && tallied.hits()[0] > 0;
        Closed { state, past, costs, fresh, just_accessed }
    }

    /// Closes the pages of a large folio but its first, which is `head`. The folio counts for their mean.
    #[inline(never)]
    fn close_large(&self, sheet: &Sheet<'_>, head: Closed, tails: &[Cell]) -> Closed {
        let (mut sum, mut busiest) = (head, head);
        for cell in tails {
            let old = cell.page();
            if old.faded() && old.age() != Age::New {
                continue;
            }
            let tail = self.close(sheet, old);
            cell.replace_page(old, tail.state);
            sum.costs.earlier += tail.costs.earlier;
            sum.costs.credit += tail.costs.credit;
            sum.costs.fresh += tail.costs.fresh;
            sum.fresh.add(tail.fresh, 1);
            sum.past = sum.past.max(tail.past);
            let rank = |closed: &Closed| {
                (closed.state.heat(), closed.costs.credit, closed.state.history())
            };
            busiest = if rank(&tail) > rank(&busiest) { tail } else { busiest };
        }
        let (Costs { earlier, credit, fresh }, pages) =
            (sum.costs, tails.len().saturating_add(1) as u64);
        let costs =
            Costs { earlier: earlier / pages, credit: credit / pages, fresh: fresh / pages };
        let past = match sum.past {
            Past::Used(_, lately) => Past::Used(Level::of(costs.earlier), lately),
            past => past,
        };
        let state = busiest.state.placed_as(head.state);
        Closed { state, past, costs, fresh: sum.fresh.scaled(1, pages), ..busiest }
    }
}

impl Sheet<'_> {
    /// Whether this pass has closed a page by way of another mapping. If so, notes that.
    #[inline(always)]
    fn has_closed(&mut self, state: PageState) -> bool {
        let closed = Some(state.last_pass()) == self.closed_stamp;
        self.active |= closed && !state.faded();
        closed
    }

    /// A victim that could not be had would otherwise head the list again in each round.
    #[inline(always)]
    fn is_stuck(&self, tallied: PageState) -> bool {
        tallied.is_marked() && !self.forgiving
    }

    fn closed(&self, closing: &Closing<'_>, state: TableState, placed: bool) -> TableState {
        let standing = match () {
            () if !self.active && !state.is_used() => Standing::Quiet,
            () if placed => Standing::Placed,
            () => Standing::Active,
        };
        state.closed(closing.stamp(), closing.now_ms, self.summary, standing)
    }
}

impl<M: Memory> Closer<'_, M> {
    /// Enters so many `pages` like `page`. Returns the candidates among which their slots are to be noted.
    #[inline(always)]
    fn enter(&mut self, sheet: &mut Sheet<'_>, page: &Page, pages: u32) -> Option<usize> {
        let Page { closed: Closed { state, past, ref costs, .. }, place, tenant, shape } = *page;
        let (survey, count) = (&mut *self.survey, u64::from(pages));
        survey.census.add(place.channel, Reuse::of(state, sheet.state.thrashing()), state, count);
        sheet.touched += if state.active() { pages } else { 0 };
        sheet.warm |= state.heat() > 0;
        sheet.active |= !state.faded();
        let channel = place.channel?;
        self.count(sheet, page, channel, count);

        let arena = if let Freedom::Via(arena) = place.freedom { Some(arena) } else { None };
        if channel == Channel::Fast {
            let (offers, summary) = (arena.map(|arena| arena.node), &mut sheet.summary);
            sheet.active |= summary.pages[0] > 0 && summary.offers != offers;
            sheet.active |= offers.is_some() && past == Past::Expired;
            summary.offers = offers;
        }
        sheet.summary.pages[channel as usize] += pages;
        let level = if state.has_credit() { Level::of(costs.credit) } else { Level::default() };
        let future = self.closing.futures[usize::from(state.history())];
        let class = Class::new(tenant, arena?, channel, shape).used_so(past, level, future);
        self.survey.add(class, sheet.site, pages, (costs, state.heat()))
    }

    /// Adds so many `pages` like `page` to the survey's totals.
    #[inline(always)]
    fn count(&mut self, sheet: &Sheet<'_>, page: &Page, channel: Channel, pages: u64) {
        let (survey, Closed { state, past, ref costs, fresh, just_accessed }) =
            (&mut *self.survey, page.closed);
        let Some(holdings) = survey.tenants.get_mut(page.tenant.index()) else { return };
        holdings.resident[channel as usize] += pages;
        holdings.looked_at += if page.shape.is_huge() { 1 } else { pages };
        holdings.newborn += if (channel, past) == (Channel::Slow, Past::New) { pages } else { 0 };
        if !state.has_credit() {
            return;
        }
        let used = if page.shape.is_huge() { GUESSED_PAGES } else { pages };
        let elapsed_ms = sheet.estimator.elapsed_ms;
        if state.is_displaced() {
            holdings.moved_use[channel as usize] += costs.fresh.over(elapsed_ms) * used;
        }
        survey.census.channels[channel as usize].just_accessed += u64::from(just_accessed) * pages;
        if channel == Channel::Slow {
            survey.slow_use.add(fresh.scaled(1000 * used, elapsed_ms), 1);
            *match page.place.freedom {
                Freedom::Via(_) | Freedom::Untiered | Freedom::Withheld => return,
                _ if costs.credit <= self.closing.promotion => return,
                Freedom::Bound => &mut survey.held.bound,
                Freedom::Policy => &mut survey.held.policy,
                Freedom::Pinned => &mut survey.held.pinned,
            } += pages;
        }
    }

    #[inline(always)]
    fn note(&mut self, candidates: Option<usize>, slot: usize) {
        if let Some(candidates) = candidates {
            self.survey.slots(candidates)[slot / 64 % 8] |= 1 << (slot % 64);
        }
    }

    /// Enters the `folio` of `page`, which starts at `slot`.
    #[inline(always)]
    fn enter_folio(
        &mut self,
        sheet: &mut Sheet<'_>,
        page: &Page,
        folio: &Folio,
        slot: usize,
    ) -> Option<usize> {
        let (candidates, state) = (self.enter(sheet, page, folio.pages), page.closed.state);
        self.note(candidates, slot);
        let located = self.memory.geometry().zip(page.place.channel).filter(|_| state.active());
        if let Some((geometry, channel)) = located {
            let movable = folio.pages == 1 && !folio.pinned && !state.pins().colour;
            let reuse = movable.then(|| Reuse::of(state, sheet.state.thrashing()));
            for pfn in (folio.head.0..).take(folio.pages as usize).map(Pfn) {
                self.survey.census.locate(geometry, pfn, channel, state.age() == Age::Hot, reuse);
            }
        }
        candidates
    }

    /// If a run has the word `seen`, adds the page at `slot` to it, and returns its closed state.
    #[inline(always)]
    fn repeat(&mut self, sheet: &mut Sheet<'_>, seen: PageState, slot: usize) -> Option<PageState> {
        let run =
            Some(&mut sheet.runs[seen.slot(RUN_BITS)]).filter(|run| run.word == Some(seen))?;
        run.repeats += 1;
        self.note(run.candidates, slot);
        Some(run.page.closed.state)
    }

    /// Lets later pages with the word `seen` follow `page`.
    #[inline(never)]
    fn begin_run(
        &mut self,
        sheet: &mut Sheet<'_>,
        seen: PageState,
        page: &Page,
        candidates: Option<usize>,
    ) {
        let at = seen.slot(RUN_BITS);
        self.end_run(sheet, at);
        sheet.runs[at] = Run { word: Some(seen), page: *page, candidates, repeats: 0 };
    }

    #[inline(never)]
    fn end_run(&mut self, sheet: &mut Sheet<'_>, at: usize) {
        let Run { page, repeats, .. } = sheet.runs[at];
        if repeats > 0 {
            sheet.runs[at].repeats = 0;
            self.enter(sheet, &page, repeats);
        }
    }

    fn end_runs(&mut self, sheet: &mut Sheet<'_>) {
        (0..sheet.runs.len()).for_each(|at| self.end_run(sheet, at));
    }

    /// Enters what a table held when it was last read, unless it needs another look.
    fn skips(&mut self, site: Site, table: TableState, tenant: TenantId) -> bool {
        let quiet = table.standing() == Standing::Quiet && !self.closing.is_stale(table);
        if !quiet && !self.closing.pass.skips(table) {
            return false;
        }
        let Summary { pages, offers } = table.summary();
        if let Some(Holdings { resident, .. }) = self.survey.tenants.get_mut(tenant.index()) {
            resident.iter_mut().zip(pages).for_each(|(sum, pages)| *sum += u64::from(pages));
        }
        self.survey.census.reuse[Reuse::Rare as usize] +=
            if quiet { table.pages().into() } else { 0 };
        if let Some(node) = offers.filter(|_| quiet && self.closing.pass.tiering) {
            let class = Class::new(tenant, Arena::ordinary(node), Channel::Fast, Shape::Fine);
            let class = class.used_so(Past::Quiet, Level::default(), Future::UnWd);
            if let Some(candidates) = self.survey.add(class, site, pages[0], (&Costs::default(), 0))
            {
                self.survey.slots(candidates).fill(u64::MAX);
            }
        }
        true
    }
}
