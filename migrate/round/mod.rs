// SPDX-License-Identifier: GPL-2.0

//! A round: carries out a plan.

mod colours;
mod tiers;

use super::gather::Gather;
use super::hotness_list::{pages_with, Fate, HotnessList, Marked};
use super::machine::{Machine, Mover, Way};
use crate::abi::knobs::Settings;
use crate::tuning::BATCH_PAGES;

const BATCH: u64 = BATCH_PAGES as u64;

/// What a round did, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Done {
    pub(super) moved: u64,
    /// Found no frame.
    pub(super) no_room: u64,
    /// Could not be had.
    pub(super) busy: u64,
    pub(super) split: u64,
    /// Left DRAM to balance bandwidth, and were kept out of it for that.
    pub(super) spilled: u64,
    pub(super) throttled: u64,
}

pub(super) struct Round<'a, M: Machine> {
    pub(super) gather: Gather<'a, M>,
    pub(super) settings: &'a Settings,
    pub(super) mover: M::Mover<'a>,
    pub(super) done: Done,
}

impl<M: Machine> Round<'_, M> {
    /// Moves two batches at once. For each, returns the pages that moved and those that found no frame.
    fn shift_both(
        &mut self,
        first: (&mut [Marked], Way),
        second: (&mut [Marked], Way),
    ) -> [[u64; 2]; 2] {
        self.mover.shift((&mut *first.0, first.1), (&mut *second.0, second.1));
        [&*first.0, &*second.0].map(|pages| {
            let [moved, no_room, busy] =
                [Fate::Moved, Fate::NoRoom, Fate::Stayed].map(|fate| pages_with(pages, fate));
            self.done.moved += moved;
            self.done.no_room += no_room;
            self.done.busy += busy;
            [moved, no_room]
        })
    }

    /// Moves one batch, and returns the pages that moved; `None` if its destination is full.
    fn shift(&mut self, pages: &mut [Marked], way: Way) -> Option<u64> {
        let [[moved, no_room], _] = self.shift_both((pages, way), (&mut [], way));
        (moved > 0 || no_room == 0).then_some(moved)
    }

    /// Moves all of `list`, until its destination is full.
    fn drain(&mut self, list: &mut HotnessList, way: Way) {
        while list.waiting() > 0
            && !self.mover.halted()
            && self.shift(list.take(BATCH), way).is_some()
        {}
    }
}
