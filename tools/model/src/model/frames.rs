// SPDX-License-Identifier: GPL-2.0

//! The frames of a node, and the shadow words of all frames.

use crate::sysmon::marks::Marks;
use crate::sysmon::memory::{Cell, Shadow};
use crate::units::{Pfn, TABLE_PAGES};
use std::collections::BTreeSet;

/// A node has so many frame numbers for each frame, which stands in for compaction.
const SPREAD: usize = 3;

pub(super) struct Frames {
    pub(super) total: u64,
    used: u64,
    first: usize,
    /// By block: its free frames. Then the blocks in which some are free, and those in which all are.
    free: Vec<Vec<u16>>,
    partial: BTreeSet<usize>,
    whole: BTreeSet<usize>,
}

impl Frames {
    pub(super) fn new(first: usize, total: u64) -> Self {
        let blocks = SPREAD * (total as usize).div_ceil(TABLE_PAGES);
        let (free, whole) = (vec![Vec::new(); blocks], (0..blocks).collect());
        Self { total, used: 0, first, free, partial: BTreeSet::new(), whole }
    }

    pub(super) fn end(&self) -> usize {
        self.first + self.free.len() * TABLE_PAGES
    }

    pub(super) fn free(&self) -> u64 {
        self.total.saturating_sub(self.used)
    }

    pub(super) fn blocks(&self) -> impl Iterator<Item = Pfn> + '_ {
        let used = (0..self.free.len()).filter(|block| !self.whole.contains(block));
        used.map(|block| Pfn(self.first + block * TABLE_PAGES))
    }

    /// The first of so many `pages`, which are 1 or 512.
    pub(super) fn take(&mut self, pages: usize) -> Option<Pfn> {
        if self.free() < pages as u64 {
            return None;
        }
        let (block, within) = if pages == TABLE_PAGES {
            (self.whole.pop_first()?, 0)
        } else {
            if self.partial.is_empty() {
                let block = self.whole.pop_first()?;
                self.free[block].extend((0..TABLE_PAGES as u16).rev());
                self.partial.insert(block);
            }
            let block = *self.partial.first()?;
            let within = self.free[block].pop()?;
            if self.free[block].is_empty() {
                self.partial.remove(&block);
            }
            (block, within.into())
        };
        self.used += pages as u64;
        Some(Pfn(self.first + block * TABLE_PAGES + within))
    }

    pub(super) fn give(&mut self, frame: Pfn) {
        let (block, within) = ((frame.0 - self.first) / TABLE_PAGES, frame.0 % TABLE_PAGES);
        self.used -= 1;
        self.free[block].push(within as u16);
        match self.free[block].len() {
            1 => _ = self.partial.insert(block),
            TABLE_PAGES => {
                self.free[block].clear();
                self.partial.remove(&block);
                self.whole.insert(block);
            }
            _ => {}
        }
    }
}

/// The shadow array, and what the hooks have seen.
pub struct Words {
    frames: Vec<Cell>,
    blocks: Vec<Cell>,
    pub(super) marks: Marks,
}

impl Words {
    pub(super) fn new(frames: usize) -> Self {
        let Ok(marks) = Marks::new();
        let cells = |count| (0..count).map(|_| Cell::default()).collect();
        Self { frames: cells(frames), blocks: cells(frames.div_ceil(TABLE_PAGES)), marks }
    }
}

impl Shadow for Words {
    fn cell(&self, pfn: Pfn) -> Option<&Cell> {
        self.frames.get(pfn.0)
    }

    fn block(&self, pfn: Pfn) -> Option<&Cell> {
        self.blocks.get(pfn.0 / TABLE_PAGES)
    }

    fn stretch(&self, _: Pfn) -> (Pfn, &[Cell]) {
        (Pfn(0), &self.frames)
    }

    fn cells(&self, first: Pfn, pages: usize) -> &[Cell] {
        self.frames.get(first.0..first.0 + pages).unwrap_or_default()
    }
}
