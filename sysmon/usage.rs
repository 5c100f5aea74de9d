// SPDX-License-Identifier: GPL-2.0

//! Turns a pass's tally into an estimate of how often a page was touched and written.
//!
//! A bit says only whether a window had an access, so the windows of a pass differ in length. A page
//! that k of them saw is taken to saturate the k longest. At r touches a second, a window of w sees
//! min(1, r w) of them, so k = sum of min(1, r w_i), and with r = 1 / w_k that gives
//! r = k / sum of min(w_i, w_k). Its *credit* is the sum of its touches, in which older passes count
//! less and less.

use super::page::{Age, PageState};
use crate::abi::prices::LinePrices;
use crate::cost::Nanos;
use crate::heap::{filled, Array, NoMemory};
use crate::tuning::{MEMORY_MS, MEMORY_PASSES, MISSED_TOUCHES, READ_LINES, WRITTEN_LINES};

/// The units of a [`Usage`] in one touch.
pub const TOUCH: u64 = 4;
/// The lines of a page.
pub const PAGE_LINES: u64 = 64;
/// 1 as a fraction.
const ONE: u64 = 1 << 16;
/// A credit is stored as a float of seven bits, with so many of them for the mantissa.
const MANTISSA: u32 = 3;
const MOST_CREDIT: u64 = decode(127);

/// Estimated accesses, in units of which [`TOUCH`] make one. Writes are among the touches too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Reads and writes.
    pub touches: u64,
    /// Writes.
    pub writes: u64,
}

#[inline(always)]
const fn decode(code: u32) -> u64 {
    let exponent = (code >> MANTISSA).saturating_sub(1);
    ((code - (exponent << MANTISSA)) as u64) << exponent
}

/// Rounds up or down by `dither`, a fraction, so that small changes add up over the passes.
#[inline(always)]
fn encode(credit: u64, dither: u64) -> u32 {
    let credit = credit.min(MOST_CREDIT);
    let exponent = (credit | 1 << MANTISSA).ilog2() - MANTISSA;
    (exponent << MANTISSA) + ((credit + (dither << exponent) / ONE) >> exponent) as u32
}

impl Usage {
    /// The credit of a page.
    #[inline(always)]
    pub fn of(state: PageState) -> Self {
        let [touches, writes] = state.credit_codes();
        Self { touches: decode(touches), writes: decode(writes) }
    }

    /// This times `times`, divided by `over`.
    #[inline(always)]
    pub fn scaled(self, times: u64, over: u64) -> Self {
        let scale = |count: u64| count.saturating_mul(times).checked_div(over).unwrap_or(0);
        Self { touches: scale(self.touches), writes: scale(self.writes) }
    }

    /// Adds `other` for each of so many `pages`.
    #[inline(always)]
    pub fn add(&mut self, other: Self, pages: u64) {
        self.touches = self.touches.saturating_add(other.touches.saturating_mul(pages));
        self.writes = self.writes.saturating_add(other.writes.saturating_mul(pages));
    }

    /// The lines that it reads, and those that it writes.
    pub fn lines(self) -> [u64; 2] {
        [self.touches.saturating_mul(READ_LINES), self.writes.saturating_mul(WRITTEN_LINES)]
            .map(|lines| lines / TOUCH)
    }

    /// What it costs more on the slow tier than in DRAM.
    #[inline(always)]
    pub fn cost(self, prices: LinePrices) -> Nanos {
        let (read, write) = (u64::from(prices.read_ns), u64::from(prices.write_ns));
        (Nanos(read * READ_LINES) * self.touches + Nanos(write * WRITTEN_LINES) * self.writes)
            / TOUCH
    }
}

/// The part of a sum over the past that outlasts `elapsed_ms`.
#[derive(Clone, Copy, Debug)]
pub struct Decay(u64);

impl Decay {
    /// For a pass of `elapsed_ms`.
    pub fn over(elapsed_ms: u64) -> Self {
        let memory_ms = MEMORY_MS.max(elapsed_ms.saturating_mul(MEMORY_PASSES));
        Self(ONE - elapsed_ms.saturating_mul(ONE) / memory_ms)
    }

    /// What is left of `sum`.
    pub fn of(self, sum: u64) -> u64 {
        sum.saturating_mul(self.0) / ONE
    }
}

