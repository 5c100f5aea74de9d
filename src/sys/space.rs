// SPDX-License-Identifier: GPL-2.0

//! Address spaces, and a hold of their `mmap_lock`.

use super::c;
use super::patience::{Patience, Waits};
use super::task::{policy_nodes, Confinement, Task};
use crate::sysmon::memory::Extent;
use crate::units::{NodeSet, Pfn, PAGE_SIZE, REGION_SIZE};
use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use kernel::prelude::*;

/// Beyond every user address, and far from overflowing.
pub(crate) const ADDRESS_LIMIT: usize = 1 << 56;

/// An address space, which may have been torn down.
///
/// # Invariants
///
/// Owns a reference from `mmgrab()`.
pub(crate) struct Space {
    mm: NonNull<c::mm_struct>,
    /// What bounds the brief waits for its locks.
    pub(super) waits: Option<&'static Waits>,
    /// The areas and the GiB of addresses that walks by this reference have gone through.
    pub(super) steps: AtomicU64,
}

// SAFETY: The reference may be used and dropped on any thread.
unsafe impl Send for Space {}
// SAFETY: Every method takes the locks that it needs.
unsafe impl Sync for Space {}

/// A mapping.
pub(crate) struct Area {
    pub(crate) range: Range<usize>,
    /// Whether it holds pages that can move, as against device memory, a guest_memfd or 1 GiB hugetlb pages.
    pub(crate) ordinary: bool,
}

impl Space {
    /// The address space of a user task that has not exited.
    pub(crate) fn of(task: &Task, waits: Option<&'static Waits>) -> Option<Self> {
        // SAFETY: The task is referenced, and gives up its space only under its lock.
        task.get().locked(|| unsafe {
            let mm = NonNull::new(c::c_task_mm(task.raw()))?;
            c::c_mmgrab(mm.as_ptr());
            Some(Self { mm, waits, steps: AtomicU64::new(0) })
        })
    }

    pub(super) fn raw(&self) -> *mut c::mm_struct {
        self.mm.as_ptr()
    }

    /// The same for all references to one space, and for no other.
    pub(crate) fn id(&self) -> usize {
        self.raw() as usize
    }

    pub(crate) fn steps(&self) -> u64 {
        self.steps.load(Relaxed)
    }

    pub(crate) fn extent(&self) -> Extent {
        // SAFETY: The structure is alive by the invariant, and these only read its counters.
        let [pages, tables, steps] = unsafe {
            [c::c_mm_resident, c::c_mm_tables, c::c_mm_steps].map(|read| read(self.raw()))
        };
        Extent { pages: pages as u64, tables: tables as u64, steps: steps as u64 }
    }

    /// The frame of its top page table.
    pub(crate) fn root(&self) -> Pfn {
        // SAFETY: The structure is alive by the invariant, and keeps that table.
        Pfn(unsafe { c::c_mm_root(self.raw()) })
    }

    /// The threads and others that use it.
    pub(crate) fn users(&self) -> usize {
        // SAFETY: The structure is alive by the invariant.
        unsafe { c::c_mm_users(self.raw()) as usize }
    }

    /// Whether a flush of its TLB entries would interrupt another CPU just now.
    pub(crate) fn is_loaded_elsewhere(&self) -> bool {
        // SAFETY: The structure is alive by the invariant.
        unsafe { c::c_mm_is_elsewhere(self.raw()) }
    }

    /// Changes with each fork.
    pub(super) fn forks(&self) -> u32 {
        // SAFETY: The structure is alive by the invariant.
        unsafe { c::c_mm_fork_count(self.raw()) }
    }

    /// Whether it ever had an MMU notifier.
    pub(crate) fn has_secondary_mmu(&self) -> bool {
        // SAFETY: The structure is alive by the invariant.
        unsafe { c::c_mm_has_notifiers(self.raw()) != 0 }
    }

    /// The first mapping that ends above `address`. May sleep.
    pub(crate) fn area_from(&self, address: usize) -> Result<Option<Area>> {
        Ok(Walk::begin(self, Confinement::NONE, Patience::Full)?
            .area_from(address)
            .map(|(_, area)| area))
    }
}

impl Clone for Space {
    fn clone(&self) -> Self {
        // SAFETY: The structure is alive by the invariant.
        unsafe { c::c_mmgrab(self.raw()) };
        Self { steps: AtomicU64::new(0), ..*self }
    }
}

