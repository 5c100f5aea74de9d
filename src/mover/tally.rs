// SPDX-License-Identifier: GPL-2.0

//! What became of the pages that were to move.

use crate::abi::counters::Counter;
use crate::state::Stats;

/// Why a page stayed, in the order of `MEMOS_SKIP_*` and of the counters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Skip {
    InPlace,
    Unmapped,
    Untouched,
    Pinned,
    Busy,
    NoRoom,
    Policy,
    Bound,
    Shared,
    Unmovable,
}

const SKIPS: usize = Skip::Unmovable as usize + 1;
kernel::static_assert!(
    Counter::SkippedInPlace as usize + SKIPS - 1 == Counter::SkippedUnmovable as usize
);

/// Counts of 4 KiB pages.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) by_cpu: u64,
    pub(crate) by_dma: u64,
    pub(crate) discarded: u64,
    /// The promoted pages, less the demoted ones.
    pub(crate) dram_gain: i64,
    pub(crate) skipped: [u64; SKIPS],
}

impl Tally {
    pub(crate) fn moved(&self) -> u64 {
        self.by_cpu + self.by_dma
    }

    pub(crate) fn skip(&mut self, why: Skip, pages: u64) {
        self.skipped[why as usize] += pages;
    }

    pub(crate) fn skipped(&self, why: Skip) -> u64 {
        self.skipped[why as usize]
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.by_cpu += other.by_cpu;
        self.by_dma += other.by_dma;
        self.discarded += other.discarded;
        self.dram_gain += other.dram_gain;
        self.skipped.iter_mut().zip(other.skipped).for_each(|(sum, pages)| *sum += pages);
    }

    /// Adds the skips to the counters. The mover counts the moves itself, batch by batch.
    pub(crate) fn publish_skips(&self, stats: &Stats) {
        let counters = &Counter::ALL[Counter::SkippedInPlace as usize..];
        counters.iter().zip(self.skipped).for_each(|(counter, pages)| stats.add(*counter, pages));
    }
}
