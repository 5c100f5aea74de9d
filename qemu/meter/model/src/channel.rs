// SPDX-License-Identifier: GPL-2.0

//! One channel: banks that keep their last row open and serve requests in order.

use crate::counts::{picoseconds, ChannelCounts};
use crate::{Medium, LINE_BYTES, PAGE_BYTES};

pub const BANKS: usize = 32;

/// The bank of a line, and its row. The bank is address bits 12-14, 20 and 21. The lowest of those is
/// just above the page, so a row is a page.
#[inline(always)]
pub fn locate(line: u32) -> (usize, u32) {
    let page = line / (PAGE_BYTES / LINE_BYTES) as u32;
    ((page & 0b111 | page >> 5 & 0b11000) as usize, page)
}

#[derive(Clone, Copy, Default)]
struct Bank {
    row: Option<u32>,
    free_at: u64,
    /// The open row cannot close before its last write has reached the cells.
    recovered_at: u64,
}

/// Times are in picoseconds.
pub struct Channel {
    banks: [Bank; BANKS],
    activate: u64,
    precharge: u64,
    recovery: u64,
    burst: u64,
    /// The part of the latency during which the bank is free for the next request.
    flight: u64,
}

impl Channel {
    pub fn new(medium: &Medium) -> Self {
        Self {
            banks: [Bank::default(); BANKS],
            activate: picoseconds(medium.trcd_ns),
            precharge: picoseconds(medium.trp_ns),
            recovery: picoseconds(medium.twr_ns),
            burst: picoseconds(medium.burst_ns),
            flight: picoseconds(medium.tcl_ns + medium.link_ns),
        }
    }

    /// Returns the latency of a read.
    #[inline]
    pub fn read(&mut self, line: u32, now: u64, counts: &mut ChannelCounts) -> u64 {
        let (bank, _) = self.transfer(line, now, counts);
        let latency = bank.free_at - now + self.flight;
        counts.reads += 1;
        counts.read_ps += latency;
        latency
    }

    /// Returns how long the write stays in the queue.
    #[inline]
    pub fn write(&mut self, line: u32, now: u64, counts: &mut ChannelCounts) -> u64 {
        let (recovery, flight) = (self.recovery, self.flight);
        let (bank, start) = self.transfer(line, now, counts);
        bank.recovered_at = bank.free_at + recovery;
        counts.writes += 1;
        counts.write_ps += bank.recovered_at + flight - now;
        counts.write_service_ps += bank.recovered_at + flight - start;
        start - now
    }

    /// Opens the line's row and moves the line. Returns the bank, and when it began.
    #[inline(always)]
    fn transfer(&mut self, line: u32, now: u64, counts: &mut ChannelCounts) -> (&mut Bank, u64) {
        let (index, page) = locate(line);
        let bank = &mut self.banks[index];
        let mut start = now.max(bank.free_at);
        let opening = match bank.row.replace(page) {
            Some(row) if row == page => 0,
            Some(_) => {
                counts.row_conflicts += 1;
                start = start.max(bank.recovered_at);
                self.precharge + self.activate
            }
            None => self.activate,
        };
        bank.free_at = start + opening + self.burst;
        counts.bank_accesses[index] += 1;
        (bank, start)
    }
}
