// SPDX-License-Identifier: GPL-2.0

//! Decides which pages move within their channel: into the slabs of their class, or to idle banks.

use super::destination::Reserves;
use crate::abi::knobs::{Knob, Settings};
use crate::buddy_color::binding::lowest;
use crate::buddy_color::geometry::Geometry;
use crate::heap::NoMemory;
use crate::sysmon::census::{
    imbalance, mean, no_frequencies, square_root, Census, ChannelCensus, Frequencies,
};
use crate::sysmon::page::Age;
use crate::sysmon::reuse::Reuse;
use crate::units::{bits, Channel};

/// The eighths of a slab that a stream can count on. The kernel and others have the rest.
const USABLE_EIGHTHS: u64 = 7;
/// Hot pages that fill less than one in so many of the cache's have little to lose to a stream.
const LEAST_RIVAL_SHARE: u64 = 8;

/// A base page that may change colour.
#[derive(Clone, Copy, Debug)]
pub struct Resident {
    /// Its channel.
    pub channel: Channel,
    /// The index of its slab.
    pub slab: usize,
    /// The index of its bank.
    pub bank: usize,
    /// How lately it was used.
    pub age: Age,
    /// Whether its table is Thrashing.
    pub in_stream: bool,
}

/// A round's moves within the channels.
pub struct Recolouring {
    /// The slabs that Thrashing pages belong in, and that hot pages leave; 0 if no stream is confined.
    stream_slabs: u64,
    /// Whether they may grow because other pages fill them. That takes cache from those pages.
    may_grow: bool,
    /// The hot pages in them.
    squeezed: u64,
    /// By channel, the Thrashing pages outside them.
    strays: [u64; 2],
    /// By channel and bank, the hot pages beyond the mean that are still to be marked.
    excess: [Frequencies; 2],
    /// By channel, the banks that may take pages.
    idle_banks: [u64; 2],
}

fn sum(counts: &Frequencies, slabs: u64) -> u64 {
    bits(slabs).map(|slab| u64::from(counts[slab])).sum()
}

/// The slabs that the streams need, on channels of so many `frames`.
fn slabs_needed(census: &Census, slabs: usize, frames: [u64; 2]) -> u64 {
    let needs = census.channels.iter().zip(frames).map(|(channel, frames)| {
        let pages = sum(&channel.slab_thrashing, u64::MAX);
        (8 * pages * slabs as u64).div_ceil((USABLE_EIGHTHS * frames).max(1))
    });
    needs.max().unwrap_or(0)
}

impl Recolouring {
    /// Plans from a pass's census, and grows the reserve for its streams. `frames` is by channel.
    pub fn new(
        settings: &Settings,
        geometry: &Geometry,
        reserves: &mut Reserves,
        census: &Census,
        (frames, cache_pages): ([u64; 2], u64),
    ) -> Result<Self, NoMemory> {
        let needed = slabs_needed(census, geometry.slabs(), frames) as usize;
        // Confining a stream pays only if other pages would stay in the cache without it.
        let rivals = sum(&census.slab_frequent, u64::MAX);
        let pays = (cache_pages / LEAST_RIVAL_SHARE..=2 * cache_pages).contains(&rivals);
        // Streams that stay all over the cache leave nothing to gain by squeezing the other pages.
        let confined = settings.on(Knob::CachePlacement)
            && (pays || settings.on(Knob::ReserveSlabs))
            && needed > 0
            && reserves.grow_to(Reuse::Thrashing, needed);
        if needed > 0 && !confined {
            reserves.release_stream_slabs();
        }
        let stream_slabs = if confined { lowest(reserves.count(Reuse::Thrashing)) } else { 0 };
        let outside = if confined { !stream_slabs } else { 0 };
        let mut plan = Self {
            stream_slabs,
            may_grow: confined && reserves.count(Reuse::Thrashing) < 2 * needed,
            squeezed: sum(&census.slab_frequent, stream_slabs),
            strays: Channel::BOTH
                .map(|channel| sum(&census.channels[channel as usize].slab_thrashing, outside)),
            excess: [no_frequencies()?, no_frequencies()?],
            idle_banks: [lowest(geometry.banks()); 2],
        };
        if settings.on(Knob::BankPlacement) {
            for channel in Channel::BOTH {
                plan.level(channel, &census.channels[channel as usize], geometry.banks());
            }
        }
        Ok(plan)
    }

    fn level(&mut self, channel: Channel, census: &ChannelCensus, banks: usize) {
        let hot = &census.bank_hot[..banks];
        let mean = mean(hot);
        // Chance alone gives a deviation of about the mean's root, and that is not worth a copy.
        if imbalance(hot) <= (2 * square_root(mean)).max(mean / 16) {
            return;
        }
        for (bank, hot) in hot.iter().enumerate().filter(|(_, hot)| u64::from(**hot) >= mean) {
            self.excess[channel as usize][bank] = census.bank_movable[bank].min(hot - mean as u32);
            self.idle_banks[channel as usize] &= !(1 << bank);
        }
    }

    /// The most pages that leave a busy bank, or a stream's slabs because they are hot.
    pub fn crowded(&self) -> u64 {
        self.squeezed + self.excess.iter().flatten().map(|pages| u64::from(*pages)).sum::<u64>()
    }

    /// The slabs that streams are confined to, if they are.
    pub fn stream_slabs(&self) -> u64 {
        self.stream_slabs
    }

    /// Whether the streams get one more slab if theirs are full.
    pub fn may_grow(&self) -> bool {
        self.may_grow
    }

    /// The Thrashing pages on `channel` that move into their slabs.
    pub fn strays(&self, channel: Channel) -> u64 {
        self.strays[channel as usize]
    }

    /// The banks of `channel` that may take crowded pages.
    pub fn idle_banks(&self, channel: Channel) -> u64 {
        self.idle_banks[channel as usize]
    }

    /// Whether `page` is crowded. If it is, it counts against its bank's excess.
    pub fn marks_crowded(&mut self, page: Resident) -> bool {
        let hot = page.age == Age::Hot;
        let squeezed = hot && !page.in_stream && self.in_stream_slab(page);
        let excess = &mut self.excess[page.channel as usize][page.bank];
        let in_busy_bank = hot && *excess > 0;
        *excess -= u32::from(in_busy_bank);
        squeezed || in_busy_bank
    }

    /// Whether an active `page` is Thrashing, and outside its slabs.
    pub fn is_stray(&self, page: Resident) -> bool {
        page.in_stream && self.stream_slabs != 0 && !self.in_stream_slab(page)
    }

    /// Whether `page` holds a frame of DRAM that a Thrashing page could have.
    pub fn is_in_the_way(&self, page: Resident) -> bool {
        page.channel == Channel::Fast && !page.in_stream && self.in_stream_slab(page)
    }

    fn in_stream_slab(&self, page: Resident) -> bool {
        self.stream_slabs >> page.slab & 1 != 0
    }
}
