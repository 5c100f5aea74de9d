// SPDX-License-Identifier: GPL-2.0

//! The end of a pass: closes each page's tally, and enters it in the census and the ledger.

mod cache;
mod runs;
mod sockets;
mod tables;

use super::cost::{Level, Prices};
use super::huge::Shapes;
use super::ledger::{Arena, Ledger, Verdict};
use crate::buddy_color::geometry::Geometry;
use crate::heap::Array;
use crate::sysmon::census::Census;
use crate::sysmon::memory::Memory;
use crate::sysmon::page::{PageState, Stamp};
use crate::sysmon::pass::{Pass, Sighting};
use crate::sysmon::table::{Reuse, Summary, TableState};
use crate::sysmon::usage::{Estimator, Extent};
use crate::units::{Channel, Pfn, TenantId};

pub(super) use cache::{Block, Owners};
use runs::Run;
pub(super) use sockets::Terms;

struct Review<'a, M> {
    memory: &'a M,
    pass: &'a Pass,
    prices: &'a Prices,
    estimator: &'a Estimator,
    tallies: Tallies<'a>,
    runs: Array<Run>,
    shapes: &'a mut Shapes,
    /// The pages that it has looked at.
    reviewed: &'a mut u64,
}

/// Where closed pages are entered.
struct Tallies<'a> {
    census: &'a mut Census,
    ledger: &'a mut Ledger,
    geometry: Option<&'a Geometry>,
    /// The stamp of the pass's last sample.
    last_sample: Stamp,
    promotion_ns: u64,
}

/// A page whose pass is over.
#[derive(Clone, Copy, Default)]
struct Closed {
    page: Sighting,
    tallied: PageState,
    state: PageState,
    verdict: Verdict,
}

/// What a review finds in a table or a block.
struct Findings {
    summary: Summary,
    touched: u32,
    warm: bool,
    /// Whether the summary cannot stand for the pages.
    awake: bool,
    /// Whether some page has bits that no sample has taken yet.
    unread: bool,
}

impl Findings {
    fn new() -> Self {
        Self {
            summary: Summary { worst: u8::MAX, ..Summary::default() },
            touched: 0,
            warm: false,
            awake: false,
            unread: false,
        }
    }

    /// Notes a page that was closed by way of another mapping.
    fn add_alias(&mut self, state: PageState) {
        self.awake |= !state.faded();
    }
}

impl Tallies<'_> {
    /// Enters so many `pages` like `closed`.
    #[inline(always)]
    fn enter(&mut self, closed: &Closed, pages: u32, findings: &mut Findings) {
        let Closed { page, tallied, state, verdict } = closed;
        self.census.add(page, pages.into(), *tallied, self.last_sample, *state);
        self.ledger.add(page, pages.into(), verdict, self.promotion_ns);
        findings.touched += if state.active() { pages } else { 0 };
        findings.warm |= state.heat() > 0;
        findings.awake |= !state.faded();
        let (summary, Some(channel)) = (&mut findings.summary, page.channel) else { return };
        summary.pages[channel as usize] += pages;
        match Arena::of(page) {
            Some(arena) if channel == Channel::Fast => {
                findings.awake |= summary.offered > 0
                    && (summary.node, summary.worst) != (arena.node, verdict.level.0);
                (summary.node, summary.worst) = (arena.node, summary.worst.min(verdict.level.0));
                summary.offered += pages;
            }
            Some(_) => summary.best = summary.best.max(verdict.level.0),
            None => {}
        }
    }

    /// Counts so many `frames` of an active page by bank and slab.
    #[inline(always)]
    fn locate(&mut self, closed: &Closed, first: Pfn, frames: u32) {
        if let Some(geometry) = self.geometry.filter(|_| closed.state.active()) {
            for frame in first.0..first.0 + frames as usize {
                self.census.locate(geometry, Pfn(frame), &closed.page, closed.state);
            }
        }
    }
}

impl<M: Memory> Review<'_, M> {
    fn stamp(&self) -> Stamp {
        Stamp::of_review(self.pass.number)
    }

    /// The stamp of the pages of `table` that this review has closed already, unless others have it too.
    #[inline(always)]
    fn closed_stamp(&self, table: TableState) -> Option<Stamp> {
        Some(self.stamp()).filter(|stamp| !table.may_bear(*stamp))
    }

    /// Whether a page of `table` has been closed in this review already.
    #[inline(always)]
    fn has_closed(&self, table: TableState, state: PageState) -> bool {
        Some(state.stamp()) == self.closed_stamp(table)
    }

    #[inline(always)]
    fn close(
        &self,
        page: Sighting,
        tallied: PageState,
        table: TableState,
        extent: Extent,
    ) -> Closed {
        let fresh = self.estimator.fresh(tallied, extent);
        let state =
            self.estimator.credited(tallied.closed(self.pass.samples, self.pass.tick), fresh);
        // A victim that could not be had would otherwise head the list again in each round.
        let stuck =
            tallied.is_stuck() && page.channel == Some(Channel::Fast) && !self.pass.thorough;
        let verdict = Verdict {
            cohort: self.prices.level(tallied, table.was_used()),
            level: self.prices.level(state, table.is_used()),
            fresh,
            fresh_ns: self.prices.forecast(fresh, state.history()),
        };
        Closed {
            page: page.withheld(stuck),
            tallied,
            state: state.stuck(stuck).stamped(self.stamp()),
            verdict,
        }
    }

    /// Enters what a table held when it went quiet or was parked, unless it needs a look.
    fn skip_if_quiet(&mut self, table: TableState, tenant: TenantId) -> bool {
        if self.pass.skips(table) {
            self.tallies.ledger.add_resident(tenant, Channel::Fast, table.pages().into());
            return true;
        } else if !table.quiet() || self.pass.thorough {
            return false;
        }
        let Summary { pages, offered, node, worst, .. } = table.summary();
        self.tallies.census.reuse[Reuse::Rare as usize] += u64::from(table.pages());
        for channel in Channel::BOTH {
            self.tallies.ledger.add_resident(tenant, channel, pages[channel as usize].into());
        }
        if offered > 0 {
            let verdict =
                Verdict { cohort: Level(worst), level: Level(worst), ..Verdict::default() };
            self.tallies.ledger.enter(
                Arena::ordinary(node),
                tenant,
                Channel::Fast,
                offered.into(),
                &verdict,
            );
        }
        true
    }

    /// Makes room for what one table can add, since nothing may allocate under its lock. What finds
    /// none stays where it is.
    fn prepare(&mut self) {
        let _ = (self.tallies.ledger.accounts.reserve(4), self.shapes.orders.reserve(1));
    }
}
