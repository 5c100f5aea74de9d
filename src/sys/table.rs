// SPDX-License-Identifier: GPL-2.0

//! Page tables and their entries, which are reachable only through their lock.

use super::c;
use super::exposure::Watch;
use super::folio::FolioRef;
use super::isolated::Isolated;
use super::space::Walk;
use crate::sysmon::memory::{self, Access, Folio, Kind};
use crate::units::{Node, NodeSet, Pfn, PAGE_SHIFT, PAGE_SIZE, REGION_SIZE, TABLE_PAGES};
use core::cell::Cell;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

const MAPPED: u64 = c::C_PRESENT | c::C_PROTNONE;
/// Dirty without writable is a shadow stack, and is never ours to clear.
const WRITTEN: u64 = c::C_DIRTY | c::C_WRITABLE;
const TABLE_ORDER: u32 = TABLE_PAGES.ilog2();
/// A secondary MMU is asked about 2^this pages at once, before it is asked about each.
const GROUP_ORDER: u32 = 4;

#[inline]
fn access(entry: u64) -> Access {
    match entry {
        _ if entry & WRITTEN == WRITTEN => Access::Write,
        _ if entry & c::C_ACCESSED != 0 => Access::Read,
        _ => Access::None,
    }
}

#[inline]
fn maps_normal_page(entry: u64) -> bool {
    entry & MAPPED != 0 && entry & c::C_NOT_NORMAL == 0
}

/// A PMD that held a page table or a huge page a moment ago.
pub(crate) struct Region<'a> {
    walk: &'a Walk<'a>,
    pmd: &'a AtomicU64,
    seen: u64,
    address: usize,
    locked: &'a Cell<bool>,
}

impl<'a> Region<'a> {
    /// Sets `locked` if the region is ever locked.
    ///
    /// # Safety
    ///
    /// `pmd` must be the entry for the aligned `address` in `walk`'s space, and cover a part of an
    /// ordinary area. If processes share its table, the caller must keep that for `'a`.
    #[inline]
    pub(super) unsafe fn new(
        walk: &'a Walk<'a>,
        pmd: *mut c::pmd_t,
        address: usize,
        locked: &'a Cell<bool>,
    ) -> Option<Self> {
        // SAFETY: A table of PMDs stays for as long as an area that it covers.
        let pmd = unsafe { AtomicU64::from_ptr(pmd.cast()) };
        let seen = pmd.load(Relaxed);
        maps_normal_page(seen).then_some(Self { walk, pmd, seen, address, locked })
    }

    fn is_huge(&self) -> bool {
        self.seen & c::C_HUGE != 0
    }
}

impl<'a> memory::Region for Region<'a> {
    type Table = Table<'a>;

    fn address(&self) -> usize {
        self.address
    }

    fn accessed(&self) -> bool {
        self.seen & c::C_ACCESSED != 0
            || (self.is_huge() && access(self.seen) != Access::None)
            || self.walk.young_elsewhere(self.address, TABLE_ORDER)
    }

    fn table_frame(&self) -> Option<Pfn> {
        (!self.is_huge()).then_some(Pfn(((self.seen & self.walk.pfn_mask) >> PAGE_SHIFT) as usize))
    }

    fn lock(self) -> Option<Table<'a>> {
        let (mm, pmd) = (self.walk.space.raw(), self.pmd.as_ptr().cast());
        let mut lock = core::ptr::null_mut();
        self.locked.set(true);
        // SAFETY: The walk holds `mmap_lock`, and `pmd` is valid. `c_pte_lock` fails unless the PMD still
        // holds a table. The entries stay while their lock is held, which is as long as the `Table`.
        let entries = unsafe {
            if self.is_huge() {
                lock = c::c_pmd_lock(mm, pmd);
                core::slice::from_ref(self.pmd)
            } else {
                let first = c::c_pte_lock(mm, pmd, self.address, &mut lock);
                core::slice::from_raw_parts(
                    core::ptr::NonNull::new(first)?.as_ptr().cast(),
                    TABLE_PAGES,
                )
            }
        };
        let mut table = Table { region: self, entries, lock, flush_now: Cell::new(false) };
        // It may have been split, collapsed or replaced before we had the lock.
        let (now, seen) = (table.region.pmd.load(Relaxed), table.region.seen);
        let same =
            (now ^ seen) & (table.region.walk.pfn_mask | c::C_HUGE | MAPPED | c::C_NOT_NORMAL) == 0;
        if same && table.region.walk.has_secondary_mmu {
            table.adopt_secondary_bits();
        }
        same.then_some(table)
    }
}

