// SPDX-License-Identifier: GPL-2.0

//! The knobs and the files in `state/`, each as a number.
//!
//! Working them out takes locks that the loop needs, and a reader can be kept off the CPU while it holds
//! one. So only an administrator's read does that. All others get a copy, which is posted after each
//! pass and each change.

use crate::abi::gauges::{Activity, Fact, Gauge};
use crate::abi::knobs::Knob;
use crate::state::{Memos, View};
use crate::sys::system;
use crate::sysmon::reuse::Reuse;
use crate::units::Channel;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A file that anybody may read.
#[derive(Clone, Copy)]
pub(crate) enum Item {
    Knob(Knob),
    Gauge(Gauge),
    Fact(Fact),
}

impl Item {
    const COUNT: usize = Knob::COUNT + Gauge::COUNT + Fact::COUNT;

    fn all() -> impl Iterator<Item = Self> {
        let knobs = Knob::ALL.iter().copied().map(Self::Knob);
        let gauges = Gauge::ALL.iter().copied().map(Self::Gauge);
        let facts = Fact::ALL.iter().copied().map(Self::Fact);
        Iterator::chain(Iterator::chain(knobs, gauges), facts)
    }

    fn index(self) -> usize {
        match self {
            Self::Knob(knob) => knob as usize,
            Self::Gauge(gauge) => Knob::COUNT + gauge as usize,
            Self::Fact(fact) => Knob::COUNT + Gauge::COUNT + fact as usize,
        }
    }
}

/// The copy.
pub(crate) struct Bulletin {
    values: [AtomicU64; Item::COUNT],
    posted_ms: AtomicU64,
}

impl Bulletin {
    pub(crate) fn new() -> Self {
        Self { values: core::array::from_fn(|_| AtomicU64::new(0)), posted_ms: AtomicU64::new(0) }
    }

    /// For any context.
    pub(crate) fn posted(&self, item: Item) -> u64 {
        self.values[item.index()].load(Relaxed)
    }
}

impl Memos {
    /// Brings the copy up to date. May sleep.
    pub(crate) fn post(&self) {
        // The lock also keeps an older copy from overwriting a newer one.
        let view = self.view.lock();
        for item in Item::all() {
            self.bulletin.values[item.index()].store(self.work_out(&view, item), Relaxed);
        }
        self.bulletin.posted_ms.store(system::now_ms(), Relaxed);
    }

    /// What the caller is to be told.
    pub(super) fn read(&self, item: Item) -> u64 {
        let posted = self.bulletin.posted(item);
        match item {
            // It changes without our knowing.
            Item::Fact(Fact::NumaBalancing) => system::numa_balancing().into(),
            Item::Gauge(Gauge::AgeMs) => self.targets.age_ms(),
            Item::Fact(Fact::Activity) if system::is_admin_quietly() => {
                self.targets.publish();
                self.work_out(&self.view.lock(), item)
            }
            _ if system::is_admin_quietly() => self.work_out(&self.view.lock(), item),
            Item::Gauge(Gauge::ViewAgeMs) if self.stats.level(Gauge::Processes) > 0 => {
                posted + system::now_ms().saturating_sub(self.bulletin.posted_ms.load(Relaxed))
            }
            _ => posted,
        }
    }

    fn work_out(&self, view: &View, item: Item) -> u64 {
        match item {
            Item::Knob(knob) => self.control.knob(knob).into(),
            Item::Gauge(gauge) => self.gauge(view, gauge),
            Item::Fact(Fact::FastNodes) => self.machine.tiers().fast.0,
            Item::Fact(Fact::SlowNodes) => self.machine.tiers().slow.0,
            Item::Fact(Fact::Activity) => self.activity(view.activity) as u64,
            Item::Fact(Fact::Dma) => self.dma.status(&self.control.settings()) as u64,
            Item::Fact(Fact::BandwidthSource) => {
                (!self.bandwidth.lock().of(Channel::Fast).is_empty()).into()
            }
            Item::Fact(Fact::NumaBalancing) => system::numa_balancing().into(),
        }
    }

    fn gauge(&self, view: &View, gauge: Gauge) -> u64 {
        let [fast, slow] = &view.census.channels;
        match gauge {
            Gauge::FastHotWd => fast.hot_wd,
            Gauge::FastHotRd => fast.hot_rd,
            Gauge::SlowHotWd => slow.hot_wd,
            Gauge::SlowHotRd => slow.hot_rd,
            Gauge::Thrashing => view.census.reuse[Reuse::Thrashing as usize],
            Gauge::Frequent => view.census.reuse[Reuse::Frequent as usize],
            Gauge::Rare => view.census.reuse[Reuse::Rare as usize],
            Gauge::DmaChannels => self.dma.channel_count(),
            Gauge::DmaQuarantined => self.dma.reap(),
            Gauge::MigrationPauses => self.control.pauses() as u64,
            Gauge::FirmwarePrices => self.control.firmware().prices.is_some().into(),
            Gauge::SlowPersistent => self.control.firmware().persistent.into(),
            Gauge::ReadPriceSet => self.control.is_written(Knob::SlowReadNs).into(),
            Gauge::WritePriceSet => self.control.is_written(Knob::SlowWriteNs).into(),
            Gauge::MovePriceSet => self.control.is_written(Knob::MoveNs).into(),
            Gauge::ShadowBytes => self.shadow.bytes() as u64,
            Gauge::ViewAgeMs => view.ended_ms.map_or(0, |ms| system::now_ms().saturating_sub(ms)),
            _ => self.stats.level(gauge),
        }
    }

    /// What does not depend on the loop's next pass is told at once, in place of what it has `reported`.
    fn activity(&self, reported: Activity) -> Activity {
        let tiers = self.machine.tiers();
        match reported {
            _ if !self.control.settings().on(Knob::Enabled) => Activity::Disabled,
            _ if tiers.slow.is_empty() => Activity::NoSlowTier,
            _ if tiers.fast.is_empty() => Activity::NoFastTier,
            _ if !self.targets.any() => Activity::NoTarget,
            _ if !self.control.is_tiering() => Activity::MigrationOff,
            Activity::NoTarget => Activity::Learning,
            _ => reported,
        }
    }
}
