// SPDX-License-Identifier: GPL-2.0

//! What the end of a pass makes of one page. It follows from the page's word and its table's
//! [`Context`] alone, so equal pages share a verdict.

use crate::abi::prices::LinePrices;
use crate::cost::Nanos;
use crate::sysmon::class::{Level, MappingId, Past, Shape};
use crate::sysmon::memory::Cell;
use crate::sysmon::page::{Age, PageState, Stamp};
use crate::sysmon::pass::{Pass, Place};
use crate::sysmon::predictor::Future;
use crate::sysmon::rations::Rations;
use crate::sysmon::survey::Costs;
use crate::sysmon::table::TableState;
use crate::sysmon::usage::{Estimator, Usage, Windows};
use crate::units::{Home, NodeSet, TenantId};

/// What holds for all the pages that a pass closes.
pub(in crate::sysmon) struct Closing<'a> {
    pub(in crate::sysmon) pass: &'a Pass,
    pub(in crate::sysmon) rations: &'a Rations,
    pub(in crate::sysmon) windows: &'a Windows,
    pub(in crate::sysmon) prices: LinePrices,
    /// By channel, the price of a move into it.
    pub(in crate::sysmon) moves: [Nanos; 2],
    /// The predictor's verdicts, by history.
    pub(in crate::sysmon) futures: &'a [Future],
    pub(in crate::sysmon) last_sample: Stamp,
    /// When the last sample began, and how long after that of the pass before.
    pub(in crate::sysmon) now_ms: u64,
    pub(in crate::sysmon) elapsed_ms: u64,
    pub(in crate::sysmon) span_ms: u64,
}

/// Whose pages a page table maps.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Holder {
    pub(super) tenant: TenantId,
    pub(super) home: Home,
    pub(super) mapping: MappingId,
    /// Where they may be, if that is the same for all.
    pub(super) allowed: Option<NodeSet>,
}

/// What the pages of one table or block have in common.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Context {
    /// A block has the default.
    pub(super) holder: Holder,
    /// The time that the tallies cover.
    pub(super) elapsed_ms: u64,
    short_us: u64,
    tick: bool,
    /// The stamp of the pages that this pass has closed already, unless others have it too.
    pub(super) closed_stamp: Option<Stamp>,
    /// Whether pages that failed to move get another chance.
    pub(super) forgiving: bool,
    used: bool,
    pub(super) thrashing: bool,
}

impl Context {
    /// A victim that could not be had would otherwise head the list again in each round.
    pub(super) fn is_stuck(&self, tallied: PageState) -> bool {
        tallied.is_marked() && !self.forgiving
    }
}

/// The use of a page whose pass is over.
#[derive(Clone, Copy, Default)]
pub(super) struct Closed {
    pub(super) state: PageState,
    pub(super) past: Past,
    pub(super) costs: Costs,
    pub(super) fresh: Usage,
    pub(super) just_accessed: bool,
}

/// That, with all that the survey files the page under.
#[derive(Clone, Copy, Default)]
pub(super) struct Verdict {
    pub(super) closed: Closed,
    pub(super) place: Place,
    pub(super) tenant: TenantId,
    pub(super) shape: Shape,
}

impl Closing<'_> {
    pub(super) fn stamp(&self) -> Stamp {
        Stamp::of_pass(self.pass.number)
    }

    /// Whether a table's summary is too old to stand for its pages.
    pub(super) fn is_stale(&self, table: TableState) -> bool {
        let age_ms = table.age_ms(self.now_ms).unwrap_or(u64::MAX);
        self.now_ms.saturating_sub(age_ms) < self.pass.refreshed_ms
            || self.pass.ticks(self.now_ms, age_ms)
    }

    /// For a table in this `state`, whose short window took `short_us`.
    pub(super) fn context(&self, holder: Holder, state: TableState, short_us: u64) -> Context {
        let turn_ms = self.pass.whole(self.elapsed_ms);
        let age_ms = state.age_ms(self.now_ms).unwrap_or(turn_ms);
        Context {
            holder,
            // Samples have found a quiet table's own bit clear all along.
            elapsed_ms: if state.was_quiet() { age_ms.min(turn_ms) } else { age_ms }.max(1),
            // To the nearest power of two, so that neighbours have the same.
            short_us: 1 << (short_us + short_us / 2).max(1).ilog2(),
            tick: self.pass.ticks(self.now_ms, age_ms),
            forgiving: self.now_ms.saturating_sub(age_ms) < self.pass.refreshed_ms,
            closed_stamp: Some(self.stamp()).filter(|stamp| *stamp != state.last_pass()),
            used: state.is_used(),
            thrashing: state.thrashing(),
        }
    }

    pub(super) fn estimator(&self, context: &Context) -> Estimator<'_> {
        let Context { elapsed_ms, short_us, .. } = *context;
        Estimator::new(self.windows, self.pass.number, self.span_ms, elapsed_ms, short_us)
    }

    #[inline(always)]
    pub(super) fn close(
        &self,
        (context, estimator): (&Context, &Estimator<'_>),
        tallied: PageState,
    ) -> Closed {
        let fresh = estimator.fresh(tallied);
        let state = tallied.closed(self.stamp(), self.pass.samples, context.tick);
        let state = estimator.credited(state, fresh);
        let costs = Costs {
            earlier: Usage::of(tallied).cost(self.prices),
            credit: Usage::of(state).cost(self.prices),
            fresh: fresh.cost(self.prices).per(context.elapsed_ms),
        };
        let past = match tallied.age() {
            _ if state.age() == Age::Idle && fresh.touches == 0 => Past::Expired,
            _ if tallied.has_credit() => Past::Used(Level::of(costs.earlier), tallied.active()),
            _ if !context.used && fresh.touches == 0 => Past::Alone,
            Age::New => Past::New,
            _ => Past::Beside,
        };
        let just_accessed = tallied.last_sample() == self.last_sample && tallied.hits()[0] > 0;
        Closed { state, past, costs, fresh, just_accessed }
    }

    /// Closes the pages of a large folio but its first, which is `head`. The folio counts for their mean.
    #[inline(never)]
    pub(super) fn close_large(
        &self,
        table: (&Context, &Estimator<'_>),
        head: Closed,
        tails: &[Cell],
    ) -> Closed {
        let (mut sum, mut busiest, mut pages) = (head, head, 1);
        let rank = |it: &Closed| (it.state.heat(), it.costs.credit, it.state.history());
        for cell in tails {
            let old = cell.page();
            pages += 1;
            if old.faded() && old.age() != Age::New {
                continue;
            }
            let tail = self.close(table, old);
            cell.replace_page(old, tail.state);
            sum.costs.add(&tail.costs, 1);
            sum.fresh.add(tail.fresh, 1);
            sum.past = sum.past.max(tail.past);
            busiest = if rank(&tail) > rank(&busiest) { tail } else { busiest };
        }
        let costs = sum.costs.mean(pages);
        let past = match sum.past {
            Past::Used(_, lately) => Past::Used(Level::of(costs.earlier), lately),
            past => past,
        };
        let state = busiest.state.placed_as(head.state);
        Closed { state, past, costs, fresh: sum.fresh.scaled(1, pages), ..busiest }
    }
}
