// SPDX-License-Identifier: GPL-2.0

//! `memosctl apply`

use crate::change::{at_line, Change, Edit};
use crate::host::{is_denied, Host};
use crate::process::Process;
use crate::text::printable;
use crate::{config, perf};
use anyhow::{anyhow, Context, Result};
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Apply a TOML config file, all of it or none
///
/// The file may hold version, preset, [knobs], [targets] with cgroups and pids, [limits."CGROUP"]
/// with floor, ceiling and priority, and [bandwidth] with fast_events and slow_events. What it does not name stays as it is.
#[derive(clap::Args)]
pub struct Args {
    /// The config file
    file: PathBuf,
    /// Only check the file against this machine and print its settings; needs no module
    #[arg(long)]
    check: bool,
    /// Wait this long for the file's cgroups to appear, as at boot
    #[arg(long, value_name = "SECONDS", value_parser = super::seconds, conflicts_with = "check")]
    wait: Option<Duration>,
}

impl Args {
    pub fn run(self, host: &Host) -> Result<()> {
        self.apply(host).with_context(|| self.file.display().to_string())
    }

    fn apply(&self, host: &Host) -> Result<()> {
        let change = config::load(&self.file)?;
        if self.check {
            check(host, &change)?;
            change.0.iter().for_each(|(edit, _)| println!("{edit}"));
            return Ok(());
        }
        let module = host.module()?;
        wait_for_cgroups(host, &change, self.wait.unwrap_or_default());
        change.apply(module)
    }
}

/// A process or cgroup that is absent gets only a warning, since it may be there by the time.
fn check(host: &Host, change: &Change) -> Result<()> {
    let mut lasting = Change::default();
    for (edit, line) in &change.0 {
        let absent = match edit {
            Edit::Events(_, names) => {
                perf::check(host, names).map(|()| false).map_err(|e| at_line(*line, e))?
            }
            Edit::AddCgroup(path) => !has_cgroup(host, path),
            Edit::AddPid(pid) => Process::new(host, *pid).name().is_err(),
            _ => false,
        };
        if absent {
            let warning = at_line(*line, anyhow!("apply cannot {edit} until it exists"));
            eprintln!("memosctl: warning: {}", printable(&format!("{warning:#}")));
        }
        if !(absent && matches!(edit, Edit::AddPid(_))) {
            lasting.0.push((edit.clone(), *line));
        }
    }
    match host.module().map(|module| lasting.check(module)) {
        Ok(Err(error)) if is_denied(&error) => lasting.check_alone(),
        Ok(result) => result,
        Err(_) => lasting.check_alone(),
    }
}

fn has_cgroup(host: &Host, path: &str) -> bool {
    let mounts = ["sys/fs/cgroup", "sys/fs/cgroup/unified"];
    mounts.iter().any(|mount| host.path(&format!("{mount}{path}")).is_dir())
}

fn wait_for_cgroups(host: &Host, change: &Change, wait: Duration) {
    let deadline = Instant::now() + wait;
    while Instant::now() < deadline && !change.added_cgroups().all(|path| has_cgroup(host, path)) {
        std::thread::sleep(Duration::from_millis(100));
    }
}
