// SPDX-License-Identifier: GPL-2.0

//! Chooses a page's bank and slab: the reserved slabs, and Algorithm 2.

use crate::buddy_color::binding::{lowest, ColourSet};
use crate::buddy_color::geometry::{Bank, Colour, Geometry, Slab, MOST_VALUES};
use crate::buddy_color::take::Take;
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::census::{no_frequencies, Frequencies};
use crate::sysmon::reuse::Reuse;
use crate::units::{bits, Channel};

/// With fewer slabs than this, reserving one would cost the other pages too much of the cache.
const FEWEST_SLABS: usize = 4;

/// The slabs of one reserved class.
#[derive(Clone, Copy, Debug, Default)]
struct Reserve {
    /// How many the class needs.
    slabs: usize,
    /// The most pages that the class has had since it last shrank.
    peak_pages: u64,
}

/// The slabs that are reserved: from slab 0 up for Thrashing pages, from the last down for
/// Rarely-touched ones. A slab is also a share of memory, so they grow when they are full.
#[derive(Clone, Copy, Debug)]
pub struct Reserves {
    slabs: usize,
    /// Whether each class has a slab even if it needs none, as in the paper.
    standing: bool,
    thrashing: Reserve,
    rare: Reserve,
}

impl Reserves {
    /// None of so many `slabs`.
    pub fn new(slabs: usize) -> Self {
        Self { slabs, standing: false, thrashing: Reserve::default(), rare: Reserve::default() }
    }

    /// Says whether each class has a slab even if it needs none.
    pub fn stand(&mut self, standing: bool) {
        self.standing = standing;
    }

    /// Whether any slab is reserved.
    pub fn any(&self) -> bool {
        self.count(Reuse::Thrashing) > 0
    }

    /// The number of slabs reserved for `class`.
    pub fn count(&self, class: Reuse) -> usize {
        match class {
            _ if self.slabs < FEWEST_SLABS => 0,
            Reuse::Thrashing => self.thrashing.slabs.max(self.standing.into()),
            Reuse::Rare if self.standing => self.rare.slabs.max(1),
            _ => 0,
        }
    }

    /// The slabs for pages of `class` on `channel`.
    pub fn slabs_for(&self, class: Reuse, channel: Channel) -> u64 {
        let from_top = |count| lowest(self.slabs) & !lowest(self.slabs - count);
        // Rarely-touched pages live on the slow tier, so in DRAM their slabs never grow.
        let rare =
            self.count(Reuse::Rare).min(if channel == Channel::Fast { 1 } else { self.slabs });
        match class {
            Reuse::Thrashing if self.count(class) > 0 => lowest(self.count(class)),
            Reuse::Rare if rare > 0 => from_top(rare),
            _ => lowest(self.slabs - rare) & !lowest(self.count(Reuse::Thrashing)),
        }
    }

    /// Gives `class` one more slab, unless the other pages would be left too few.
    pub fn grow(&mut self, class: Reuse) -> bool {
        self.grow_to(class, self.count(class) + 1)
    }

    /// Gives `class` at least so many `slabs`, or changes nothing.
    pub fn grow_to(&mut self, class: Reuse, slabs: usize) -> bool {
        let (reserve, most) = match class {
            _ if self.slabs < FEWEST_SLABS => return false,
            Reuse::Thrashing => (&mut self.thrashing, self.slabs / 2),
            Reuse::Rare if self.standing => (&mut self.rare, self.slabs / 4),
            _ => return false,
        };
        if slabs <= most {
            reserve.slabs = reserve.slabs.max(slabs);
        }
        slabs <= most
    }

    /// Grows as a copy of it, `other`, has grown.
    pub fn absorb(&mut self, other: &Self) {
        self.thrashing.slabs = self.thrashing.slabs.max(other.thrashing.slabs);
        self.rare.slabs = self.rare.slabs.max(other.rare.slabs);
    }

    /// Takes back the slabs that Thrashing pages were given.
    pub fn release_stream_slabs(&mut self) {
        self.thrashing = Reserve::default();
    }

