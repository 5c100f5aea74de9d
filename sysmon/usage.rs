// SPDX-License-Identifier: GPL-2.0

//! Turns a pass's tally into an estimate of the lines that a page read and wrote.
//!
//! A bit says only whether a window had an access, so the windows of a pass differ in length. A page
//! that k of them saw is taken to saturate the k longest, which gives its rate. Its *credit* is the sum
//! of its estimated lines, in which older passes count less and less.

use super::page::{Age, PageState, Tag};
use crate::heap::{filled, Array, NoMemory};
use crate::sort::sort_by_key;
use crate::tuning::{LINES_PER_TOUCH, MEMORY_MS, MEMORY_PASSES, MISSED_TOUCHES, MOST_SWEEPS_PER_S};

/// The units of a [`Usage`] in one line.
pub const LINE: u64 = 16;
/// The lines of a page.
pub const PAGE_LINES: u64 = 64;
/// 1 as a fraction.
const ONE: u64 = 1 << 16;
/// More than any page can have, and little enough to multiply.
const MOST_CREDIT: u64 = 1 << 31;

/// Estimated lines, in units of which [`LINE`] make one. Writes are among the touches too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Read or written.
    pub touches: u64,
    /// Written.
    pub writes: u64,
}

/// A credit is stored as a float with four bits of mantissa.
#[inline(always)]
fn decode(code: u32) -> u64 {
    let exponent = (code >> 4).saturating_sub(1);
    u64::from(code - (exponent << 4)) << exponent
}

/// Rounds up or down by `dither`, a fraction, so that small changes add up over the passes.
#[inline(always)]
fn encode(credit: u64, dither: u64) -> u32 {
    let credit = credit.min(MOST_CREDIT);
    let exponent = (credit | 16).ilog2() - 4;
    (exponent << 4) + (((credit * ONE + (dither << exponent)) / ONE) >> exponent) as u32
}

impl Usage {
    /// The credit of a page.
    #[inline(always)]
    pub fn of(state: PageState) -> Self {
        let [touches, writes] = state.credit_codes();
        Self { touches: decode(touches), writes: decode(writes) }
    }

    /// `state` with this as its credit.
    pub fn stored_in(self, state: PageState) -> PageState {
        state.with_credit_codes([encode(self.touches, ONE / 2), encode(self.writes, ONE / 2)])
    }

    /// This times `times`, divided by `over`.
    pub fn scaled(self, times: u64, over: u64) -> Self {
        let scale = |lines: u64| lines.saturating_mul(times) / over.max(1);
        Self { touches: scale(self.touches), writes: scale(self.writes) }
    }

    /// Adds `other` for each of so many `pages`.
    #[inline(always)]
    pub fn add(&mut self, other: Self, pages: u64) {
        self.touches = self.touches.saturating_add(other.touches.saturating_mul(pages));
        self.writes = self.writes.saturating_add(other.writes.saturating_mul(pages));
    }
}

/// How much of a page an access stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// A few lines.
    Touch,
    /// All of it.
    Sweep,
    /// For a huge page: each of its pages has a touch times [`density_factor`].
    Huge(u8),
}

/// The densest that a huge page can be.
pub const DENSEST: u8 = Tag::DENSITIES - 1;

/// The share of a huge page's pages that one access stands for, in 1024ths. It rises by half octaves
/// from one page to a sweep of all.
pub fn density_factor(density: u8) -> u64 {
    (2 + u64::from(density % 2)) << (density.min(DENSEST) / 2)
}

/// What one pass's tallies mean.
pub struct Estimator {
    /// By hits, and by whether the page is swept.
    lines: Array<[u32; 2]>,
    /// The fraction of a credit that outlasts the pass.
    kept: u64,
    /// The credit of a page that should have had [`MISSED_TOUCHES`] in the pass.
    expected: u64,
    dither: u64,
    /// How long the pass took.
    pub pass_ms: u64,
    /// The time that a credit stands for: a page used steadily has its rate times this.
    pub span_ms: u64,
}

