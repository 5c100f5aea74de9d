// SPDX-License-Identifier: GPL-2.0

//! The command line of the replay.

use anyhow::{anyhow, Context, Result};
use clap::builder::PossibleValuesParser;
use clap::{value_parser, Parser};
use memos_policy::abi::knobs::{Knob, Settings, PRICES};
use memos_policy::units::PAGES_PER_MIB;
use memos_replay::{Outcome, Pass, Trace};
use std::io::{stdout, Write};
use std::path::PathBuf;
use std::process::ExitCode;

const FORMAT_VERSION: u32 = 1;

/// Replay a recorded run with no tiering and under memos
///
/// Record it with `qemu/meter/run --trace FILE -- COMMAND`. All figures are modelled.
#[derive(Parser)]
struct Options {
    trace: PathBuf,
    /// Take the prices of this kind of slow tier
    #[arg(long, value_parser = PossibleValuesParser::new(PRICES.map(|(name, _)| name)))]
    prices: Option<String>,
    /// Set a knob of memos
    #[arg(long, value_name = "KNOB=VALUE")]
    set: Vec<String>,
    /// Give programs this much DRAM; what was on the slow node at the start still starts there
    #[arg(long, value_name = "MIB", value_parser = value_parser!(u64).range(1..=65_536))]
    dram: Option<u64>,
    /// Also find the fewest writes that a placement which knows the future could make
    #[arg(long)]
    bound: bool,
    /// Print each pass on standard error
    #[arg(long)]
    passes: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Options {
    fn settings(&self) -> Result<Settings> {
        let mut settings = Settings::default();
        let prices = PRICES.iter().filter(|(name, _)| Some(*name) == self.prices.as_deref());
        for (knob, value) in prices.flat_map(|(_, prices)| prices) {
            settings.set(*knob, &value.to_string()).map_err(|why| anyhow!("--prices: {why}"))?;
        }
        for setting in &self.set {
            let (name, value) = setting
                .split_once('=')
                .with_context(|| format!("--set {setting}: it is not KNOB=VALUE"))?;
            let knob = Knob::ALL.iter().find(|knob| knob.spec().name == name);
            let knob = knob.with_context(|| format!("--set {setting}: there is no such knob"))?;
            settings.set(*knob, value).map_err(|why| anyhow!("--set {setting}: {why}"))?;
        }
        Ok(settings)
    }
}

fn print_pass(Pass { ran_us, free_pages, so_far, report }: Pass<'_>) {
    let [fast, slow] = &report.census.channels;
    eprintln!(
        "{:7.3} s  {:12} active {}/{}  free {free_pages}  entry {} ns  zoomed {}  so far: {} in, {} out, {} split, {} writes",
        ran_us as f64 / 1e6,
        report.activity.spec().name,
        fast.active,
        slow.active,
        report.quotes[0].entry_ns,
        report.zoomed,
        so_far.promoted_pages,
        so_far.demoted_pages + so_far.dropped_pages,
        so_far.split_pages,
        so_far.slow_writes,
    );
}

fn row(name: &str, outcome: &Outcome) -> String {
    let Outcome { time_s, slow_writes, slow_reads, promoted_pages, demoted_pages, passes, .. } =
        outcome;
    format!("{name:6}{time_s:9.3}{slow_writes:13}{slow_reads:13}{promoted_pages:10}{demoted_pages:10}{passes:8}\n")
}

fn replay(options: &Options) -> Result<String> {
    let (settings, name) = (options.settings()?, options.trace.display());
    let bytes = std::fs::read(&options.trace).with_context(|| format!("cannot read {name}"))?;
    let mut trace = Trace::new(&bytes).with_context(|| format!("cannot replay {name}"))?;
    trace.dram_pages = options.dram.map_or(trace.dram_pages, |mib| mib * PAGES_PER_MIB);
    let none = trace.replay(None, |_| ())?;
    let memos = trace.replay(Some(settings), |pass| {
        if options.passes {
            print_pass(pass)
        }
    })?;
    let bound = options.bound.then(|| trace.least_writes()).transpose()?;
    let dram_mib = trace.dram_pages / PAGES_PER_MIB;
    if options.json {
        let all = serde_json::json!({
            "version": FORMAT_VERSION, "dram_mib": dram_mib, "none": none, "memos": memos, "least_slow_writes": bound,
        });
        return Ok(format!("{all:#}\n"));
    }
    let bound = bound.map_or(String::new(), |writes| format!("bound {:>9}{writes:13}\n", "-"));
    let head = "        time, s  slow writes   slow reads  promoted   demoted  passes";
    Ok(format!(
        "{dram_mib} MiB of DRAM for programs\n{head}\n{}{}{bound}",
        row("none", &none),
        row("memos", &memos)
    ))
}

fn main() -> ExitCode {
    let outcome =
        replay(&Options::parse()).and_then(|text| Ok(stdout().write_all(text.as_bytes())?));
    outcome
        .inspect_err(|error| eprintln!("memos-replay: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