impl Drop for Space {
    fn drop(&mut self) {
        // SAFETY: We own the reference.
        unsafe { c::c_mmdrop(self.raw()) }
    }
}

/// One hold of a space's `mmap_lock`.
///
/// It takes no user reference. If ours were the last, a killed process would be gone before its memory
/// was, and the OOM killer would choose a second victim.
///
/// # Invariants
///
/// Owns the read lock, under which the space had a user. `exit_mmap()` may empty entries meanwhile, as
/// `MADV_DONTNEED` may, but needs the write lock to free areas and tables.
pub(super) struct Walk<'a> {
    pub(super) space: &'a Space,
    pub(super) pfn_mask: u64,
    pub(super) patience: Patience,
    /// Whether the space has an MMU notifier. The lock keeps new ones out.
    pub(super) has_secondary_mmu: bool,
    /// Addresses that were left young in a secondary MMU, so that ageing them flushes its TLB.
    left_young: Cell<(usize, usize)>,
    confinement: Confinement,
    /// Whether bits were cleared that TLBs may still hold. While set, we count in `tlb_flush_pending`.
    unflushed: Cell<bool>,
    /// The area that was last looked up.
    last_area: Cell<Option<*mut c::vm_area_struct>>,
    /// The addresses that were last asked about, and the nodes allowed there.
    allowed: Cell<(usize, usize, NodeSet)>,
}

impl<'a> Walk<'a> {
    pub(super) fn begin(
        space: &'a Space,
        confinement: Confinement,
        patience: Patience,
    ) -> Result<Self> {
        let mm = space.raw();
        if space.users() == 0 {
            return Err(ESRCH);
        }
        patience.acquire(
            space.waits,
            // SAFETY: The structure is alive.
            || unsafe { c::c_mmap_trylock(mm) },
            // SAFETY: The structure is alive.
            || kernel::error::to_result(unsafe { c::c_mmap_lock_killable(mm) }),
        )?;
        if space.users() == 0 {
            // SAFETY: We have just taken the lock.
            unsafe { c::c_mmap_unlock(mm) };
            return Err(ESRCH);
        }
        Ok(Self {
            space,
            // SAFETY: Reads a value that is fixed at boot.
            pfn_mask: unsafe { c::c_pfn_mask() },
            patience,
            has_secondary_mmu: space.has_secondary_mmu(),
            left_young: Cell::new((0, 0)),
            confinement,
            unflushed: Cell::new(false),
            last_area: Cell::new(None),
            allowed: Cell::new((0, 0, NodeSet::default())),
        })
    }

    /// The first area that ends above `address`. It stays as it is for as long as the walk.
    pub(super) fn area_from(&self, address: usize) -> Option<(*mut c::vm_area_struct, Area)> {
        // SAFETY: We hold the lock, which keeps the area as it is.
        unsafe {
            let holds =
                |vma: &*mut _| (c::c_vma_start(*vma)..c::c_vma_end(*vma)).contains(&address);
            let find =
                || NonNull::new(c::c_find_vma(self.space.raw(), address)).map(NonNull::as_ptr);
            let vma = self.last_area.get().filter(holds).or_else(find)?;
            self.last_area.set(Some(vma));
            let range = c::c_vma_start(vma)..c::c_vma_end(vma);
            Some((vma, Area { range, ordinary: !c::c_vma_is_special(vma) }))
        }
    }

    /// The same, if it holds `address`.
    pub(super) fn area_at(&self, address: usize) -> Option<(*mut c::vm_area_struct, Area)> {
        self.area_from(address).filter(|(_, area)| area.range.start <= address)
    }

    /// Whether a writer wants the lock, or the process has exited and soon will.
    pub(super) fn contended(&self) -> bool {
        // SAFETY: The structure is alive.
        self.space.users() == 0 || unsafe { c::c_mmap_contended(self.space.raw()) } != 0
    }

