// SPDX-License-Identifier: GPL-2.0

//! What SysMon needs of page tables. The kernel supplies real ones, and host tests fake ones.

use super::page::PageState;
use super::table::TableState;
use crate::units::{Node, NodeSet, Pfn};
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// What a page table entry shows, from the least to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Neither bit is set.
    #[default]
    None,
    /// Accessed, and not dirty.
    Read,
    /// Dirty.
    Write,
}

/// The shadow word of a frame. It is zero when the frame gets a new owner.
///
/// The loop alone changes the word of a mapped page, so plain loads and stores do.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Cell(AtomicU32);

impl Cell {
    /// The word of a frame that holds a page, or the first page of a folio.
    pub fn page(&self) -> PageState {
        PageState::from_bits(self.0.load(Relaxed))
    }

    /// Stores a page's state.
    pub fn set_page(&self, state: PageState) {
        self.0.store(state.bits(), Relaxed);
    }

    /// Replaces `old` by `new`, for a caller that does not keep the frame from being freed.
    pub fn replace_page(&self, old: PageState, new: PageState) -> bool {
        self.0.compare_exchange(old.bits(), new.bits(), Relaxed, Relaxed).is_ok()
    }

    /// The word of a frame that holds a page table.
    pub fn table(&self) -> TableState {
        TableState::from_bits(self.0.load(Relaxed))
    }

    /// Stores a page table's state. The table must be locked.
    pub fn set_table(&self, state: TableState) {
        self.0.store(state.bits(), Relaxed);
    }
}

/// The shadow array.
pub trait Shadow {
    /// The word of `pfn`, unless it is not ordinary memory.
    fn cell(&self, pfn: Pfn) -> Option<&Cell>;
}

/// What a folio holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// Private memory.
    #[default]
    Anon,
    /// A part of a file that has a backing store.
    File,
    /// A part of a tmpfs file, or of shared anonymous memory.
    Shmem,
    /// A page of a hugetlb pool, private or shared.
    Hugetlb,
}

/// The folio behind an entry.
#[derive(Clone, Copy, Debug, Default)]
pub struct Folio {
    /// Its first frame, whose shadow word stands for all of it.
    pub head: Pfn,
    /// Its size in pages.
    pub pages: u32,
    /// Where it is.
    pub node: Node,
    /// What it holds.
    pub kind: Kind,
    /// Whether other entries may map it too.
    pub aliased: bool,
    /// Whether it is pinned for I/O.
    pub pinned: bool,
}

/// The 2 MiB of an address space that one page table or huge page maps.
pub trait Region {
    /// The region under its lock.
    type Table: Table;

    /// The first address.
    fn address(&self) -> usize;
    /// Whether anything in it was accessed since [`Table::clear_accessed`].
    fn accessed(&self) -> bool;
    /// The frame of the page table; a huge page has none.
    fn table_frame(&self) -> Option<Pfn>;
    /// Takes the page table lock, unless the region changed meanwhile.
    fn lock(self) -> Option<Self::Table>;
}

/// A locked page table, or a huge page as a table of one entry.
pub trait Table {
    /// An entry that maps a frame.
    type Entry<'a>: Entry
    where
        Self: 'a;

    /// The entries with an index in `window`; with `accessed_only`, just those that show an access.
    fn entries(
        &self,
        window: Range<usize>,
        accessed_only: bool,
    ) -> impl Iterator<Item = Self::Entry<'_>>;
    /// Starts a new period for [`Region::accessed`].
    fn clear_accessed(&self);
}

/// An entry of a locked table.
pub trait Entry: Copy {
    /// The address that it maps.
    fn address(&self) -> usize;
    /// The frame that it maps.
    fn pfn(&self) -> Pfn;
    /// Its bits when it was read.
    fn access(&self) -> Access;
    /// Its folio, if that is anonymous memory or page cache.
    fn folio(&self) -> Option<Folio>;
    /// Clears the bits of [`Entry::access`], and passes them on to the folio. Needs [`Entry::folio`].
    fn harvest(&self);
    /// The short cut for most pages: if it is an unpinned anonymous base page with no other mapping,
    /// harvests it and returns its node. Else does nothing.
    fn harvest_if_plain(&self) -> Option<Node>;
    /// Where the cpuset and the memory policy let the page be.
    fn allowed_nodes(&self) -> NodeSet;
}
