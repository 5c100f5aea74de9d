// SPDX-License-Identifier: GPL-2.0

//! The cost model. Everything is in nanoseconds, wear included.

use crate::abi::knobs::{Knob, Settings};
use crate::sysmon::page::{Age, PageState};
use crate::sysmon::predictor::Predictor;
use crate::sysmon::usage::{Usage, LINE, PAGE_LINES};
use crate::tuning::{RECOLOUR_NS, WRITE_PERCENT};
use crate::units::Channel;

/// The number of levels.
pub const LEVELS: usize = 64;

/// A page's place in the order for DRAM: its value, to half an octave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(pub u8);

impl Level {
    /// Idle for a whole period of the idle clock.
    pub const IDLE: Self = Self(0);
    /// Of no value, in a table that is not in use.
    pub const LONELY: Self = Self(1);
    /// The same, but the likelier to be needed for being new.
    pub const YOUNG: Self = Self(2);
    /// Of no value, but beside pages in use.
    pub const UNUSED: Self = Self(3);
    /// What a page had before its first pass.
    pub const NEW: Self = Self(4);
    /// The number of the first level that has a value.
    pub const LEAST_VALUED: u8 = 5;
    const LEAST_BITS: u32 = 5;

    #[inline(always)]
    fn of_value(ns: u64) -> Self {
        let bits = (ns | 1 << Self::LEAST_BITS).ilog2();
        let level = u32::from(Self::LEAST_VALUED)
            + 2 * (bits - Self::LEAST_BITS)
            + (ns >> (bits - 1) & 1) as u32;
        Self(level.min(LEVELS as u32 - 1) as u8)
    }

    /// The middle of its values.
    pub fn value_ns(self) -> u64 {
        let above = self.0.checked_sub(Self::LEAST_VALUED).map(u32::from);
        above.map_or(0, |above| u64::from(5 + above % 2 * 2) << (above / 2 + Self::LEAST_BITS - 2))
    }

    /// It and the levels next to it, as far as they have a value.
    pub fn neighbours(self) -> impl Iterator<Item = Self> {
        let valued = |level: &u8| (Self::LEAST_VALUED..LEVELS as u8).contains(level);
        (self.0.saturating_sub(1)..=self.0 + 1)
            .filter(move |level| valued(level) && valued(&self.0))
            .map(Self)
    }

    /// Every level, the least first.
    pub fn all() -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..LEVELS as u8).map(Self)
    }

    /// Its place in a table of [`LEVELS`].
    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % LEVELS
    }
}

/// The prices that the knobs set.
#[derive(Clone, Debug)]
pub struct Prices {
    read_ns: u64,
    write_ns: u64,
    /// Moving a page into a free frame of DRAM.
    pub promotion_ns: u64,
    gain_percent: u64,
    /// By history.
    write_percent: [u8; 256],
}

impl Prices {
    /// The prices in `settings`.
    pub fn new(settings: &Settings) -> Self {
        let predictor = Predictor::new(settings);
        let weight = |history: usize| WRITE_PERCENT[predictor.predict(history as u8) as usize];
        Self {
            read_ns: settings.get(Knob::SlowReadNs).into(),
            write_ns: settings.get(Knob::SlowWriteNs).into(),
            promotion_ns: settings.get(Knob::MoveNs).into(),
            gain_percent: 100 + u64::from(settings.get(Knob::SwapGainPercent)),
            write_percent: core::array::from_fn(weight),
        }
    }

    /// What `usage` costs more on the slow tier than in DRAM.
    #[inline(always)]
    pub fn of(&self, usage: Usage) -> u64 {
        let reads = usage.touches.saturating_mul(self.read_ns);
        reads.saturating_add(usage.writes.saturating_mul(self.write_ns)) / LINE
    }

    /// The same for as much use again, by one page whose writes the predictor judges by `history`.
    #[inline(always)]
    pub fn forecast(&self, usage: Usage, history: u8) -> u64 {
        let percent = u64::from(self.write_percent[usize::from(history)]);
        (usage.touches * self.read_ns + usage.writes * self.write_ns * percent / 100) / LINE
    }

    /// What DRAM is expected to save a page: as much as its credit would have cost.
    #[inline(always)]
    pub fn value(&self, state: PageState) -> u64 {
        self.forecast(Usage::of(state), state.history())
    }

    /// The level of a page, given whether its table is in use.
    #[inline(always)]
    pub fn level(&self, state: PageState, beside_use: bool) -> Level {
        match state.age() {
            Age::Idle => Level::IDLE,
            Age::Unseen | Age::New => Level::NEW,
            _ if state.has_credit() => Level::of_value(self.value(state)),
            _ if beside_use => Level::UNUSED,
            _ if state.heat() > 0 => Level::YOUNG,
            _ => Level::LONELY,
        }
    }

    /// Writing a whole page to the slow tier.
    pub fn fill_ns(&self) -> u64 {
        PAGE_LINES * self.write_ns
    }

    /// Moving a page out of DRAM.
    pub fn demotion_ns(&self) -> u64 {
        self.promotion_ns + self.fill_ns()
    }

    /// Freeing the frame of a page that will lose `loss_ns` by it.
    pub fn eviction_ns(&self, loss_ns: u64) -> u64 {
        (loss_ns.saturating_mul(self.gain_percent) / 100).saturating_add(self.demotion_ns())
    }

    /// The most that a page may lose if its eviction is to cost no more than `ns`.
    pub fn evictable_loss_ns(&self, ns: u64) -> u64 {
        ns.saturating_sub(self.demotion_ns()).saturating_mul(100) / self.gain_percent.max(1)
    }

    /// Whether a better colour repays a move within `channel`.
    pub fn repays_recolouring(&self, state: PageState, channel: Channel) -> bool {
        let cost_ns = if channel == Channel::Fast { self.promotion_ns } else { self.demotion_ns() };
        Usage::of(state).touches * RECOLOUR_NS / LINE > cost_ns
    }
}