    /// Shrinks the reserves whose classes have lost pages. `pages` is by [`Reuse`].
    pub fn review(&mut self, pages: [u64; 3]) {
        for (reserve, class) in
            [(&mut self.thrashing, Reuse::Thrashing), (&mut self.rare, Reuse::Rare)]
        {
            let pages = pages[class as usize];
            reserve.peak_pages = reserve.peak_pages.max(pages);
            // At its peak the class fitted its slabs, so a slab holds at least its share of that.
            let slabs = (pages * reserve.slabs as u64).div_ceil(reserve.peak_pages.max(1)) as usize;
            if slabs < reserve.slabs {
                *reserve = Reserve { slabs, peak_pages: pages };
            }
        }
    }
}

/// A frequency table that finds its coldest entry without reading all of it each time.
struct Coldest {
    counts: Frequencies,
    /// The entries of `among` whose count is the least of them.
    tied: u64,
    among: u64,
}

impl Coldest {
    fn new(counts: &[u32]) -> Result<Self, NoMemory> {
        let mut copy = no_frequencies()?;
        copy.iter_mut().zip(counts).for_each(|(copy, count)| *copy = *count);
        Ok(Self { counts: copy, tied: 0, among: 0 })
    }

    /// The coldest of `entries`.
    fn of(&mut self, entries: u64) -> u64 {
        if entries & !self.among != 0 || self.tied & entries == 0 {
            let mut least = u32::MAX;
            (self.among, self.tied) = (entries, 0);
            for (entry, count) in bits(entries).map(|entry| (entry, self.counts[entry])) {
                if count < least {
                    (least, self.tied) = (count, 0);
                }
                self.tied |= u64::from(count == least) << entry;
            }
        }
        self.tied & entries
    }

    fn count(&mut self, entry: usize) {
        self.counts[entry] = self.counts[entry].saturating_add(1);
        self.tied &= !(1 << entry);
    }
}

/// Spreads the pages that move to one channel over its banks and slabs.
pub struct Chooser {
    banks: Coldest,
    slabs: Coldest,
    /// For each bank, the slabs that were found to have no free frame.
    exhausted: Array<u64>,
    /// For each bank, the slabs that it was given lately. Banks and slabs that just took turns would
    /// fall into step, and leave some of the cache's sets with all the pages.
    dealt: Array<u64>,
    /// The last set that was asked for, and those of its banks that may still have a frame in it.
    open: (ColourSet, u64),
}

impl Chooser {
    /// Starts from a pass's frequency tables.
    pub fn new(bank_freq: &[u32], cache_freq: &[u32]) -> Result<Self, NoMemory> {
        Ok(Self {
            banks: Coldest::new(bank_freq)?,
            slabs: Coldest::new(cache_freq)?,
            exhausted: filled(0, MOST_VALUES)?,
            dealt: filled(0, MOST_VALUES)?,
            open: Default::default(),
        })
    }

    /// Forgets which colours were exhausted, because frames were freed or the node is another.
    pub fn retry_all(&mut self) {
        self.exhausted.fill(0);
        self.open = Default::default();
    }

    /// Takes a frame within `set`: in the coldest bank, and there in the coldest slab that has one.
    pub fn choose<T>(
        &mut self,
        geometry: &Geometry,
        set: ColourSet,
        mut take: impl FnMut(Colour) -> Take<T>,
    ) -> Take<T> {
        if self.open.0 != set {
            self.open = (set, set.banks);
        }
        while let Some(bank) = bits(self.banks.of(self.open.1)).next() {
            let possible = set.slabs & geometry.slabs_of(Bank(bank as u8));
            while let Some(slab) = self.next_slab(bank, possible & !self.exhausted[bank]) {
                match take(geometry.compose(Slab(slab as u8), Bank(bank as u8))) {
                    Take::NoneOfColour => self.exhausted[bank] |= 1 << slab,
                    Take::Full => return Take::Full,
                    taken => {
                        self.banks.count(bank);
                        self.slabs.count(slab);
                        self.dealt[bank] |= 1 << slab;
                        return taken;
                    }
                }
            }
            self.open.1 &= !(1 << bank);
        }
        Take::NoneOfColour
    }

    fn next_slab(&mut self, bank: usize, slabs: u64) -> Option<usize> {
        let (coldest, dealt) = (self.slabs.of(slabs), &mut self.dealt[bank]);
        if slabs & !*dealt == 0 {
            *dealt &= !slabs;
        }
        bits(coldest & !*dealt).chain(bits(coldest)).next()
    }
}
