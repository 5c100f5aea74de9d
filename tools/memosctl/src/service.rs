// SPDX-License-Identifier: GPL-2.0

//! The `--pid` and `--cgroup` options, by which a verb names one process or one service.

use crate::cgroups;
use crate::host::Host;
use crate::process::{pid_parser, Process};
use crate::text::printable;
use anyhow::Result;
use std::fmt;

#[derive(clap::Args, serde::Serialize)]
#[group(required = true, multiple = false)]
pub struct Service {
    /// A process
    #[arg(long, value_parser = pid_parser())]
    pub pid: Option<i32>,
    /// Every process in this cgroup or below it, spelt as in /proc/PID/cgroup
    #[arg(long, value_name = "PATH", value_parser = cgroups::parse_path)]
    pub cgroup: Option<String>,
}

impl Service {
    /// Fails if there is none.
    pub fn pids(&self, host: &Host) -> Result<Vec<i32>> {
        match &self.cgroup {
            Some(path) => cgroups::some_pids(host, path),
            None => {
                let process = Process::new(host, self.pid.unwrap_or_default());
                process.name().map(|_| vec![process.pid])
            }
        }
    }

    /// The option that names it, as a shell takes it.
    pub fn option(&self) -> String {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-@:".contains(c);
        match &self.cgroup {
            Some(path) if path.chars().all(is_plain) => format!("--cgroup {path}"),
            Some(path) => format!("--cgroup '{}'", printable(path).replace('\'', r"'\''")),
            None => format!("--pid {}", self.pid.unwrap_or_default()),
        }
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cgroup {
            Some(path) => write!(f, "cgroup {}", printable(path)),
            None => write!(f, "process {}", self.pid.unwrap_or_default()),
        }
    }
}
