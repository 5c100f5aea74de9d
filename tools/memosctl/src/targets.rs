// SPDX-License-Identifier: GPL-2.0

//! The module's target processes and tenants.

use crate::abi::tenant::{Tenant, NO_CEILING};
use crate::host::Module;
use crate::sys::Device;
use crate::uapi::{Target, PAGE_BYTES, TARGET_PID};
use anyhow::{Context, Result};
use serde::Serialize;
use std::collections::BTreeMap;

/// A sysfs file ends at 4 KiB, which leaves no room for two more pids after this.
const FULL_PID_LIST_BYTES: usize = 4096 - 16;

pub struct Processes {
    pub all: Vec<Target>,
    /// Whether there may be more.
    pub cut: bool,
}

impl Processes {
    /// Without the device, as in some containers, sysfs has to do.
    pub fn read(module: Module<'_>) -> Result<Self> {
        if let Ok(Ok(all)) = Device::open(module).map(|device| device.read_targets()) {
            return Ok(Self { all, cut: false });
        }
        let text = module.read("targets/pids")?;
        let pids = text.lines().filter_map(|line| line.parse().ok());
        let all = pids.map(|pid| Target { pid, tenant: 0, flags: TARGET_PID }).collect();
        Ok(Self { all, cut: text.len() >= FULL_PID_LIST_BYTES })
    }

    pub fn pids(&self) -> Vec<i32> {
        self.all.iter().map(|target| target.pid).collect()
    }

    pub fn get(&self, pid: i32) -> Option<&Target> {
        self.all.iter().find(|target| target.pid == pid)
    }
}

/// A file in `tenants/`.
#[derive(Debug, Serialize)]
pub struct TenantStatus {
    #[serde(skip)]
    pub number: u16,
    /// `None` for the targets that no cgroup target holds.
    pub cgroup: Option<String>,
    pub floor_bytes: u64,
    pub effective_floor_bytes: u64,
    pub ceiling_bytes: Option<u64>,
    pub priority: u64,
    pub fast_bytes: u64,
    pub slow_bytes: u64,
    pub promoted_pages: u64,
    pub demoted_pages: u64,
    /// `None` if the module is too old to keep accounts, as is `cost_us`.
    pub saved_us: Option<u64>,
    pub cost_us: Option<u64>,
}

impl TenantStatus {
    /// Ordered by path, so that each comes before those nested in it.
    pub fn read_all(module: Module<'_>) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for number in module.list("tenants").iter().filter_map(|name| name.parse().ok()) {
            let text = module.read(&format!("tenants/{number}"))?;
            let lines: BTreeMap<_, _> = text.lines().filter_map(|l| l.split_once(' ')).collect();
            if number == 0 || lines.contains_key("cgroup") {
                let tenant = Self::parse(number, &lines);
                all.push(tenant.with_context(|| format!("tenants/{number} holds '{text}'"))?);
            }
        }
        all.sort_by(|a, b| a.cgroup.cmp(&b.cgroup));
        Ok(all)
    }

    fn parse(number: u16, lines: &BTreeMap<&str, &str>) -> Option<Self> {
        let value = |name| lines.get(name)?.parse().ok();
        Some(Self {
            number,
            cgroup: lines.get("cgroup").map(|path| (*path).to_owned()),
            floor_bytes: value("floor_bytes")?,
            effective_floor_bytes: value("effective_floor_bytes")?,
            ceiling_bytes: value("ceiling_bytes"),
            priority: value("priority")?,
            fast_bytes: value("fast_bytes")?,
            slow_bytes: value("slow_bytes")?,
            promoted_pages: value("promoted_pages")?,
            demoted_pages: value("demoted_pages")?,
            saved_us: value("saved_us"),
            cost_us: value("cost_us"),
        })
    }

    /// As they were set.
    pub fn limits(&self) -> Tenant {
        Tenant {
            floor_pages: self.floor_bytes / PAGE_BYTES,
            ceiling_pages: self.ceiling_bytes.map_or(NO_CEILING, |bytes| bytes / PAGE_BYTES),
            priority: self.priority as u32,
            parent: None,
        }
    }
}
