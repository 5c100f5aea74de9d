// SPDX-License-Identifier: GPL-2.0

//! When to look again.
//!
//! The rest between passes is also the first sample's window, and the later windows shrink from it
//! to the sample interval. So a pass after a long rest ranks better than a hasty one, at the same
//! cost. Rests therefore grow, unless pages lose more by waiting than a pass costs. Probes end a rest
//! when the slow tier's traffic rises.

use crate::abi::knobs::{Knob, Settings};
use crate::cost::{Nanos, Rate};
use crate::tuning::{BUSY_REST_MS, PATIENCE, PROBE_GAP_MS, REST_GROWTH, STABLE_PERCENT};

/// How a pass and its round went.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outlook {
    /// The pass's CPU time.
    pub cost: Nanos,
    /// The plan's.
    pub stake: Rate,
    /// The share of the slow tier's traffic that the round has left there.
    pub left_percent: u64,
    /// Whether pages may yet turn out to deserve another colour.
    pub undecided: bool,
    /// Whether a limit has to be kept, or work is left over.
    pub busy: bool,
}

/// The pace of sampling.
#[derive(Clone, Debug, Default)]
pub struct Pace {
    rest_ms: u64,
    probe_cost: Nanos,
}

/// Tells a rise in one tenant's traffic on the slow tier. Each has its own, so that none drowns another's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Alarm {
    /// What probes usually find.
    usual: Option<Nanos>,
    /// What the latest probes have found beyond twice that, and how much of it is worth a pass. So a
    /// dearer pass comes later, but a rise that lasts is never taken for usual.
    rise: Nanos,
    margin: Nanos,
}

impl Alarm {
    /// Takes the price of the traffic that a probe has `found`, and says whether it has risen.
    pub fn rings(&mut self, found: Nanos) -> bool {
        let usual = self.usual.unwrap_or(found);
        let rise = if found > usual * 2 { self.rise + found - usual * 2 } else { Nanos(0) };
        let risen = rise > self.margin;
        (self.usual, self.rise) = match rise {
            _ if risen => (Some(found), Nanos(0)),
            Nanos(0) => (Some(usual - usual / 4 + found / 4), rise),
            _ => (Some(usual), rise),
        };
        risen
    }

    /// Sets it after a pass of this `cost`, whose round has left a share of the traffic.
    pub fn set(&mut self, cost: Nanos, alertness_percent: u64, left_percent: u64) {
        self.margin = cost * 100 / alertness_percent / 2;
        self.usual = self.usual.map(|usual| usual * left_percent / 100);
    }
}

/// The time in which `sample_cpu_permille` pays for `cost`.
pub fn affordable_ms(settings: &Settings, cost: Nanos) -> u64 {
    cost.0 / 1000 / settings.divisor(Knob::SampleCpuPermille)
}

impl Pace {
    /// The rest before the next pass.
    pub fn rest_ms(&self) -> u64 {
        self.rest_ms
    }

    /// How long to wait before sample number `sample` of a pass.
    pub fn gap_ms(&self, settings: &Settings, sample: u32) -> u64 {
        let interval = settings.divisor(Knob::SampleIntervalMs);
        // The gaps shrink in even steps, of which three are enough.
        let steps = (settings.get(Knob::SamplesPerPass) - 1).clamp(1, 3);
        let doublings = (self.rest_ms / interval).max(1).ilog2();
        match sample {
            0 => self.rest_ms.max(interval),
            // A lone window has to bridge the rest and the short window.
            _ if steps == 1 => interval << (doublings / 3),
            _ => interval << (doublings * steps.saturating_sub(sample) / steps),
        }
    }

    /// How long to wait between two probes, which have a CPU budget of their own.
    pub fn probe_gap_ms(&self, settings: &Settings) -> u64 {
        affordable_ms(settings, self.probe_cost).max(PROBE_GAP_MS)
    }

    /// Takes in a probe of this `cost`. If an alarm `rang`, the rest is over.
    pub fn probed(&mut self, rang: bool, cost: Nanos) {
        (self.rest_ms, self.probe_cost) = (if rang { 0 } else { self.rest_ms }, cost);
    }

    /// Shortens the rest, since a limit has to be checked.
    pub fn hurry(&mut self) {
        self.rest_ms = self.rest_ms.min(BUSY_REST_MS);
    }

    /// Sets the next rest.
    pub fn passed(&mut self, settings: &Settings, outlook: Outlook) {
        // One dear probe must not be the last.
        self.probe_cost = self.probe_cost / 2;
        // A rest that is shorter than a pass shows too little that is new.
        let cost_ms = outlook.cost.to_us() / 1000;
        let interval_ms = settings.divisor(Knob::SampleIntervalMs);
        let grown_ms = self.rest_ms.max(interval_ms).max(cost_ms) * REST_GROWTH;
        let due_ms = (outlook.cost * PATIENCE).ms_at(outlook.stake);
        let idle_ms = Some(settings.get(Knob::IdleDemoteMs).into()).filter(|ms| *ms > 0);
        let longest_ms = match u64::from(settings.get(Knob::MaxBackoffMs)) {
            ms if outlook.busy => ms.min(BUSY_REST_MS),
            // Memory is not stable while rounds still take away much of the slow tier's traffic.
            ms if ms == 0 || outlook.undecided || outlook.left_percent < STABLE_PERCENT => ms,
            ms => ms.max(affordable_ms(settings, outlook.cost).min(idle_ms.unwrap_or(u64::MAX))),
        };
        self.rest_ms = grown_ms.min(longest_ms).min(due_ms);
    }
}
