// SPDX-License-Identifier: GPL-2.0

//! Moves the pages of processes at once, with a progress bar.

use crate::abi::counters::Counter;
use crate::host::{Host, Tier};
use crate::interrupt::Interrupt;
use crate::process::Process;
use crate::service::Service;
use crate::status::JSON_VERSION;
use crate::sys::Device;
use crate::text::pages;
use crate::uapi::{skip_reason, Migrate, MIGRATE_WHOLE, PAGE_BYTES, SKIP_REASONS};
use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

/// Enough for full DMA batches, and little enough to keep the bar moving.
const PAGES_A_CALL: u64 = 8192;

/// The counts of all calls so far, as `--json` prints them.
#[derive(Default, serde::Serialize)]
pub struct Totals {
    version: u32,
    complete: bool,
    pub moved_pages: u64,
    pub cpu_copied_pages: u64,
    dma_copied_pages: u64,
    dma_discarded_pages: u64,
    skipped_pages: BTreeMap<&'static str, u64>,
}

impl Totals {
    /// Adds one call's counts, and returns the resident pages among them.
    fn add(&mut self, call: &Migrate) -> u64 {
        let mut resident = call.cpu_copied + call.dma_copied;
        self.moved_pages += resident;
        self.cpu_copied_pages += call.cpu_copied;
        self.dma_copied_pages += call.dma_copied;
        self.dma_discarded_pages += call.dma_discarded;
        for (counter, count) in SKIP_REASONS.into_iter().zip(call.skipped) {
            *self.skipped_pages.entry(skip_reason(counter).unwrap_or_default()).or_default() +=
                count;
            if !matches!(counter, Counter::SkippedUnmapped | Counter::SkippedUntouched) {
                resident += count;
            }
        }
        resident
    }

    pub fn no_room_pages(&self) -> u64 {
        let reason = skip_reason(Counter::SkippedNoRoom).unwrap_or_default();
        self.skipped_pages.get(reason).copied().unwrap_or(0)
    }

    pub fn print(&self) {
        let row = |label: &str, count: u64, note: &str| {
            println!(
                "{}",
                format!("{label:<12}{count:>10} pages {:>11}  {note}", pages(count)).trim_end()
            );
        };
        row("moved", self.moved_pages, "");
        row("  by CPU", self.cpu_copied_pages, "");
        let discarded = match self.dma_discarded_pages {
            0 => String::new(),
            count => format!("{count} more copies were discarded."),
        };
        row("  by DMA", self.dma_copied_pages, &discarded);
        row("skipped", self.skipped_pages.values().sum(), "");
        for counter in SKIP_REASONS {
            let reason = skip_reason(counter).unwrap_or_default();
            if let Some(count @ 1..) = self.skipped_pages.get(reason) {
                row(&format!("  {reason}"), *count, counter.spec().help);
            }
        }
    }
}

/// What to do about the pages that found no room. `whole` is the move, if it named no range or colours.
pub fn no_room_advice(count: u64, whole: Option<(&Service, Tier)>) -> String {
    let size = pages(count);
    let Some((service, to)) = whole else {
        return format!(
            "{size} has not moved, since its destination is full. Free some, then run this again."
        );
    };
    let [stays, full] = match to {
        Tier::Fast => ["on the slow tier", "DRAM"],
        Tier::Slow => ["in DRAM", "the slow tier"],
    };
    let command = format!("memosctl migrate {} --to {}", service.option(), to.name());
    format!("{size} stays {stays}, since {full} is full. Free some, then run `{command}`.")
}

pub enum Ending {
    Complete,
    Interrupted { pid: i32, address: u64 },
    Failed { pid: i32, error: io::Error },
}

/// Makes `request` of each of the processes. Of several, one that exits meanwhile is no failure.
pub fn move_pages(
    (host, device): (&Host, &Device),
    pids: &[i32],
    request: Migrate,
    interrupt: &Interrupt,
) -> Result<(Totals, Ending)> {
    let resident = |pid: i32| Process::new(host, pid).resident_pages();
    let mut expected: u64 = pids.iter().map(|pid| resident(*pid)).sum();
    if request.flags & MIGRATE_WHOLE == 0 {
        expected = expected.min((request.end - request.start) / PAGE_BYTES);
    }
    let style = "{wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec}";
    let bar =
        ProgressBar::new(expected * PAGE_BYTES).with_style(ProgressStyle::with_template(style)?);
    let mut totals = Totals { version: JSON_VERSION, ..Totals::default() };
    let mut move_one = |pid: i32| {
        let mut start = request.start;
        while !interrupt.raised() {
            let mut call = Migrate { pid, start, max_pages: PAGES_A_CALL, ..request };
            let result = device.migrate(&mut call);
            bar.inc(totals.add(&call) * PAGE_BYTES);
            start = call.start;
            match result {
                Ok(()) if start >= call.end => return None,
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(_) if pids.len() > 1 && resident(pid) == 0 => return None,
                Err(error) => return Some(Ending::Failed { pid, error }),
            }
        }
        Some(Ending::Interrupted { pid, address: start })
    };
    let ending = pids.iter().find_map(|pid| move_one(*pid)).unwrap_or(Ending::Complete);
    bar.finish_and_clear();
    totals.complete = matches!(ending, Ending::Complete);
    Ok((totals, ending))
}
