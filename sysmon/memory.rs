// SPDX-License-Identifier: GPL-2.0

//! What SysMon needs of memory. The kernel supplies the real thing, and the host a model.

pub use super::page::Access;
use super::page::PageState;
use super::table::TableState;
use crate::buddy_color::geometry::Geometry;
use crate::units::{Home, Node, NodeSet, Pfn, TenantId, PAGE_SIZE, TABLE_PAGES};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The shadow word of a frame. It is zero when the frame gets a new owner.
///
/// The loop stores a word plainly while a page table lock keeps the frame from being freed. That can
/// lose an access that a hook has just counted, and nothing else.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Cell(AtomicU64);

impl Cell {
    /// The word of a frame that holds a page. If one entry maps a huge page, its first word stands for all.
    #[inline(always)]
    pub fn page(&self) -> PageState {
        PageState(self.0.load(Relaxed))
    }

    /// Stores a page's state.
    #[inline(always)]
    pub fn set_page(&self, state: PageState) {
        self.0.store(state.0, Relaxed);
    }

    /// Replaces `old` by `new`, for a caller that holds no page table lock.
    pub fn replace_page(&self, old: PageState, new: PageState) -> bool {
        self.0.compare_exchange(old.0, new.0, Relaxed, Relaxed).is_ok()
    }

    /// The word of a frame that holds a page table, or that of a block.
    pub fn table(&self) -> TableState {
        TableState(self.0.load(Relaxed))
    }

    /// Stores that. A page table must be locked, since only that keeps its frame a page table.
    pub fn set_table(&self, state: TableState) {
        self.0.store(state.0, Relaxed);
    }

    /// The word of a top page table: the [`Process::progress`] at its last sample, or 0.
    pub fn progress(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Stores that.
    pub fn set_progress(&self, progress: u64) {
        self.0.store(progress, Relaxed);
    }
}

/// The shadow array.
pub trait Shadow {
    /// The word of `pfn`, unless it is not ordinary memory.
    fn cell(&self, pfn: Pfn) -> Option<&Cell>;
    /// The word of the aligned block of 512 frames that holds `pfn`.
    fn block(&self, pfn: Pfn) -> Option<&Cell>;
    /// The words of so many `pages` from `first`, which is aligned to that number; or none.
    fn cells(&self, first: Pfn, pages: usize) -> &[Cell];
    /// The first frame, and the words, of the whole stretch of the array that holds `pfn`; or none.
    fn stretch(&self, pfn: Pfn) -> (Pfn, &[Cell]);
}

/// Finds the words of many frames faster than [`Shadow::cell`], since most lie in the same stretch.
pub struct Cursor<'a, S> {
    shadow: &'a S,
    stretch: (Pfn, &'a [Cell]),
}

impl<'a, S: Shadow> Cursor<'a, S> {
    /// At no stretch.
    #[inline(always)]
    pub fn new(shadow: &'a S) -> Self {
        Self { shadow, stretch: (Pfn(0), &[]) }
    }

    /// The word of `pfn`, unless it is not ordinary memory.
    #[inline(always)]
    pub fn cell(&mut self, pfn: Pfn) -> Option<&'a Cell> {
        let within = |(first, cells): (Pfn, &'a [Cell])| cells.get(pfn.0.wrapping_sub(first.0));
        within(self.stretch).or_else(|| {
            self.stretch = self.shadow.stretch(pfn);
            within(self.stretch)
        })
    }
}

/// The targets' memory and the page cache, and the clock by which they are watched.
pub trait Memory {
    /// The shadow array.
    type Shadow: Shadow;
    /// A target.
    type Process: Process;
    /// A part of its address space.
    type Region<'a>: Region;

