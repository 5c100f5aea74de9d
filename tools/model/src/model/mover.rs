// SPDX-License-Identifier: GPL-2.0

//! Moves the model's pages.

use super::{PageId, Work, World};
use crate::migrate::destination::Reserves;
use crate::migrate::machine::{self, Fate, Marked, Way};
use crate::sysmon::marks;
use crate::sysmon::memory::Kind;
use crate::units::{Pfn, TenantId, TABLE_PAGES};
use std::cell::RefCell;

/// One round's mover.
pub struct Mover<'a> {
    pub(super) world: &'a RefCell<World>,
    pub(super) reserves: Reserves,
    /// Lets the workload catch up with the moves so far.
    pub(super) overlap: Box<dyn Fn() + 'a>,
}

impl World {
    fn find(&self, page: &Marked) -> Option<PageId> {
        let id = self.contents[page.pfn.0]?;
        (self.extent(id) == (id, page.pages.into()) && !self.page(id).pinned).then_some(id)
    }

    fn shift(&mut self, marked: &Marked, way: Way) -> Fate {
        let Some(first) = self.find(marked) else { return Fate::Stayed };
        let (old, pages) = (self.page(first), usize::from(marked.pages));
        let node = match way {
            Way::Promote(_) if self.fragmented && pages > 1 => return Fate::NoRoom,
            Way::Promote(node) => node,
            Way::Demote(_) if marked.tenant == TenantId::NOBODY && old.kind == Kind::File => {
                (first..).take(pages).for_each(|id| self.free(id));
                self.work.shift(Work::DROP);
                self.work.dropped += pages as u64;
                return Fate::Dropped;
            }
            Way::Demote(_) => self.slow_node(),
            Way::Recolour(_) | Way::Vacate(_) => return Fate::Stayed,
        };
        let Some(head) = self.nodes[usize::from(node.0)].take(pages) else { return Fate::NoRoom };
        marks::moved(&*self.words, head, old.frame, pages, || true);
        for (id, frame) in (first..).zip(head.0..head.0 + pages) {
            self.release(self.page(id));
            let page = &mut self.pages[id as usize];
            (page.frame, page.node, self.contents[frame]) = (Pfn(frame), node, Some(id));
            let promoted = matches!(way, Way::Promote(_));
            self.work.returned += u64::from(std::mem::replace(&mut page.promoted, promoted));
        }
        self.work.shift(Work::MOVE + Work::COPY * pages as u64);
        *if node == self.slow_node() { &mut self.work.demoted } else { &mut self.work.promoted } +=
            pages as u64;
        Fate::Moved
    }
}

impl machine::Mover for Mover<'_> {
    fn shift(&mut self, first: (&mut [Marked], Way), second: (&mut [Marked], Way)) {
        (self.overlap)();
        let mut world = self.world.borrow_mut();
        // With DMA, the frames that the first batch leaves are free only after the second has moved.
        for (pages, way) in [second, first] {
            pages.iter_mut().for_each(|page| page.fate = world.shift(page, way));
        }
    }

    fn split(&mut self, page: &Marked) -> bool {
        let mut world = self.world.borrow_mut();
        let huge = usize::from(page.pages) == TABLE_PAGES && !world.splits_fail;
        let Some(first) = world.find(page).filter(|_| huge) else { return false };
        world.split(first);
        world.work.shift(Work::SPLIT);
        true
    }

    fn halted(&self) -> bool {
        false
    }

    fn aliases(&self) -> u64 {
        0
    }

    fn reserves(&mut self) -> &mut Reserves {
        &mut self.reserves
    }

    fn stream_slabs_were_full(&mut self) -> bool {
        false
    }
}
