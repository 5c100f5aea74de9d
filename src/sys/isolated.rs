// SPDX-License-Identifier: GPL-2.0

//! Folios that were taken off their list, to be moved.

use super::c;
use super::charge::Charge;
use super::exposure::Watch;
use super::folio::FolioRef;
use super::space::Space;
use super::task::Owner;
use crate::sysmon::memory::Kind;
use crate::units::{TenantId, PAGE_SIZE};
use core::mem::ManuallyDrop;
use kernel::ffi::c_void;

/// A folio that is off the LRU, out of reach of reclaim and compaction. It goes back on drop.
///
/// # Invariants
///
/// Owns the reference from `folio_isolate_lru()`, and is counted in NR_ISOLATED; or else owns that from
/// `isolate_hugetlb()`, and its `lru` field is an empty list.
pub(crate) struct Isolated {
    folio: *mut c::folio,
    /// While this is set, the folio's dirty flag only tells of writes since the watch began.
    pub(super) watch: Option<Watch>,
}

impl Isolated {
    /// Takes `folio` off the LRU, unless somebody else has.
    pub(super) fn new(folio: FolioRef<'_>) -> Option<Self> {
        if folio.is_hugetlb() {
            let isolated = folio.call(c::c_hugetlb_isolate);
            return isolated.then(|| Self { folio: folio.raw(), watch: None });
        }
        folio.call(c::c_folio_isolate_lru).then(|| {
            // SAFETY: The folio is live.
            unsafe { c::c_folio_count_isolated(folio.raw(), folio.pages() as isize) };
            Self { folio: folio.raw(), watch: None }
        })
    }

    /// # Safety
    ///
    /// `folio` must meet the type's invariant.
    pub(super) unsafe fn from_raw(folio: *mut c::folio) -> Self {
        Self { folio, watch: None }
    }

    /// Gives up ownership. The caller must leave the folio dirty if there is a watch.
    pub(super) fn into_raw(self) -> (*mut c::folio, Option<Watch>) {
        let mut this = ManuallyDrop::new(self);
        (this.folio, this.watch.take())
    }

