// SPDX-License-Identifier: GPL-2.0

//! `memosctl apply`

use crate::change::{at_line, Change, Edit};
use crate::host::{is_denied, Host};
use crate::process::Process;
use crate::text::printable;
use crate::{cgroups, config, perf};
use anyhow::{anyhow, Context, Result};
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Apply a TOML config file, all of it or none
///
/// The file may hold version, preset, [knobs], [targets] with cgroups and pids, [limits."CGROUP"]
/// with floor, ceiling and priority, and [bandwidth] with fast_events and slow_events. What it does not name stays as it is.
/// It prints what it changes, and the knobs and limits in force that the file does not name.
#[derive(clap::Args)]
pub struct Args {
    /// The config file
    file: PathBuf,
    /// Only check the file, and print what it would change, or without the module its settings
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
            match check(host, &change)? {
                Some(effects) => print_effects("would change", &effects),
                None => change.0.iter().for_each(|(edit, _)| println!("{edit}")),
            }
            return Ok(());
        }
        let module = host.module()?;
        wait_for_cgroups(host, &change, self.wait.unwrap_or_default());
        print_effects("changed", &change.apply(module)?);
        for setting in change.kept(module)? {
            println!("kept {}, which the file does not name", printable(&setting));
        }
        Ok(())
    }
}

pub(super) fn print_effects(verb: &str, effects: &[String]) {
    effects.iter().for_each(|effect| println!("{verb} {}", printable(effect)));
    if effects.is_empty() {
        println!("{verb} nothing");
    }
}

/// Returns what would change, if the module can tell. A process or cgroup that is absent gets only
/// a warning, since it may be there by the time.
fn check(host: &Host, change: &Change) -> Result<Option<Vec<String>>> {
    let mut lasting = Change::default();
    for (edit, line) in &change.0 {
        let absent = match edit {
            Edit::Events(_, names) => {
                perf::check(host, names).map(|()| false).map_err(|e| at_line(*line, e))?
            }
            Edit::AddCgroup(path) => cgroups::folder(host, path).is_err(),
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
        Ok(Err(error)) if is_denied(&error) => lasting.check_alone().map(|()| None),
        Ok(result) => result.map(Some),
        Err(_) => lasting.check_alone().map(|()| None),
    }
}

fn wait_for_cgroups(host: &Host, change: &Change, wait: Duration) {
    let deadline = Instant::now() + wait;
    while Instant::now() < deadline
        && !change.added_cgroups().all(|path| cgroups::folder(host, path).is_ok())
    {
        std::thread::sleep(Duration::from_millis(100));
    }
}
