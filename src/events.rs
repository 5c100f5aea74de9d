// SPDX-License-Identifier: GPL-2.0

//! Keeps the shadow array and the colour lists in step with what the kernel does to frames.

use crate::abi::gauges::Gauge;
use crate::state::Memos;
use crate::sys::folio::Frame;
use crate::sys::hooks::{Fault, Hooks, Migrator, Registration, Use};
use crate::sys::hotplug::{Listener, Stable};
use crate::sysmon::memory::{Access, Cell, Shadow};
use crate::sysmon::page::{Age, PageState};
use crate::units::{Node, Pfn};
use core::ops::Range;
use kernel::prelude::*;

impl Hooks for Memos {
    fn freed(&self, first: Pfn, order: u32) {
        for cell in self.shadow.block(first, order) {
            let state = cell.page();
            if state != PageState::default() {
                cell.set_page(PageState::default());
                if state.pins().colour {
                    self.recycling.note_freed();
                }
            }
        }
    }

    fn moved(&self, to: Pfn, from: Pfn, order: u32) {
        for (to, from) in self.shadow.block(to, order).iter().zip(self.shadow.block(from, order)) {
            to.set_page(from.page().with_pending(None).stirred());
        }
    }

    fn may_migrate(&self, pfn: Pfn, node: Node, migrator: Migrator) -> bool {
        let state = self.shadow.cell(pfn).map(Cell::page).unwrap_or_default();
        match migrator {
            Migrator::Entitled => true,
            // Moving pages leaves holes, and filling those would wear NVM and undo our colours.
            Migrator::BackgroundCompaction
                if state.age() != Age::Unseen && self.control.is_tiering() =>
            {
                let coloured = self.machine.geometry().is_some() && !state.faded();
                !(state.pins().colour || coloured || self.machine.tiers().slow.contains(node))
            }
            Migrator::BackgroundCompaction | Migrator::Compaction => !state.pins().colour,
            Migrator::OtherTiering | Migrator::Collapse => !state.pins().any(),
            // It cannot tell a read from a write, and would undo each of our demotions.
            Migrator::NumaBalancing => {
                !state.pins().any() && (state.age() == Age::Unseen || !self.control.is_tiering())
            }
        }
    }

    #[inline(always)]
    fn used(&self, _: Pfn, _: Access, _: Use) {}

    fn overflowed(&self, _: Pfn, _: u32) {}

    #[inline(always)]
    fn allocate(&self, fault: &Fault) -> Result<Option<Frame>> {
        crate::bound::allocate(self, fault)
    }
}

/// Extends the shadow array and the colour lists to new memory.
pub(crate) struct Hotplug(pub(crate) Registration<Memos>);

impl Hotplug {
    pub(crate) fn adopt_online(&self, stable: &Stable) -> Result {
        let memos = self.0.receiver();
        memos.machine.refresh();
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

    fn changed(&self, stable: &Stable) {
        if self.adopt_online(stable).is_err() {
            pr_warn!("out of memory for colour lists: new memory will not be coloured\n");
        }
        self.0.receiver().control.nudge();
    }
}
