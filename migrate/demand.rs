// SPDX-License-Identifier: GPL-2.0

//! What the decision needs to know of earlier passes: how fast memory is born, and what was kept for it.

use super::cost::Prices;
use super::decide::{decide, Plan, Quote};
use super::facts::{Facts, Room};
use super::ledger::Arena;
use super::machine::Machine;
use super::report::Report;
use crate::abi::knobs::Settings;
use crate::abi::tenant::Tenant;
use crate::heap::{filled, Array, NoMemory};
use crate::units::TenantId;

pub(super) struct Demand {
    /// The last plan's, by arena.
    pub(super) quotes: Array<Quote>,
    /// The hooks' count of births at the last pass, and the births of the span.
    births: u64,
    span_births: u64,
    /// The targets' pages at the last pass, and how many more they are than a span ago.
    resident: Option<u64>,
    growth: u64,
}

impl Demand {
    pub(super) fn new() -> Result<Self, NoMemory> {
        let quotes = filled(Quote::default(), Arena::COUNT)?;
        Ok(Self { quotes, births: 0, span_births: 0, resident: None, growth: 0 })
    }

    /// Forgets the births of a time in which the loop stood still.
    pub(super) fn resume(&mut self, machine: &impl Machine) {
        self.births = machine.marks().counts()[0];
    }

    /// Gathers the facts for the decision, and makes it.
    #[inline(never)]
    pub(super) fn plan(
        &mut self,
        machine: &impl Machine,
        (settings, prices): (&Settings, &Prices),
        report: &Report,
        tenants: &[Tenant],
        budget: u64,
    ) -> Result<Plan, NoMemory> {
        let Report { ref ledger, pass, pass_ms, span_ms, .. } = *report;
        let faded = |count: u64| count.saturating_mul(span_ms - pass_ms) / span_ms.max(1);
        let total = machine.marks().counts()[0];
        let births = total - core::mem::replace(&mut self.births, total);
        self.span_births = faded(self.span_births) + births;
        let resident = ledger.resident.iter().take(TenantId::COUNT).flatten().sum();
        let before = self.resident.replace(resident).unwrap_or(resident);
        self.growth = (faded(self.growth) + resident).saturating_sub(before);
        let mut rooms = filled(Room::default(), Arena::COUNT)?;
        for node in pass.tiers.fast.nodes() {
            let (capacity, at) = (machine.capacity(node), Arena::ordinary(node).index());
            let free = capacity.free as i64 - settings.headroom(capacity.total) as i64;
            rooms[at] = Room { free, kept: faded(self.quotes[at].kept) };
            rooms[Arena { node, hugetlb: true }.index()].free = capacity.free_hugetlb as i64;
        }
        let plan = decide(&Facts {
            prices,
            ledger,
            rooms: &rooms,
            tenants,
            budget,
            deep: pass.deep,
            pass_ms,
            span_ms,
            births: [births, self.span_births],
            growth: self.growth,
        })?;
        self.quotes.copy_from_slice(&plan.quotes);
        Ok(plan)
    }
}
