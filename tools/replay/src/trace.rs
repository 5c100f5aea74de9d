// SPDX-License-Identifier: GPL-2.0

//! A trace that has been checked, and what it says of its machine.

use anyhow::{ensure, Result};
use memos_policy::units::{PAGES_PER_MIB, TABLE_PAGES};
use memos_trace::pages::{Header, Reader, Record, Traffic};

/// Beyond the highest user address of any x86-64.
const VIRTUAL_PAGES: u64 = 1 << 44;

/// [`Traffic`] over a whole run.
#[derive(Clone, Copy, Default)]
pub(crate) struct Lines {
    pub(crate) reads: u64,
    pub(crate) conflicts: u64,
    pub(crate) writes: u64,
}

impl Lines {
    #[inline]
    pub(crate) fn add(&mut self, traffic: Traffic) {
        self.reads += u64::from(traffic.reads);
        self.conflicts += u64::from(traffic.conflicts);
        self.writes += u64::from(traffic.writes);
    }
}

pub struct Trace<'a> {
    pub header: Header,
    pub(crate) records: Reader<'a>,
    pub(crate) frames: u64,
    /// The pages that programs and the page cache can have in DRAM.
    pub dram_pages: u64,
    pub(crate) ticks: u64,
    /// What a write to the slow node delayed the recorded run by.
    write_ns: f64,
}

impl<'a> Trace<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let (header, records) = Reader::new(bytes)?;
        let fast_frames = header.fast_frames();
        let frames = fast_frames + header.parameters.slow.mib * PAGES_PER_MIB;
        let mut trace = Self { header, records, frames, dram_pages: 0, ticks: 0, write_ns: 0.0 };
        let (mut records, mut slow) = (trace.records.clone(), Lines::default());
        let (mut started, mut resident, mut delay_ps) = (false, 0, 0.0);
        while let Some(record) = records.record()? {
            let frame = match record {
                Record::Use(used) => {
                    if u64::from(used.frame) >= fast_frames {
                        slow.add(used.traffic);
                    }
                    used.frame
                }
                Record::Allocate { frame, .. } => {
                    resident += u64::from(!started && u64::from(frame) < fast_frames);
                    frame
                }
                Record::Map { frame, virtual_page, huge, .. } => {
                    ensure!(
                        virtual_page < VIRTUAL_PAGES,
                        "it maps a page beyond any address space"
                    );
                    let aligned = u64::from(frame).abs_diff(virtual_page) % TABLE_PAGES as u64 == 0;
                    ensure!(aligned || !huge, "it has a huge page that is not aligned");
                    frame
                }
                Record::Free { frame } | Record::Unmap { frame } | Record::File { frame, .. } => {
                    frame
                }
                Record::Tick(tick) => {
                    slow.add(tick.kernel[1]);
                    (started, trace.ticks) = (true, trace.ticks + u64::from(tick.ticks));
                    delay_ps += tick.time_ps as f64 - tick.time_if_dram_ps as f64;
                    continue;
                }
            };
            ensure!(
                u64::from(frame) < frames,
                "it names frame {frame}, but its machine has {frames}"
            );
        }
        ensure!(started, "it records no time");
        let (free, [_, low, _]) = (trace.header.free_pages, trace.header.watermarks);
        ensure!(
            (1..=1_000_000).contains(&trace.header.tick_us),
            "its ticks are of no likely length"
        );
        ensure!(free <= fast_frames, "it has more free pages than its fast node holds");
        trace.dram_pages = resident.min(fast_frames) + free.saturating_sub(low);
        trace.write_ns =
            (delay_ps / 1e3 - trace.slow_ns(slow)).max(0.0) / slow.writes.max(1) as f64;
        Ok(trace)
    }

    /// What this traffic takes longer on the slow node than in DRAM.
    pub(crate) fn slow_ns(&self, lines: Lines) -> f64 {
        let (fast, slow) = (&self.header.parameters.fast, &self.header.parameters.slow);
        let read_ns =
            slow.link_ns + slow.tcl_ns + slow.burst_ns - fast.link_ns - fast.tcl_ns - fast.burst_ns;
        let conflict_ns = slow.trp_ns + slow.trcd_ns - fast.trp_ns - fast.trcd_ns;
        lines.reads as f64 * read_ns
            + lines.conflicts as f64 * conflict_ns
            + lines.writes as f64 * self.write_ns
    }
}
