// SPDX-License-Identifier: GPL-2.0

//! What the memory cgroup that pays for a folio is entitled to.

use super::c;
use super::folio::{FolioRef, Held};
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
    pub(super) fn of(folio: FolioRef<'_>) -> Self {
        let mut charge = c::memos_charge::default();
        // SAFETY: The folio is live. It reads the cgroup under RCU.
        unsafe { c::memos_folio_charge(folio.raw(), &mut charge) };
        Self {
            payer: Payer(charge.memcg as usize),
            unprotected: charge.unprotected as u64,
            nodes: NodeSet(charge.nodes as u64),
        }
    }

    /// For the folio on an LRU list that starts at `pfn`, which may be any number.
    pub(crate) fn at(pfn: Pfn) -> Option<Self> {
        Held::on_lru(pfn).map(|held| Self::of(held.folio()))
    }
}
