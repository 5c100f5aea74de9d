// SPDX-License-Identifier: GPL-2.0

//! The command line. Each verb has a file of its own.

mod apply;
mod assess;
mod doctor;
mod generate;
mod migrate;
mod preset;
mod record;
mod report;
mod run;
pub mod set;
mod status;
mod target;
mod top;
mod why;

use crate::host::Host;
use anyhow::{ensure, Result};
use clap::{Parser, Subcommand};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

const EXAMPLES: &str = "\
Examples:
  memosctl assess --cgroup /system.slice/redis-server.service
  memosctl doctor
  memosctl run -- redis-server
  memosctl target add --cgroup /system.slice/redis-server.service
  memosctl record --duration 60 && memosctl report";

/// Control and observe memos, which tiers pages between DRAM and slow memory by their use
#[derive(Parser)]
#[command(name = "memosctl", version, after_help = EXAMPLES)]
pub struct Cli {
    /// Look for /sys, /proc and /dev under this directory
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    Assess(assess::Args),
    Doctor(doctor::Args),
    Run(run::Args),
    Target(target::Args),
    Migrate(migrate::Args),
    Status(status::Args),
    Why(why::Args),
    Top(top::Args),
    Record(record::Args),
    Report(report::Args),
    Set(set::Args),
    Preset(preset::Args),
    Apply(apply::Args),
    #[command(hide = true)]
    Generate(generate::Args),
}

impl Cli {
    pub fn run(self) -> Result<ExitCode> {
        let host = Host::new(self.root);
        let done = |()| ExitCode::SUCCESS;
        match self.verb {
            Verb::Assess(args) => args.run(&host),
            Verb::Doctor(args) => args.run(&host),
            Verb::Run(args) => args.run(&host),
            Verb::Target(args) => args.run(&host),
            Verb::Migrate(args) => args.run(&host),
            Verb::Status(args) => args.run(&host).map(done),
            Verb::Why(args) => args.run(&host).map(done),
            Verb::Top(args) => args.run(&host).map(done),
            Verb::Record(args) => args.run(&host).map(done),
            Verb::Report(args) => args.run().map(done),
            Verb::Set(args) => args.run(&host).map(done),
            Verb::Preset(args) => args.run(&host).map(done),
            Verb::Apply(args) => args.run(&host).map(done),
            Verb::Generate(args) => args.run().map(done),
        }
    }
}

/// Parses a time in seconds on the command line.
fn seconds(text: &str) -> Result<Duration> {
    let seconds: f64 = text.parse().unwrap_or(f64::NAN);
    ensure!((0.01..=1e7).contains(&seconds), "give a number of seconds from 0.01 to 10000000");
    Ok(Duration::from_secs_f64(seconds))
}