    pub(super) fn folio(&self) -> FolioRef<'_> {
        // SAFETY: We own a reference.
        unsafe { FolioRef::new(self.folio) }
    }

    /// Whether its new frame must come from a hugetlb pool.
    pub(crate) fn is_hugetlb(&self) -> bool {
        self.folio().is_hugetlb()
    }

    pub(crate) fn is_pinned(&self) -> bool {
        self.folio().is_pinned()
    }

    pub(crate) fn pages(&self) -> u32 {
        self.folio().pages()
    }

    /// Who pays for it, if it is a part of a file.
    pub(crate) fn cache_charge(&self) -> Option<Charge> {
        matches!(self.folio().kind(), Kind::File | Kind::Shmem).then(|| Charge::of(self.folio()))
    }

    /// Whether `MADV_FREE` has given it up. Reclaim finds out whether it was written since.
    pub(crate) fn is_given_up(&self) -> bool {
        let folio = self.folio();
        // Reclaim must not be given a page that mlock has made unevictable.
        let kept = c::C_FLAG_SWAPBACKED | c::C_FLAG_DIRTY | c::C_FLAG_UNEVICTABLE;
        folio.kind() == Kind::Anon && !folio.has(kept)
    }

    /// Whether it is page cache that nobody maps, and of which its file has a copy.
    pub(crate) fn is_clean_cache(&self) -> bool {
        let folio = self.folio();
        folio.kind() == Kind::File
            && folio.mappings() == 0
            && !folio.has(c::C_FLAG_DIRTY | c::C_FLAG_UNEVICTABLE)
            && !folio.call(c::c_folio_test_writeback)
    }

    /// Whether it is watched, with no sign of a change so far.
    pub(super) fn is_unchanged(&self) -> bool {
        self.watch.as_ref().is_some_and(|watch| !watch.saw_change(self.folio()))
    }

    /// Ends the watch for writes, if there is one.
    pub(crate) fn disarm(&mut self) {
        if self.watch.take().is_some() {
            self.folio().call(c::c_folio_set_dirty);
        }
    }

    /// Whether a mapping that may hold the folio is one that a device uses, or is in a space that is not
    /// among the sorted `spaces` nor a target's, if those are given. Each mapping but the first is taken
    /// from `visits`. `None` if those run out, or a lock is taken. May sleep.
    pub(crate) fn is_used_unseen<T: AsRef<Space>>(
        &self,
        spaces: Option<&[T]>,
        visits: &mut u64,
    ) -> Option<bool> {
        type Search<'a, T> = (Option<&'a [T]>, u64, bool);

        /// # Safety
        ///
        /// Only for `rmap_walk()` to call.
        unsafe extern "C" fn visit<T: AsRef<Space>>(
            folio: *mut c::folio,
            vma: *mut c::vm_area_struct,
            address: usize,
            arg: *mut c_void,
        ) -> bool {
            // SAFETY: `arg` is the search below, and the rmap lock keeps the area alive.
            let ((spaces, visits, found), mm) =
                unsafe { (&mut *arg.cast::<Search<'_, T>>(), c::c_vma_mm(vma)) };
            // SAFETY: The area keeps its space's structure, and the walk's caller the folio.
            let lent = unsafe {
                let end = address + FolioRef::new(folio).pages() as usize * PAGE_SIZE;
                c::c_mm_has_notifiers(mm) != 0 && c::memos_device_maps(mm, address, end)
            };
            let is_stranger = |spaces: &[T]| {
                spaces.binary_search_by_key(&(mm as usize), |it| it.as_ref().id()).is_err()
            };
            // SAFETY: A task keeps its signal structure until RCU frees it. A fork that fails frees it at
            // once, but first takes down this area, for which it needs the lock that the walk holds.
            let owner = || Owner::from_word(unsafe { c::c_mm_owner_word(mm) });
            // A child that was forked during the round is not among the spaces.
            let is_target = || owner().is_some_and(|owner| owner.tenant != TenantId::NOBODY);
            *found = *visits == 0 || lent || (spaces.is_some_and(is_stranger) && !is_target());
            *visits = visits.saturating_sub(1);
            !*found
        }

        // The caller has come by an anonymous page's one mapping. Any number may cover a file's page.
        let folio = self.folio();
        if folio.mappings() <= folio.is_anon().into() {
            return Some(false);
        }
        let mut search: Search<'_, T> = (spaces, visits.saturating_add(1), false);
        let mut control = c::rmap_walk_control {
            arg: core::ptr::from_mut(&mut search).cast(),
            try_lock: true,
            rmap_one: Some(visit::<T>),
            ..Default::default()
        };
        // SAFETY: We own a reference, and hold the folio's lock over the walk as it demands. The
        // search outlives the walk.
        let walked = folio.if_unlocked(|| unsafe { c::c_rmap_walk(self.folio, &mut control) });
        *visits = search.1.min(*visits);
        let (_, visits_left, found) = search;
        let in_doubt = control.contended || (found && visits_left == 0);
        walked.and((!in_doubt).then_some(found))
    }
}

/// Hands `folios` to the kernel's reclaim, which frees those that it can and puts the others back.
/// Returns the pages that it has freed. May sleep.
pub(crate) fn reclaim(folios: impl Iterator<Item = Isolated>) -> u64 {
    let mut head = c::list_head::default();
    let list = core::ptr::addr_of_mut!(head);
    // SAFETY: `list` points to `head`, which is only reached through it. Each folio was isolated from an
    // LRU list, so its `lru` field is ours. The call takes the references, and expects them uncounted.
    unsafe {
        list.write(c::list_head { next: list, prev: list });
        for mut isolated in folios.filter(|isolated| !isolated.is_hugetlb()) {
            isolated.disarm();
            c::c_folio_count_isolated(isolated.folio, -(isolated.folio().pages() as isize));
            c::c_folio_list_add(isolated.into_raw().0, list);
        }
        c::c_reclaim(list) as u64
    }
}

impl Drop for Isolated {
    fn drop(&mut self) {
        self.disarm();
        // SAFETY: Undoes `Isolated::new`, and so gives up our reference.
        unsafe {
            if self.is_hugetlb() {
                return c::c_hugetlb_putback(self.folio);
            }
            c::c_folio_count_isolated(self.folio, -(self.folio().pages() as isize));
            c::c_folio_putback_lru(self.folio);
        }
    }
}
