// SPDX-License-Identifier: GPL-2.0

//! Shares the scanning among the tenants.
//!
//! Forks, repeated mappings and empty ones make a tenant dear to scan, and cost it next to nothing. A
//! tenant is *heavy* if it takes more work than its memory warrants, and more than those who do not.
//! One that takes n times what is warranted is in one pass of n, and in no probe. Its turn comes sooner
//! if the CPU budget has paid for it, or if others lose more by waiting for its frames than it costs.

use super::pace::affordable_ms;
use super::report::Report;
use crate::abi::knobs::Settings;
use crate::cost::Nanos;
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::survey::Holdings;
use crate::tuning::{LEAST_PART_PAGES, PATIENCE, WORK_PER_PAGE};
use crate::units::{TenantId, TenantSet};

/// A tenant's last turn.
#[derive(Clone, Copy, Default)]
struct Turn {
    cost: Nanos,
    /// The passes that it is still to be absent from.
    absences: u64,
    heavy: bool,
    /// The time since, and what others have had at stake meanwhile.
    waited_ms: u64,
    lost: Nanos,
}

pub(super) struct Turns(Array<Turn>);

impl Turns {
    pub(super) fn new() -> Result<Self, NoMemory> {
        filled(Turn::default(), TenantId::COUNT).map(Self)
    }

    /// Gives all a turn in the next pass.
    pub(super) fn restart(&mut self) {
        self.0.fill(Turn::default());
    }

    /// Takes in a pass and its plan.
    pub(super) fn passed(&mut self, settings: &Settings, report: &Report) {
        let Report { pass, survey, plan, .. } = report;
        let tenants = survey.tenants.iter().take(TenantId::COUNT);
        let times = |it: &Holdings| {
            let pages = it.resident.iter().sum::<u64>() + LEAST_PART_PAGES;
            pass.whole(it.work).div_ceil((WORK_PER_PAGE * pages).max(1))
        };
        let total: u64 = survey.tenants.iter().map(|it| it.work).sum();
        let light: u64 = tenants.clone().filter(|it| times(it) <= 1).map(|it| it.work).sum();
        for ((turn, holdings), id) in self.0.iter_mut().zip(tenants).zip(0..) {
            if pass.absent.contains(TenantId(id)) {
                turn.waited_ms += survey.elapsed_ms;
                turn.lost += plan.stake.over(survey.elapsed_ms);
                let due = turn.waited_ms >= affordable_ms(settings, turn.cost)
                    || turn.lost >= turn.cost * PATIENCE;
                turn.absences = if due { 0 } else { turn.absences.saturating_sub(1) };
                continue;
            }
            let heavy = times(holdings) > 1 && (1..holdings.work).contains(&light);
            let cost = report.cost * holdings.work / total;
            let absences = if heavy { times(holdings) - 1 } else { 0 };
            *turn = Turn { cost, absences, heavy, ..Turn::default() };
        }
    }

    /// Those that the next pass leaves out.
    pub(super) fn absent(&self) -> TenantSet {
        TenantSet::those(|id| self.0[id.index()].absences > 0)
    }

    /// Those that probes leave out.
    pub(super) fn heavy(&self) -> TenantSet {
        TenantSet::those(|id| self.0[id.index()].heavy)
    }

    /// What the others have cost of the last `report`'s pass.
    pub(super) fn light_cost(&self, report: &Report) -> Nanos {
        let present = |(_, id): &(&Turn, u8)| !report.pass.absent.contains(TenantId(*id));
        let heavy = self.0.iter().zip(0..).filter(present).filter(|(turn, _)| turn.heavy);
        report.cost - heavy.map(|(turn, _)| turn.cost).sum()
    }
}
