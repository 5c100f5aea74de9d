// SPDX-License-Identifier: GPL-2.0

//! What the kernel says of the memory of some nodes.

use crate::host::Host;
use std::collections::BTreeMap;

const GIB: u64 = 1 << 30;

/// The sums over the nodes. One that is not online yet has no files, and no memory.
#[derive(Debug, Default)]
pub struct Memory {
    meminfo: BTreeMap<String, u64>,
    pub free_pool_bytes: u64,
    /// hugetlb pages in use, of 2 MiB and of 1 GiB.
    pub huge_bytes: u64,
    pub gigantic_bytes: u64,
}

impl Memory {
    pub fn read(host: &Host, nodes: &[u32]) -> Self {
        let mut memory = Self::default();
        for node in nodes {
            let folder = format!("sys/devices/system/node/node{node}");
            for line in host.read(&format!("{folder}/meminfo")).unwrap_or_default().lines() {
                if let [_, _, key, kib, "kB"] = line.split_whitespace().collect::<Vec<_>>()[..] {
                    *memory.meminfo.entry(key.trim_end_matches(':').into()).or_default() +=
                        kib.parse().unwrap_or(0) * 1024;
                }
            }
            for (size, used) in
                [(2 << 20, &mut memory.huge_bytes), (GIB, &mut memory.gigantic_bytes)]
            {
                let pool = format!("{folder}/hugepages/hugepages-{}kB", size / 1024);
                let [all, free] = ["nr", "free"]
                    .map(|count| host.number(&format!("{pool}/{count}_hugepages")) * size);
                *used += all.saturating_sub(free);
                memory.free_pool_bytes += free;
            }
        }
        memory
    }

    /// The sum of these lines of `meminfo`.
    pub fn bytes(&self, keys: &[&str]) -> u64 {
        keys.iter().filter_map(|key| self.meminfo.get(*key)).sum()
    }
}