    /// The shadow array.
    fn shadow(&self) -> &Self::Shadow;
    /// Offers `visit` each region of `process` in `range`, by rising address, until it says false.
    /// Harvested bits are out of the TLBs on return. False if the process's lock could not be had.
    fn walk(
        &self,
        process: &Self::Process,
        range: Range<usize>,
        visit: impl FnMut(Self::Region<'_>) -> bool,
    ) -> bool;
    /// Calls `visit`, which may sleep, with the first frame of each block of `nodes`.
    fn blocks(&self, nodes: NodeSet, visit: impl FnMut(Pfn));
    /// The folio of page cache that starts at `pfn`. Unless `with_policy`, it claims to be free to move.
    fn cached(&self, pfn: Pfn, with_policy: bool) -> Option<Cached>;
    /// Whether that looks like an unmapped, unpinned base page, which is much quicker to tell.
    fn is_loose(&self, pfn: Pfn) -> bool;
    /// Whether `memory.min` or `memory.low` covers all of the cgroup that is charged for `pfn`.
    fn is_protected(&self, pfn: Pfn) -> bool;
    /// How far apart two nodes are, in any unit.
    fn distance(from: Node, to: Node) -> u32;
    /// The slabs and banks, if they are known.
    fn geometry(&self) -> Option<&Geometry>;
    /// Monotonic time.
    fn now_us(&self) -> u64;
    /// Sleeps for a moment, more finely than the timer tick.
    fn pause(&self, us: u64);
    /// Calls `work` for each of `nodes` on the CPUs nearest to it, all at once, and then gives `collect`
    /// the results. There, the machine can only be asked to walk, pause and move.
    fn on_sockets<T: Send>(
        &self,
        nodes: NodeSet,
        work: impl Fn(&Self, Node) -> T + Sync,
        collect: impl FnMut(T),
    );
}

/// A target process.
pub trait Process: Sync {
    /// Where it runs.
    fn home(&self) -> Home;
    /// The frame of its top page table.
    fn root(&self) -> Pfn;
    /// A number that changes whenever it runs. `None` if it may be using its memory even so.
    fn progress(&self) -> Option<u64>;
    /// Whose it is.
    fn tenant(&self) -> TenantId;
    /// The mappings and the stretches of addresses that its walks have gone through.
    fn steps(&self) -> u64;
    /// What a walk would meet, as far as that is known without one.
    fn extent(&self) -> Extent {
        Extent::default()
    }
    /// Where the cpusets and memory policies of its threads let its pages be. At a ceiling, the
    /// policies cannot forbid the slow tier.
    fn allowed_nodes(&self) -> NodeSet;
}

/// The size of an address space.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extent {
    /// The pages that it maps.
    pub pages: u64,
    /// Its page tables.
    pub tables: u64,
    /// Its mappings, and the GiB of addresses in them.
    pub steps: u64,
}

/// A folio of the page cache, found by its frame.
#[derive(Clone, Copy, Debug)]
pub struct Cached {
    /// The folio.
    pub folio: Folio,
    /// Whether any process maps it.
    pub mapped: bool,
    /// Where its file's memory policy lets it be.
    pub allowed: NodeSet,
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
    /// Its first frame.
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
    /// The shadow word of that frame.
    fn cell<'a>(&self, shadow: &'a impl Shadow) -> Option<&'a Cell> {
        shadow.cell(self.table_frame()?)
    }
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
    /// Where the cpuset and the memory policy let its pages be, if that is the same for all.
    fn allowed_nodes(&self) -> Option<NodeSet>;
    /// Starts a new period for [`Region::accessed`].
    fn clear_accessed(&self);
    /// The first address of the mapping that it is in.
    fn mapping(&self) -> usize;
}

/// An entry of a locked table.
pub trait Entry: Copy {
    /// The address that it maps.
    fn address(&self) -> usize;
    /// Its place in the table.
    #[inline(always)]
    fn slot(&self) -> usize {
        self.address() / PAGE_SIZE % TABLE_PAGES
    }
    /// The frame that it maps.
    fn pfn(&self) -> Pfn;
    /// Its bits when it was read.
    fn access(&self) -> Access;
    /// Its folio, if that is anonymous memory or page cache.
    fn folio(&self) -> Option<Folio>;
    /// Clears the bits of [`Entry::access`], and passes them on to the folio. Needs [`Entry::folio`].
    fn harvest(&self);
    /// If its folio is an unpinned base page, as most are: its node, and whether it is anonymous.
    fn base_page(&self) -> Option<(Node, bool)>;
    /// Harvests it if it is such a page and needs no more than its flags set, and says whether it did.
    fn harvest_if_plain(&self) -> bool;
    /// Where the cpuset and the memory policy let the page be.
    fn allowed_nodes(&self) -> NodeSet;
}