impl Estimator {
    /// For the pass with this `number` and these windows, after passes that gave a span of `span_ms`.
    pub fn new(number: u64, windows_us: &mut [u64], span_ms: u64) -> Result<Self, NoMemory> {
        sort_by_key(windows_us, |us| u64::MAX - *us);
        let capped = |most: u64| windows_us.iter().map(|us| most.min(*us)).sum::<u64>().max(1);
        let pass_us = capped(u64::MAX);
        let mut lines = filled([0; 2], windows_us.len() + 1)?;
        for (hits, window_us) in (1..).zip(&*windows_us) {
            let touches = hits * LINE * pass_us / capped(*window_us);
            let sweeps = touches.min((MOST_SWEEPS_PER_S * LINE * pass_us / 1_000_000).max(LINE));
            let few = touches * LINES_PER_TOUCH;
            lines[hits as usize] =
                [few, few.max(sweeps * PAGE_LINES)].map(|lines| lines.min(MOST_CREDIT) as u32);
        }
        let pass_ms = pass_us.div_ceil(1000);
        let memory_ms = MEMORY_MS.max(MEMORY_PASSES * pass_ms);
        let kept = ONE - ONE * pass_ms / memory_ms.max(1);
        let span_ms = span_ms * kept / ONE + pass_ms;
        let expected = MISSED_TOUCHES * LINES_PER_TOUCH * LINE * span_ms / pass_ms.max(1);
        // The golden ratio spreads the dither evenly over any run of passes.
        let dither = number.wrapping_mul(40_503) % ONE;
        Ok(Self { lines, kept, expected, dither, pass_ms, span_ms })
    }

    /// What a page used in this pass.
    #[inline(always)]
    pub fn fresh(&self, tallied: PageState, extent: Extent) -> Usage {
        let lines = |hits: u32| {
            // Once a new page is used again, the access that armed it counts too.
            let hits = hits as usize + usize::from(hits > 0 && tallied.age() == Age::New);
            let row = self.lines.get(hits).or(self.lines.last()).unwrap_or(&[0; 2]);
            // A page that is swept once gains nothing from a move, so it takes a second sweep to count.
            let swept = extent == Extent::Sweep && (hits > 1 || tallied.has_credit());
            let lines = u64::from(row[usize::from(swept)]);
            match extent {
                Extent::Huge(density) => lines * density_factor(density) / 1024,
                _ => lines,
            }
        };
        let [touches, writes] = tallied.hits();
        Usage { touches: lines(touches), writes: lines(writes) }
    }

    /// `state` with its credit aged by the pass, and the pass's `fresh` use added.
    #[inline(always)]
    pub fn credited(&self, state: PageState, fresh: Usage) -> PageState {
        // The rate of a page that saturated the samples is known only to be high.
        let least_eighths = if fresh.touches == 0 { 2 * u64::from(state.heat()) } else { 0 };
        let update = |code: u32, fresh: u64| {
            let kept = (decode(code) * self.kept + self.dither) / ONE;
            let credit = match kept {
                _ if fresh > 0 => kept + fresh,
                // Less than a line is worth nothing, and keeps its table from going quiet.
                _ if kept < LINE => return 0,
                // The more use was expected, the surer it is that the use has ended.
                _ => {
                    let eighths = (kept * 8 / self.expected.max(1)).clamp(least_eighths, 1 << 12);
                    // Short passes expect little, but once heat has faded their silence adds up.
                    let lasting = if state.heat() == 0 { 256 * eighths.pow(2) } else { 0 };
                    kept * 4096 / (4096 + lasting + eighths.pow(4)).max(1)
                }
            };
            encode(credit, self.dither)
        };
        let [touches, writes] = state.credit_codes();
        state.with_credit_codes([update(touches, fresh.touches), update(writes, fresh.writes)])
    }
}
