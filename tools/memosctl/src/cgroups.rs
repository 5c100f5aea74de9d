// SPDX-License-Identifier: GPL-2.0

//! Control groups, which name services.

use crate::host::Host;
use crate::process::Process;
use anyhow::{bail, ensure, Context, Result};
use std::fs;
use std::path::PathBuf;

/// Where cgroup v2 is mounted: beside version 1, or alone.
const MOUNTS: [&str; 2] = ["sys/fs/cgroup/unified", "sys/fs/cgroup"];

/// The path as `/proc/PID/cgroup` spells it.
pub fn parse_path(text: &str) -> Result<String> {
    ensure!(
        text.starts_with('/'),
        "the cgroup '{text}' must start with /, as `systemctl show -P ControlGroup UNIT` prints it"
    );
    let parts: Vec<_> = text.split('/').filter(|part| !part.is_empty()).collect();
    if text.contains(['\n', '\0']) || parts.iter().any(|part| [".", ".."].contains(part)) {
        bail!("'{}' is no cgroup path", text.escape_debug());
    }
    Ok(format!("/{}", parts.join("/")))
}

/// Says that there is no such cgroup, and what was probably meant.
pub fn absence(path: &str) -> String {
    let hint = match path.strip_prefix("/sys/fs/cgroup/") {
        Some(rest) => format!("; leave out the mount point: /{rest}"),
        None if path.replace(r"\x2d", "").contains("x2d") => {
            r"; a shell drops the backslash of \x2d, unless the path is between single quotes"
                .into()
        }
        None => String::new(),
    };
    format!("there is no cgroup {path}{hint}")
}

pub fn folder(host: &Host, path: &str) -> Result<PathBuf> {
    let mut folders = MOUNTS.iter().map(|mount| host.path(&format!("{mount}{path}")));
    folders.find(|folder| folder.is_dir()).with_context(|| absence(path))
}

/// Its folder, and those of all cgroups below it.
pub fn subtree(host: &Host, path: &str) -> Result<Vec<PathBuf>> {
    let (mut folders, mut listed) = (vec![folder(host, path)?], 0);
    while let Some(parent) = folders.get(listed) {
        // One that has gone meanwhile has no children.
        let entries = fs::read_dir(parent).into_iter().flatten().flatten();
        let children = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        folders.extend(children.map(|child| child.path()));
        listed += 1;
    }
    Ok(folders)
}

/// The processes in it and below it that have memory, in order, and without this one.
pub fn pids(host: &Host, path: &str) -> Result<Vec<i32>> {
    let mut pids = Vec::new();
    for folder in subtree(host, path)? {
        // A threaded cgroup has no list: its processes are in its parent's.
        let list = fs::read_to_string(folder.join("cgroup.procs")).unwrap_or_default();
        pids.extend(list.lines().filter_map(|line| line.parse::<i32>().ok()));
    }
    pids.sort_unstable();
    pids.dedup();
    pids.retain(|pid| Process::new(host, *pid).is_other_program());
    Ok(pids)
}

/// The same, for a command that has nothing to do without one.
pub fn some_pids(host: &Host, path: &str) -> Result<Vec<i32>> {
    let pids = pids(host, path)?;
    ensure!(!pids.is_empty(), "the cgroup {path} has no process");
    Ok(pids)
}
