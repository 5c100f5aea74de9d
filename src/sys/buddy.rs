// SPDX-License-Identifier: GPL-2.0

//! Attaches the colour free lists to the buddy allocator, and takes frames from them.

use super::c;
use super::folio::{page_of, Frame};
use super::hotplug::{while_stable, Stable};
use super::node::{self, Gfp, Zone};
use crate::buddy_color::binding::ColourSet;
use crate::buddy_color::geometry::{Bank, Colour, Geometry, Slab, ORDERS};
use crate::buddy_color::lists::{Block, ColourLists, Link, Links, Mobility, Pick};
use crate::buddy_color::take::Take;
use crate::units::{Node, Pfn};
use core::marker::PhantomData;
use kernel::ffi::{c_int, c_uint, c_void};
use kernel::prelude::*;
use kernel::sync::Arc;

kernel::static_assert!(ORDERS == c::C_ORDERS);
kernel::static_assert!(core::mem::size_of::<Link>() == core::mem::size_of::<usize>());

/// What `zone->memos_index` points to. The zone's lock guards it.
struct Index {
    lists: ColourLists,
    geometry: Arc<Geometry>,
    links: FreePages,
}

impl Index {
    /// Out of line, and with its arguments in registers, so that the hook needs no stack frame.
    #[inline(never)]
    fn enlist(&mut self, first: Pfn, order: usize, mobility: Mobility) {
        self.lists.enlist(&self.geometry, self.links, Block { first, order, mobility });
    }
}

/// Links in `page->index`, which the patch leaves to us while a block is free.
///
/// Only used under a zone's lock, by that zone's lists. They ask for a block that was added and not
/// removed, or for a part of one, so it is free and in this zone.
#[derive(Clone, Copy)]
struct FreePages {
    /// Where frame 0's would be.
    first: *mut Link,
}

impl FreePages {
    fn new() -> Self {
        Self { first: page_of(Pfn(0)).wrapping_byte_add(c::C_PAGE_INDEX).cast() }
    }

    #[inline]
    fn link(self, block: Pfn) -> *mut Link {
        self.first.wrapping_byte_add(block.0 * c::C_PAGE_STRUCT_SIZE)
    }
}

impl Links for FreePages {
    #[inline]
    fn get(self, block: Pfn) -> Link {
        // SAFETY: The block is free, and we hold its zone's lock.
        unsafe { *self.link(block) }
    }

    #[inline]
    fn update(self, block: Pfn, change: impl FnOnce(&mut Link)) {
        // SAFETY: The block is free, and we hold its zone's lock. No change reaches for a second link.
        change(unsafe { &mut *self.link(block) });
    }
}

#[inline]
fn mobility(migratetype: c_int) -> Mobility {
    match migratetype {
        c::C_MOVABLE => Mobility::Movable,
        c::C_RECLAIMABLE => Mobility::Reclaimable,
        c::C_UNMOVABLE => Mobility::Unmovable,
        _ => Mobility::Withheld,
    }
}

/// # Safety
///
/// Only for the kernel to call, as `memos_ops.block_added`.
pub(super) unsafe extern "C" fn block_added(
    index: *mut c_void,
    pfn: usize,
    order: c_uint,
    migratetype: c_int,
) {
    // SAFETY: The index is attached, and the caller holds its zone's lock.
    let index = unsafe { &mut *index.cast::<Index>() };
    let block = Block { first: Pfn(pfn), order: order as usize, mobility: mobility(migratetype) };
    if let Some(older) = index.lists.add(block) {
        index.enlist(older.first, older.order, older.mobility);
    }
}

/// # Safety
///
/// Only for the kernel to call, as `memos_ops.block_removed`.
pub(super) unsafe extern "C" fn block_removed(
    index: *mut c_void,
    pfn: usize,
    order: c_uint,
    _migratetype: c_int,
) {
    // SAFETY: The index is attached, and the caller holds its zone's lock.
    let Index { lists, links, .. } = unsafe { &mut *index.cast() };
    lists.remove(*links, Pfn(pfn), order as usize);
}

/// The zones that have colour lists. It exists only while the hooks are registered.
pub(super) struct Indexes(KVec<(Zone, *mut Index)>);

// SAFETY: The zones are static, and the indexes are only touched under their locks.
unsafe impl Send for Indexes {}

impl Indexes {
    pub(super) fn new() -> Self {
        Self(KVec::new())
    }

