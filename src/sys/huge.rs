// SPDX-License-Identifier: GPL-2.0

//! Splits large folios.

use super::c;
use super::folio::{self, Held};
use super::patience::Patience;
use super::space::{Space, Walk};
use super::task::Confinement;
use crate::sysmon::memory::{Entry, Kind};
use crate::units::Pfn;
use kernel::error::to_result;
use kernel::prelude::*;

impl Space {
    /// Splits the large folio at `head` into base pages, if `address` maps a part of it. May sleep.
    pub(crate) fn split(&self, address: usize, head: Pfn) -> Result {
        let held = Walk::begin(self, Confinement::NONE, Patience::Brief)?
            .with_table(address, |table| {
                let entry = table.entry_at(address)?;
                let found = entry.folio()?;
                (found.head == head && found.pages > 1 && found.kind != Kind::Hugetlb)
                    .then(|| Held::new(entry.folio_ref()))
            })
            .ok_or(EINVAL)?;
        // A folio that has just moved waits in a batch, whose reference would fail the split.
        folio::drain_local_lru_batches();
        let folio = held.folio();
        // SAFETY: The folio is large and locked, and we own one reference, which stays with the first
        // page. The lock keeps its file.
        let split = folio.if_unlocked(|| unsafe {
            if c::c_folio_least_order(folio.raw()) == 0 {
                to_result(c::c_folio_split(folio.raw())).map_err(|_| EBUSY)
            } else {
                Err(EINVAL)
            }
        });
        split.unwrap_or(Err(EBUSY))
    }
}
