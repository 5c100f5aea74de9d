// SPDX-License-Identifier: GPL-2.0

//! The guest's settings, which are the same under every policy.

use anyhow::{Context, Result};
use std::fs;

/// The jobs' cgroup.
pub const CGROUP: &str = "/bench";
const MIN_FREE: &str = "/proc/sys/vm/min_free_kbytes";
/// Debian's settings. Linux drops them all on a machine of less than 512 MiB.
const HUGE_PAGES: [(&str, &str); 4] = [
    ("defrag", "madvise"),
    ("khugepaged/defrag", "1"),
    ("use_zero_page", "1"),
    ("enabled", "always"),
];

fn write(path: &str, value: &str) -> Result<()> {
    fs::write(path, value).with_context(|| format!("cannot write {value} to {path}"))
}

pub fn write_all(files: &[(String, String)]) -> Result<()> {
    files.iter().try_for_each(|(path, value)| write(path, value))
}

/// Turns huge pages on, and puts this process in the jobs' cgroup.
pub fn set_up() -> Result<()> {
    let min_free = fs::read_to_string(MIN_FREE)?;
    for (name, value) in HUGE_PAGES {
        write(&format!("/sys/kernel/mm/transparent_hugepage/{name}"), value)?;
    }
    // khugepaged raises it to a reserve that is nothing to a host, but 5% of this machine.
    write(MIN_FREE, &min_free)?;
    write("/sys/fs/cgroup/cgroup.subtree_control", "+memory")?;
    fs::create_dir(format!("/sys/fs/cgroup{CGROUP}"))?;
    write(&format!("/sys/fs/cgroup{CGROUP}/cgroup.procs"), "0")
}

/// Reads the code of a process into the page cache. While the guest waits for the host, its
/// clock leaps from timer to timer, which would hand a policy time that depends on the host.
pub fn cache_code(pid: u32) -> Result<()> {
    let maps = fs::read_to_string(format!("/proc/{pid}/maps"))?;
    for line in maps.lines().filter(|line| line.contains(" r-xp ")) {
        if let Some(at) = line.find('/') {
            std::io::copy(&mut fs::File::open(&line[at..])?, &mut std::io::sink())?;
        }
    }
    Ok(())
}
