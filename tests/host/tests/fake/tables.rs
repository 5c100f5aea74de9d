// SPDX-License-Identifier: GPL-2.0

//! Page tables and a shadow array in plain memory.

use memos_policy::sysmon::memory::{self, Access, Cell, Folio, Shadow};
use memos_policy::sysmon::page::PageState;
use memos_policy::sysmon::sampler::Process;
use memos_policy::sysmon::table::Sweeps;
use memos_policy::units::{Node, NodeSet, Pfn, PAGE_SIZE, TABLE_PAGES};
use std::cell::Cell as Mutable;
use std::ops::Range;

pub const DRAM: Node = Node(0);
pub const NVM: Node = Node(1);

/// One address space. Page n maps frame n unless it was made an alias; the tables' frames follow.
pub struct Memory {
    frames: Vec<usize>,
    bits: Vec<Mutable<Access>>,
    nodes: Vec<Mutable<Node>>,
    aliased: Vec<bool>,
    table_accessed: Vec<Mutable<bool>>,
    shadow: Vec<Cell>,
    pub allowed: NodeSet,
    /// How often a table was locked, which is what sampling costs.
    pub locks: Mutable<usize>,
}

impl Memory {
    pub fn new(pages: usize) -> Self {
        let tables = pages.div_ceil(TABLE_PAGES);
        Self {
            frames: (0..pages).collect(),
            bits: vec![Mutable::new(Access::None); pages],
            nodes: vec![Mutable::new(NVM); pages],
            aliased: vec![false; pages],
            table_accessed: vec![Mutable::new(false); tables],
            shadow: (0..pages + tables).map(|_| Cell::default()).collect(),
            allowed: NodeSet::ALL,
            locks: Mutable::new(0),
        }
    }

    /// Makes `page` a second mapping of `frame`.
    pub fn alias(&mut self, page: usize, frame: usize) {
        self.frames[page] = frame;
        self.aliased[frame] = true;
    }

    pub fn touch(&self, page: usize, access: Access) {
        self.bits[page].set(self.bits[page].get().max(access));
        self.table_accessed[page / TABLE_PAGES].set(true);
    }

    pub fn state(&self, page: usize) -> PageState {
        self.shadow[self.frames[page]].page()
    }

    pub fn node(&self, page: usize) -> Node {
        self.nodes[self.frames[page]].get()
    }

    pub fn migrate(&self, address: usize, to: Node) {
        let frame = self.frames[address / PAGE_SIZE];
        self.nodes[frame].set(to);
        self.shadow[frame].set_page(self.shadow[frame].page().stirred());
    }

    pub fn regions(&self) -> impl Iterator<Item = Table<'_>> {
        (0..self.table_accessed.len()).map(|index| Table { memory: self, index })
    }
}

impl Shadow for Memory {
    fn cell(&self, pfn: Pfn) -> Option<&Cell> {
        self.shadow.get(pfn.0)
    }
}

impl Process for Memory {
    fn home(&self) -> Node {
        DRAM
    }

    fn nearest(&self, nodes: NodeSet) -> Option<Node> {
        nodes.nodes().next()
    }

    fn sweeps(&self) -> Sweeps {
        Sweeps::default()
    }
}

pub struct Table<'a> {
    memory: &'a Memory,
    index: usize,
}

impl memory::Region for Table<'_> {
    type Table = Self;

    fn address(&self) -> usize {
        self.index * TABLE_PAGES * PAGE_SIZE
    }

    fn accessed(&self) -> bool {
        self.memory.table_accessed[self.index].get()
    }

    fn table_frame(&self) -> Option<Pfn> {
        Some(Pfn(self.memory.frames.len() + self.index))
    }

    fn lock(self) -> Option<Self> {
        self.memory.locks.set(self.memory.locks.get() + 1);
        Some(self)
    }
}

impl memory::Table for Table<'_> {
    type Entry<'a>
        = Entry<'a>
    where
        Self: 'a;

    fn entries(
        &self,
        window: Range<usize>,
        accessed_only: bool,
    ) -> impl Iterator<Item = Entry<'_>> {
        let pages = window
            .map(|at| self.index * TABLE_PAGES + at)
            .filter(|page| *page < self.memory.frames.len());
        let entries = pages.map(|page| Entry {
            memory: self.memory,
            page,
            access: self.memory.bits[page].get(),
        });
        entries.filter(move |entry| !accessed_only || entry.access != Access::None)
    }

    fn clear_accessed(&self) {
        self.memory.table_accessed[self.index].set(false);
    }
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    memory: &'a Memory,
    page: usize,
    access: Access,
}

impl memory::Entry for Entry<'_> {
    fn address(&self) -> usize {
        self.page * PAGE_SIZE
    }

    fn pfn(&self) -> Pfn {
        Pfn(self.memory.frames[self.page])
    }

    fn access(&self) -> Access {
        self.access
    }

    fn folio(&self) -> Option<Folio> {
        let (head, node) = (self.pfn(), self.memory.node(self.page));
        Some(Folio { head, pages: 1, node, aliased: self.memory.aliased[head.0], ..Folio::default() })
    }

    fn harvest(&self) {
        self.memory.bits[self.page].set(Access::None);
    }

    fn harvest_if_plain(&self) -> Option<Node> {
        // Every third page takes the full path, so that the tests hold both to the same verdicts.
        let folio = self.folio().filter(|folio| !folio.aliased && self.page % 3 != 2)?;
        self.harvest();
        Some(folio.node)
    }

    fn allowed_nodes(&self) -> NodeSet {
        self.memory.allowed
    }
}
