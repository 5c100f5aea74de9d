// SPDX-License-Identifier: GPL-2.0

//! The hotness list: the pages that a plan calls for, in the order in which they move.

use super::cost::{Level, LEVELS};
use crate::heap::{filled, Array, NoMemory};
use crate::units::{Pfn, TenantId};

/// Levels this close share a place in the order. There, pages keep the order of their addresses,
/// since neighbours move faster together.
const BAND_LEVELS: usize = 8;
const BANDS: usize = LEVELS / BAND_LEVELS;

/// What became of a page that was to move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fate {
    /// It could not be had, or must stay.
    #[default]
    Stayed,
    /// There was no frame for it.
    NoRoom,
    /// It moved, or left memory.
    Moved,
}

/// A page that is marked to move.
#[derive(Clone, Copy, Debug, Default)]
pub struct Marked {
    /// Where its process maps it.
    pub address: usize,
    /// Its first frame; if the address maps another by the time it moves, it stays.
    pub pfn: Pfn,
    /// Which of the pass's processes it belongs to, or [`Marked::CACHE`].
    pub process: u32,
    /// Its size in pages.
    pub pages: u16,
    /// Whose it is.
    pub tenant: TenantId,
    /// How much it deserves DRAM.
    pub level: Level,
    /// Whether it is Thrashing.
    pub thrashing: bool,
    /// Whether it may be dropped instead of demoted, if it is clean.
    pub disposable: bool,
    /// What became of it.
    pub fate: Fate,
}

impl Marked {
    /// In place of a process: it is page cache, found by its frame.
    pub const CACHE: u32 = u32::MAX;
}

/// The size of those `pages` that had `fate`.
pub fn pages_with(pages: &[Marked], fate: Fate) -> u64 {
    pages.iter().filter(|page| page.fate == fate).map(|page| u64::from(page.pages)).sum()
}

/// Which end of the levels moves first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum First {
    /// The most deserving pages.
    Best,
    /// The least deserving pages.
    Worst,
}

#[derive(Clone, Copy, Debug, Default)]
struct Band {
    start: usize,
    next: usize,
    end: usize,
    limit: usize,
}

/// Each band of levels has its own stretch of the list, so it needs no sorting.
pub struct HotnessList {
    first: First,
    bands: Array<Band>,
    marked: Array<Marked>,
    waiting: u64,
}

impl HotnessList {
    /// An empty list with room for so many pages of each level.
    pub fn new(quota: impl Iterator<Item = (Level, u64)>, first: First) -> Result<Self, NoMemory> {
        let (mut bands, mut len) = (filled(Band::default(), BANDS)?, 0);
        quota.for_each(|(level, pages)| bands[level.index() / BAND_LEVELS].limit += pages as usize);
        for band in bands.iter_mut() {
            *band = Band { start: len, next: len, end: len, limit: len + band.limit };
            len = band.limit;
        }
        Ok(Self { first, bands, marked: filled(Marked::default(), len)?, waiting: 0 })
    }

    /// Takes the page if there is room for it.
    pub fn push(&mut self, page: Marked) -> bool {
        let band = &mut self.bands[page.level.index() / BAND_LEVELS];
        let fits = band.end < band.limit;
        if fits {
            self.marked[band.end] = page;
            band.end += 1;
            self.waiting += u64::from(page.pages);
        }
        fits
    }

    /// Whether it has room for no more.
    pub fn is_full(&self) -> bool {
        self.bands.iter().all(|band| band.end == band.limit)
    }

    /// The pages that [`HotnessList::take`] has not handed out.
    pub fn waiting(&self) -> u64 {
        self.waiting
    }

    /// The entries that it has.
    pub fn taken(&self) -> impl Iterator<Item = &Marked> {
        self.bands.iter().flat_map(|band| &self.marked[band.start..band.next])
    }

    /// Hands out the next entries, until they come to `pages` pages or their band runs out.
    pub fn take(&mut self, pages: u64) -> &mut [Marked] {
        let mut stocked = self.bands.iter_mut().filter(|band| band.next < band.end);
        let band = if self.first == First::Best { stocked.next_back() } else { stocked.next() };
        let Some(band) = band else { return &mut [] };
        let (first, mut sum) = (band.next, 0);
        while band.next < band.end && sum < pages {
            sum += u64::from(self.marked[band.next].pages);
            band.next += 1;
        }
        self.waiting -= sum;
        &mut self.marked[first..band.next]
    }
}
