// SPDX-License-Identifier: GPL-2.0

//! Digests a recording in one sweep, in memory that does not grow with its pages times its frames.

pub mod answer;
mod chart;
pub mod demand;
pub mod html;
mod map;
pub mod replay;
mod tracker;

use crate::recording::{Ending, Frame, Header, Prices, Reader, Thresholds};
use crate::savings::Savings;
use crate::text::printable;
use crate::uapi::DOMAIN_WD;
use answer::Traffic;
use anyhow::{ensure, Result};
use demand::Need;
use map::Maps;
use replay::{Outcomes, Score};
use std::io::Read;
use tracker::Tracker;

/// What the charts show of one frame.
pub struct Moment {
    pub time_ms: u64,
    /// By tier, as are the next two.
    pub pages: [u64; 2],
    pub wd_pages: [u64; 2],
    pub bank_imbalance_pages: [u64; 2],
    /// Promoted and demoted since the module was loaded.
    pub moved_pages: [u64; 2],
    /// Of the predictions that came due in this frame, for active pages.
    pub percent_right: Option<f64>,
    /// `None` if the frame has no rates.
    pub traffic: Option<Traffic>,
}

pub struct Report {
    pub header: Header,
    pub ending: Ending,
    /// Never empty.
    pub moments: Vec<Moment>,
    pub passes: u64,
    pub stride: u32,
    pub frames_with_migration: usize,
    /// As in the last frame.
    pub thresholds: Thresholds,
    /// Of the predictor as it was set at each moment.
    pub score: Score,
    pub outcomes: Outcomes,
    /// For the written pages.
    pub needs: [Need; 3],
    /// For the reads and writes, weighed by the prices.
    pub use_needs: [Need; 3],
    /// As in the last frame. A recording without them has no `traffic` or `savings` either.
    pub prices: Option<Prices>,
    pub traffic: Option<Traffic>,
    /// From the first frame to the last.
    pub savings: Option<Savings>,
    maps: Maps,
}

impl Report {
    pub fn digest(mut reader: Reader<impl Read>) -> Result<Self> {
        let (mut tracker, mut maps) = (Tracker::default(), Maps::default());
        let (mut outcomes, mut score) = (Outcomes::default(), Score::default());
        let (mut moments, mut passes, mut frames_with_migration) = (Vec::new(), 0_u64, 0);
        let (mut last, mut accounts): (Option<Frame>, Option<[_; 2]>) = (None, None);
        while let Some(mut frame) = reader.next_frame()? {
            let before = last.as_ref().unwrap_or(&frame);
            let new_passes = frame.passes.saturating_sub(before.passes);
            let due = tracker.advance(&frame, new_passes);
            let due_score = due.score(before.thresholds);
            outcomes.add(&due);
            score.add(&due_score);
            maps.add(&frame);
            moments.push(Moment::of(&frame, &due_score));
            passes = passes.saturating_add(new_passes);
            frames_with_migration += usize::from(frame.migrate_enabled);
            if let Some(now) = frame.accounts {
                accounts.get_or_insert([now; 2])[1] = now;
            }
            frame.processes.clear();
            last = Some(frame);
        }
        ensure!(last.is_some(), "it ends before its first frame");
        let last = last.unwrap_or_default();
        let [needs, use_needs] = tracker.finish();
        Ok(Self {
            header: reader.header,
            ending: reader.ending.unwrap_or(Ending::Whole),
            traffic: Traffic::mean(&moments),
            savings: accounts.map(|[first, last]| last.since(first).savings()),
            prices: last.prices,
            moments,
            passes,
            stride: last.stride,
            frames_with_migration,
            thresholds: last.thresholds,
            score,
            outcomes,
            needs,
            use_needs,
            maps,
        })
    }

    /// What was recorded, for people: the cgroup, or else the largest process.
    pub fn subject(&self) -> String {
        if let Some(path) = self.header.service() {
            return format!("cgroup {}", printable(path));
        }
        let mut processes = self.maps.by_size().into_iter();
        let Some((pid, map)) = processes.next() else { return "no process".into() };
        let others = if processes.next().is_some() { " and others" } else { "" };
        format!("process {pid} ({}){others}", printable(&map.name))
    }

    pub fn duration_ms(&self) -> u64 {
        self.moments.last().map_or(0, |moment| moment.time_ms)
    }

    pub fn peak_pages(&self) -> u64 {
        self.moments.iter().map(|moment| moment.pages.iter().sum()).max().unwrap_or(0)
    }

    /// The share of WD pages that were in DRAM, in the first and the last frame that had any.
    pub fn wd_percent_in_dram(&self) -> Option<[f64; 2]> {
        let shares = self.moments.iter().filter_map(Moment::wd_percent_in_dram);
        Some([shares.clone().next()?, shares.clone().next_back()?])
    }

    /// What to tell the reader if the recording is not whole.
    pub fn flaw(&self) -> Option<String> {
        let shown = format!("the report covers its first {} frames", self.moments.len());
        match &self.ending {
            Ending::Whole => None,
            Ending::CutOff => Some(format!("The recording is cut off; {shown}.")),
            Ending::Damaged(cause) => Some(format!("The recording is damaged ({cause}); {shown}.")),
        }
    }
}

impl Moment {
    fn of(frame: &Frame, score: &Score) -> Self {
        let (mut pages, mut wd_pages) = ([0; 4], [0; 4]);
        let mut lines = [[0.0; 2]; 4];
        for page in frame.processes.iter().flat_map(|process| &process.pages) {
            pages[page.state.channel()] += 1;
            wd_pages[page.state.channel()] += u64::from(page.state.domain() == DOMAIN_WD);
            for (sum, rate) in lines[page.state.channel()].iter_mut().zip(page.rates) {
                *sum += rate.lines_per_s() * f64::from(frame.stride);
            }
        }
        let by_tier = |counts: [u64; 4]| [0, 1].map(|tier| counts[tier] * u64::from(frame.stride));
        Self {
            time_ms: frame.time_ms,
            pages: by_tier(pages),
            wd_pages: by_tier(wd_pages),
            bank_imbalance_pages: frame.bank_imbalance_pages,
            moved_pages: [frame.promoted_pages, frame.demoted_pages],
            percent_right: score.percent_right_of_active(),
            traffic: frame.prices.map(|_| Traffic { lines_per_s: [lines[0], lines[1]] }),
        }
    }

    fn wd_percent_in_dram(&self) -> Option<f64> {
        percent(self.wd_pages[0], self.wd_pages.iter().sum())
    }
}

fn percent(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| 100.0 * part as f64 / whole as f64)
}

/// A percentage for people.
pub fn spell_percent(percent: Option<f64>) -> String {
    percent.map_or_else(|| "n/a".into(), |percent| format!("{percent:.1}%"))
}
