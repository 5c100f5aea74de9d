// SPDX-License-Identifier: GPL-2.0

//! The DMA channels that we hold, and the frames that hung ones may still write.

use crate::abi::knobs::{Knob, Settings};
use crate::migrate::engine::keep_nearest;
use crate::sys::dma::Flight;
use crate::sys::dma_channel::{DmaChannel, Lease};
use crate::sys::system::GFP_OPTIONAL;
use crate::sys::{node, system};
use crate::units::{Node, Pfn};
use core::ops::Range;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

/// The upper end of the `dma_channels` knob.
pub(super) const MOST_CHANNELS: usize = 16;
/// How long the CPU does all the copying after an error or a time-out.
const PENALTY_MS: u64 = 10_000;
/// How long unloading waits for hung flights, before it leaks what they hold.
const LAST_CHANCE_MS: u64 = 1_000;
/// The hung flights that we can keep track of.
const MOST_HUNG: usize = 2 * MOST_CHANNELS;

pub(super) type Channels = [Option<Arc<DmaChannel>>; MOST_CHANNELS];

/// Whether DMA is in use.
#[derive(Clone, Copy)]
pub(crate) enum DmaStatus {
    Off,
    NoChannel,
    Failed,
    Ready,
}

impl DmaStatus {
    /// As `state/dma` spells them.
    pub(crate) const WORDS: [&'static str; 4] = ["off", "no_channel", "failed", "ready"];
}

struct Held {
    channels: Channels,
    hung: [Option<KBox<Flight>>; MOST_HUNG],
    failed_until_ms: u64,
}

impl Held {
    /// The channels to use now: none after an error, and never one on which a flight hangs.
    fn usable(&self) -> Channels {
        let resting = system::now_ms() < self.failed_until_ms;
        let usable = |channel: &Arc<DmaChannel>| !resting && channel.is_open() && !channel.hangs();
        core::array::from_fn(|at| self.channels[at].clone().filter(usable))
    }

    fn count(&self) -> usize {
        self.channels.iter().flatten().filter(|channel| channel.is_open()).count()
    }

    fn reap(&mut self) {
        for slot in &mut self.hung {
            if slot.as_mut().is_some_and(|flight| flight.ends_within(0)) {
                *slot = None;
            }
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let deadline_ms = system::now_ms() + LAST_CHANCE_MS;
        for flight in self.hung.iter_mut().flatten() {
            flight.ends_within(deadline_ms.saturating_sub(system::now_ms()) as u32);
        }
    }
}

#[pin_data]
pub(crate) struct DmaPool {
    #[pin]
    held: Mutex<Held>,
    /// Taken before `held`, and never by a thread with flights. Dropped last, when hung ones may have ended.
    #[pin]
    leases: Mutex<[Option<Lease>; MOST_CHANNELS]>,
}

impl DmaPool {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            held <- new_mutex!(Held { channels: Default::default(), hung: Default::default(), failed_until_ms: 0 }),
            leases <- new_mutex!([const { None }; MOST_CHANNELS]),
        })
    }

    /// Takes or releases channels until we hold as many as the knob asks for and the machine has.
    /// The caller must have no batch under way. May sleep.
    pub(crate) fn acquire(&self, settings: &Settings) {
        let wanted = settings.get(Knob::DmaChannels) as usize;
        let mut leases = self.leases.lock();
        self.reap();
        for (at, slot) in leases.iter_mut().enumerate() {
            let spare = |lease: &Lease| at >= wanted || !lease.channel().is_open();
            if slot.as_ref().is_some_and(|lease| spare(lease) && lease.end()) {
                *slot = None;
            }
        }
        // The sockets take turns, so that each gets its share of the channels.
        let sockets = node::sockets();
        let turns = (0..wanted).map(|at| sockets.nodes().nth(at % sockets.nodes().count().max(1)));
        for (slot, socket) in leases.iter_mut().zip(turns).filter(|(slot, _)| slot.is_none()) {
            *slot = Lease::request(socket.filter(|_| sockets.has_many()));
            if slot.is_none() {
                break;
            }
        }
        self.held.lock().channels =
            leases.each_ref().map(|lease| Some(lease.as_ref()?.channel().clone()));
    }

    /// The same, and forgives earlier errors.
    pub(crate) fn reset(&self, settings: &Settings) {
        self.held.lock().failed_until_ms = 0;
        self.acquire(settings);
    }

    /// The usable channels that are nearest to `pages`.
    pub(super) fn usable(&self, pages: Node) -> Channels {
        let mut channels = self.held.lock().usable();
        keep_nearest(&mut channels, |channel| channel.node().map(|own| node::distance(pages, own)));
        channels
    }

    /// Notes an error or a time-out, and keeps a flight that could not be stopped until it ends.
    pub(super) fn failed(&self, hung: Option<Flight>) {
        let mut held = self.held.lock();
        held.failed_until_ms = system::now_ms() + PENALTY_MS;
        if let Some(slot) = held.hung.iter_mut().find(|slot| slot.is_none()) {
            // Without memory, or a slot, dropping the flight leaks its frames, which is safe.
            *slot = hung.and_then(|flight| KBox::new(flight, GFP_OPTIONAL).ok());
        }
    }

    pub(crate) fn channel_count(&self) -> u64 {
        self.held.lock().count() as u64
    }

    /// Frees the frames of hung flights that have ended, and counts those of the others.
    pub(crate) fn reap(&self) -> u64 {
        let mut held = self.held.lock();
        held.reap();
        held.hung.iter().flatten().map(|flight| flight.pages() as u64).sum()
    }

    /// Whether a flight that still hangs holds one of `frames`.
    pub(crate) fn quarantines_any(&self, frames: &Range<Pfn>) -> bool {
        let mut held = self.held.lock();
        held.reap();
        held.hung.iter().flatten().any(|flight| flight.holds_any(frames))
    }

    pub(crate) fn status(&self, settings: &Settings) -> DmaStatus {
        let held = self.held.lock();
        match held.count() {
            _ if !settings.on(Knob::DmaChannels) => DmaStatus::Off,
            0 => DmaStatus::NoChannel,
            _ if held.usable().iter().all(Option::is_none) => DmaStatus::Failed,
            _ => DmaStatus::Ready,
        }
    }
}
