// SPDX-License-Identifier: GPL-2.0

//! What moves cost.

use crate::abi::knobs::{Knob, Settings};
use crate::abi::prices::LinePrices;
use crate::cost::Nanos;
use crate::sysmon::class::Shape;
use crate::sysmon::usage::{Decay, PAGE_LINES};
use crate::tuning::{BATCH_PAGES, HUGE_SPEEDUP};

/// The prices in force.
#[derive(Clone, Copy, Debug)]
pub struct Prices {
    /// Those of the slow tier's lines.
    pub lines: LinePrices,
    /// The CPU time of moving a base page.
    pub base_move: Nanos,
}

impl Prices {
    /// The prices in `settings`.
    pub fn new(settings: &Settings) -> Self {
        let [read_ns, write_ns] = LinePrices::KNOBS.map(|knob| settings.get(knob));
        Self {
            lines: LinePrices { read_ns, write_ns },
            base_move: Nanos(settings.get(Knob::MoveNs).into()),
        }
    }

    /// Writing a whole page to the slow tier.
    pub fn fill(&self) -> Nanos {
        Nanos(self.lines.write_ns.into()) * PAGE_LINES
    }

    /// Moving 4 KiB of a page of this `shape` into a free frame of DRAM.
    pub fn promotion(&self, shape: Shape) -> Nanos {
        self.base_move / if shape.is_huge() { HUGE_SPEEDUP } else { 1 }
    }

    /// Moving it out of DRAM.
    pub fn demotion(&self, shape: Shape) -> Nanos {
        self.promotion(shape) + self.fill()
    }

    /// By channel, moving a base page into it.
    pub fn moves(&self) -> [Nanos; 2] {
        [self.promotion(Shape::Fine), self.demotion(Shape::Fine)]
    }
}

/// Times the loop's own moves.
#[derive(Clone, Copy, Debug, Default)]
pub struct MoveTimer {
    time: Nanos,
    moves: u64,
}

impl MoveTimer {
    /// Adds a round that took `time` for so many `moves` of base pages, and returns the time of one.
    pub fn timed(&mut self, decay: Decay, time: Nanos, moves: u64) -> Nanos {
        // A small round is mostly overhead.
        let (time, moves) = if moves < BATCH_PAGES as u64 { (Nanos(0), 0) } else { (time, moves) };
        self.time = Nanos(decay.of(self.time.0)) + time;
        self.moves = decay.of(self.moves) + moves;
        // The default counts as a batch, so a price that has stopped all moves does not last.
        let default = Nanos(Knob::MoveNs.spec().default.into()) * BATCH_PAGES as u64;
        (self.time + default) / (self.moves + BATCH_PAGES as u64)
    }
}
