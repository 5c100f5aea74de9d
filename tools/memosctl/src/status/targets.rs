// SPDX-License-Identifier: GPL-2.0

//! The target processes and the tenants, with their memory in each tier.

use crate::host::Module;
use crate::pages::{SharedPages, Walker};
use crate::process::Process;
use crate::recording::State;
use crate::targets::Processes;
use crate::tenants::TenantStatus;
use crate::uapi::{Page, PAGE_BYTES};
use anyhow::Result;
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::BTreeMap;

#[derive(Debug, Serialize)]
pub struct Targets {
    pub cgroups: Vec<String>,
    pub tenants: Vec<TenantStatus>,
    /// The busiest first.
    pub processes: Vec<ProcessStatus>,
    /// What they map together, by tier.
    #[serde(skip)]
    pub(super) mapped_bytes: Option<[u64; 2]>,
    #[serde(skip)]
    pub(super) cut: bool,
}

#[derive(Debug, Serialize)]
pub struct ProcessStatus {
    pub pid: i32,
    pub name: String,
    /// The cgroup target that it belongs to.
    pub cgroup: Option<String>,
    /// `None` without `/dev/memos`.
    #[serde(flatten)]
    pub sizes: Option<Sizes>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Sizes {
    /// What it accessed in the last pass.
    pub active_bytes: u64,
    pub fast_bytes: u64,
    pub slow_bytes: u64,
}

impl Sizes {
    fn add(&mut self, page: &Page) {
        let (state, bytes) = (State::from(page), u64::from(page.pages) * PAGE_BYTES);
        self.active_bytes += u64::from(state.accessed()) * bytes;
        self.fast_bytes += u64::from(state.channel() == 0) * bytes;
        self.slow_bytes += u64::from(state.channel() == 1) * bytes;
    }
}

impl Targets {
    /// Unless the loop `runs_passes`, the tenants' sizes are counted here.
    pub(super) fn read(module: Module<'_>, runs_passes: bool) -> Result<Self> {
        let (listed, mut tenants) = (Processes::read(module)?, TenantStatus::read_all(module)?);
        let mut walker = Walker::new(module).ok().filter(|_| listed.by_device);
        let (mut processes, mut own_bytes) = (Vec::new(), BTreeMap::new());
        for (number, pids) in listed.by_tenant() {
            let cgroup = tenants.iter().find(|t| t.number == number).and_then(|t| t.cgroup.clone());
            let (mut shared, mut together) = (SharedPages::default(), Sizes::default());
            for pid in pids {
                // A process that exits meanwhile is left out.
                let Ok(name) = Process::new(module.host, pid).name() else { continue };
                let mut own = Sizes::default();
                let count = |page: &Page| {
                    own.add(page);
                    if shared.is_first(page) {
                        together.add(page);
                    }
                };
                let lives =
                    walker.as_mut().map(|walker| walker.states(pid, 1, count)).transpose()?;
                if lives != Some(false) {
                    let (cgroup, sizes) = (cgroup.clone(), lives.map(|_| own));
                    processes.push(ProcessStatus { pid, name, cgroup, sizes });
                }
            }
            own_bytes.insert(number, [together.fast_bytes, together.slow_bytes]);
        }
        processes.sort_by_key(|process| {
            let Sizes { active_bytes, fast_bytes, slow_bytes } = process.sizes.unwrap_or_default();
            (Reverse((active_bytes, fast_bytes + slow_bytes)), process.pid)
        });
        if !runs_passes && walker.is_some() {
            TenantStatus::resize_all(&mut tenants, &own_bytes);
        }
        let mapped_bytes =
            walker.map(|_| [0, 1].map(|tier| own_bytes.values().map(|bytes| bytes[tier]).sum()));
        Ok(Self {
            cgroups: module.target_cgroups()?,
            tenants,
            processes,
            mapped_bytes,
            cut: listed.cut,
        })
    }
}
