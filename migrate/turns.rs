// SPDX-License-Identifier: GPL-2.0

//! Shares the scanning among the tenants.
//!
//! Forks, repeated mappings and empty ones make a tenant dear to scan, and cost it next to nothing. A
//! tenant is *heavy* if it would take more work than its memory warrants, and more than those who would
//! not. That is told from its last turn and from how its address spaces have grown since, so that nobody
//! has to wait for a scan to find out.
//!
//! One that takes n times what is warranted is in one pass of n, and in no probe. Its turn comes sooner
//! if the CPU budget has paid for it, if others lose more by waiting for its frames than it costs, or if
//! it has pages to shed for a ceiling.
//!
//! The others have equal shares of the probes' CPU budget, so each is probed as often as its share pays for.

use super::pace::affordable_ms;
use super::report::Report;
use crate::abi::knobs::Settings;
use crate::abi::tenant::{lineage, Cause, Tenant};
use crate::cost::{Nanos, Rate};
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::memory::{Extent, Process};
use crate::tuning::{LEAST_PART_PAGES, PATIENCE, PROBE_STRIDE, TABLE_WORK, WORK_PER_PAGE};
use crate::units::{TenantId, TenantSet};

/// A tenant's address spaces.
#[derive(Clone, Copy, Default)]
struct Bulk {
    /// The work of reading all that is in them.
    work: u64,
    /// The pages of the largest. The others' may be the same ones.
    pages: u64,
    /// The work of a probe.
    probe_work: u64,
}

/// A tenant's last turn, and what has happened since.
#[derive(Clone, Copy, Default)]
struct Turn {
    /// When it ended. `None` if the next is due in any case.
    ended_ms: Option<u64>,
    /// The work that it took, the pages that it found, and [`Bulk::work`] at its start.
    work: u64,
    pages: u64,
    bulk: u64,
    /// The passes without it, and what others have lost for want of frames meanwhile.
    absences: u64,
    lost: Nanos,
    now: Bulk,
    probed_ms: u64,
}

impl Turn {
    /// Scans pass over idle tables, but have to read all that is new.
    fn expected_work(&self) -> u64 {
        match self.now.work.checked_sub(self.bulk) {
            Some(growth) => self.work + growth,
            None => self.work.saturating_mul(self.now.work) / self.bulk.max(1),
        }
    }

    /// That, as a multiple of what its memory warrants.
    fn times(&self) -> u64 {
        let pages = self.pages.max(self.now.pages) + LEAST_PART_PAGES;
        self.expected_work().div_ceil((WORK_PER_PAGE * pages).max(1))
    }
}

pub(super) struct Turns {
    /// By tenant.
    turns: Array<Turn>,
    /// Whether the next pass is to have them all. The one under way cannot answer that.
    all_due: bool,
    /// Those that were heavy when the last pass began.
    heavy: TenantSet,
    /// The least that a unit of work has cost in a pass. More is mostly the cost of the pass itself.
    price: Option<Nanos>,
    /// What it has cost in the last probe.
    probe_price: Nanos,
}

impl Turns {
    pub(super) fn new() -> Result<Self, NoMemory> {
        let turns = filled(Turn::default(), TenantId::COUNT)?;
        Ok(Self {
            turns,
            all_due: true,
            heavy: TenantSet::default(),
            price: None,
            probe_price: Nanos(0),
        })
    }

    /// Gives all a turn in the next pass.
    pub(super) fn restart(&mut self) {
        self.all_due = true;
    }

    /// The tenants that these `processes` make heavy.
    fn heavy(&mut self, processes: &[impl Process]) -> TenantSet {
        self.turns.iter_mut().for_each(|turn| turn.now = Bulk::default());
        for process in processes {
            if let Some(Turn { now, .. }) = self.turns.get_mut(process.tenant().index()) {
                let Extent { pages, tables, steps } = process.extent();
                now.work += pages + tables * TABLE_WORK + steps;
                now.probe_work += tables * TABLE_WORK / PROBE_STRIDE as u64 + steps;
                now.pages = now.pages.max(pages);
            }
        }
        let light = self.turns.iter().filter(|turn| turn.times() <= 1);
        let light: u64 = light.map(Turn::expected_work).sum();
        TenantSet::those(|id| {
            let turn = &self.turns[id.index()];
            turn.times() > 1 && (1..turn.expected_work()).contains(&light)
        })
    }

