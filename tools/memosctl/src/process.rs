// SPDX-License-Identifier: GPL-2.0

//! What `/proc` says of a process.

use crate::host::Host;
use anyhow::{ensure, Context, Result};
use procfs::process::{Stat, StatFlags, StatM, Status};
use procfs::FromRead;

#[derive(Clone, Copy)]
pub struct Process<'a> {
    host: &'a Host,
    pub pid: i32,
}

impl<'a> Process<'a> {
    pub fn new(host: &'a Host, pid: i32) -> Self {
        Self { host, pid }
    }

    /// In the order of their pids.
    pub fn all(host: &'a Host) -> Vec<Self> {
        let mut pids: Vec<_> = host.list("proc").iter().filter_map(|n| n.parse().ok()).collect();
        pids.sort_unstable();
        pids.into_iter().map(|pid| Self::new(host, pid)).collect()
    }

    /// For the files that are not text.
    pub fn open(&self) -> Result<procfs::process::Process> {
        Ok(procfs::process::Process::new_with_root(self.host.path(&format!("proc/{}", self.pid)))?)
    }

    /// Goes through [`Host::read`], since the names in the file need not be UTF-8.
    pub fn parse<T: FromRead>(&self, file: &str) -> Result<T> {
        Ok(T::from_read(self.host.read(&format!("proc/{}/{file}", self.pid))?.as_bytes())?)
    }

    /// `None` if the process has gone.
    pub fn stat(&self) -> Option<Stat> {
        self.parse("stat").ok()
    }

    /// The name that the process gave itself, which may hold anything.
    pub fn name(&self) -> Result<String> {
        let name = self.stat().map(|stat| stat.comm);
        name.with_context(|| format!("there is no process {}", self.pid))
    }

    /// Fails if it is absent, or a kernel thread.
    pub fn check_is_program(&self) -> Result<()> {
        self.name()?;
        let flags = self.stat().map_or(0, |stat| stat.flags);
        ensure!(flags & StatFlags::PF_KTHREAD.bits() == 0, "{} is a kernel thread", self.pid);
        Ok(())
    }

    /// Whether it has memory of its own, and is not `memosctl` itself.
    pub fn is_other_program(&self) -> bool {
        self.resident_pages() > 0 && self.pid as u32 != std::process::id()
    }

    /// The pid of the whole process, as `pid` may be that of any thread.
    pub fn leader(&self) -> i32 {
        self.parse("status").map_or(self.pid, |status: Status| status.tgid)
    }

    /// 0 if the process has gone.
    pub fn resident_pages(&self) -> u64 {
        self.parse("statm").map_or(0, |sizes: StatM| sizes.resident)
    }
}

/// Parses a pid on the command line.
pub fn pid_parser() -> clap::builder::RangedI64ValueParser<i32> {
    clap::value_parser!(i32).range(1..=i64::from(i32::MAX))
}