    /// Gives lists to each zone with memory that has none, and returns the bytes that they take.
    pub(super) fn attach_new(&mut self, geometry: &Arc<Geometry>, _: &Stable) -> Result<usize> {
        let mut bytes = 0;
        for zone in node::with_memory().nodes().flat_map(node::zones) {
            if self.0.iter().all(|(attached, _)| *attached != zone) {
                let lists = ColourLists::new(geometry, zone.frames().start)?;
                bytes += lists.bytes();
                self.0.reserve(1, GFP_KERNEL)?;
                let index = KBox::into_raw(KBox::new(
                    Index { lists, geometry: geometry.clone(), links: FreePages::new() },
                    GFP_KERNEL,
                )?);
                self.0.push((zone, index), GFP_KERNEL)?;
                // SAFETY: The hooks are registered, and the index stays until drop detaches it.
                unsafe { c::memos_set_zone_index(zone.0, index.cast()) };
            }
        }
        Ok(bytes)
    }
}

impl Drop for Indexes {
    fn drop(&mut self) {
        // A node that comes online again initialises its zone locks anew.
        while_stable(|_| {
            for (zone, index) in &self.0 {
                // SAFETY: Once detached under the zone's lock, the index is ours alone.
                unsafe {
                    c::memos_set_zone_index(zone.0, core::ptr::null_mut());
                    drop(KBox::from_raw(*index));
                }
            }
        });
    }
}

/// Finds the free frames of one zone by colour, under its lock.
pub(crate) struct Finder<'a>(&'a mut Index);

/// A free frame that a [`Finder`] found.
pub(crate) struct Found<'a>(Pick, PhantomData<&'a ()>);

impl<'a> Finder<'a> {
    /// See [`ColourLists::find`].
    #[inline]
    pub(crate) fn find(&self, colour: Colour) -> Option<Found<'a>> {
        Some(Found(self.0.lists.find(&self.0.geometry, colour)?, PhantomData))
    }

    /// See [`ColourLists::find_next`].
    #[inline(always)]
    pub(crate) fn find_next(
        &mut self,
        set: ColourSet,
        last: &mut (Slab, Bank),
    ) -> Option<Found<'a>> {
        Some(Found(self.0.lists.find_next(&self.0.geometry, set, last)?, PhantomData))
    }

    /// See [`ColourLists::find_beside`].
    pub(crate) fn find_beside(
        &mut self,
        set: ColourSet,
        last: &mut (Slab, Bank),
    ) -> Option<Found<'a>> {
        Some(Found(self.0.lists.find_beside(&self.0.geometry, set, last)?, PhantomData))
    }
}

/// Allocates the frame that `pick` finds in a zone of `node`. `pick` runs with interrupts off.
#[inline(always)]
pub(crate) fn take<F>(node: Node, gfp: Gfp, mut pick: F) -> Take<Frame>
where
    F: for<'a> FnMut(Finder<'a>) -> Option<Found<'a>>,
{
    /// # Safety
    ///
    /// Only for `memos_take_frame()` to call.
    unsafe extern "C" fn call<F>(
        index: *mut c_void,
        pick: *mut c_void,
        out: *mut c::memos_pick,
    ) -> bool
    where
        F: for<'a> FnMut(Finder<'a>) -> Option<Found<'a>>,
    {
        // SAFETY: The index is attached and its zone is locked. `pick` is the closure below, and `out` is
        // the caller's own.
        let (index, pick, out) =
            unsafe { (&mut *index.cast::<Index>(), &mut *pick.cast::<F>(), &mut *out) };
        index.lists.settle(&index.geometry, index.links);
        let Some(Found(found, _)) = pick(Finder(index)) else { return false };
        // The kernel splits the block in the same way, and calls no hook for it.
        index.lists.carve(&index.geometry, index.links, found);
        *out = c::memos_pick { block: found.block.first.0, frame: found.frame.0 };
        true
    }

    let mut outcome = Take::Full;
    for zone in node::zones(node) {
        // SAFETY: The zone is valid. A `Found` comes from this zone's lists during this hold of its lock,
        // so it names a free block and a frame within it.
        let folio = unsafe {
            c::memos_take_frame(
                zone.0,
                gfp.0,
                Some(call::<F>),
                core::ptr::from_mut(&mut pick).cast(),
            )
        };
        let Ok(folio) = kernel::error::from_err_ptr(folio) else { continue };
        // SAFETY: It is null, or a new folio with one reference.
        match unsafe { Frame::from_raw(folio) } {
            Some(frame) => return Take::Got(frame),
            None => outcome = Take::NoneOfColour,
        }
    }
    outcome
}
