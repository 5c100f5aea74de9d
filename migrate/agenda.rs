// SPDX-License-Identifier: GPL-2.0

//! What each pass has to cover. Most need not look at everything.

use super::decide::Quote;
use super::ledger::Arena;
use super::machine::Machine;
use super::pace::idle_period_ms;
use crate::abi::knobs::{Knob, Settings};
use crate::sysmon::pass::Pass;
use crate::tuning::{REFRESH_MS, SHORT_REFRESH_MS};

#[derive(Default)]
pub(super) struct Agenda {
    passes: u64,
    /// Passes that are still to look at every table, and to tick the idle clock.
    thorough_passes: u32,
    ticking_passes: u32,
    /// When the last of those began.
    refreshed_ms: u64,
    ticked_ms: u64,
    /// When the CPU budget has paid for the last deep pass, and whether the next is needed even so.
    deep_due_ms: u64,
    deep_needed: bool,
    /// The hooks' count of births when the last pass began.
    births: u64,
}

/// The passes that it takes to cover every region once.
pub(super) fn rotation(settings: &Settings) -> u32 {
    100_u32.div_ceil(settings.get(Knob::SamplePercent).max(1))
}

impl Agenda {
    /// Starts the idle clock again, after standing still.
    pub(super) fn resume(&mut self, now_ms: u64) {
        self.ticked_ms = now_ms;
    }

    /// The settings or the targets have changed.
    pub(super) fn restart(&mut self, settings: &Settings) {
        self.thorough_passes = rotation(settings);
    }

    /// The next pass, after a round that left these `quotes`.
    pub(super) fn begin(
        &mut self,
        machine: &impl Machine,
        settings: &Settings,
        quotes: &[Quote],
    ) -> Pass {
        let (tiers, now_ms) = (machine.tiers(), machine.now_us() / 1000);
        let quote = |node| quotes[Arena::ordinary(node).index()];
        let short = tiers.fast.nodes().any(|node| quote(node).short);
        if self.ticking_passes == 0 && now_ms - self.ticked_ms >= idle_period_ms(settings) {
            self.ticking_passes = 100 / settings.get(Knob::SamplePercent).max(1);
        }
        let stale = now_ms - self.refreshed_ms >= if short { SHORT_REFRESH_MS } else { REFRESH_MS };
        if machine.marks().take_stirred() || stale {
            self.restart(settings);
        }
        let (tick, thorough) = (self.ticking_passes > 0, self.thorough_passes > 0);
        self.ticking_passes -= u32::from(tick);
        self.thorough_passes -= u32::from(thorough);
        self.ticked_ms = if tick { now_ms } else { self.ticked_ms };
        self.refreshed_ms = if thorough { now_ms } else { self.refreshed_ms };
        self.passes += 1;

        let tiering = settings.is_tiering() && tiers.are_both_present();
        // A page that overflows may land in a parked table.
        let births = machine.marks().counts()[0];
        let overflowed = core::mem::replace(&mut self.births, births) != births;
        let thrifty =
            tiering && settings.on(Knob::MaxBackoffMs) && !settings.on(Knob::FastBoundMibPerS);
        Pass {
            number: self.passes,
            samples: settings.get(Knob::SamplesPerPass),
            percent: settings.get(Knob::SamplePercent),
            tick,
            deep: !thrifty
                || thorough
                || tick
                || overflowed
                || self.deep_needed
                || now_ms >= self.deep_due_ms,
            thorough: thorough || tick,
            seeking: short && settings.on(Knob::CacheMakesWay),
            tiering,
            tiers,
            crowded: tiers.fast.filter(|node| quote(node).outbid > 0),
            cache_pages: machine.cache_pages(settings),
        }
    }

    /// Ends a `pass` that is paid for at `paid_ms`. Its round may have `needed` more of DRAM to be known.
    pub(super) fn end(&mut self, pass: &Pass, paid_ms: u64, needed: bool) {
        self.deep_due_ms = if pass.deep { paid_ms } else { self.deep_due_ms };
        self.deep_needed = needed;
    }
}
