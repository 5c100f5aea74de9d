// SPDX-License-Identifier: GPL-2.0

//! Follows each recorded page from one frame to the next.

use super::demand::{Demand, Need, PERCENTS};
use super::replay::Outcomes;
use crate::recording::{Frame, Prices, Rate, Sample};
use crate::uapi::{DOMAIN_UNSEEN, DOMAIN_WD};
use std::collections::BTreeMap;
use std::mem::take;

const MINUTE_MS: u64 = 60_000;

/// By each of two measures: the passes in which a page was WD, and its use at the prices.
type Weights = [f32; 2];

#[derive(Clone, Copy, Default)]
struct Track {
    number: u64,
    ever: Weights,
    this_minute: Weights,
    /// `None` until SysMon has sampled the page.
    history: Option<u8>,
}

/// By measure, as in [`Weights`].
#[derive(Default)]
struct Demands([Demand; 2]);

impl Demands {
    fn add(&mut self, weights: Weights, stride: u64) {
        self.0.iter_mut().zip(weights).for_each(|(demand, weight)| demand.add(weight, stride));
    }
}

/// The weights of the pages that are no longer followed.
#[derive(Default)]
struct Retired {
    ever: Demands,
    this_minute: Demands,
}

impl Retired {
    fn add(&mut self, track: &Track, stride: u64) {
        self.ever.add(track.ever, stride);
        self.this_minute.add(track.this_minute, stride);
    }
}

#[derive(Default)]
pub struct Tracker {
    /// By pid and start time; each by rising page number.
    live: BTreeMap<(i32, u64), Vec<Track>>,
    retired: Retired,
    stride: u64,
    prices: Prices,
    minute: u64,
    /// By measure, then as in [`PERCENTS`].
    worst_minute_pages: [[u64; 3]; 2],
}

impl Tracker {
    /// Takes in a frame, and returns how the predictions of the frame before came out.
    pub fn advance(&mut self, frame: &Frame, new_passes: u64) -> Outcomes {
        if frame.time_ms / MINUTE_MS != self.minute {
            self.minute = frame.time_ms / MINUTE_MS;
            self.end_minute();
        }
        self.prices = frame.prices.unwrap_or_default();
        let stride = u64::from(frame.stride);
        if stride != self.stride {
            // The pages that stay in the sample now stand for those that leave it.
            self.live.values_mut().for_each(|tracks| tracks.retain(|t| t.number % stride == 0));
            self.stride = stride;
        }
        let mut outcomes = Outcomes::default();
        let mut before = take(&mut self.live);
        for process in &frame.processes {
            let key = (process.pid, process.start_ticks);
            let old = before.remove(&key).unwrap_or_default();
            let new = self.follow(&old, &process.pages, new_passes, &mut outcomes);
            self.live.insert(key, new);
        }
        before.values().flatten().for_each(|track| self.retired.add(track, stride));
        outcomes
    }

    fn follow(
        &mut self,
        mut old: &[Track],
        pages: &[Sample],
        new_passes: u64,
        outcomes: &mut Outcomes,
    ) -> Vec<Track> {
        let new_bits = ((1_u32 << new_passes.min(8)) - 1) as u8;
        let mut tracks = Vec::with_capacity(pages.len());
        for page in pages {
            let mut track = Track { number: page.number, ..Track::default() };
            while let Some((first, rest)) =
                old.split_first().filter(|(t, _)| t.number <= page.number)
            {
                if first.number == page.number {
                    track = *first;
                } else {
                    self.retired.add(first, self.stride);
                }
                old = rest;
            }
            let sampled = page.state.domain() != DOMAIN_UNSEEN;
            if let Some(history) = track.history.filter(|_| sampled && new_passes > 0) {
                outcomes.count(history, page.state.domain() == DOMAIN_WD, self.stride);
            }
            let wd_passes = (page.history & new_bits).count_ones() as f32;
            let cost = self.prices.cost_ns(page.rates.map(Rate::lines_per_s)) as f32;
            for [writing, using] in [&mut track.ever, &mut track.this_minute] {
                (*writing, *using) = (*writing + wd_passes, *using + cost);
            }
            track.history = sampled.then_some(page.history);
            tracks.push(track);
        }
        old.iter().for_each(|track| self.retired.add(track, self.stride));
        tracks
    }

    fn end_minute(&mut self) {
        let mut demands = take(&mut self.retired.this_minute);
        for track in self.live.values_mut().flatten() {
            demands.add(take(&mut track.this_minute), self.stride);
        }
        for (worst, demand) in self.worst_minute_pages.iter_mut().zip(&demands.0) {
            *worst = std::array::from_fn(|at| demand.pages_for(PERCENTS[at]).max(worst[at]));
        }
    }

    /// By measure.
    pub fn finish(mut self) -> [[Need; 3]; 2] {
        self.end_minute();
        self.live.values().flatten().for_each(|track| self.retired.add(track, self.stride));
        [0, 1].map(|measure| {
            std::array::from_fn(|at| Need {
                percent: PERCENTS[at],
                fixed_pages: self.retired.ever.0[measure].pages_for(PERCENTS[at]),
                following_pages: self.worst_minute_pages[measure][at],
            })
        })
    }
}
