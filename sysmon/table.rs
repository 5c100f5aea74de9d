// SPDX-License-Identifier: GPL-2.0

//! A page table's state, which lets passes skip it. It lives in the shadow word of the table's own
//! frame. A block of 512 frames has the same, for the page cache in it.

use super::page::Stamp;
use super::word::Field;
use crate::units::{Node, TenantId};

const STANDING: Field = Field::first(2);
/// Accessed in the pass under way.
const USED: Field = STANDING.after(1);
const WAS_QUIET: Field = USED.after(1);
const CLOSED: Field = WAS_QUIET.after(3);
/// Wraps after 35 minutes.
const CLOSED_MS: Field = CLOSED.after(21);
const FAST: Field = CLOSED_MS.after(10);
const SLOW: Field = FAST.after(10);
const OFFERS: Field = SLOW.after(1);
const NODE: Field = OFFERS.after(6);
/// The last field that tables and blocks have in common. Those of a page table are in `reuse`.
pub(super) const COMMON: Field = NODE;
const CLAIMED: Field = COMMON.after(1);
const SEARCHED: Field = CLAIMED.after(1);
const OWNER: Field = SEARCHED.after(7);

/// Whether a pass has to read a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It has never been read, so its own accessed bit says nothing.
    Unread,
    /// Every pass does.
    Active,
    /// No trace of use is left in it, so its summary stands for its pages until it is accessed.
    Quiet,
    /// It is in use and wholly in DRAM, so it has nothing to gain. Only a deep pass reads it.
    Placed,
}

/// What a pass found in a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// Its pages, by channel.
    pub pages: [u32; 2],
    /// The node of those in DRAM, if they could leave it.
    pub offers: Option<Node>,
}

/// A page table's shadow word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TableState(pub(super) u64);

impl TableState {
    pub(super) fn with(self, field: Field, value: impl Into<u32>) -> Self {
        Self(field.set(self.0, value.into()))
    }

    pub(super) fn has(self, field: Field) -> bool {
        self.0 & field.mask() != 0
    }

    /// Whether a pass has to read it.
    pub fn standing(self) -> Standing {
        use Standing::*;
        [Unread, Active, Quiet, Placed][STANDING.get(self.0) as usize]
    }

    /// Makes the next pass read it.
    pub fn woken(self) -> Self {
        self.with(STANDING, Standing::Active as u32)
    }

    /// Notes that some page was accessed.
    pub fn used(self) -> Self {
        self.woken().with(USED, true)
    }

    /// Whether some page was accessed in the pass under way.
    pub fn is_used(self) -> bool {
        self.has(USED)
    }

    /// Whether the last pass that closed it left it quiet.
    pub fn was_quiet(self) -> bool {
        self.has(WAS_QUIET)
    }

    /// The last pass that closed it.
    pub fn last_pass(self) -> Stamp {
        Stamp(CLOSED.get(self.0) as u8)
    }

    /// How long before `now_ms` that was, if there was one.
    pub fn age_ms(self, now_ms: u64) -> Option<u64> {
        let age_ms = (now_ms as u32).wrapping_sub(CLOSED_MS.get(self.0)) & CLOSED_MS.max();
        self.has(CLOSED).then_some(age_ms.into())
    }

    /// What that pass found.
    pub fn summary(self) -> Summary {
        Summary {
            pages: [FAST.get(self.0), SLOW.get(self.0)],
            offers: self.has(OFFERS).then(|| Node(NODE.get(self.0) as u16)),
        }
    }

    /// The pages that it found.
    pub fn pages(self) -> u32 {
        FAST.get(self.0) + SLOW.get(self.0)
    }

    /// Ends the pass with `stamp` at `now_ms`.
    pub fn closed(self, stamp: Stamp, now_ms: u64, summary: Summary, standing: Standing) -> Self {
        self.with(STANDING, standing as u32)
            .with(USED, false)
            .with(WAS_QUIET, standing == Standing::Quiet)
            .with(CLOSED, stamp.0)
            .with(CLOSED_MS, now_ms as u32 & CLOSED_MS.max())
            .with(FAST, summary.pages[0])
            .with(SLOW, summary.pages[1])
            .with(OFFERS, summary.offers.is_some())
            .with(NODE, summary.offers.unwrap_or_default().0)
    }
}

/// Whose page cache a block holds.
impl TableState {
    /// Whether some of it may be a target's.
    pub fn is_claimed(self) -> bool {
        self.has(CLAIMED)
    }

    /// Notes whether some of it is a target's.
    pub fn claimed(self, claimed: bool) -> Self {
        self.with(CLAIMED, claimed)
    }

    /// Whether the page cache from before the module's load has been looked for.
    pub fn is_searched(self) -> bool {
        self.has(SEARCHED)
    }

    /// The owner of all of it, if the block is quiet.
    pub fn owner(self) -> TenantId {
        TenantId(OWNER.get(self.0) as u8)
    }

    /// Notes both.
    pub fn owned(self, searched: bool, owner: TenantId) -> Self {
        self.with(SEARCHED, searched).with(OWNER, owner.0)
    }
}
