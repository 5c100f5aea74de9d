// SPDX-License-Identifier: GPL-2.0

//! `memosctl target`

use crate::change::{Change, Edit};
use crate::host::Host;
use crate::process::pid_parser;
use anyhow::{ensure, Result};

/// Add or remove running processes and cgroups as targets
///
/// A pid covers the process and the children that it has from now on. A cgroup covers every
/// process in it or below it. If one of them is refused, none is changed.
/// `--cgroup /` manages the whole machine. Adding a target again changes the limits given.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("targets").required(true).multiple(true))]
pub struct Args {
    /// What to do with them
    action: Action,
    /// A process; may be repeated
    #[arg(long, group = "targets", value_delimiter = ',', value_parser = pid_parser())]
    pid: Vec<i32>,
    /// A cgroup, spelt as in /proc/PID/cgroup; may be repeated
    #[arg(long, group = "targets", value_name = "PATH", value_parser = Edit::cgroup_path)]
    cgroup: Vec<String>,
    /// The DRAM that each cgroup keeps against other targets, such as 512M or 2G
    #[arg(long, value_name = "SIZE", requires = "cgroup", conflicts_with = "pid")]
    floor: Option<String>,
    /// The most DRAM that each cgroup may hold, or max
    #[arg(long, value_name = "SIZE", requires = "cgroup", conflicts_with = "pid")]
    ceiling: Option<String>,
    /// The weight of each cgroup's pages against others', from 1 to 10000; 100 at first
    #[arg(long, value_name = "PERCENT", requires = "cgroup", conflicts_with = "pid")]
    priority: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Action {
    Add,
    Remove,
}

impl Args {
    pub fn run(self, host: &Host) -> Result<()> {
        let mut limits = Vec::new();
        for (key, text) in
            [("floor", self.floor), ("ceiling", self.ceiling), ("priority", self.priority)]
        {
            let Some(text) = text else { continue };
            ensure!(matches!(self.action, Action::Add), "--{key} goes with `memosctl target add`");
            for path in &self.cgroup {
                limits.push(Edit::limit(path, key, &text)?);
            }
        }
        let (cgroups, pids) = (self.cgroup.into_iter(), self.pid.into_iter());
        let change: Change = match self.action {
            Action::Add => {
                cgroups.map(Edit::AddCgroup).chain(limits).chain(pids.map(Edit::AddPid)).collect()
            }
            Action::Remove => {
                cgroups.map(Edit::RemoveCgroup).chain(pids.map(Edit::RemovePid)).collect()
            }
        };
        change.apply(host.module()?)
    }
}
