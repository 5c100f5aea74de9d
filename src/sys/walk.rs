// SPDX-License-Identifier: GPL-2.0

//! The walk over an address space's page tables.

use super::patience::Patience;
use super::space::{Space, Walk, ADDRESS_LIMIT};
use super::table::{Region, Table};
use super::task::Confinement;
use super::{c, system};
use crate::sysmon::memory::Region as _;
use crate::units::{REGION_SIZE, TABLE_PAGES};
use core::cell::Cell;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use kernel::prelude::*;

/// The bytes that one table of PMDs maps.
const DIRECTORY_SIZE: usize = TABLE_PAGES * REGION_SIZE;

/// How many of `most` entries from `pmd` on are empty, counted in eights. A sparse mapping has little else.
///
/// # Safety
///
/// The entries must be within a table that stays during the call.
#[inline(always)]
unsafe fn count_empty(pmd: *mut c::pmd_t, most: usize) -> usize {
    const GROUP: usize = 8;
    // SAFETY: By the caller's promise. An entry is one aligned word, which others may change.
    let read = |at: usize| unsafe { AtomicU64::from_ptr(pmd.add(at).cast()) }.load(Relaxed);
    let mut empty = 0;
    while empty + GROUP <= most
        && read(empty) == 0
        && (1..GROUP).fold(0, |all, at| all | read(empty + at)) == 0
    {
        empty += GROUP;
    }
    empty
}

impl Space {
    /// Offers `visit` each region that overlaps `range` and has a page table or a huge page, by rising
    /// address. `visit` returns the address from which it wants to go on. Bits that it harvests have
    /// been flushed when this returns. May sleep. Fails with ESRCH if the process has exited.
    pub(crate) fn walk(
        &self,
        confinement: Confinement,
        range: Range<usize>,
        patience: Patience,
        mut visit: impl FnMut(Region<'_>) -> usize,
    ) -> Result {
        let (mut next, end) = (range.start, range.end.min(ADDRESS_LIMIT));
        while next < end {
            next = self.walk_once(confinement, next..end, patience, &mut visit)?;
            system::resched();
        }
        Ok(())
    }

    /// The same within one hold of `mmap_lock`, which ends when a writer wants it. Returns where to go on.
    pub(crate) fn walk_once(
        &self,
        confinement: Confinement,
        range: Range<usize>,
        patience: Patience,
        visit: &mut impl FnMut(Region<'_>) -> usize,
    ) -> Result<usize> {
        Walk::begin(self, confinement, patience)?
            .run(range.start..range.end.min(ADDRESS_LIMIT), visit)
    }
}

/// Keeps a shared hugetlb area's tables of PMDs, which another process could otherwise take away.
///
/// # Invariants
///
/// Owns the read lock of the file's `i_mmap_rwsem`. The walk keeps the file.
struct SharedTables<'a>(*mut c::address_space, &'a Walk<'a>);

impl<'a> SharedTables<'a> {
    /// # Safety
    ///
    /// `vma` must be an area of `walk`.
    unsafe fn hold(walk: &'a Walk<'a>, vma: *mut c::vm_area_struct) -> Result<Option<Self>> {
        // SAFETY: The walk keeps the area, and so its file. The lock nests inside `mmap_lock`.
        unsafe {
            let file = c::c_vma_shared_hugetlb(vma);
            if file.is_null() {
                return Ok(None);
            }
            let wait = || {
                c::c_file_maps_lock(file);
                Ok(())
            };
            walk.patience.acquire(walk.space.waits, || c::c_file_maps_trylock(file) != 0, wait)?;
            Ok(Some(Self(file, walk)))
        }
    }
}

impl Drop for SharedTables<'_> {
    fn drop(&mut self) {
        // The walk of another sharer may have cleared bits that this process's TLBs still hold.
        self.1.defer_flush();
        // SAFETY: We own the lock.
        unsafe { c::c_file_maps_unlock(self.0) }
    }
}

impl Walk<'_> {
    /// Calls `body` with the locked table or huge page that covers `address`, if there is one.
    pub(super) fn with_table<T>(
        &self,
        address: usize,
        mut body: impl FnMut(Table<'_>) -> Option<T>,
    ) -> Option<T> {
        let mut result = None;
        let mut visit = |region: Region<'_>| {
            result = region.lock().and_then(&mut body);
            usize::MAX
        };
        self.run(address..address.saturating_add(1).min(ADDRESS_LIMIT), &mut visit).ok()?;
        result
    }

    /// Walks until the range ends or a writer wants the lock, and returns where to go on.
    fn run(
        &self,
        range: Range<usize>,
        visit: &mut impl FnMut(Region<'_>) -> usize,
    ) -> Result<usize> {
        let mut next = range.start;
        while let Some((vma, area)) = (next < range.end).then(|| self.area_from(next)).flatten() {
            next = next.max(if area.ordinary { area.range.start } else { area.range.end });
            let end = area.range.end.min(range.end);
            let directories = end.saturating_sub(next) / DIRECTORY_SIZE;
            self.space.steps.fetch_add(1 + directories as u64, Relaxed);
            while next < end {
                // SAFETY: It is this walk's area.
                let shared = unsafe { SharedTables::hold(self, vma) }?;
                next = self.run_directory(next..end.min((next | (DIRECTORY_SIZE - 1)) + 1), visit);
                drop(shared);
                if self.contended() {
                    return Ok(next);
                }
                system::resched();
            }
        }
        Ok(range.end)
    }

    /// The same for a range within one ordinary area and one table of PMDs.
    fn run_directory(
        &self,
        range: Range<usize>,
        visit: &mut impl FnMut(Region<'_>) -> usize,
    ) -> usize {
        let first = range.start & !(REGION_SIZE - 1);
        // SAFETY: We hold the lock, and the area is ordinary, so no PUD in it is a leaf. If its tables can
        // be shared, the caller keeps them.
        let pmds = unsafe { c::c_find_pmd(self.space.raw(), range.start) };
        if pmds.is_null() {
            return range.end;
        }
        let mut next = range.start;
        while next < range.end {
            let address = next & !(REGION_SIZE - 1);
            // SAFETY: The range lies within the table that `pmds` is in.
            let pmd = unsafe { pmds.add((address - first) / REGION_SIZE) };
            // SAFETY: So do these entries, since the range covers them.
            let empty = unsafe { count_empty(pmd, (range.end - address) / REGION_SIZE) };
            next = address + empty.max(1) * REGION_SIZE;
            if empty > 0 {
                continue;
            }
            let locked = Cell::new(false);
            // SAFETY: This entry covers a part of the area.
            let region = unsafe { Region::new(self, pmd, address, &locked) };
            next = next.max(region.map_or(0, &mut *visit));
            if locked.get() {
                if self.contended() {
                    break;
                }
                system::resched();
            }
        }
        next
    }
}
