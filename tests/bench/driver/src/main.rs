// SPDX-License-Identifier: GPL-2.0

//! The driver of `make bench`. It runs in the root of the checkout.

mod colouring;
mod comparison;
mod mixes;
mod peers;
mod plots;
mod policies;
mod prediction;
mod runner;
mod tables;
mod targets;
mod workloads;

use anyhow::{bail, ensure, Context, Result};
use clap::{value_parser, Parser, ValueEnum};
use policies::Policy;
use runner::{Cell, Run, Runner};
use serde::Serialize;
use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Mutex;
use targets::Results;
use workloads::{Profile, Workload};

const FORMAT_VERSION: u32 = 1;
const QUICK_WORKLOADS: [&str; 4] = ["scattered", "moving", "oversize", "hmmer"];

/// Run the same work under each tiering policy in the metered guest
///
/// Each result is cached under all that it depends on, so an interrupted run resumes, and a new
/// memos.ko reruns only the rows of memos.
#[derive(Parser, Serialize)]
#[command(bin_name = "tests/bench/run.sh", args_override_self = true)]
struct Options {
    /// Only these workloads; a name may end in *
    #[arg(short, long, value_delimiter = ',')]
    workload: Vec<String>,
    /// Only these policies
    #[arg(short, long, value_delimiter = ',')]
    policy: Vec<Policy>,
    /// On these profiles of the meter, in place of each workload's own
    #[arg(long, value_delimiter = ',')]
    profile: Vec<Profile>,
    /// Four workloads under no tiering, the peers and memos
    #[arg(long, conflicts_with_all = ["workload", "policy"])]
    quick: bool,
    /// Name the workloads and their policies, and run nothing
    #[arg(long)]
    list: bool,
    /// Print all figures and counters of each run, as a single run does
    #[arg(short, long)]
    verbose: bool,
    /// Seeds the accesses, keys and sequences
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Seeds the guest kernel's random numbers; another gives another run of the same work
    #[arg(long, default_value_t = 1)]
    boot_seed: u32,
    /// Scale the data, and the DRAM for it
    #[arg(long, value_name = "PERCENT", default_value_t = 100, value_parser = value_parser!(u64).range(50..=400))]
    size: u64,
    /// Scale the amount of work
    #[arg(long, value_name = "PERCENT", default_value_t = 100, value_parser = value_parser!(u64).range(1..=10_000))]
    work: u64,
    /// Set a knob of memos
    #[arg(long, value_name = "KNOB=VALUE", value_parser = setting)]
    set: Vec<(String, String)>,
    /// Load memos with a parameter; geometry=none drops the default, geometry=paper
    #[arg(long, value_name = "NAME=VALUE", value_parser = setting)]
    parameter: Vec<(String, String)>,
    /// Change a setting of a peer, such as numa.hot_threshold_ms or damon.sample_ms
    #[arg(long, value_name = "NAME=VALUE", value_parser = setting)]
    tune: Vec<(String, String)>,
    /// Change a parameter of the meter, such as slow.link_ns=400
    #[arg(long, value_name = "NAME=VALUE", value_parser = setting)]
    meter: Vec<(String, String)>,
    /// Guests to run at once; the figures do not depend on the host's load
    #[arg(short, long, default_value_t = default_jobs(), value_parser = value_parser!(u8).range(1..))]
    jobs: u8,
    /// Ignore cached results
    #[arg(long)]
    fresh: bool,
    /// Report what is cached, and run nothing
    #[arg(long, conflicts_with = "fresh")]
    cached: bool,
    /// Where results are cached
    #[arg(long, value_name = "DIR")]
    #[serde(skip)]
    cache: PathBuf,
    /// The folder of the kernel and the module that `KERNEL` selects
    #[arg(long, value_name = "DIR", default_value = "build", hide = true)]
    #[serde(skip)]
    guest_build: String,
    /// Where results.json, results.md and the plots go
    #[arg(short, long, value_name = "DIR", default_value = "build/bench")]
    #[serde(skip)]
    output: PathBuf,
}

fn default_jobs() -> u8 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4) as u8)
}

/// Settings pass through the guest's shell and QEMU's option parser, hence the few characters.
fn setting(text: &str) -> Result<(String, String)> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "_.,-=".contains(c);
    let (name, value) = text.split_once('=').context("it is not NAME=VALUE")?;
    ensure!(text.chars().all(plain), "only letters, digits and _.,- may be in it");
    Ok((name.into(), value.into()))
}

