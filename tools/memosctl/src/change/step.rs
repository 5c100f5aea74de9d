// SPDX-License-Identifier: GPL-2.0

//! The writes that make a change, and how they are taken back.

use super::at_line;
use crate::cgroups;
use crate::host::Module;
use anyhow::{anyhow, bail, Result};
use std::io;

pub(super) const REMOVE_CGROUP: &str = "targets/remove_cgroup";

/// A write to sysfs.
pub(super) struct Step {
    pub(super) file: String,
    value: String,
    /// The files and values that take it back.
    undo: Vec<(String, String)>,
    line: Option<usize>,
    /// What it changes, for people.
    pub(super) effects: Vec<String>,
}

impl Step {
    pub(super) fn new(file: &str, value: &str, line: Option<usize>) -> Self {
        Self { file: file.into(), value: value.into(), undo: Vec::new(), line, effects: Vec::new() }
    }

    pub(super) fn undone_by(mut self, file: &str, value: &str) -> Self {
        self.undo.push((file.into(), value.into()));
        self
    }

    pub(super) fn with_effects(mut self, effects: impl IntoIterator<Item = String>) -> Self {
        self.effects.extend(effects);
        self
    }

    fn refusal(&self, error: &io::Error) -> anyhow::Error {
        let Self { file, value, .. } = self;
        let message = match (file.strip_prefix("targets/"), error.raw_os_error().unwrap_or(0)) {
            (None, libc::ENOENT | libc::ENODEV | libc::EOPNOTSUPP)
                if file.starts_with("bandwidth/") =>
            {
                format!("perf refuses the events {value}: {error}")
            }
            (Some("limit_cgroup"), libc::ENOSPC) => {
                format!("DRAM cannot meet the floors on the way to {value}; dmesg has the sums")
            }
            (_, libc::EACCES | libc::EPERM) => format!("only root may write {file}"),
            (Some("add_pid"), libc::ESRCH) => format!("there is no process {value}"),
            (Some("add_pid"), libc::EINVAL) => format!("{value} is a kernel thread"),
            (Some("remove_pid"), libc::ESRCH) => format!("process {value} is no pid target"),
            (Some("add_cgroup"), libc::ENOENT) => cgroups::absence(value),
            (Some("add_cgroup"), libc::ENOSPC) => format!("no room for the cgroup target {value}"),
            _ => format!("cannot set {file} to '{value}': {error}"),
        };
        at_line(self.line, anyhow!(message))
    }
}

/// If the module refuses a step, takes back those before it.
pub(super) fn take_all(steps: &[Step], module: Module<'_>) -> Result<()> {
    for (done, step) in steps.iter().enumerate() {
        let Err(error) = module.write(&step.file, &step.value) else { continue };
        let undos = steps[..done].iter().rev().flat_map(|step| &step.undo);
        let stuck: Vec<_> = undos
            .filter(|(file, value)| module.write(file, value).is_err())
            .map(|(file, value)| format!("{file}={value}"))
            .collect();
        let removed = steps[..done].iter().filter(|step| step.file == REMOVE_CGROUP);
        let removed: Vec<_> = removed.map(|step| step.value.as_str()).collect();
        let refusal = step.refusal(&error);
        if !stuck.is_empty() {
            bail!("{refusal:#}; and these could not be put back: {}", stuck.join(", "));
        } else if !removed.is_empty() {
            bail!("{refusal:#}; these are targets again, but count from 0: {}", removed.join(", "));
        }
        bail!("{refusal:#}; nothing was changed");
    }
    Ok(())
}