/// A locked page table, or a locked huge PMD.
///
/// # Invariants
///
/// Owns `lock`, which guards `entries`, and keeps the folios that they map from being freed or split.
pub(crate) struct Table<'a> {
    region: Region<'a>,
    entries: &'a [AtomicU64],
    lock: *mut c::spinlock_t,
    /// Whether the TLB must be flushed before the lock is dropped.
    flush_now: Cell<bool>,
}

impl Table<'_> {
    pub(super) fn walk(&self) -> &Walk<'_> {
        self.region.walk
    }

    /// Moves the accessed bits of secondary MMUs, such as KVM's, into the entries.
    ///
    /// Their dirty bits belong to live migration, so an access counts as a write wherever the entry
    /// allows one. The bits that are set here are those that a store by the process would set.
    #[inline(never)]
    fn adopt_secondary_bits(&mut self) {
        let Region { walk, address: first, pmd, seen, .. } = self.region;
        let adopt = |slot: &AtomicU64, address: usize, order: u32| {
            let value = slot.load(Relaxed);
            if value & (c::C_PRESENT | c::C_NOT_NORMAL) == c::C_PRESENT
                && walk.take_young_elsewhere(address, order)
            {
                let dirty = if value & c::C_WRITABLE != 0 { c::C_DIRTY } else { 0 };
                slot.fetch_or(c::C_ACCESSED | dirty, Relaxed);
            }
        };
        if self.region.is_huge() {
            return adopt(pmd, first, TABLE_ORDER);
        } else if !walk.young_elsewhere(first, TABLE_ORDER) {
            return;
        }
        let starts = (first..).step_by(PAGE_SIZE << GROUP_ORDER);
        for (group, start) in self.entries.chunks(1 << GROUP_ORDER).zip(starts) {
            if walk.young_elsewhere(start, GROUP_ORDER) {
                let addresses = (start..).step_by(PAGE_SIZE);
                group.iter().zip(addresses).for_each(|(slot, address)| adopt(slot, address, 0));
            }
        }
        if pmd.compare_exchange(seen, seen | c::C_ACCESSED, Relaxed, Relaxed).is_ok() {
            self.region.seen |= c::C_ACCESSED;
        }
    }

    /// The entry for `address`, if it maps something.
    #[inline]
    pub(crate) fn entry_at(&self, address: usize) -> Option<Entry<'_>> {
        let offset = address.checked_sub(self.region.address)?;
        let index = if self.region.is_huge() { 0 } else { offset / PAGE_SIZE };
        memory::Table::entries(self, index..index + 1, false).next()
    }

    /// The parts of `range` that may hold entries, found much faster than the entries themselves.
    pub(crate) fn occupied(&self, range: Range<usize>) -> impl Iterator<Item = Range<usize>> + '_ {
        const RUN: usize = 8;
        const STRETCH: usize = 8 * RUN;
        let bytes = if self.region.is_huge() { TABLE_PAGES } else { RUN } * PAGE_SIZE;
        let stretches = self.entries.chunks(STRETCH).enumerate();
        let runs =
            stretches.filter(|(_, slots)| may_map::<STRETCH>(slots)).flat_map(|(at, slots)| {
                slots
                    .chunks(RUN)
                    .zip(at * (STRETCH / RUN)..)
                    .filter(|(slots, _)| may_map::<RUN>(slots))
            });
        runs.map(move |(_, index)| self.region.address + index * bytes)
            .map(move |start| start.max(range.start)..(start + bytes).min(range.end))
            .filter(|part| !part.is_empty())
    }

    /// The entries that map some of `range`.
    pub(crate) fn entries_in(&self, range: Range<usize>) -> impl Iterator<Item = Entry<'_>> {
        let index = |address: usize| address.saturating_sub(self.region.address) / PAGE_SIZE;
        let window =
            if self.region.is_huge() { 0..1 } else { index(range.start)..index(range.end) };
        memory::Table::entries(self, window, false)
    }
}

