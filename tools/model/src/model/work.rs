// SPDX-License-Identifier: GPL-2.0

//! What the loop's work costs the module, in instructions. The figures are fitted to the guest's.

use std::cell::Cell;

/// The work so far.
#[derive(Default)]
pub struct Work {
    scanning: Cell<u64>,
    moving: u64,
    /// Pages that entered DRAM.
    pub promoted: u64,
    /// Pages that were copied out of it.
    pub demoted: u64,
    /// Those of them that had been promoted.
    pub returned: u64,
    /// Pages of the page cache that were dropped.
    pub dropped: u64,
}

impl Work {
    pub(super) const WALK: u64 = 3_000;
    pub(super) const REGION: u64 = 60;
    pub(super) const LOCK: u64 = 300;
    /// Reading an entry, and then having a use for it.
    pub(super) const SLOT: u64 = 5;
    pub(super) const ENTRY: u64 = 80;
    /// These two include the verdict on the page, which is worked out anew unless it is like many others.
    pub(super) const HARVEST: u64 = 350;
    pub(super) const FOLIO: u64 = 600;
    pub(super) const BLOCK: u64 = 6_000;
    /// For each folio that moves, and for each of its pages.
    pub(super) const MOVE: u64 = 4_000;
    pub(super) const COPY: u64 = 1_800;
    pub(super) const DROP: u64 = 1_500;
    pub(super) const SPLIT: u64 = 250_000;

    pub(super) fn scan(&self, instructions: u64, times: u64) {
        self.scanning.set(self.scanning.get() + instructions * times);
    }

    pub(super) fn shift(&mut self, instructions: u64) {
        self.moving += instructions;
    }

    /// The loop's instructions.
    pub fn instructions(&self) -> u64 {
        self.scanning() + self.moving
    }

    /// Those for looking at pages.
    pub(super) fn scanning(&self) -> u64 {
        self.scanning.get()
    }

    /// Those for moving, dropping and reshaping them.
    pub(super) fn moving(&self) -> u64 {
        self.moving
    }
}
