// SPDX-License-Identifier: GPL-2.0

//! Page cache, found by its frames, since no page table need map it.

use super::c;
use super::folio::Held;
use super::isolated::Isolated;
use super::task::policy_nodes;
use crate::sysmon::memory::{Folio, Kind};
use crate::units::{NodeSet, Pfn};

/// A folio of a file or of shmem. While this exists, the folio cannot move or be reclaimed.
pub(crate) struct Cached(Held);

/// The folio that starts at `pfn`, if it is page cache on an LRU list.
pub(crate) fn folio_at(pfn: Pfn) -> Option<Cached> {
    Held::on_lru(pfn).filter(|held| held.folio().call(c::c_folio_is_cache)).map(Cached)
}

impl Cached {
    /// A file that cannot be evicted counts as pinned. A guest_memfd is one: no hook sees its guest's use.
    pub(crate) fn folio(&self) -> Folio {
        let folio = self.0.folio().describe();
        let unevictable = folio.kind == Kind::File && self.0.folio().has(c::C_FLAG_UNEVICTABLE);
        Folio { pinned: folio.pinned || (unevictable && !self.is_mapped()), ..folio }
    }

    pub(crate) fn is_mapped(&self) -> bool {
        self.0.folio().mappings() > 0
    }

    /// Where shmem's shared policy lets it be; nowhere if that cannot be told now.
    pub(crate) fn allowed_nodes(&self) -> NodeSet {
        let folio = self.0.folio();
        if folio.kind() != Kind::Shmem {
            return NodeSet::ALL;
        }
        // SAFETY: The lock keeps the folio in its file, if it still is. The policy comes with a
        // reference, which is put.
        let nodes = folio.if_unlocked(|| unsafe {
            let policy = c::c_folio_shared_policy(folio.raw());
            let nodes = policy_nodes(policy);
            c::c_policy_put(policy);
            nodes.unwrap_or(NodeSet::ALL)
        });
        nodes.unwrap_or_default()
    }

    /// Takes it off the LRU, unless somebody else has.
    pub(crate) fn isolate(self) -> Option<Isolated> {
        Isolated::new(self.0.folio())
    }
}
