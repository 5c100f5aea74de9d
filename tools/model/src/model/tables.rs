// SPDX-License-Identifier: GPL-2.0

//! The model's page tables.

use super::{Owner, PageId, Work, World};
use crate::sysmon::memory::{self, Access, Folio, Kind};
use crate::units::{Node, NodeSet, Pfn, PAGE_SIZE, REGION_SIZE, TABLE_PAGES};
use std::cell::Cell;
use std::ops::Range;

pub(super) struct Table {
    pub(super) key: (u32, usize),
    /// If so, the first entry's bits stand for all.
    pub(super) huge: bool,
    pub(super) accessed: Cell<bool>,
    pub(super) pages: Vec<Option<PageId>>,
    pub(super) bits: Vec<Cell<Access>>,
    pub(super) mapped: usize,
}

impl Table {
    pub(super) fn new(key: (u32, usize)) -> Self {
        let (pages, bits) = (vec![None; TABLE_PAGES], vec![Cell::default(); TABLE_PAGES]);
        Self { key, huge: false, accessed: false.into(), pages, bits, mapped: 0 }
    }

    #[inline]
    pub(super) fn touch(&self, slot: usize, access: Access) {
        let bits = &self.bits[if self.huge { 0 } else { slot }];
        bits.set(bits.get().max(access));
        self.accessed.set(true);
    }
}

/// A region, whether locked or not.
#[derive(Clone, Copy)]
pub struct Region<'a> {
    world: &'a World,
    owner: &'a Owner,
    address: usize,
    index: usize,
    table: &'a Table,
}

impl<'a> Region<'a> {
    pub(super) fn new(world: &'a World, owner: &'a Owner, number: usize, index: usize) -> Self {
        Self { world, owner, address: number * REGION_SIZE, index, table: &world.tables[index] }
    }
}

impl memory::Region for Region<'_> {
    type Table = Self;

    fn address(&self) -> usize {
        self.address
    }

    fn accessed(&self) -> bool {
        if self.table.huge {
            self.table.bits[0].get() != Access::None
        } else {
            self.table.accessed.get()
        }
    }

    fn table_frame(&self) -> Option<Pfn> {
        (!self.table.huge).then(|| self.world.table_frame(self.index))
    }

    fn lock(self) -> Option<Self> {
        self.world.work.scan(Work::LOCK, 1);
        Some(self)
    }
}

impl memory::Table for Region<'_> {
    type Entry<'b>
        = Entry<'b>
    where
        Self: 'b;

    fn entries(
        &self,
        window: Range<usize>,
        accessed_only: bool,
    ) -> impl Iterator<Item = Entry<'_>> {
        let window = window.start..window.end.min(if self.table.huge { 1 } else { TABLE_PAGES });
        self.world.work.scan(Work::SLOT, window.len() as u64);
        window.filter_map(move |slot| {
            let access = self.table.bits[slot].get();
            let page =
                self.table.pages[slot].filter(|_| !accessed_only || access != Access::None)?;
            self.world.work.scan(Work::ENTRY, 1);
            Some(Entry { region: self, slot, page, access })
        })
    }

    fn allowed_nodes(&self) -> Option<NodeSet> {
        Some(self.owner.allowed)
    }

    fn clear_accessed(&self) {
        self.table.accessed.set(false);
    }

    /// Each GiB of addresses is a mapping.
    fn mapping(&self) -> usize {
        self.address / (TABLE_PAGES * REGION_SIZE)
    }
}

/// An entry.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    region: &'a Region<'a>,
    slot: usize,
    page: PageId,
    access: Access,
}

impl memory::Entry for Entry<'_> {
    fn address(&self) -> usize {
        self.region.address + self.slot * PAGE_SIZE
    }

    fn pfn(&self) -> Pfn {
        self.region.world.page(self.page).frame
    }

    fn access(&self) -> Access {
        self.access
    }

    fn folio(&self) -> Option<Folio> {
        self.region.world.work.scan(Work::FOLIO, 1);
        let folio = self.region.world.folio(self.page);
        Some(Folio {
            aliased: folio.aliased || (folio.pages > 1 && !self.region.table.huge),
            ..folio
        })
    }

    fn harvest(&self) {
        self.region.world.work.scan(Work::HARVEST, 1);
        self.region.table.bits[self.slot].set(Access::None);
    }

    fn base_page(&self) -> Option<(Node, bool)> {
        let folio = self.region.world.folio(self.page);
        (folio.pages == 1 && !folio.pinned).then_some((folio.node, folio.kind == Kind::Anon))
    }

    fn harvest_if_plain(&self) -> bool {
        self.base_page().inspect(|_| self.harvest()).is_some()
    }

    fn allowed_nodes(&self) -> NodeSet {
        self.region.owner.allowed
    }
}
