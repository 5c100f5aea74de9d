// SPDX-License-Identifier: GPL-2.0

//! What each pass has to read. Most need not read everything.

use super::pace::affordable_ms;
use super::policy::Plan;
use crate::abi::knobs::{Knob, Settings};
use crate::cost::Nanos;
use crate::sysmon::pass::Pass;
use crate::sysmon::survey::Survey;
use crate::tuning::{PATIENCE, REFRESH_MS};
use crate::units::{Arena, NodeSet, TenantSet, Tiers};

#[derive(Default)]
pub(super) struct Agenda {
    passes: u64,
    /// When the next deep pass is due: once the CPU budget has paid for the last, or sooner if it is needed.
    deep_due_ms: u64,
    /// Whether one was asked for. The pass under way cannot answer that.
    deep_asked: bool,
    /// When quiet tables were last read, and what that pass cost.
    refreshed_ms: u64,
    refresh_cost: Option<Nanos>,
    /// Whether the pass under way reads them.
    reads_all: bool,
    /// What has befallen their pages since.
    hidden: Nanos,
    /// The fast nodes that the last plan found short of frames, and those on which it left bids.
    short: NodeSet,
    crowded: NodeSet,
}

impl Agenda {
    /// Has the next pass read everything, because the settings or the targets have changed.
    pub(super) fn restart(&mut self, now_ms: u64) {
        (self.refreshed_ms, self.refresh_cost, self.hidden) = (now_ms, None, Nanos(0));
        self.reads_all = false;
    }

    /// Has quiet tables read again as soon as the CPU budget allows.
    pub(super) fn doubt(&mut self) {
        self.hidden += self.refresh_cost.unwrap_or_default() * 2;
    }

    /// Whether the pass under way reads quiet tables too.
    pub(super) fn reads_all(&self) -> bool {
        self.reads_all
    }

    /// Has the next pass rank all of DRAM.
    pub(super) fn deepen(&mut self) {
        self.deep_asked = true;
    }

    /// The next pass. Pages of quiet tables have lost `hidden` since the last.
    pub(super) fn begin(
        &mut self,
        settings: &Settings,
        (tiers, cache_pages): (Tiers, u64),
        now_ms: u64,
        hidden: Nanos,
    ) -> Pass {
        self.hidden += hidden;
        let due = |cost: Nanos| {
            // Anybody can raise `hidden` at will, so it buys no more than the CPU budget does.
            let since_ms = now_ms - self.refreshed_ms;
            since_ms >= affordable_ms(settings, cost * PATIENCE).max(REFRESH_MS)
                || (self.hidden > cost && since_ms >= affordable_ms(settings, cost))
        };
        if self.refresh_cost.is_some_and(due) {
            self.restart(now_ms);
        }
        self.reads_all = self.refresh_cost.is_none();
        self.passes += 1;
        let tiering = settings.is_tiering() && tiers.are_both_present();
        let thrifty =
            tiering && settings.on(Knob::MaxBackoffMs) && !settings.on(Knob::FastBoundMibPerS);
        Pass {
            number: self.passes,
            samples: settings.get(Knob::SamplesPerPass),
            percent: settings.get(Knob::SamplePercent),
            deep: core::mem::take(&mut self.deep_asked)
                || !thrifty
                || settings.on(Knob::IdleDemoteMs)
                || self.reads_all
                || now_ms >= self.deep_due_ms,
            absent: TenantSet::default(),
            refreshed_ms: self.refreshed_ms,
            idle_period_ms: settings.get(Knob::IdleDemoteMs).into(),
            seeking: !self.short.is_empty() && settings.on(Knob::CacheMakesWay),
            tiering,
            tiers,
            crowded: self.crowded,
            cache_pages,
        }
    }

    /// Ends a `pass` that has cost `cost`, and is paid for at `paid_ms`. Its round may have `needed`
    /// more of DRAM to be known.
    pub(super) fn end(
        &mut self,
        (pass, survey, plan): (&Pass, &Survey, &Plan),
        (cost, paid_ms): (Nanos, u64),
        needed: bool,
    ) {
        if self.reads_all {
            self.refresh_cost = Some(cost);
        }
        let quote = |node| plan.quotes[Arena::ordinary(node).index()];
        let overflowed = survey.tenants.iter().any(|tenant| tenant.births > 0);
        self.short = pass.tiers.fast.filter(|node| overflowed || quote(node).short);
        self.crowded = pass.tiers.fast.filter(|node| quote(node).outbid > 0);
        // Pages that were born on the slow tier and not found may be in tables that the pass skipped.
        let missed = survey.tenants.iter().any(|tenant| tenant.births > 2 * tenant.newborn);
        self.deep_due_ms = match () {
            () if needed || missed || plan.deep => 0,
            () if pass.deep => paid_ms,
            () => self.deep_due_ms,
        };
    }
}
