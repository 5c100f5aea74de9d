// SPDX-License-Identifier: GPL-2.0

//! When to look again.
//!
//! The rest between passes is also the first sample's window, and the later windows shrink from it
//! to the sample interval. So a pass after a long rest ranks better than a hasty one, at the same
//! cost. Rests therefore grow, unless pages lose more by waiting than a pass costs. Probes end a rest
//! when the slow tier's traffic rises.

use crate::abi::knobs::{Knob, Settings};
use crate::tuning::{
    BUSY_REST_MS, CALM_PROBES, LONG_WINDOWS, MOST_DOUBT, MOST_SHARPNESS, OVERLOOKED, PATIENCE,
    PROBE_GAP_MS, PROBE_HASTE, REST_GROWTH,
};

/// How a pass and its round went.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outlook {
    /// How long the pass took.
    pub pass_ms: u64,
    /// Its price.
    pub pass_ns: u64,
    /// Its CPU time.
    pub cpu_us: u64,
    /// What pages that may yet move lost in it.
    pub pending_ns: u64,
    /// What it cost to fill the new pages on the slow tier, of which too little is known to bid.
    pub newborn_ns: u64,
    /// What all pages on the slow tier lost in it.
    pub slow_ns: u64,
    /// What the round's promotions will save in as long.
    pub saved_ns: u64,
    /// Whether pages may yet turn out to deserve another colour or shape.
    pub undecided: bool,
    /// Whether the rivals for DRAM saturate the glance; `None` if that leaves nothing to change.
    pub blurred: Option<bool>,
    /// Whether a limit has to be kept, or work is left over.
    pub busy: bool,
}

/// The pace of sampling.
#[derive(Clone, Debug, Default)]
pub struct Pace {
    rest_ms: u64,
    sharpness: u32,
    /// What a probe usually finds, and the least rise that is worth a pass.
    usual_ns: Option<u64>,
    alarm_ns: u64,
    /// The wake-ups since pages last moved to any effect.
    doubt: u32,
    /// How long ago that was, or that many pages were born on the slow tier.
    calm_ms: u64,
    probe_cpu_us: u64,
}

impl Pace {
    /// The rest before the next pass.
    pub fn rest_ms(&self) -> u64 {
        self.rest_ms
    }

    /// How often the glance's window is halved.
    pub fn sharpness(&self) -> u32 {
        self.sharpness
    }

    /// How long to wait before sample number `sample` of a pass.
    pub fn gap_ms(&self, settings: &Settings, sample: u32) -> u64 {
        let interval = settings.divisor(Knob::SampleIntervalMs);
        let long = LONG_WINDOWS.min(settings.get(Knob::SamplesPerPass) - 1).max(1);
        if sample == 0 {
            return self.rest_ms.max(interval);
        }
        let doublings = (self.rest_ms / interval).max(1).ilog2();
        interval << (doublings * long.saturating_sub(sample) / long)
    }

    /// How long to wait between two probes, which have a CPU budget of their own. One change is
    /// often followed by another, so for a while after it they may overdraw that.
    pub fn probe_gap_ms(&self, settings: &Settings) -> u64 {
        let affordable_ms = self.probe_cpu_us / settings.divisor(Knob::SampleCpuPermille);
        let hasty_ms = (self.calm_ms / CALM_PROBES).max(affordable_ms / PROBE_HASTE);
        affordable_ms.min(hasty_ms).max(PROBE_GAP_MS)
    }

    /// Goes back to the fastest pace, because the settings or the targets changed.
    pub fn restart(&mut self) {
        *self = Self::default();
    }

    /// Takes the price of the traffic that a probe found, and its cost, and says whether to wake.
    pub fn probed(&mut self, found_ns: u64, cpu_us: u64) -> bool {
        self.probe_cpu_us = cpu_us;
        let usual_ns = self.usual_ns.unwrap_or(found_ns);
        let risen =
            found_ns > usual_ns.saturating_mul(2).saturating_add(self.alarm_ns << self.doubt);
        self.usual_ns = Some(if risen { found_ns } else { usual_ns - usual_ns / 4 + found_ns / 4 });
        if risen {
            (self.rest_ms, self.doubt) = (0, (self.doubt + 1).min(MOST_DOUBT));
        }
        risen
    }

    /// Sets the next rest.
    pub fn passed(&mut self, settings: &Settings, outlook: Outlook) {
        let Outlook { pass_ms, pass_ns, pending_ns, slow_ns, saved_ns, .. } = outlook;
        let pending_ns = pending_ns.saturating_add(saved_ns / OVERLOOKED);
        self.alarm_ns = pass_ns / 2;
        self.calm_ms = if outlook.newborn_ns > pass_ns { 0 } else { self.calm_ms + pass_ms };
        if saved_ns > slow_ns / 4 {
            (self.doubt, self.calm_ms) = (0, 0);
            self.usual_ns = self
                .usual_ns
                .map(|ns| ns.saturating_mul(slow_ns.saturating_sub(saved_ns)) / slow_ns.max(1));
        }
        self.sharpness = match outlook.blurred {
            Some(true) => (self.sharpness + 1).min(MOST_SHARPNESS),
            Some(false) => self.sharpness.saturating_sub(1),
            None => self.sharpness,
        };

        let grown_ms = self.rest_ms.max(settings.divisor(Knob::SampleIntervalMs)) * REST_GROWTH;
        let due_ms = (PATIENCE * pass_ns).saturating_mul(pass_ms) / pending_ns.max(1);
        // A pass that found a burst of new pages has only armed them, so the next follows at once.
        let grown_ms = if outlook.newborn_ns > PATIENCE * pass_ns { 1 } else { grown_ms };
        let affordable_ms = outlook.cpu_us / settings.divisor(Knob::SampleCpuPermille);
        let longest_ms = match u64::from(settings.get(Knob::MaxBackoffMs)) {
            ms if outlook.busy => ms.min(BUSY_REST_MS),
            ms if ms == 0 || outlook.undecided || saved_ns > pass_ns => ms,
            ms => ms.max(affordable_ms.min(idle_period_ms(settings))),
        };
        self.rest_ms = grown_ms.min(longest_ms).min(if pending_ns > 0 { due_ms } else { u64::MAX });
    }
}

/// The time between two ticks of the idle clock.
pub fn idle_period_ms(settings: &Settings) -> u64 {
    Some(settings.get(Knob::IdleDemoteMs).into()).filter(|ms| *ms > 0).unwrap_or(u64::MAX)
}
