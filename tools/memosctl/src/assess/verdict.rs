// SPDX-License-Identifier: GPL-2.0

//! What the windows of an assessment mean.

use super::Window;
use crate::abi::prices::LinePrices;
use crate::tuning::READ_LINES;
use crate::uapi::PAGE_BYTES;
use serde::Serialize;

/// With less of the memory idle, tiering has too little to give to the slow tier.
const LEAST_IDLE_SHARE: f64 = 0.2;
/// The used memory has levelled off if, at the pace of the last window, it would take this many times the
/// whole duration to use up the idle memory.
const LEVEL_DURATIONS: f64 = 4.0;

/// Whether tiering is likely to help.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Much of the memory is idle, and stays so.
    Likely,
    /// Ever more of the idle memory comes into use, or too much could not be seen.
    Unclear,
    /// Nearly all is in use.
    Unlikely,
}

impl Verdict {
    /// The windows count the `unseen_bytes` as used.
    pub fn of(resident_bytes: u64, unseen_bytes: u64, windows: &[Window]) -> Self {
        let Some((last, shorter)) = windows.split_last() else { return Self::Unclear };
        let idle = resident_bytes.saturating_sub(last.used_bytes) as f64;
        let wanted = LEAST_IDLE_SHARE * resident_bytes as f64;
        if idle + (unseen_bytes as f64) < wanted {
            return Self::Unlikely;
        } else if idle < wanted {
            return Self::Unclear;
        }
        let Some(before) = shorter.last() else { return Self::Unclear };
        let growth = last.used_bytes.saturating_sub(before.used_bytes) as f64;
        let growth_a_duration = growth * last.seconds / (last.seconds - before.seconds);
        if growth_a_duration * LEVEL_DURATIONS <= idle {
            Self::Likely
        } else {
            Self::Unclear
        }
    }
}

/// The seconds that the service would stall in each second, if all its memory were slow.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Stalls {
    pub cxl: f64,
    pub optane: f64,
}

impl Stalls {
    /// By the module's own model, in which a touch of a page waits for [`READ_LINES`]. A bit shows one touch
    /// however many there were, so the window with the highest rate comes closest.
    pub fn of(unseen_bytes: u64, windows: &[Window]) -> Self {
        let rates = windows.iter().map(|it| {
            (it.used_bytes.saturating_sub(unseen_bytes) / PAGE_BYTES) as f64 / it.seconds
        });
        let lines_per_s = rates.fold(0.0, f64::max) * READ_LINES as f64;
        let stalls = |prices: LinePrices| lines_per_s * f64::from(prices.read_ns) / 1e9;
        Self { cxl: stalls(LinePrices::CXL), optane: stalls(LinePrices::OPTANE) }
    }
}
