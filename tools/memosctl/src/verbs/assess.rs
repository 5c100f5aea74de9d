// SPDX-License-Identifier: GPL-2.0

//! `memosctl assess`

use crate::assess::assess;
use crate::host::Host;
use crate::interrupt::Interrupt;
use crate::service::Service;
use crate::text::json;
use anyhow::{ensure, Result};
use indicatif::{ProgressBar, ProgressStyle};
use std::process::ExitCode;
use std::time::Duration;

/// Estimate how much DRAM a service needs, and whether tiering would help; needs no module
///
/// Run it as root while the service has its usual load. With --pid it takes in the process's descendants.
/// It clears the service's accessed and soft-dirty bits once: each page's next write takes a minor fault,
/// reclaim forgets which pages were used, and an incremental CRIU dump that is under way misses writes.
/// For shared memory and page cache it has DAMON watch 4,096 frames, unless DAMON is in use.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    service: Service,
    /// The longest window; memory that is not used within it counts as idle
    #[arg(long, value_name = "SECONDS", value_parser = duration, default_value = "60")]
    duration: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn duration(text: &str) -> Result<Duration> {
    let seconds: f64 = text.parse().unwrap_or(f64::NAN);
    ensure!((1.0..=86_400.0).contains(&seconds), "give a number of seconds from 1 to 86400");
    Ok(Duration::from_secs_f64(seconds))
}

impl Args {
    pub fn run(self, host: &Host) -> Result<ExitCode> {
        let interrupt = Interrupt::catch()?;
        let bar = ProgressBar::new(self.duration.as_millis() as u64)
            .with_style(ProgressStyle::with_template("Measuring {wide_bar} {eta} left")?);
        let assessment = assess(host, self.service, self.duration, (&bar, &interrupt));
        bar.finish_and_clear();
        match assessment? {
            None => return Ok(interrupt.exit_code()),
            Some(assessment) if self.json => println!("{}", json(&assessment)?),
            Some(assessment) => print!("{assessment}"),
        }
        Ok(ExitCode::SUCCESS)
    }
}
