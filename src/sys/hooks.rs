// SPDX-License-Identifier: GPL-2.0

//! Registers the hooks of the kernel patch.

use super::buddy::{self, Indexes};
use super::folio::{self, Frame};
use super::hotplug::Stable;
use super::node::Gfp;
use super::perf::Pmu;
use super::{c, exposure};
use crate::buddy_color::geometry::Geometry;
use crate::sysmon::marks::Use;
use crate::sysmon::memory::Access;
use crate::units::{Node, NodeSet, Pfn, PAGE_SIZE};
use core::ops::Range;
use core::ptr::null_mut;
use core::sync::atomic::{
    AtomicPtr,
    Ordering::{Acquire, Release},
};
use kernel::ffi::{c_int, c_uint};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

/// Who wants to migrate a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Migrator {
    /// Compaction that no allocation waits for.
    BackgroundCompaction,
    /// Other compaction. Both stay on the node.
    Compaction,
    /// NUMA balancing.
    NumaBalancing,
    /// Reclaim's demotion, or DAMON.
    OtherTiering,
    /// khugepaged, which would copy it into a huge page.
    Collapse,
    /// memos itself.
    Memos,
    /// A user's explicit request, or a need such as hotplug.
    Entitled,
}

/// A bound task's request for a user folio.
pub(crate) struct Fault {
    pub(crate) gfp: Gfp,
    pub(crate) order: u32,
    /// The node that the memory policy prefers.
    pub(crate) near: Node,
    /// The nodes that the cpuset and the memory policy allow.
    pub(crate) allowed: NodeSet,
}

/// The kernel's events. Only the last three may sleep.
pub(crate) trait Hooks: Send + Sync {
    /// A block of frames lost its owner.
    fn freed(&self, first: Pfn, order: u32);
    /// A folio's contents moved.
    fn moved(&self, to: Pfn, from: Pfn, order: u32);
    /// Whether `migrator` may move the folio, which is on `node`.
    fn may_migrate(&self, pfn: Pfn, node: Node, migrator: Migrator) -> bool;
    /// The calling task, or for [`Use::Aged`] some other, used these pages of a folio.
    /// [`Access::None`] says that the folio has just joined the page cache.
    fn used(&self, pages: (Pfn, Range<usize>), access: Access, how: Use);
    /// The calling task got a user folio from another node than the one that it preferred.
    fn overflowed(&self, first: Pfn, order: u32);
    /// The nodes that the calling task, which is rationed, is to have a folio from; or none for any.
    fn rationed_to(&self, order: u32) -> NodeSet;
    /// Whether it may reclaim there.
    fn may_reclaim(&self) -> bool;
    /// It has got one.
    fn allocated(&self, first: Pfn, order: u32);
    /// A folio for the calling thread; `None` leaves it to the page allocator, and an error fails it.
    fn allocate(&self, fault: &Fault) -> Result<Option<Frame>>;
    /// Drops every counter on `pmu`, which is about to be freed.
    fn pmu_removed(&self, pmu: Pmu);
    /// Drops every counter, since no more events will come.
    fn unhooking(&self);
}

/// The registered `T`. The kernel lets only one registration exist.
static RECEIVER: AtomicPtr<()> = AtomicPtr::new(null_mut());

/// Holds the hooks until it is dropped.
struct Registered<T: Hooks>(Arc<T>);

impl<T: Hooks> Drop for Registered<T> {
    fn drop(&mut self) {
        self.0.unhooking();
        // SAFETY: We are registered, and the indexes were dropped before us. This waits for calls under way.
        unsafe { c::memos_unregister() };
        RECEIVER.store(null_mut(), Release);
    }
}

/// The hooks, and the colour lists that they keep up to date.
pub(crate) struct Registration<T: Hooks> {
    // Dropped first.
    indexes: Pin<KBox<Mutex<Indexes>>>,
    registered: Registered<T>,
}

impl<T: Hooks> Registration<T> {
    pub(crate) fn new(receiver: Arc<T>) -> Result<Self> {
        folio::init();
        let indexes = KBox::pin_init(new_mutex!(Indexes::new()), GFP_KERNEL)?;
        let ops = c::memos_ops {
            block_added: Some(buddy::block_added),
            block_removed: Some(buddy::block_removed),
            frames_freed: Some(Self::freed),
            folio_moved: Some(Self::moved),
            may_migrate: Some(Self::may_migrate),
            folio_exposed: Some(Self::exposed),
            folio_used: Some(Self::used),
            overflowed: Some(Self::overflowed),
            rationed_to: Some(Self::rationed_to),
            allocated: Some(Self::allocated),
            alloc_bound: Some(Self::allocate),
            pmu_removed: Some(Self::pmu_removed),
        };
        let pointer = core::ptr::from_ref::<T>(&receiver).cast_mut().cast();
        RECEIVER.compare_exchange(null_mut(), pointer, Release, Acquire).map_err(|_| EBUSY)?;
        // SAFETY: Every hook is set, and stays valid until `Registered` is dropped.
        kernel::error::to_result(unsafe { c::memos_register(&ops) })
            .inspect_err(|_| RECEIVER.store(null_mut(), Release))?;
        Ok(Self { indexes, registered: Registered(receiver) })
    }

    pub(crate) fn receiver(&self) -> &T {
        &self.registered.0
    }

