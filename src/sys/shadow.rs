// SPDX-License-Identifier: GPL-2.0

//! The shadow array: one word for each frame, and one for each block of 512, of each memory section
//! that has been online.

use super::hotplug::Stable;
use super::{c, folio, node, system};
use crate::sysmon::memory::{self, Cell};
use crate::units::{Pfn, PAGE_SHIFT, TABLE_PAGES};
use core::mem::size_of;
use core::ops::Range;
use core::ptr::null_mut;
use core::sync::atomic::{
    AtomicPtr, AtomicUsize,
    Ordering::{AcqRel, Acquire, Relaxed},
};
use kernel::prelude::*;

const SECTION_FRAMES: usize = 1 << c::C_SECTION_SHIFT;
const GROUP_SECTIONS: usize = 128;
const GROUP_BLOCKS: usize = GROUP_SECTIONS * SECTION_FRAMES / TABLE_PAGES;

/// Types for which all zeroes is a valid value.
///
/// # Safety
///
/// It must be so.
unsafe trait Zeroed {}

type Section = [Cell; SECTION_FRAMES];

/// The blocks' words are kept here, so that a section's size is a power of two.
struct Group {
    sections: [Lazy<Section>; GROUP_SECTIONS],
    blocks: [Cell; GROUP_BLOCKS],
}

// SAFETY: A cell is an atomic integer.
unsafe impl Zeroed for Section {}
// SAFETY: So is a block's word, and a null `Lazy` is empty.
unsafe impl Zeroed for Group {}

/// A zeroed box that is made at most once, and can be read without a lock in any context.
///
/// # Invariants
///
/// Is null, or owns a `KVBox` until it is dropped.
struct Lazy<T: Zeroed>(AtomicPtr<T>);

impl<T: Zeroed> Lazy<T> {
    #[inline]
    fn get(&self) -> Option<&T> {
        // SAFETY: By the invariant.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    /// Adds to `bytes` if it allocates. May sleep.
    fn get_or_make(&self, bytes: &AtomicUsize) -> Result<&T> {
        if self.get().is_none() {
            // SAFETY: The memory is zeroed, which is a valid `T`.
            let mut new = unsafe {
                KVBox::<T>::new_uninit(GFP_KERNEL | __GFP_ZERO | __GFP_NOWARN)?.assume_init()
            };
            if self.0.compare_exchange(null_mut(), &mut *new, AcqRel, Acquire).is_ok() {
                core::mem::forget(new);
                bytes.fetch_add(size_of::<T>(), Relaxed);
            }
        }
        self.get().ok_or(ENOMEM)
    }
}

impl<T: Zeroed> Drop for Lazy<T> {
    fn drop(&mut self) {
        let pointer = *self.0.get_mut();
        if !pointer.is_null() {
            // SAFETY: By the invariant, we own the box.
            drop(unsafe { KVBox::from_raw(pointer) });
        }
    }
}

/// The shadow array. It has two levels above the words, since memory can be added at any address.
pub(crate) struct Shadow {
    groups: KVVec<Lazy<Group>>,
    bytes: AtomicUsize,
}

impl Shadow {
    /// An array that covers nothing yet.
    pub(crate) fn new() -> Result<Self> {
        folio::init();
        let frames = 1usize << system::physical_bits().saturating_sub(PAGE_SHIFT);
        let count = frames.div_ceil(SECTION_FRAMES * GROUP_SECTIONS);
        let mut groups = KVVec::with_capacity(count, GFP_KERNEL)?;
        (0..count).try_for_each(|_| groups.push(Lazy(AtomicPtr::default()), GFP_KERNEL))?;
        Ok(Self { groups, bytes: AtomicUsize::new(count * size_of::<Lazy<Group>>()) })
    }

    /// The memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    fn cover_section(&self, section: usize) -> Result {
        let group =
            self.groups.get(section / GROUP_SECTIONS).ok_or(ERANGE)?.get_or_make(&self.bytes)?;
        group.sections[section % GROUP_SECTIONS].get_or_make(&self.bytes).map(drop)
    }

    /// Gives `frames` their words. May sleep.
    pub(crate) fn cover(&self, frames: Range<Pfn>) -> Result {
        sections(frames).try_for_each(|section| self.cover_section(section))
    }

    /// Gives all online memory its words. May sleep.
    pub(crate) fn cover_online(&self, _: &Stable) -> Result {
        let zones = node::with_memory().nodes().flat_map(node::zones);
        // SAFETY: Checks its bounds, and hotplug is locked out.
        let online = |section: &usize| unsafe { c::c_section_online(*section) };
        zones
            .flat_map(|zone| sections(zone.frames()))
            .filter(online)
            .try_for_each(|section| self.cover_section(section))
    }

    #[inline]
    fn section(&self, pfn: Pfn) -> Option<&Section> {
        let section = pfn.0 / SECTION_FRAMES;
        self.groups.get(section / GROUP_SECTIONS)?.get()?.sections[section % GROUP_SECTIONS].get()
    }
}

fn sections(frames: Range<Pfn>) -> Range<usize> {
    frames.start.0 / SECTION_FRAMES..frames.end.0.div_ceil(SECTION_FRAMES)
}

impl memory::Shadow for Shadow {
    #[inline]
    fn cell(&self, pfn: Pfn) -> Option<&Cell> {
        Some(&self.section(pfn)?[pfn.0 % SECTION_FRAMES])
    }

    #[inline]
    fn block(&self, pfn: Pfn) -> Option<&Cell> {
        let block = pfn.0 / TABLE_PAGES;
        Some(&self.groups.get(block / GROUP_BLOCKS)?.get()?.blocks[block % GROUP_BLOCKS])
    }

    #[inline]
    fn stretch(&self, pfn: Pfn) -> (Pfn, &[Cell]) {
        (Pfn(pfn.0 & !(SECTION_FRAMES - 1)), self.section(pfn).map_or(&[], |section| section))
    }

    #[inline]
    fn cells(&self, first: Pfn, pages: usize) -> &[Cell] {
        let start = first.0 % SECTION_FRAMES;
        let end = start + pages.min(SECTION_FRAMES);
        self.section(first).and_then(|section| section.get(start..end)).unwrap_or_default()
    }
}
