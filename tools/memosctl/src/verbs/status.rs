// SPDX-License-Identifier: GPL-2.0

//! `memosctl status`

use crate::host::Host;
use crate::status::{plain::Plain, prometheus, Status};
use anyhow::Result;

/// Show what memos has saved and cost, the tiers and targets, and why pages are or are not moving
#[derive(clap::Args)]
pub struct Args {
    /// How to print them
    #[arg(long, default_value = "text", ignore_case = true)]
    format: Format,
    /// The same as --format json
    #[arg(long, conflicts_with = "format")]
    json: bool,
    /// List every process in the text, and not only the busiest
    #[arg(long)]
    all: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    Prometheus,
}

impl Args {
    pub fn run(self, host: &Host) -> Result<()> {
        let status = Status::read(host.module()?)?;
        match if self.json { Format::Json } else { self.format } {
            Format::Text => print!("{}", Plain { status: &status, all: self.all }),
            Format::Json => println!("{}", crate::text::json(&status)?),
            Format::Prometheus => print!("{}", prometheus::render(&status)?),
        }
        Ok(())
    }
}