/// False if `slots`, of a locked table, are so many and all empty.
#[inline(always)]
fn may_map<const COUNT: usize>(slots: &[AtomicU64]) -> bool {
    // SAFETY: Only so many words are read. Under the lock only the MMU writes them, and not these bits.
    // Atomic loads would take twice the instructions.
    let word = |at: usize| unsafe { slots.as_ptr().cast::<u64>().add(at).read() };
    // The compiler unrolls short loops only.
    let eight = |at: usize| (0..8).fold(0, |bits, next| bits | word(8 * at + next));
    slots.len() < COUNT || (0..COUNT / 8).fold(0, |bits, at| bits | eight(at)) & MAPPED != 0
}

impl memory::Table for Table<'_> {
    type Entry<'b>
        = Entry<'b>
    where
        Self: 'b;

    #[inline]
    fn entries(
        &self,
        window: Range<usize>,
        accessed_only: bool,
    ) -> impl Iterator<Item = Entry<'_>> {
        let wanted = if accessed_only { c::C_ACCESSED | c::C_DIRTY } else { MAPPED };
        let slots =
            self.entries.get(window.start..window.end.min(self.entries.len())).unwrap_or_default();
        // A huge entry keeps a caching bit among the low bits of its frame.
        let huge_bits =
            if self.region.is_huge() { (TABLE_PAGES as u64 - 1) << PAGE_SHIFT } else { 0 };
        let pfn_mask = self.region.walk.pfn_mask & !huge_bits;
        slots.iter().zip(window.start..).filter_map(move |(slot, index)| {
            let value = slot.load(Relaxed);
            if value & wanted == 0 {
                return None;
            }
            let frame = match value & (c::C_PRESENT | c::C_NOT_NORMAL) {
                c::C_PRESENT => value,
                // An entry that is not present holds its frame inverted, against L1TF.
                0 if value & c::C_PROTNONE != 0 => !value,
                _ => return None,
            };
            let pfn = Pfn(((frame & pfn_mask) >> PAGE_SHIFT) as usize);
            let entry = Entry { table: self, slot, index, value, pfn };
            (!accessed_only || access(value) != Access::None).then_some(entry)
        })
    }

    fn allowed_nodes(&self) -> Option<NodeSet> {
        let Region { walk, address, .. } = self.region;
        walk.allowed_throughout(address..address + REGION_SIZE)
    }

    fn clear_accessed(&self) {
        let Region { pmd, seen, walk, .. } = self.region;
        // The PMD's own lock is not held, so only change it if it is still what we saw.
        if !self.region.is_huge()
            && seen & c::C_ACCESSED != 0
            && pmd.compare_exchange(seen, seen & !c::C_ACCESSED, Relaxed, Relaxed).is_ok()
        {
            walk.defer_flush();
        }
    }

    fn mapping(&self) -> usize {
        let Region { walk, address, .. } = self.region;
        walk.area_from(address).map_or(0, |(_, area)| area.range.start)
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        if self.flush_now.get() {
            self.region.walk.flush();
        }
        // SAFETY: We own the lock, and release it the way that it was taken.
        unsafe {
            if self.region.is_huge() {
                c::c_pmd_unlock(self.lock);
            } else {
                c::c_pte_unlock(self.entries.as_ptr().cast_mut().cast(), self.lock);
            }
        }
    }
}

/// An entry that maps a frame with a page descriptor.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    table: &'a Table<'a>,
    slot: &'a AtomicU64,
    index: usize,
    value: u64,
    pfn: Pfn,
}

impl<'a> Entry<'a> {
    /// The pages that it maps.
    pub(crate) fn pages(&self) -> usize {
        if self.table.region.is_huge() {
            TABLE_PAGES
        } else {
            1
        }
    }