    /// Gives colour lists to each zone that lacks them, and returns the bytes that they take. May sleep.
    pub(crate) fn index_new_zones(
        &self,
        geometry: &Arc<Geometry>,
        stable: &Stable,
    ) -> Result<usize> {
        self.indexes.lock().attach_new(geometry, stable)
    }

    /// # Safety
    ///
    /// Only for the hooks below, which the kernel calls only while a `Registration<T>` exists.
    #[inline]
    unsafe fn registered<'a>() -> &'a T {
        // SAFETY: That registration keeps the `T` alive.
        unsafe { &*RECEIVER.load(Acquire).cast() }
    }

    /// # Safety
    ///
    /// Only for the kernel, through `memos_ops`, to call.
    unsafe extern "C" fn freed(pfn: usize, order: c_uint) {
        // SAFETY: This is a hook.
        unsafe { Self::registered() }.freed(Pfn(pfn), order);
    }

    /// # Safety
    ///
    /// Only for the kernel, through `memos_ops`, to call.
    unsafe extern "C" fn moved(to: usize, from: usize, order: c_uint) {
        // SAFETY: This is a hook.
        unsafe { Self::registered() }.moved(Pfn(to), Pfn(from), order);
    }

    /// # Safety
    ///
    /// Only for the kernel, through `memos_ops`, to call.
    unsafe extern "C" fn may_migrate(pfn: usize, reason: c_int) -> bool {
        let migrator = match reason {
            // SAFETY: Reads the current task's flags.
            c::C_MR_COMPACTION if unsafe { c::c_is_kcompactd() } != 0 => {
                Migrator::BackgroundCompaction
            }
            c::C_MR_COMPACTION => Migrator::Compaction,
            c::C_MR_NUMA_MISPLACED => Migrator::NumaBalancing,
            c::C_MR_DEMOTION | c::C_MR_DAMON => Migrator::OtherTiering,
            c::MEMOS_MR_COLLAPSE => Migrator::Collapse,
            c::C_MR_MEMOS => Migrator::Memos,
            _ => Migrator::Entitled,
        };
        // SAFETY: This is a hook. The frame has a descriptor, whose node never changes.
        let (receiver, node) = unsafe { (Self::registered(), c::c_pfn_node(pfn)) };
        receiver.may_migrate(Pfn(pfn), Node(node as u16), migrator)
    }

    /// # Safety
    ///
    /// Only for the kernel, through `memos_ops`, to call.
    unsafe extern "C" fn used(pfn: usize, offset: usize, bytes: usize, flags: c_uint) {
        // SAFETY: This is a hook.
        let receiver = unsafe { Self::registered() };
        let pages = (Pfn(pfn), offset / PAGE_SIZE..offset.wrapping_add(bytes).div_ceil(PAGE_SIZE));
        const PIN_WRITE: c_uint = c::MEMOS_USE_PIN | c::MEMOS_USE_WRITE;
        const PIN_READ: c_uint = c::MEMOS_USE_PIN | c::MEMOS_USE_READ;
        // A cached read is the case that has no time to spare.
        if flags == c::MEMOS_USE_READ {
            return receiver.used(pages, Access::Read, Use::Cache);
        }
        let (access, how) = match flags {
            0 => (Access::None, Use::Cache),
            c::MEMOS_USE_WRITE => (Access::Write, Use::Cache),
            PIN_WRITE => (Access::Write, Use::Pin),
            PIN_READ => (Access::Read, Use::Pin),
            _ => (Access::Read, Use::Aged),
        };
        receiver.used(pages, access, how);
    }

    /// # Safety
    ///
    /// Only for the kernel, through `memos_ops`, to call.
    unsafe extern "C" fn overflowed(pfn: usize, order: c_uint) {
        // SAFETY: This is a hook.
        unsafe { Self::registered() }.overflowed(Pfn(pfn), order);
    }

    /// # Safety
    ///
    /// Only for the kernel, through `memos_ops`, to call.
    unsafe extern "C" fn rationed_to(order: c_uint, nodes: *mut usize, reclaim: *mut bool) {
        // SAFETY: This is a hook, and the kernel passes two places to write.
        unsafe {
            nodes.write(Self::registered().rationed_to(order).0 as usize);
            reclaim.write(Self::registered().may_reclaim());
        }
    }

    /// # Safety
    ///
    /// Only for the kernel, through `memos_ops`, to call.
    unsafe extern "C" fn allocated(pfn: usize, order: c_uint) {
        // SAFETY: This is a hook.
        unsafe { Self::registered() }.allocated(Pfn(pfn), order);
    }

    /// # Safety
    ///
    /// Only for the kernel, through `memos_ops`, to call.
    unsafe extern "C" fn pmu_removed(pmu: *mut c::pmu) {
        // SAFETY: This is a hook.
        unsafe { Self::registered() }.pmu_removed(Pmu(pmu));
    }

    extern "C" fn exposed(pfn: usize) {
        exposure::note(Pfn(pfn));
    }

    /// # Safety
    ///
    /// Only for the kernel, through `memos_ops`, to call.
    unsafe extern "C" fn allocate(
        gfp: c::gfp_t,
        order: c_uint,
        near: c_int,
        nodes: usize,
    ) -> *mut c::folio {
        let fault =
            Fault { gfp: Gfp(gfp), order, near: Node(near as u16), allowed: NodeSet(nodes as u64) };
        // SAFETY: This is a hook.
        match unsafe { Self::registered() }.allocate(&fault) {
            Ok(frame) => frame.map_or(null_mut(), Frame::into_raw),
            Err(error) => error.to_ptr(),
        }
    }
}
