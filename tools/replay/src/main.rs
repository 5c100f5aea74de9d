// SPDX-License-Identifier: GPL-2.0

//! The command line of the replay.

use anyhow::{anyhow, bail, Context, Result};
use clap::{value_parser, Parser};
use memos_policy::abi::knobs::{Knob, Settings};
use memos_policy::units::{PAGES_PER_MIB, PAGE_SIZE};
use memos_replay::{Outcome, Pass, Trace};
use memosctl::change::Edit;
use memosctl::presets::Preset;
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
    /// Replay on this kind of slow tier, with its prices: optane, cxl or nvm
    #[arg(long, value_name = "KIND", value_parser = kind_of_memory)]
    prices: Option<Kind>,
    /// Apply a preset of memosctl, which leaves the machine as it is; repeat for more
    #[arg(long, ignore_case = true)]
    preset: Vec<Preset>,
    /// Then set a knob of memos, as memosctl set does
    #[arg(long, value_name = "KNOB=VALUE")]
    set: Vec<String>,
    /// Make scans last as long as on a host whose programs hold this much, such as 100G or 1T
    #[arg(long, value_name = "SIZE", value_parser = size)]
    host: Option<u64>,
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

/// The name of one of the meter's profiles, and the preset with its prices.
#[derive(Clone)]
struct Kind(String, Preset);

fn kind_of_memory(name: &str) -> Result<Kind> {
    let preset =
        <Preset as clap::ValueEnum>::from_str(name, true).ok().filter(|it| it.prices().is_some());
    Ok(Kind(name.to_lowercase(), preset.context("the kinds are optane, cxl and nvm")?))
}

/// In pages.
fn size(text: &str) -> Result<u64> {
    let pages = memos_policy::abi::tenant::parse_pages(text);
    let most = (64 << 40) / PAGE_SIZE as u64;
    pages
        .filter(|pages| (1..=most).contains(pages))
        .context("it is no size up to 64T, such as 100G")
}

impl Options {
    /// Those of memos on the trace's machine, changed as memosctl would.
    fn settings(&self, trace: &Trace<'_>) -> Result<Settings> {
        let presets = self.prices.iter().map(|Kind(_, preset)| preset).chain(&self.preset);
        let mut wishes: Vec<_> = presets.flat_map(|preset| preset.knobs()).collect();
        for setting in &self.set {
            match memosctl::verbs::set::parse(setting)
                .with_context(|| format!("--set {setting}"))?
            {
                Edit::Knob(knob, wish) => wishes.push((knob, wish)),
                _ => bail!("--set {setting}: the replay has no perf events"),
            }
        }
        let (mut settings, mut values) = (trace.settings(), Vec::new());
        for (knob, wish) in wishes {
            // Both crates compile the same table.
            let knob = Knob::ALL[knob as usize];
            values.push((knob, wish.value_or(settings.get(knob))));
        }
        settings.set_all(&values).map_err(|why| anyhow!("--set: {why}"))?;
        Ok(settings)
    }
}

fn print_pass(Pass { ran_us, free_pages, so_far, report }: Pass<'_>) {
    let [fast, slow] = &report.survey.census.channels;
    eprintln!(
        "{:7.3} s  {:12} active {}/{}  free {free_pages}  stake {} ms/s  scan {} us  so far: {} in, {} out, {} split, {} writes",
        ran_us as f64 / 1e6,
        report.activity.spec().name,
        fast.active,
        slow.active,
        report.plan.stake.0 / 1_000_000,
        report.cost.0 / 1000,
        so_far.promoted_pages,
        so_far.demoted_pages + so_far.dropped_pages,
        so_far.split_pages,
        so_far.slow_writes,
    );
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

fn row(name: &str, outcome: &Outcome) -> String {
    let Outcome { time_s, slow_writes, slow_reads, promoted_pages, demoted_pages, passes, .. } =
        outcome;
    let written_mib = mib(outcome.slow_written_bytes);
    format!("{name:6}{time_s:9.3}{slow_writes:13}{written_mib:12.1}{slow_reads:13}{promoted_pages:10}{demoted_pages:10}{passes:8}\n")
}

fn replay(options: &Options) -> Result<String> {
    let name = options.trace.display();
    let bytes = std::fs::read(&options.trace).with_context(|| format!("cannot read {name}"))?;
    let mut trace = Trace::new(&bytes).with_context(|| format!("cannot replay {name}"))?;
    trace.dram_pages = options.dram.map_or(trace.dram_pages, |mib| mib * PAGES_PER_MIB);
    if let Some(Kind(profile, _)) = &options.prices {
        trace.machine = trace.machine.with_profile_named(profile)?;
    }
    trace.stretch = options.host.map_or(1, |pages| (pages / trace.peak_pages.max(1)).max(1));
    let settings = options.settings(&trace)?;
    let none = trace.replay(None, |_| ())?;
    let memos = trace.replay(Some(settings), |pass| {
        if options.passes {
            print_pass(pass)
        }
    })?;
    let least_writes = options.bound.then(|| trace.least_writes()).transpose()?;
    let least_bytes = options.bound.then(|| trace.least_written_bytes()).transpose()?;
    let dram_mib = trace.dram_pages / PAGES_PER_MIB;
    if options.json {
        let all = serde_json::json!({
            "version": FORMAT_VERSION, "dram_mib": dram_mib, "none": none, "memos": memos, "least_slow_writes": least_writes,
            "least_slow_written_bytes": least_bytes, "stretch": trace.stretch,
        });
        return Ok(format!("{all:#}\n"));
    }
    let bound = least_writes.zip(least_bytes).map_or(String::new(), |(writes, bytes)| {
        format!("bound {:>9}{writes:13}{:12.1}\n", "-", mib(bytes))
    });
    let head = "        time, s  slow writes   wear, MiB   slow reads  promoted   demoted  passes";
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
