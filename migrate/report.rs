// SPDX-License-Identifier: GPL-2.0

//! What the loop tells of each pass.

use super::decide::{Left, Quote};
use super::facts::{no_worths, Worths};
use super::ledger::{Arena, Ledger};
use crate::abi::gauges::Activity;
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::census::Census;
use crate::sysmon::pass::Pass;

/// What the last pass found, and its round did.
pub struct Report {
    /// The pass.
    pub pass: Pass,
    /// How many processes it had.
    pub processes: usize,
    /// How long it took.
    pub pass_ms: u64,
    /// The time that credits stand for.
    pub span_ms: u64,
    /// Its CPU time.
    pub cpu_us: u64,
    /// What it saw of the hierarchy.
    pub census: Census,
    /// What it saw of demand.
    pub ledger: Ledger,
    /// By channel.
    pub mib_per_s: [u64; 2],
    /// The round, in a word.
    pub activity: Activity,
    /// The pages that it left.
    pub left: Left,
    /// By arena.
    pub quotes: Array<Quote>,
    /// What it went by.
    pub worths: Worths,
    /// The huge pages that it left mapped by base pages.
    pub zoomed: usize,
}

impl Report {
    /// Of no pass.
    #[inline(never)]
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            pass: Pass::default(),
            processes: 0,
            pass_ms: 0,
            span_ms: 0,
            cpu_us: 0,
            census: Census::new()?,
            ledger: Ledger::new()?,
            mib_per_s: [0; 2],
            activity: Activity::Learning,
            left: Left::default(),
            quotes: filled(Quote::default(), Arena::COUNT)?,
            worths: no_worths()?,
            zoomed: 0,
        })
    }
}