/// The windows between a pass's samples. The first window and the short one differ from table to table.
pub struct Windows {
    /// By hits from 2 up: the window that they saturate, and the sum of all windows capped at that.
    capped_us: Array<[u64; 2]>,
    between_us: u64,
}

impl Windows {
    /// From their lengths, in order.
    pub fn new(between_us: &[u64]) -> Result<Self, NoMemory> {
        let (mut capped_us, mut cap_us) = (filled([0; 2], between_us.len())?, u64::MAX);
        for (capped, window_us) in capped_us.iter_mut().zip(between_us) {
            cap_us = cap_us.min(*window_us).max(1);
            *capped = [cap_us, between_us.iter().map(|us| cap_us.min(*us)).sum::<u64>() + cap_us];
        }
        Ok(Self { capped_us, between_us: between_us.iter().sum() })
    }
}

/// What the tallies of one table mean.
#[derive(Clone, Copy)]
pub struct Estimator<'a> {
    windows: &'a Windows,
    short_us: u64,
    decay: Decay,
    /// The credit of a page that should have had [`MISSED_TOUCHES`] in the pass.
    expected: u64,
    dither: u64,
    /// The time that the tallies cover.
    elapsed_ms: u64,
}

impl<'a> Estimator<'a> {
    /// For the pass with this `number`, after which a steady page's credit is its rate times `span_ms`.
    pub fn new(
        windows: &'a Windows,
        number: u64,
        span_ms: u64,
        elapsed_ms: u64,
        short_us: u64,
    ) -> Self {
        let elapsed_ms = elapsed_ms.max(1);
        Self {
            windows,
            short_us: short_us.max(1),
            decay: Decay::over(elapsed_ms),
            expected: MISSED_TOUCHES * TOUCH * span_ms.max(elapsed_ms) / elapsed_ms,
            // The golden ratio spreads the dither evenly over any run of passes.
            dither: number.wrapping_mul(40_503) % ONE,
            elapsed_ms,
        }
    }

    /// The touches in `used_us` of a page that so many windows saw.
    #[inline(always)]
    fn touches(&self, hits: u32, used_us: u64) -> u64 {
        let Some(beyond_first) = (hits as usize).checked_sub(2) else {
            return u64::from(hits) * TOUCH;
        };
        let between_touches_us = match self.windows.capped_us.get(beyond_first) {
            Some([cap_us, sum_us]) => (sum_us + self.short_us.min(*cap_us)) / u64::from(hits),
            None => self
                .windows
                .capped_us
                .last()
                .map_or(self.short_us, |[cap_us, _]| self.short_us.min(*cap_us / 2)),
        };
        (used_us * TOUCH / between_touches_us.max(1)).max(u64::from(hits) * TOUCH)
    }

    /// What a page used in this pass.
    #[inline(always)]
    pub fn fresh(&self, tallied: PageState) -> Usage {
        // A page with no past may have come into use at the very end of the first window.
        let used_us = match tallied.has_credit() {
            true => self.elapsed_ms * 1000,
            false => self.windows.between_us + self.short_us,
        };
        // Once a new page is used again, the access that armed it counts too.
        let armed = |hits: u32| hits + u32::from(hits > 0 && tallied.age() == Age::New);
        let [touches, writes] = tallied.hits();
        Usage {
            touches: self.touches(armed(touches), used_us),
            writes: self.touches(armed(writes), used_us),
        }
    }

    /// `state` with its credit aged by the pass, and the pass's `fresh` use added.
    #[inline(always)]
    pub fn credited(&self, state: PageState, fresh: Usage) -> PageState {
        let update = |code: u32, fresh: u64| {
            let kept = (decode(code) * self.decay.0 + self.dither) / ONE;
            let credit = match kept {
                _ if fresh > 0 => kept + fresh,
                // So little is worth nothing, and keeps its table from going quiet.
                _ if kept < TOUCH / 2 => return 0,
                // The more use was expected, the surer it is that the use has ended.
                _ => {
                    let eighths = (kept * 8).checked_div(self.expected).unwrap_or(0);
                    kept * 64 / eighths.saturating_mul(eighths).saturating_add(64)
                }
            };
            encode(credit, self.dither)
        };
        let [touches, writes] = state.credit_codes();
        state.with_credit_codes([update(touches, fresh.touches), update(writes, fresh.writes)])
    }
}
