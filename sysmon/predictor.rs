// SPDX-License-Identifier: GPL-2.0

//! Predicts from a page's history whether it will be written.

use crate::abi::knobs::{Knob, Settings};

/// A page's predicted state, from the least to the most deserving of DRAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Future {
    /// Un_WD: cold or RD.
    UnWd,
    /// WD_Freq_L.
    WdFreqL,
    /// WD_Freq_H.
    WdFreqH,
}

/// The predictor's thresholds, as the knobs of the same names set them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Predictor {
    /// Passes of history to read.
    pub window_len: u32,
    /// WD passes that predict [`Future::WdFreqL`].
    pub wd_thr: u32,
    /// WD passes that predict [`Future::WdFreqH`].
    pub wd_high_thr: u32,
    /// Newest passes that can reverse the verdict.
    pub k_len: u32,
}

impl Predictor {
    /// The predictor that `settings` ask for.
    pub fn new(settings: &Settings) -> Self {
        Self {
            window_len: settings.get(Knob::WindowLen),
            wd_thr: settings.get(Knob::WdThr),
            wd_high_thr: settings.get(Knob::WdHighThr),
            k_len: settings.get(Knob::KLen),
        }
    }

    /// The verdict on `history`, whose bit 0 is the newest pass and is 1 for WD.
    pub fn predict(&self, history: u8) -> Future {
        let ones = |passes: u32| (u32::from(history) & ((1 << passes.min(8)) - 1)).count_ones();
        let verdict = match ones(self.window_len) {
            count if count >= self.wd_high_thr => Future::WdFreqH,
            count if count >= self.wd_thr => Future::WdFreqL,
            _ => Future::UnWd,
        };
        match (verdict, ones(self.k_len)) {
            (Future::UnWd, newest) if newest == self.k_len => Future::WdFreqH,
            (_, 0) => Future::UnWd,
            _ => verdict,
        }
    }
}