    #[inline]
    pub(super) fn folio_ref(&self) -> FolioRef<'a> {
        // SAFETY: The entry maps a normal page, and its table is locked.
        unsafe { FolioRef::containing(self.pfn) }
    }

    /// Where it is, if it is a PTE that the MMU can use.
    pub(super) fn raw_if_present(&self) -> Option<*mut c::pte_t> {
        (self.pages() == 1 && self.value & c::C_PRESENT != 0).then(|| self.slot.as_ptr().cast())
    }

    /// Whether its folio is anonymous memory or page cache, even if it is off the LRU for now.
    pub(crate) fn may_be_movable(&self) -> bool {
        self.folio_ref().has_mapping()
    }

    /// Whether its folio has more mappings than one process would need for it.
    pub(crate) fn is_shared(&self) -> bool {
        let folio = self.folio_ref();
        folio.mappings() as usize * self.pages() > folio.pages() as usize
    }

    /// Clears the bits that were seen. The MMU may have set another since, which stays for the next sample.
    #[inline(always)]
    fn clear(&self) {
        let dirty = if access(self.value) == Access::Write { c::C_DIRTY } else { 0 };
        self.slot.fetch_and(!(c::C_ACCESSED | dirty), Relaxed);
        self.table.region.walk.defer_flush();
    }

    /// Takes its folio off the LRU, unless somebody else has.
    pub(crate) fn isolate(&self) -> Option<Isolated> {
        Isolated::new(self.folio_ref())
    }

    /// Starts to watch `page` for writes, if this entry maps it and it can be watched. The watch holds
    /// from the end of the walk, which flushes the TLB.
    pub(crate) fn arm(&self, page: &mut Isolated) {
        let (folio, walk) = (self.folio_ref(), self.table.region.walk);
        page.disarm();
        if folio.raw() != page.folio().raw() || self.value & WRITTEN == c::C_DIRTY {
            return;
        }
        page.watch = Watch::begin(walk.space, folio);
        if page.watch.is_some() {
            // The folio is isolated, so nothing acts on its being clean before the watch ends.
            self.slot.fetch_and(!(c::C_DIRTY | c::C_SAVED_DIRTY), Relaxed);
            folio.call(c::c_folio_clear_dirty);
            walk.defer_flush();
        }
    }
}

impl memory::Entry for Entry<'_> {
    #[inline]
    fn address(&self) -> usize {
        self.table.region.address + self.index * PAGE_SIZE
    }

    #[inline]
    fn slot(&self) -> usize {
        self.index
    }

    #[inline]
    fn pfn(&self) -> Pfn {
        self.pfn
    }

    #[inline]
    fn access(&self) -> Access {
        access(self.value)
    }

    #[inline(always)]
    fn folio(&self) -> Option<Folio> {
        let folio = self.folio_ref();
        // Drivers' pages are on no LRU, and some drivers track writes by the dirty bit themselves.
        (folio.is_anon() || folio.has(c::C_FLAG_LRU) || folio.is_hugetlb()).then(|| {
            let found = folio.describe();
            Folio { aliased: found.aliased || found.pages as usize != self.pages(), ..found }
        })
    }

    fn harvest(&self) {
        let (folio, written) = (self.folio_ref(), access(self.value) == Access::Write);
        self.clear();
        // Reclaim and idle page tracking must still learn of the access.
        if !folio.has(c::C_FLAG_YOUNG) {
            folio.call(c::c_folio_set_young);
        }
        if folio.has(c::C_FLAG_IDLE) {
            folio.call(c::c_folio_clear_idle);
        }
        if written {
            folio.call(c::c_folio_mark_dirty);
            // Writeback must not miss a write through a stale TLB entry. For PTEs the patch sees to that.
            if self.pages() > 1 && folio.kind() == Kind::File {
                self.table.flush_now.set(true);
            }
        }
    }

    #[inline(always)]
    fn base_page(&self) -> Option<(Node, bool)> {
        // SAFETY: The entry maps a normal page, and its table is locked.
        unsafe { FolioRef::base_page(self.pfn) }.map(|folio| (folio.node(), folio.is_anon()))
    }

    #[inline(always)]
    fn harvest_if_plain(&self) -> bool {
        // SAFETY: The entry maps a normal page, and its table is locked.
        let Some(folio) = (unsafe { FolioRef::base_page(self.pfn) }) else { return false };
        let needed = match access(self.value) {
            Access::None => return true,
            Access::Read => c::C_FLAG_YOUNG,
            Access::Write => c::C_FLAG_YOUNG | c::C_FLAG_DIRTY,
        };
        let flags = folio.flags();
        // For an anonymous folio or shmem, marking it dirty is no more than setting the flag. A file
        // system must hear of it.
        let simple =
            needed == c::C_FLAG_YOUNG || folio.is_anon() || flags & c::C_FLAG_SWAPBACKED != 0;
        if !simple || flags & c::C_FLAG_IDLE != 0 {
            return false;
        }
        self.clear();
        if flags & needed != needed {
            folio.set_flags(needed);
        }
        true
    }

    #[inline]
    fn allowed_nodes(&self) -> NodeSet {
        self.table.region.walk.allowed_nodes(self.address())
    }
}
