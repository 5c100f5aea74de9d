// SPDX-License-Identifier: GPL-2.0

//! The module's target processes.

use crate::host::Module;
use crate::sys::Device;
use crate::uapi::{Target, TARGET_PID};
use anyhow::Result;
use std::collections::BTreeMap;

/// A sysfs file ends at 4 KiB, which leaves no room for two more pids after this.
const FULL_PID_LIST_BYTES: usize = 4096 - 16;

pub struct Processes {
    pub all: Vec<Target>,
    /// Whether there may be more.
    pub cut: bool,
    /// Whether `/dev/memos` has listed them, with their tenants.
    pub by_device: bool,
}

impl Processes {
    /// Without the device, as in some containers, sysfs has to do.
    pub fn read(module: Module<'_>) -> Result<Self> {
        if let Ok(Ok(all)) = Device::open(module).map(|device| device.read_targets()) {
            return Ok(Self { all, cut: false, by_device: true });
        }
        let text = module.read("targets/pids")?;
        let pids = text.lines().filter_map(|line| line.parse().ok());
        let all = pids.map(|pid| Target { pid, tenant: 0, flags: TARGET_PID }).collect();
        Ok(Self { all, cut: text.len() >= FULL_PID_LIST_BYTES, by_device: false })
    }

    /// The pids of each tenant that has any, by its number.
    pub fn by_tenant(&self) -> BTreeMap<u16, Vec<i32>> {
        let mut pids = BTreeMap::<_, Vec<_>>::new();
        self.all.iter().for_each(|target| pids.entry(target.tenant).or_default().push(target.pid));
        pids
    }

    pub fn get(&self, pid: i32) -> Option<&Target> {
        self.all.iter().find(|target| target.pid == pid)
    }
}
