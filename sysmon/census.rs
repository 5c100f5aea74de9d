// SPDX-License-Identifier: GPL-2.0

//! What one pass saw of the hierarchy: activity by channel, reuse class, bank and slab.

use super::page::{Age, Domain, PageState};
use super::reuse::Reuse;
use crate::buddy_color::geometry::{Geometry, MOST_VALUES};
use crate::heap::{filled, Array, NoMemory};
use crate::units::{Channel, Pfn};

/// A count for each of [`MOST_VALUES`] banks or slabs.
pub type Frequencies = Array<u32>;

/// Counts of nothing.
pub fn no_frequencies() -> Result<Frequencies, NoMemory> {
    filled(0, MOST_VALUES)
}

/// One channel's part of a [`Census`], in pages.
pub struct ChannelCensus {
    /// Accessed in the pass.
    pub active: u64,
    /// Accessed in the last sample.
    pub just_accessed: u64,
    /// Hot and WD.
    pub hot_wd: u64,
    /// Hot and RD.
    pub hot_rd: u64,
    /// Accessed in the pass, by bank: Algorithm 1's Bank_Freq_Table.
    pub bank_freq: Frequencies,
    /// Hot, by bank.
    pub bank_hot: Frequencies,
    /// Hot base pages that would repay a change of colour, by bank.
    pub bank_movable: Frequencies,
    /// Thrashing base pages that would repay a change of colour, by slab.
    pub slab_thrashing: Frequencies,
}

/// The totals of one pass, in pages.
pub struct Census {
    /// By channel.
    pub channels: [ChannelCensus; 2],
    /// By [`Reuse`].
    pub reuse: [u64; 3],
    /// Accessed in the pass, by slab: Algorithm 1's Cache_Freq_Table.
    pub cache_freq: Frequencies,
    /// Hot and Frequently-touched base pages that may change colour, by slab.
    pub slab_frequent: Frequencies,
    /// In tables that may yet turn out to be Thrashing.
    pub undecided: u64,
}

impl Census {
    /// A census of nothing.
    pub fn new() -> Result<Self, NoMemory> {
        let channel = || -> Result<_, NoMemory> {
            let (bank_freq, bank_hot) = (no_frequencies()?, no_frequencies()?);
            Ok(ChannelCensus {
                active: 0,
                just_accessed: 0,
                hot_wd: 0,
                hot_rd: 0,
                bank_freq,
                bank_hot,
                bank_movable: no_frequencies()?,
                slab_thrashing: no_frequencies()?,
            })
        };
        Ok(Self {
            channels: [channel()?, channel()?],
            reuse: [0; 3],
            cache_freq: no_frequencies()?,
            slab_frequent: no_frequencies()?,
            undecided: 0,
        })
    }

    /// Adds what `other` counted.
    pub fn absorb(&mut self, other: &Self) {
        let add = |sums: &mut Frequencies, parts: &Frequencies| {
            sums.iter_mut().zip(parts.iter()).for_each(|(sum, part)| *sum += part)
        };
        for (sum, part) in self.channels.iter_mut().zip(&other.channels) {
            sum.active += part.active;
            sum.just_accessed += part.just_accessed;
            sum.hot_wd += part.hot_wd;
            sum.hot_rd += part.hot_rd;
            add(&mut sum.bank_freq, &part.bank_freq);
            add(&mut sum.bank_hot, &part.bank_hot);
            add(&mut sum.bank_movable, &part.bank_movable);
            add(&mut sum.slab_thrashing, &part.slab_thrashing);
        }
        self.reuse.iter_mut().zip(other.reuse).for_each(|(sum, part)| *sum += part);
        add(&mut self.cache_freq, &other.cache_freq);
        add(&mut self.slab_frequent, &other.slab_frequent);
        self.undecided += other.undecided;
    }

    /// Pages accessed in the pass, on both channels.
    pub fn active(&self) -> u64 {
        self.channels.iter().map(|channel| channel.active).sum()
    }

    /// Counts so many `pages` of this `reuse` on `channel`, which the pass has left in `state`.
    #[inline(always)]
    pub fn add(&mut self, channel: Option<Channel>, reuse: Reuse, state: PageState, pages: u64) {
        self.reuse[reuse as usize] += pages;
        let Some(channel) = channel.filter(|_| state.active()) else { return };
        let channel = &mut self.channels[channel as usize];
        channel.active += pages;
        match (state.age(), state.domain()) {
            (Age::Hot, Domain::Wd) => channel.hot_wd += pages,
            (Age::Hot, _) => channel.hot_rd += pages,
            _ => {}
        }
    }

    /// Counts the frame of an active page by bank and slab.
    #[inline(always)]
    pub fn locate(&mut self, geometry: &Geometry, pfn: Pfn, page: &Located) {
        let (channel, colour) = (&mut self.channels[page.channel as usize], geometry.colour(pfn));
        let (slab, bank) = (geometry.slab(colour).index(), geometry.bank(colour).index());
        self.cache_freq[slab] += 1;
        channel.bank_freq[bank] += 1;
        if page.hot {
            channel.bank_hot[bank] += 1;
            channel.bank_movable[bank] += u32::from(page.repays && page.reuse.is_some());
        }
        match page.reuse {
            Some(Reuse::Thrashing) => channel.slab_thrashing[slab] += u32::from(page.repays),
            Some(_) if page.hot => self.slab_frequent[slab] += 1,
            _ => {}
        }
    }
}

/// What a census tells active pages apart by, besides their frames.
#[derive(Clone, Copy)]
pub struct Located {
    /// Where it is.
    pub channel: Channel,
    /// Whether most samples saw it accessed.
    pub hot: bool,
    /// Its class, if it may change colour.
    pub reuse: Option<Reuse>,
    /// Whether a better colour would repay its move.
    pub repays: bool,
}

/// The mean of `counts`, rounded up.
pub fn mean(counts: &[u32]) -> u64 {
    counts.iter().map(|count| u64::from(*count)).sum::<u64>().div_ceil(counts.len().max(1) as u64)
}

/// The standard deviation of `counts`, rounded down.
pub fn imbalance(counts: &[u32]) -> u64 {
    let mean = mean(counts);
    let squares = counts.iter().map(|count| mean.abs_diff((*count).into()).pow(2));
    square_root(squares.fold(0, u64::saturating_add) / counts.len().max(1) as u64)
}

/// Rounded down. `u64::isqrt` is newer than the kernel's oldest compiler.
pub fn square_root(value: u64) -> u64 {
    (0..32).rev().fold(0, |root, bit| {
        let larger: u64 = root | 1 << bit;
        if larger * larger <= value {
            larger
        } else {
            root
        }
    })
}
