// SPDX-License-Identifier: GPL-2.0

//! What the loop, the hooks and the user's requests share.

use crate::abi::counters::Counter;
use crate::abi::gauges::{Activity, Gauge};
use crate::bandwidth::Bandwidth;
use crate::control::bulletin::Bulletin;
use crate::control::signal::Control;
use crate::heap::{filled, Array};
use crate::machine::Machine;
use crate::migrate::destination::Reserves;
use crate::migrate::policy::Quote;
use crate::mover::pool::DmaPool;
use crate::recycling::Recycling;
use crate::sys::shadow::Shadow;
use crate::sysmon::census::Census;
use crate::sysmon::marks::Marks;
use crate::targets::Targets;
use crate::units::Arena;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

/// The counters and gauges.
pub(crate) struct Stats {
    counters: [AtomicU64; Counter::COUNT],
    gauges: [AtomicU64; Gauge::COUNT],
}

impl Stats {
    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.counters[counter as usize].fetch_add(amount, Relaxed);
    }

    pub(crate) fn count(&self, counter: Counter) -> u64 {
        self.counters[counter as usize].load(Relaxed)
    }

    pub(crate) fn set(&self, gauge: Gauge, value: u64) {
        self.gauges[gauge as usize].store(value, Relaxed);
    }

    pub(crate) fn raise(&self, gauge: Gauge, amount: u64) {
        self.gauges[gauge as usize].fetch_add(amount, Relaxed);
    }

    pub(crate) fn level(&self, gauge: Gauge) -> u64 {
        self.gauges[gauge as usize].load(Relaxed)
    }
}

/// What the loop last found and did.
pub(crate) struct View {
    pub(crate) activity: Activity,
    pub(crate) census: Census,
    pub(crate) reserves: Reserves,
    /// By arena.
    pub(crate) quotes: Array<Quote>,
    pub(crate) span_ms: u64,
    /// When the pass ended.
    pub(crate) ended_ms: Option<u64>,
}

#[pin_data]
pub(crate) struct Memos {
    pub(crate) machine: Machine,
    pub(crate) shadow: Shadow,
    pub(crate) marks: Marks,
    pub(crate) stats: Stats,
    pub(crate) bulletin: Bulletin,
    pub(crate) recycling: Recycling,
    #[pin]
    pub(crate) control: Control,
    #[pin]
    pub(crate) targets: Targets,
    #[pin]
    pub(crate) dma: DmaPool,
    #[pin]
    pub(crate) bandwidth: Mutex<Bandwidth>,
    #[pin]
    pub(crate) view: Mutex<View>,
}

impl Memos {
    pub(crate) fn new(machine: Machine) -> Result<Arc<Self>> {
        let geometry = machine.geometry();
        let stats = Stats {
            counters: core::array::from_fn(|_| AtomicU64::new(0)),
            gauges: core::array::from_fn(|_| AtomicU64::new(0)),
        };
        stats.set(Gauge::ColourListBytes, geometry.map_or(0, |geometry| geometry.bytes() as u64));
        let view = View {
            activity: Activity::NoTarget,
            census: Census::new()?,
            reserves: Reserves::new(geometry.map_or(1, |geometry| geometry.slabs())),
            quotes: filled(Quote::default(), Arena::COUNT)?,
            span_ms: 0,
            ended_ms: None,
        };
        let (shadow, marks) = (Shadow::new()?, Marks::new()?);
        Arc::pin_init(
            pin_init!(Self {
                machine,
                shadow,
                marks,
                stats,
                bulletin: Bulletin::new(),
                recycling: Recycling::default(),
                control <- Control::new(),
                targets <- Targets::new(),
                dma <- DmaPool::new(),
                bandwidth <- new_mutex!(Bandwidth::new()),
                view <- new_mutex!(view),
            }),
            GFP_KERNEL,
        )
    }
}
