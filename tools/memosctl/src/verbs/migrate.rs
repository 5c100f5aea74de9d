// SPDX-License-Identifier: GPL-2.0

//! `memosctl migrate`

use crate::abi::counters::Counter;
use crate::abi::gauges::Fact;
use crate::abi::knobs::Knob;
use crate::colours::Colours;
use crate::host::{Host, Tier};
use crate::interrupt::Interrupt;
use crate::process::{pid_parser, Process};
use crate::status::{dma_trouble, JSON_VERSION};
use crate::sys::Device;
use crate::text::{json, pages};
use crate::uapi::{skip_reason, Migrate, MIGRATE_WHOLE, PAGE_BYTES, SKIP_REASONS};
use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::builder::PossibleValuesParser;
use indicatif::{ProgressBar, ProgressStyle};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::process::ExitCode;

/// Enough for full DMA batches, and little enough to keep the bar moving.
const PAGES_A_CALL: u64 = 8192;

/// Move a process's pages now, to a tier or to colours
///
/// Works on any process, target or not, and returns when done. Ctrl-C stops it, and what has moved
/// stays moved. If the process is a target, the loop may move its pages again later.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("place").args(["to", "slab", "bank"]).required(true).multiple(true))]
pub struct Args {
    /// The process
    #[arg(long, value_parser = pid_parser())]
    pid: i32,
    /// The tier; without it each page keeps its own
    #[arg(long, value_name = "TIER", ignore_case = true)]
    to: Option<Tier>,
    #[command(flatten)]
    colours: Colours,
    /// Only these addresses, in hex as in /proc/PID/maps
    #[arg(long, value_name = "START-END", value_parser = parse_range)]
    range: Option<Range<u64>>,
    /// Who copies; the CPU moves what DMA cannot
    #[arg(long, default_value = "auto", ignore_case = true, value_parser = PossibleValuesParser::new(Knob::Engine.spec().words))]
    engine: String,
    /// Print the counts as JSON
    #[arg(long)]
    json: bool,
}

fn parse_range(text: &str) -> Result<Range<u64>> {
    let address = |text: &str| {
        let address = u64::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16);
        let address = address.map_err(|_| anyhow!("'{text}' is no address in hex"))?;
        ensure!(address % PAGE_BYTES == 0, "{text} is not at the start of a 4 KiB page");
        Ok(address)
    };
    let (start, end) = text.split_once('-').context("write START-END")?;
    let range = address(start)?..address(end)?;
    ensure!(!range.is_empty(), "the end must be above the start");
    Ok(range)
}

/// The counts of all calls so far, as `--json` prints them.
#[derive(Default, serde::Serialize)]
struct Totals {
    version: u32,
    complete: bool,
    moved_pages: u64,
    cpu_copied_pages: u64,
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

    fn print(&self) {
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

impl Args {
    pub fn run(self, host: &Host) -> Result<ExitCode> {
        let module = host.module()?;
        let process = Process::new(host, self.pid);
        process.name()?;
        let device = Device::open(module)?;
        let place = self.colours.resource(module, self.to)?;
        let mut request = Migrate {
            pid: self.pid,
            channel_id: place.channel_id,
            cache_slabs: place.cache_slabs,
            banks: place.banks,
            engine: Knob::Engine
                .parse(&self.engine.to_lowercase())
                .map_err(|error| anyhow!("{error}"))?,
            max_pages: PAGES_A_CALL,
            ..Migrate::default()
        };
        let mut expected = process.resident_pages();
        match &self.range {
            Some(range) => {
                (request.start, request.end) = (range.start, range.end);
                expected = expected.min((range.end - range.start) / PAGE_BYTES);
            }
            None => request.flags = MIGRATE_WHOLE,
        }

        let interrupt = Interrupt::catch()?;
        let style = "{wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec}";
        let bar = ProgressBar::new(expected * PAGE_BYTES)
            .with_style(ProgressStyle::with_template(style)?);
        let mut totals = Totals { version: JSON_VERSION, ..Totals::default() };
        let mut failure = None;
        while !totals.complete && !interrupt.raised() && failure.is_none() {
            let mut call = request;
            let result = device.migrate(&mut call);
            bar.inc(totals.add(&call) * PAGE_BYTES);
            request.start = call.start;
            totals.complete = result.is_ok() && call.start >= call.end;
            failure = result.err().filter(|error| error.kind() != ErrorKind::Interrupted);
        }
        bar.finish_and_clear();

        if failure.is_none() || totals.moved_pages > 0 {
            if self.json {
                println!("{}", json(&totals)?);
            } else {
                totals.print();
            }
        }
        if self.engine.eq_ignore_ascii_case("dma") && totals.cpu_copied_pages > 0 {
            let why = dma_trouble(&module.fact(Fact::Dma)?).unwrap_or(
                "DMA leaves it pages that are being written, or cannot be copied unlocked.",
            );
            eprintln!(
                "memosctl: the CPU copied {} pages instead of DMA. {why}",
                totals.cpu_copied_pages
            );
        }
        match failure {
            Some(_) if process.resident_pages() == 0 => {
                bail!("process {} has exited, or has no memory of its own", self.pid)
            }
            Some(error) => Err(self.colours.explain(error))
                .with_context(|| format!("cannot move the pages of process {}", self.pid)),
            None if totals.complete => Ok(ExitCode::SUCCESS),
            None => {
                eprintln!("memosctl: interrupted at address {:x}", request.start);
                Ok(interrupt.exit_code())
            }
        }
    }
}