    /// What probes would cost if all tenants took as much `work` as one does.
    fn probe_cost(&self, work: u64) -> Nanos {
        self.probe_price
            * work
            * self.turns.iter().filter(|it| it.now.probe_work > 0).count() as u64
    }

    /// Begins a probe of `processes`, and returns the tenants that it leaves out.
    pub(super) fn begin_probe(
        &mut self,
        settings: &Settings,
        processes: &[impl Process],
        now_ms: u64,
    ) -> TenantSet {
        let (heavy, least) = (self.heavy(processes), self.least_probe_work());
        TenantSet::those(|id| {
            let Turn { now: Bulk { probe_work, .. }, probed_ms, .. } = self.turns[id.index()];
            let gap_ms = || affordable_ms(settings, self.probe_cost(probe_work));
            heavy.contains(id) || (probe_work > least && now_ms - probed_ms < gap_ms())
        })
    }

    fn least_probe_work(&self) -> u64 {
        self.turns.iter().map(|it| it.now.probe_work).filter(|work| *work > 0).min().unwrap_or(0)
    }

    /// Takes in a probe without the `absent`, whose walks had this `cost`. Returns the cost by which the
    /// next is due, for the cheapest tenant.
    pub(super) fn probed(&mut self, absent: TenantSet, cost: Nanos, now_ms: u64) -> Nanos {
        let mut work = 0;
        for (turn, _) in
            self.turns.iter_mut().zip(0..).filter(|(_, id)| !absent.contains(TenantId(*id)))
        {
            (turn.probed_ms, work) = (now_ms, work + turn.now.probe_work);
        }
        self.probe_price = cost / work;
        if work == 0 {
            cost
        } else {
            self.probe_cost(self.least_probe_work())
        }
    }

    /// Begins a pass over `processes`, and returns the tenants that it leaves out.
    pub(super) fn begin(
        &mut self,
        settings: &Settings,
        processes: &[impl Process],
        now_ms: u64,
    ) -> TenantSet {
        self.heavy = self.heavy(processes);
        let all_due = core::mem::take(&mut self.all_due);
        let absent = TenantSet::those(|id| {
            let turn = &self.turns[id.index()];
            let cost = self.price.unwrap_or_default() * turn.expected_work();
            self.heavy.contains(id)
                && !all_due
                && turn.ended_ms.is_some_and(|ms| now_ms - ms < affordable_ms(settings, cost))
                && turn.absences + 1 < turn.times()
                && turn.lost < cost * PATIENCE
        });
        for (turn, id) in self.turns.iter_mut().zip((0..).map(TenantId)) {
            turn.bulk = if absent.contains(id) { turn.bulk } else { turn.now.work };
        }
        absent
    }

    /// Takes in a pass and its round.
    pub(super) fn passed(&mut self, report: &Report, tenants: &[Tenant], now_ms: u64) {
        let Report { pass, survey, plan, limits, .. } = report;
        let price = report.cost / survey.tenants.iter().map(|it| it.work).sum();
        self.price = Some(self.price.map_or(price, |least| least.min(price)));
        let outbid = plan.quotes.iter().map(|quote| quote.best_outbid * quote.outbid);
        let lost = outbid.sum::<Rate>().min(plan.stake).over(survey.elapsed_ms);
        let found = self.turns.iter_mut().zip(survey.tenants.iter());
        for ((turn, holdings), id) in found.zip((0..).map(TenantId)) {
            if pass.absent.contains(id) {
                turn.absences += 1;
                turn.lost += lost;
            } else {
                let (work, pages) = (pass.whole(holdings.work), holdings.resident.iter().sum());
                let (ended_ms, lost) = (Some(now_ms).filter(|_| work > 0), Nanos(0));
                *turn = Turn { ended_ms, work, pages, absences: 0, lost, ..*turn };
            }
            let sheds = |(id, _): (TenantId, _)| limits[id.index()].ceiling.cause == Cause::Moving;
            turn.ended_ms = turn.ended_ms.filter(|_| !lineage(tenants, id).any(sheds));
        }
    }

    /// What the others have cost of the last `report`'s pass.
    pub(super) fn light_cost(&self, report: &Report) -> Nanos {
        let works = report.survey.tenants.iter().map(|it| it.work).zip((0..).map(TenantId));
        let heavy = works.clone().filter(|(_, id)| self.heavy.contains(*id));
        let [heavy, all] = [heavy.map(|(work, _)| work).sum(), works.map(|(work, _)| work).sum()];
        report.cost - report.cost * heavy / all
    }
}