    /// Notes, under the page table lock, that TLBs may hold bits that an entry no longer has.
    ///
    /// Until the flush, `mmap_lock` keeps fork, mprotect and mremap out. The pending count makes
    /// MADV_FREE flush before it returns, and reclaim and writeback before they write the page out.
    /// It also makes a zap keep a file page in the reverse map until it has flushed.
    #[inline]
    pub(super) fn defer_flush(&self) {
        if !self.unflushed.get() {
            self.unflushed.set(true);
            // SAFETY: The structure is alive.
            unsafe { c::c_inc_flush_pending(self.space.raw()) }
        }
    }

    /// Whether a secondary MMU has accessed any of the 2^order pages at `address`.
    pub(super) fn young_elsewhere(&self, address: usize, order: u32) -> bool {
        // SAFETY: The structure is alive, which is all that notifiers need.
        self.has_secondary_mmu && unsafe { c::c_test_young(self.space.raw(), address, order) } != 0
    }

    /// The same, and starts a new period for them by the end of the walk.
    pub(super) fn take_young_elsewhere(&self, address: usize, order: u32) -> bool {
        let end = address + (PAGE_SIZE << order);
        if self.left_young.get().1 != 0 {
            // SAFETY: The structure is alive, and the range is not empty.
            return unsafe { c::c_clear_young(self.space.raw(), address, end) } != 0;
        }
        // Only a call that finds something young flushes, and one flush is enough for all.
        let young = self.young_elsewhere(address, order);
        if young {
            self.left_young.set((address, end));
            // The KVM of Linux 7.3 flushes only while we count as pending.
            self.defer_flush();
        }
        young
    }

    pub(super) fn flush(&self) {
        if let (start, end @ 1..) = self.left_young.take() {
            // SAFETY: The structure is alive, and the range is not empty.
            unsafe { c::c_clear_flush_young(self.space.raw(), start, end) };
        }
        if self.unflushed.replace(false) {
            // SAFETY: The structure is alive, and we count as pending. Interrupts are on.
            unsafe {
                c::c_flush_tlb(self.space.raw());
                c::c_dec_flush_pending(self.space.raw());
            }
        }
    }

    /// Where the cpuset and the memory policy let the page at `address` be. Does not sleep.
    #[inline]
    pub(super) fn allowed_nodes(&self, address: usize) -> NodeSet {
        match self.allowed.get() {
            (start, end, nodes) if (start..end).contains(&address) => nodes,
            _ => self.look_up_allowed(address),
        }
    }

    /// The same for all of `range`, if one policy covers it.
    pub(super) fn allowed_throughout(&self, range: Range<usize>) -> Option<NodeSet> {
        let nodes = self.allowed_nodes(range.start);
        let (start, end, _) = self.allowed.get();
        (start <= range.start && range.end <= end).then_some(nodes)
    }

    fn device_maps(&self, range: &Range<usize>) -> bool {
        // SAFETY: The structure is alive, and keeps its notifiers' lists once it has them.
        self.has_secondary_mmu
            && unsafe { c::memos_device_maps(self.space.raw(), range.start, range.end) }
    }

    #[inline(never)]
    fn look_up_allowed(&self, address: usize) -> NodeSet {
        // Else the entry is in an area that is being unmapped.
        let Some((vma, area)) = self.area_at(address) else { return NodeSet::default() };
        // SAFETY: We hold the lock, which keeps the area and its policy. A shared policy comes with a
        // reference, which is put.
        let (policy, varies) = unsafe {
            let policy = c::c_vma_policy(vma, address);
            let nodes = policy_nodes(policy);
            c::c_policy_put(policy);
            (nodes, c::c_vma_policy_varies(vma))
        };
        let nodes = self.confinement.under(policy);
        // We cannot see a device's use, and a move would have to wait for it to stop. All of its region
        // stays, since one folio may fill that.
        let first = address & !(REGION_SIZE - 1);
        let (range, nodes) = if self.device_maps(&area.range) {
            let region = area.range.start.max(first)..area.range.end.min(first + REGION_SIZE);
            let nodes = if self.device_maps(&region) { NodeSet::default() } else { nodes };
            (region, nodes)
        } else {
            (area.range, nodes)
        };
        // Another process can give each page of shared memory a policy of its own.
        if !varies {
            self.allowed.set((range.start, range.end, nodes));
        }
        nodes
    }
}

impl Drop for Walk<'_> {
    fn drop(&mut self) {
        self.flush();
        // SAFETY: We own the lock.
        unsafe { c::c_mmap_unlock(self.space.raw()) }
    }
}
