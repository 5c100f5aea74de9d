// SPDX-License-Identifier: GPL-2.0

//! What `/proc` says of a process.

use crate::host::Host;
use anyhow::{Context, Result};
use std::collections::BTreeMap;

pub struct Process<'a> {
    host: &'a Host,
    pub pid: i32,
}

impl<'a> Process<'a> {
    pub fn new(host: &'a Host, pid: i32) -> Self {
        Self { host, pid }
    }

    fn read(&self, file: &str) -> Result<String> {
        self.host.read(&format!("proc/{}/{file}", self.pid))
    }

    /// The name that the process gave itself, which may hold anything.
    pub fn name(&self) -> Result<String> {
        self.read("comm").with_context(|| format!("there is no process {}", self.pid))
    }

    /// The pid of the whole process, as `pid` may be that of any thread.
    pub fn leader(&self) -> i32 {
        let status = self.read("status").unwrap_or_default();
        let leader =
            status.lines().find_map(|line| line.strip_prefix("Tgid:")?.trim().parse().ok());
        leader.unwrap_or(self.pid)
    }

    /// When it started, in clock ticks since boot. This tells apart two users of one pid.
    pub fn start_ticks(&self) -> Option<u64> {
        self.read("stat").ok()?.rsplit_once(')')?.1.split_whitespace().nth(19)?.parse().ok()
    }

    /// 0 if the process has gone.
    pub fn resident_pages(&self) -> u64 {
        let statm = self.read("statm").unwrap_or_default();
        statm.split(' ').nth(1).and_then(|field| field.parse().ok()).unwrap_or(0)
    }

    /// The bytes on each node, by the kernel's own count.
    pub fn bytes_by_node(&self) -> Result<BTreeMap<u32, u64>> {
        let mut bytes = BTreeMap::new();
        for mapping in self.read("numa_maps")?.lines() {
            let fields = mapping.split(' ').filter_map(|field| field.split_once('='));
            let fields = fields.filter_map(|(key, value)| Some((key, value.parse::<u64>().ok()?)));
            let page_kib = fields.clone().find(|(key, _)| *key == "kernelpagesize_kB");
            for (key, count) in fields {
                if let Some(node) = key.strip_prefix('N').and_then(|node| node.parse().ok()) {
                    *bytes.entry(node).or_default() += count * page_kib.map_or(4, |f| f.1) * 1024;
                }
            }
        }
        Ok(bytes)
    }
}

/// Parses a pid on the command line.
pub fn pid_parser() -> clap::builder::RangedI64ValueParser<i32> {
    clap::value_parser!(i32).range(1..=i64::from(i32::MAX))
}
