// SPDX-License-Identifier: GPL-2.0

//! The files in `tenants/`.

use crate::abi::tenant::{encloses, Cause, Tenant, NO_CEILING};
use crate::host::Module;
use crate::savings::{Accounts, Savings};
use crate::text::{bytes, printable};
use crate::uapi::PAGE_BYTES;
use anyhow::{Context, Result};
use serde::Serialize;
use std::collections::BTreeMap;
use std::fmt;

#[derive(Debug, Serialize)]
pub struct TenantStatus {
    #[serde(skip)]
    pub number: u16,
    /// `None` for the targets that no cgroup target holds.
    pub cgroup: Option<String>,
    pub savings: Savings,
    pub unmet_limits: Vec<UnmetLimit>,
    pub floor_bytes: u64,
    pub effective_floor_bytes: u64,
    pub ceiling_bytes: Option<u64>,
    pub priority: u64,
    pub fast_bytes: u64,
    pub slow_bytes: u64,
    pub promoted_pages: u64,
    pub demoted_pages: u64,
    #[serde(flatten)]
    pub accounts: Accounts,
}

#[derive(Debug, Serialize)]
pub struct UnmetLimit {
    /// `floor` or `ceiling`.
    pub limit: &'static str,
    /// By how much it is missed.
    pub bytes: u64,
    pub cause: &'static str,
    pub explanation: &'static str,
}

impl UnmetLimit {
    fn unless_met(limit: &'static str, bytes: u64, cause: Cause) -> Option<Self> {
        let (name, explanation) = (cause.spec().name, cause.spec().help);
        (cause != Cause::Met && bytes > 0).then_some(Self {
            limit,
            bytes,
            cause: name,
            explanation,
        })
    }
}

impl fmt::Display for UnmetLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { limit, cause, explanation, .. } = self;
        let side = if *limit == "floor" { "below" } else { "above" };
        write!(f, "{} {side} its {limit} ({cause}). {explanation}", bytes(self.bytes))
    }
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
        let cause = |name| {
            Cause::ALL.iter().copied().find(|cause| lines.get(name) == Some(&cause.spec().name))
        };
        let accounts = Accounts {
            saved_stall_us: value("saved_stall_us")?,
            added_stall_us: value("added_stall_us")?,
            saved_write_bytes: value("saved_write_bytes")?,
            added_write_bytes: value("added_write_bytes")?,
            cpu_us: value("cpu_us")?,
            age_ms: value("age_ms")?,
        };
        let unmet = [
            UnmetLimit::unless_met("floor", value("below_floor_bytes")?, cause("floor_cause")?),
            UnmetLimit::unless_met(
                "ceiling",
                value("above_ceiling_bytes")?,
                cause("ceiling_cause")?,
            ),
        ];
        Some(Self {
            number,
            cgroup: lines.get("cgroup").map(|path| (*path).to_owned()),
            savings: accounts.savings(),
            unmet_limits: unmet.into_iter().flatten().collect(),
            floor_bytes: value("floor_bytes")?,
            effective_floor_bytes: value("effective_floor_bytes")?,
            ceiling_bytes: value("ceiling_bytes"),
            priority: value("priority")?,
            fast_bytes: value("fast_bytes")?,
            slow_bytes: value("slow_bytes")?,
            promoted_pages: value("promoted_pages")?,
            demoted_pages: value("demoted_pages")?,
            accounts,
        })
    }

    /// For a module that runs no passes, and so counts no pages. `own_bytes` has, by number and then by
    /// tier, the memory of each tenant without those nested in it.
    pub fn resize_all(all: &mut [Self], own_bytes: &BTreeMap<u16, [u64; 2]>) {
        let paths: Vec<_> =
            all.iter().map(|tenant| (tenant.number, tenant.cgroup.clone())).collect();
        for tenant in all {
            let within = paths.iter().filter(|(number, path)| match (&tenant.cgroup, path) {
                (Some(outer), Some(inner)) => encloses(outer.as_bytes(), inner.as_bytes()),
                _ => *number == tenant.number,
            });
            let sizes = within.filter_map(|(number, _)| own_bytes.get(number));
            let [fast, slow] = [0, 1].map(|tier| sizes.clone().map(|size| size[tier]).sum::<u64>());
            let excess = fast.saturating_sub(tenant.ceiling_bytes.unwrap_or(u64::MAX));
            tenant.unmet_limits = UnmetLimit::unless_met("ceiling", excess, Cause::MigrationOff)
                .into_iter()
                .collect();
            (tenant.fast_bytes, tenant.slow_bytes) = (fast, slow);
        }
    }

    /// For people.
    pub fn name(&self) -> String {
        self.cgroup
            .as_ref()
            .map_or("pid targets".into(), |path| format!("cgroup {}", printable(path)))
    }

    /// For people.
    pub fn ceiling(&self) -> String {
        self.ceiling_bytes.map_or("max".into(), bytes)
    }

    /// The pid targets are a tenant even if there has never been one.
    pub fn is_unused(&self) -> bool {
        self.cgroup.is_none() && self.fast_bytes + self.slow_bytes + self.accounts.cpu_us == 0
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
