// SPDX-License-Identifier: GPL-2.0

//! Proof that nobody wrote a page while it was being copied.
//!
//! Only anonymous base pages with one mapping are watched. These are the ways to change one:
//!
//! - Through its PTE. The watch begins by cleaning the PTE and the folio's dirty flag, and the TLB is
//!   flushed before the copy starts. Unmapping moves the PTE's dirty bit to the folio, as sampling does.
//! - Through a reference from GUP, which sets no dirty bit that we can rely on. One taken earlier shows
//!   in the reference count when the watch begins. One taken later calls [`note`].
//! - MADV_FREE erases the dirty bits, and calls [`note`].
//! - A fork gives the page a second PTE, which can outlive the one that was dirtied.
//! - A secondary MMU keeps dirty bits of its own.

use super::c;
use super::folio::FolioRef;
use super::space::Space;
use crate::units::Pfn;
use core::sync::atomic::{fence, AtomicU32, AtomicUsize, Ordering::SeqCst};

/// The watched frames are in a hash table. A batch has 512, so a bucket is hardly ever full; if it is,
/// the CPU moves the page.
const BUCKETS: usize = 1 << 10;
const SLOTS_PER_BUCKET: usize = 8;

/// A slot holds this, or a watched frame's key.
const VACANT: usize = 0;
/// Added to the key once the frame has been exposed.
const EXPOSED: usize = 1;

static SLOTS: [AtomicUsize; BUCKETS * SLOTS_PER_BUCKET] =
    [const { AtomicUsize::new(VACANT) }; BUCKETS * SLOTS_PER_BUCKET];
static WATCHES: AtomicU32 = AtomicU32::new(0);

fn key(pfn: Pfn) -> usize {
    (pfn.0 + 1) << 1
}

fn bucket(pfn: Pfn) -> &'static [AtomicUsize] {
    // Frames of one colour agree in their low bits, so mix the high ones in.
    let number = pfn.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - BUCKETS.ilog2());
    &SLOTS[number * SLOTS_PER_BUCKET..][..SLOTS_PER_BUCKET]
}

/// Reads first, so that unrelated pins do not fight over the bucket's cache line.
fn replace(slot: &AtomicUsize, old: usize, new: usize) -> bool {
    slot.load(SeqCst) == old && slot.compare_exchange(old, new, SeqCst, SeqCst).is_ok()
}

/// Notes that `pfn` may change without a dirty bit. The caller has just taken a reference with a
/// locked instruction, or holds the page table lock, so either it sees a new watch or that sees it.
pub(super) fn note(pfn: Pfn) {
    if WATCHES.load(SeqCst) != 0 {
        for slot in bucket(pfn) {
            replace(slot, key(pfn), key(pfn) | EXPOSED);
        }
    }
}

/// How things stood when a page's copy began.
pub(super) struct Watch {
    space: Space,
    forks: u32,
    slot: &'static AtomicUsize,
}

impl Watch {
    /// Starts to watch an isolated folio, whose page table is locked, unless it is of a kind that
    /// cannot be watched. The caller then cleans the PTE and the folio.
    pub(super) fn begin(space: &Space, folio: FolioRef<'_>) -> Option<Self> {
        // In the swap cache, or freed lazily, the dirty flag has a meaning that we must not erase.
        let plain = folio.is_anon()
            && folio.pages() == 1
            && folio.call(c::c_folio_test_swapbacked)
            && !folio.call(c::c_folio_test_swapcache)
            && !folio.call(c::c_folio_test_ksm);
        if !plain || space.has_secondary_mmu() {
            return None;
        }
        let slot =
            bucket(folio.pfn()).iter().find(|slot| replace(slot, VACANT, key(folio.pfn())))?;
        WATCHES.fetch_add(1, SeqCst);
        let watch = Self { space: space.clone(), forks: space.forks(), slot };
        fence(SeqCst);
        // One reference for the mapping, and one for the isolation.
        (folio.references() == 2).then_some(watch)
    }

    /// Whether there is a sign of a change. No sign is proof only once the folio is unmapped, the TLB
    /// flushed, and no other reference left.
    pub(super) fn saw_change(&self, folio: FolioRef<'_>) -> bool {
        fence(SeqCst);
        folio.has(c::C_FLAG_DIRTY)
            || self.slot.load(SeqCst) != key(folio.pfn())
            || self.space.forks() != self.forks
            || self.space.has_secondary_mmu()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.slot.store(VACANT, SeqCst);
        WATCHES.fetch_sub(1, SeqCst);
    }
}
