// SPDX-License-Identifier: GPL-2.0

//! The two channels of one machine, and how long its CPU waits for them.

use crate::channel::Channel;
use crate::counts::{picoseconds, ChannelCounts};
use crate::{Medium, Parameters, LINE_BYTES, SLOW_BASE};

#[inline(always)]
pub fn channel_of(line: u32) -> usize {
    usize::from(u64::from(line) >= SLOW_BASE / LINE_BYTES)
}

/// Its clock is `stalled_ps` plus `busy_ps`, the time that is the same on every machine.
pub struct Memory {
    channels: [Channel; 2],
    write_queue_ps: u64,
    pub stalled_ps: u64,
}

impl Memory {
    pub fn new(parameters: &Parameters, slow: &Medium) -> Self {
        Self {
            channels: [Channel::new(&parameters.fast), Channel::new(slow)],
            write_queue_ps: picoseconds(parameters.write_queue_ns),
            stalled_ps: 0,
        }
    }

    /// Begins a miss, and returns the latency of its read.
    #[inline(always)]
    pub fn read(&mut self, line: u32, busy_ps: u64, counts: &mut [ChannelCounts; 2]) -> u64 {
        let from = channel_of(line);
        self.channels[from].read(line, busy_ps + self.stalled_ps, &mut counts[from])
    }

    /// Posts the miss's write-back behind its read, and returns how long the CPU waits in all.
    #[inline(always)]
    pub fn finish(
        &mut self,
        read_ps: u64,
        victim: Option<u32>,
        busy_ps: u64,
        counts: &mut [ChannelCounts; 2],
    ) -> u64 {
        let queued_ps = victim.map_or(0, |line| {
            let to = channel_of(line);
            self.channels[to].write(line, busy_ps + self.stalled_ps, &mut counts[to])
        });
        let stall_ps = read_ps.max(queued_ps.saturating_sub(self.write_queue_ps));
        self.stalled_ps += stall_ps;
        stall_ps
    }
}
