// SPDX-License-Identifier: GPL-2.0

//! What the memory cgroup that pays for a folio is entitled to.

use super::folio::FolioRef;
use super::task::Rcu;
use super::{c, hotplug};
use crate::units::{NodeSet, Pfn};

/// The same for all that one memory cgroup pays for.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Payer(pub(super) usize);

/// As it was a moment ago.
pub(crate) struct Charge {
    pub(crate) payer: Payer,
    /// The cgroup's pages beyond `memory.min` and `memory.low`.
    pub(crate) unprotected: u64,
    /// What its cpuset allows.
    pub(crate) nodes: NodeSet,
}

impl Charge {
    /// # Safety
    ///
    /// The descriptor must stay valid during the call. The frame may have any owner, or none.
    unsafe fn read(folio: *mut c::folio) -> Self {
        let mut charge = c::memos_charge::default();
        // SAFETY: By the caller's promise. It reads the cgroup under RCU.
        unsafe { c::memos_folio_charge(folio, &mut charge) };
        Self {
            payer: Payer(charge.memcg as usize),
            unprotected: charge.unprotected as u64,
            nodes: NodeSet(charge.nodes as u64),
        }
    }

    pub(super) fn of(folio: FolioRef<'_>) -> Self {
        // SAFETY: The folio is live.
        unsafe { Self::read(folio.raw()) }
    }

    /// For the folio that starts at `pfn`, which may be any number.
    pub(crate) fn at(pfn: Pfn) -> Option<Self> {
        let rcu = Rcu::lock();
        let page = hotplug::descriptor(&rcu, pfn)?;
        // SAFETY: `rcu` keeps the descriptor.
        Some(unsafe { Self::read(page.as_ptr().cast()) })
    }
}
