// SPDX-License-Identifier: GPL-2.0

//! `memosctl migrate`

use crate::abi::gauges::Fact;
use crate::abi::knobs::Knob;
use crate::colours::Colours;
use crate::host::{Host, Module, Tier};
use crate::interrupt::Interrupt;
use crate::moving::{move_pages, no_room_advice, Ending};
use crate::process::Process;
use crate::service::Service;
use crate::status::dma_trouble;
use crate::sys::Device;
use crate::text::json;
use crate::uapi::{Migrate, MIGRATE_WHOLE, PAGE_BYTES};
use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::builder::PossibleValuesParser;
use std::ops::Range;
use std::process::ExitCode;

/// Move the pages of a service or a process now, to a tier or to colours
///
/// Works on any process, target or not, and returns when done. Ctrl-C stops it, and what has moved
/// stays moved. If the process is a target, the loop may move its pages again later.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("place").args(["to", "slab", "bank"]).required(true).multiple(true))]
pub struct Args {
    #[command(flatten)]
    service: Service,
    /// The tier; without it each page keeps its own
    #[arg(long, value_name = "TIER", ignore_case = true)]
    to: Option<Tier>,
    #[command(flatten)]
    colours: Colours,
    /// Only these addresses of the process, in hex as in /proc/PID/maps
    #[arg(long, value_name = "START-END", value_parser = parse_range, conflicts_with = "cgroup")]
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

impl Args {
    /// A move of all the pages of `service`.
    pub(super) fn whole(service: Service, to: Tier) -> Self {
        let (colours, engine) = (Colours::default(), "auto".into());
        Self { service, to: Some(to), colours, range: None, engine, json: false }
    }

    fn request(&self, module: Module<'_>) -> Result<Migrate> {
        let place = self.colours.resource(module, self.to)?;
        let engine = Knob::Engine.parse(&self.engine.to_lowercase());
        let Range { start, end } = self.range.clone().unwrap_or_default();
        Ok(Migrate {
            channel_id: place.channel_id,
            cache_slabs: place.cache_slabs,
            banks: place.banks,
            engine: engine.map_err(|error| anyhow!("{error}"))?,
            flags: if self.range.is_some() { 0 } else { MIGRATE_WHOLE },
            start,
            end,
            ..Migrate::default()
        })
    }

    pub fn run(self, host: &Host) -> Result<ExitCode> {
        let (module, pids) = (host.module()?, self.service.pids(host)?);
        let (device, request) = (Device::open(module)?, self.request(module)?);
        let interrupt = Interrupt::catch()?;
        let (totals, ending) = move_pages((host, &device), &pids, request, &interrupt)?;
        if !matches!(ending, Ending::Failed { .. }) || totals.moved_pages > 0 {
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
        if !self.json && matches!(ending, Ending::Complete) && totals.no_room_pages() > 0 {
            let to = self.to.filter(|_| self.range.is_none() && !self.colours.given());
            println!(
                "{}",
                no_room_advice(totals.no_room_pages(), to.map(|to| (&self.service, to)))
            );
        }
        match ending {
            Ending::Complete => Ok(ExitCode::SUCCESS),
            Ending::Interrupted { pid, address } => {
                eprintln!("memosctl: interrupted at address {address:x} of process {pid}");
                Ok(interrupt.exit_code())
            }
            Ending::Failed { pid, .. } if Process::new(host, pid).resident_pages() == 0 => {
                bail!("process {pid} has exited, or has no memory of its own")
            }
            Ending::Failed { pid, error } => Err(self.colours.explain(error))
                .with_context(|| format!("cannot move the pages of process {pid}")),
        }
    }
}
