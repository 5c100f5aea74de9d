// SPDX-License-Identifier: GPL-2.0

//! Keeps memos in step with what the kernel does to frames, memory blocks and PMUs.

use crate::abi::gauges::Gauge;
use crate::abi::knobs::Knob;
use crate::abi::prices::LinePrices;
use crate::bandwidth::Bandwidth;
use crate::control::bulletin::Item;
use crate::control::signal::Firmware;
use crate::state::Memos;
use crate::sys::folio::Frame;
use crate::sys::hooks::{Fault, Hooks, Migrator, Registration};
use crate::sys::hotplug::{Listener, Stable};
use crate::sys::perf::Pmu;
use crate::sys::task::{current_tenant, is_reclaiming, rationed_tenant};
use crate::sys::{firmware, folio, node};
use crate::sysmon::marks::{self, Use, Witness};
use crate::sysmon::memory::{Access, Cell, Shadow};
use crate::sysmon::page::{Domain, Tag};
use crate::units::{Channel, Node, NodeSet, Pfn, TenantId, Tiers};
use crate::{bound, refuse};
use core::ops::Range;
use kernel::prelude::*;

impl Witness for Memos {
    fn tenant(&self) -> Option<TenantId> {
        current_tenant()
    }

    fn is_slow(&self, pfn: Pfn) -> bool {
        node::of_frame(pfn).is_some_and(|node| self.machine.nodes_of(Channel::Slow).contains(node))
    }
}

impl Memos {
    /// What a folio that is born or freed counts for in the ration of `tenant`, if anything.
    fn weight(&self, tenant: TenantId, first: Pfn, order: u32) -> Option<i64> {
        let is_fast = |node| self.machine.nodes_of(Channel::Fast).contains(node);
        let weight = self.marks.rations.weight(tenant, first, 1 << order);
        weight.filter(|_| node::of_frame(first).is_some_and(is_fast))
    }

    /// Gives `tenant` back the frames that its task frees, if they were its own.
    #[inline(never)]
    fn refund(&self, tenant: TenantId, first: Pfn, order: u32) {
        let Some(weight) = self.weight(tenant, first, order) else { return };
        let state = self.shadow.cell(first).map(Cell::page).unwrap_or_default();
        let is_anon = || !is_reclaiming() && folio::looks_anon(first);
        if state.tag() == Tag::Owner(tenant) || is_anon() {
            self.marks.rations.refund(tenant, weight, state);
            if state.domain() == Domain::Cold && state.faded() {
                self.marks.left_unseen(first);
            }
        }
    }
}

impl Hooks for Memos {
    fn freed(&self, first: Pfn, order: u32) {
        if let Some(tenant) = rationed_tenant() {
            self.refund(tenant, first, order);
        }
        let pinned = match order {
            // The usual case gets code of its own, without a loop.
            0 => marks::freed(&self.shadow, first, 1),
            _ => marks::freed(&self.shadow, first, 1 << order),
        };
        if pinned {
            self.recycling.note_freed();
        }
    }

    fn moved(&self, to: Pfn, from: Pfn, order: u32) {
        let changes_tier = || self.is_slow(to) != self.is_slow(from);
        match order {
            0 => marks::moved(&self.shadow, to, from, 1, changes_tier),
            _ => marks::moved(&self.shadow, to, from, 1 << order, changes_tier),
        }
    }

    fn may_migrate(&self, pfn: Pfn, node: Node, migrator: Migrator) -> bool {
        let state = self.shadow.cell(pfn).map(Cell::page).unwrap_or_default();
        let tiered = state.is_managed() && self.control.is_tiering() && self.targets.any();
        let slow = || self.machine.nodes_of(Channel::Slow).contains(node);
        let allowed = match migrator {
            Migrator::Memos | Migrator::Entitled => true,
            // Moving pages leaves holes, and filling those would wear the slow tier and undo our colours.
            Migrator::BackgroundCompaction if tiered => {
                let coloured = self.machine.geometry().is_some() && !state.faded();
                !(state.pins().colour || coloured || slow())
            }
            Migrator::BackgroundCompaction | Migrator::Compaction => !state.pins().colour,
            Migrator::OtherTiering => !state.pins().any(),
            // It would undo a split. A range may be huge again once all of it has earned DRAM.
            Migrator::Collapse => !(state.pins().any() || tiered && slow()),
            // It cannot tell a read from a write, and would undo each of our demotions.
            Migrator::NumaBalancing => !state.pins().any() && !tiered,
        };
        let changes_node = matches!(
            migrator,
            Migrator::Entitled | Migrator::OtherTiering | Migrator::NumaBalancing
        );
        if allowed && changes_node && state.is_managed() && state.faded() {
            self.marks.left_unseen(pfn);
        }
        allowed
    }