fn select<'a>(options: &Options, all: &'a [Workload]) -> Result<Vec<Cell<'a>>> {
    let names = |name: &str, workload: &Workload| match name.strip_suffix('*') {
        Some(start) => workload.name.starts_with(start),
        None => workload.name == name,
    };
    if let Some(name) = options.workload.iter().find(|name| !all.iter().any(|w| names(name, w))) {
        bail!("there is no workload '{name}'; --list names them");
    }
    let mut chosen = Vec::new();
    for workload in all {
        let named = options.workload.iter().any(|name| names(name, workload));
        let policies = match (options.quick, named) {
            (true, _) if QUICK_WORKLOADS.contains(&&*workload.name) => Policy::COMPARED.into(),
            (_, true) if !options.policy.is_empty() => options.policy.clone(),
            (false, _) if named || options.workload.is_empty() => workload.policies(),
            _ => Vec::new(),
        };
        let wanted = |policy: &Policy| options.policy.is_empty() || options.policy.contains(policy);
        let profiles =
            if options.profile.is_empty() { workload.profiles() } else { &options.profile };
        for &profile in profiles {
            chosen.extend(policies.iter().copied().filter(wanted).map(|policy| Cell {
                workload,
                profile,
                policy,
            }));
        }
    }
    Ok(chosen)
}

/// Returns the runs in the order asked for, and how many failed.
fn run_all(runner: &Runner<'_>, chosen: &[Cell<'_>], jobs: u8) -> (Vec<Run>, usize) {
    let mut outcomes: Vec<_> = chosen.iter().map(|_| Ok(None)).collect();
    let queue = Mutex::new(chosen.iter().zip(&mut outcomes).enumerate());
    let next = || queue.lock().ok()?.next();
    let work = || {
        while let Some((index, (cell, outcome))) = next() {
            *outcome = runner.run(*cell);
            let Cell { workload, profile, policy } = cell;
            let title = format!(
                "[{}/{}] {} on {profile} under {policy}",
                index + 1,
                chosen.len(),
                workload.name
            );
            match outcome {
                Ok(Some(run)) => eprintln!(
                    "{title}: {:.3} s, {:.0} MiB written to the slow tier ({:.0} s on the host)",
                    run.time_s(),
                    run.meter.total.slow.written_mib(),
                    run.host_s
                ),
                Ok(None) => {}
                Err(error) => eprintln!("{title} FAILED: {error:#}"),
            }
        }
    };
    std::thread::scope(|scope| (0..jobs).for_each(|_| drop(scope.spawn(work))));
    let failures = outcomes.iter().filter(|outcome| outcome.is_err()).count();
    (outcomes.into_iter().flatten().flatten().collect(), failures)
}

fn publish(options: &Options, workloads: &[Workload], runs: &[Run]) -> Result<()> {
    let (mut text, mut targets, folder) = (String::new(), Vec::new(), &options.output);
    fs::create_dir_all(folder)?;
    for &profile in Profile::value_variants() {
        let results = Results { workloads, runs, profile };
        if results.runs().next().is_none() {
            continue;
        }
        let own = results.targets();
        text += &format!("## On {profile}\n\n{}", tables::runs(results.runs()));
        text += &(comparison::tables(&results) + &colouring::tables(&results));
        if !own.is_empty() {
            text += &format!("\n{}", tables::targets(&own));
        }
        text += "\n";
        targets.extend(own);
        plots::draw_all(&results, folder)?;
    }
    print!("{text}");
    let json = serde_json::json!({
        "version": FORMAT_VERSION, "options": options, "runs": runs, "targets": targets,
    });
    fs::write(folder.join("results.json"), serde_json::to_string_pretty(&json)? + "\n")?;
    Ok(fs::write(folder.join("results.md"), text)?)
}

fn bench(options: &Options) -> Result<()> {
    let workloads = workloads::catalogue(options.size);
    if options.list {
        for workload in &workloads {
            let policies: Vec<_> = workload.policies().iter().map(Policy::to_string).collect();
            println!("{:20} {}", workload.name, policies.join(" "));
        }
        return Ok(());
    }
    let chosen = select(options, &workloads)?;
    let (mut runs, failures) = run_all(&Runner::new(options)?, &chosen, options.jobs);
    let has_memos = |run: &&mut Run| {
        chosen.iter().any(|cell| cell.workload.name == run.workload && cell.policy == Policy::Memos)
    };
    runs.iter_mut().filter(has_memos).try_for_each(Run::replay)?;
    if options.verbose || chosen.len() == 1 {
        runs.iter().for_each(|run| println!("{}", tables::details(run)));
    }
    let published = publish(options, &workloads, &runs);
    published.with_context(|| format!("cannot write to {}", options.output.display()))?;
    ensure!(failures == 0, "{failures} of {} runs failed", chosen.len());
    Ok(())
}

fn main() -> ExitCode {
    let outcome = bench(&Options::parse()).inspect_err(|error| eprintln!("bench: {error:#}"));
    outcome.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