    #[inline(always)]
    fn used(&self, pages: (Pfn, Range<usize>), access: Access, how: Use) {
        self.marks.used(&self.shadow, self, pages, access, how);
    }

    fn overflowed(&self, first: Pfn, order: u32) {
        if let Some(tenant) = current_tenant().filter(|_| self.is_slow(first)) {
            self.marks.overflowed(tenant, first, 1 << order);
        }
    }

    fn rationed_to(&self, order: u32) -> NodeSet {
        let is_full = |tenant| self.marks.rations.room(tenant) < 1 << order;
        let applies = || self.control.is_tiering() && !bound::has_channel();
        match rationed_tenant().is_some_and(is_full) && applies() {
            true => self.machine.tiers().slow,
            false => NodeSet::default(),
        }
    }

    fn may_reclaim(&self) -> bool {
        self.bulletin.posted(Item::Knob(Knob::CacheMakesWay)) != 0
    }

    fn allocated(&self, first: Pfn, order: u32) {
        if let Some(tenant) = rationed_tenant() {
            self.weight(tenant, first, order)
                .inspect(|pages| self.marks.rations.add(tenant, *pages));
        }
    }

    #[inline(always)]
    fn allocate(&self, fault: &Fault) -> Result<Option<Frame>> {
        bound::allocate(self, fault)
    }

    fn pmu_removed(&self, pmu: Pmu) {
        self.bandwidth.lock().close_on(pmu);
    }

    fn unhooking(&self) {
        for channel in Channel::BOTH {
            // An empty list cannot fail.
            let _ = Bandwidth::set(&self.bandwidth, channel, "");
        }
    }
}

/// Extends the shadow array and the colour lists to new memory, and prices it.
pub(crate) struct Hotplug(pub(crate) Registration<Memos>);

impl Hotplug {
    fn take_prices(&self, stable: &Stable) {
        let memos = self.0.receiver();
        let Tiers { fast, slow } = memos.machine.tiers();
        if slow.is_empty() {
            return;
        }
        let figures = |nodes: NodeSet| nodes.nodes().map(|node| firmware::figures(stable, node));
        memos.control.follow_firmware(Firmware {
            prices: LinePrices::from_figures(figures(fast), figures(slow)),
            persistent: figures(slow).any(|node| node.persistent),
        });
    }

    pub(crate) fn adopt_online(&self, stable: &Stable) -> Result {
        let memos = self.0.receiver();
        memos.machine.refresh();
        self.take_prices(stable);
        memos.shadow.cover_online(stable)?;
        if let Some(geometry) = &memos.machine.geometry {
            memos
                .stats
                .raise(Gauge::ColourListBytes, self.0.index_new_zones(geometry, stable)? as u64);
        }
        Ok(())
    }
}

impl Listener for Hotplug {
    fn arriving(&self, frames: Range<Pfn>) -> Result {
        self.0.receiver().shadow.cover(frames)
    }

    /// Linux would wait for such a frame without end, and keep all other hotplug waiting too.
    fn leaving(&self, frames: Range<Pfn>) -> Result {
        if self.0.receiver().dma.quarantines_any(&frames) {
            return Err(refuse!(EBUSY, "a hung DMA engine may still write this memory block"));
        }
        Ok(())
    }

    fn changed(&self, stable: &Stable) {
        if self.adopt_online(stable).is_err() {
            pr_warn!("out of memory for colour lists: new memory will not be coloured\n");
        }
        self.0.receiver().control.nudge();
    }
}
