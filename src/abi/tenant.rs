// SPDX-License-Identifier: GPL-2.0

//! A tenant's claim on DRAM: how it is spelt, and what is left of it among nested cgroups.

use super::{parse_decimal, reading, table, Reading};
use crate::units::{TenantId, PAGE_SHIFT};
use core::fmt;
use core::ops::RangeInclusive;

/// The priorities that a tenant can have.
pub const PRIORITIES: RangeInclusive<u32> = 1..=10_000;
/// The ceiling of a tenant that has none.
pub const NO_CEILING: u64 = u64::MAX;

/// Limits on the DRAM that a tenant and those nested in it hold together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenant {
    /// Up to so many pages, it does not give way to other tenants.
    pub floor_pages: u64,
    /// The most pages, or [`NO_CEILING`].
    pub ceiling_pages: u64,
    /// The weight of its pages' savings, in percent.
    pub priority: u32,
    /// The nearest enclosing cgroup target.
    pub parent: Option<TenantId>,
}

impl Default for Tenant {
    fn default() -> Self {
        Self { floor_pages: 0, ceiling_pages: NO_CEILING, priority: 100, parent: None }
    }
}

/// `id` and the `tenants` that enclose it, from the inside out. Nobody has none.
pub fn lineage(tenants: &[Tenant], id: TenantId) -> impl Iterator<Item = (TenantId, &Tenant)> {
    let with_limits = move |id: TenantId| Some((id, tenants.get(id.index())?));
    core::iter::successors(with_limits(id), move |(_, limits)| with_limits(limits.parent?))
        .take(tenants.len())
}

table! {
    /// Why a floor or a ceiling is not met.
    Cause: Reading {
        Met => reading("met", "The limit holds."),
        Moving => reading("moving", "Pages are moving to meet it, as fast as rate_limit_mib_per_s allows."),
        MigrationOff => reading("migration_off", "Migration is off, or a tier is missing."),
        NoRoom => reading("no_room", "The other tier is full. DRAM is then held by floors, memory policies, cpusets, pins, or processes that are no targets."),
        Cpuset => reading("cpuset", "A cpuset allows the tenant no slow node."),
        Bound => reading("bound", "A binding holds its pages in DRAM."),
        Pinned => reading("pinned", "Its pages are pinned for I/O, or a device maps them."),
        Shared => reading("shared", "Its pages are busy, or are also those of a process or a protected cgroup that is no target."),
    }
}

/// By how much a limit is missed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unmet {
    /// The amount.
    pub pages: u64,
    /// Why.
    pub cause: Cause,
}

impl Default for Unmet {
    fn default() -> Self {
        Self { pages: 0, cause: Cause::Met }
    }
}

/// Why limits were refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LimitError {
    /// There is no such limit.
    Key,
    /// The value is no size.
    Size,
    /// The value is no priority.
    Priority,
    /// A floor exceeds its own ceiling, both in pages.
    AboveCeiling(u64, u64),
    /// The floors together exceed what there is.
    Unmet(Claim),
}

impl fmt::Display for LimitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kib = |pages: u64| pages.saturating_mul(1 << (PAGE_SHIFT - 10));
        match *self {
            Self::Key => f.write_str("the limits are floor, ceiling and priority"),
            Self::Size => f.write_str(
                "a size is 0, or whole bytes from 4096 up, or a whole number with K, M, G or T; \
                 a ceiling may be max",
            ),
            Self::Priority => write!(
                f,
                "a priority is a whole number from {} to {}",
                PRIORITIES.start(),
                PRIORITIES.end()
            ),
            Self::AboveCeiling(floor, ceiling) => write!(
                f,
                "a floor of {} KiB exceeds its ceiling of {} KiB",
                kib(floor),
                kib(ceiling)
            ),
            Self::Unmet(Claim { floor_pages, room_pages }) => write!(
                f,
                "the floors add up to {} KiB, but the targets can have only {} KiB of DRAM",
                kib(floor_pages),
                kib(room_pages)
            ),
        }
    }
}

/// The whole pages in a size such as `512M`, `2 GiB` or `4096`.
pub fn parse_pages(text: &str) -> Option<u64> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = text.strip_prefix(number)?;
    let units = [["", "B"], ["K", "KiB"], ["M", "MiB"], ["G", "GiB"], ["T", "TiB"]];
    let power =
        units.iter().position(|names| names.iter().any(|n| n.eq_ignore_ascii_case(unit)))?;
    let bytes = parse_decimal(number)?.checked_mul(1 << (10 * power))?;
    // Less than a page is surely a number that lacks its unit.
    Some(bytes >> PAGE_SHIFT).filter(|pages| *pages > 0 || bytes == 0)
}

impl Tenant {
    /// Sets the limit `key` from `text`.
    pub fn set(&mut self, key: &str, text: &str) -> Result<(), LimitError> {
        match key {
            "floor" => self.floor_pages = parse_pages(text).ok_or(LimitError::Size)?,
            "ceiling" if text == "max" => self.ceiling_pages = NO_CEILING,
            "ceiling" => self.ceiling_pages = parse_pages(text).ok_or(LimitError::Size)?,
            "priority" => {
                self.priority = parse_decimal(text)
                    .and_then(|number| u32::try_from(number).ok())
                    .filter(|number| PRIORITIES.contains(number))
                    .ok_or(LimitError::Priority)?;
            }
            _ => return Err(LimitError::Key),
        }
        Ok(())
    }

    /// Checks that its own limits agree.
    pub fn check(&self) -> Result<(), LimitError> {
        (self.floor_pages <= self.ceiling_pages)
            .then_some(())
            .ok_or(LimitError::AboveCeiling(self.floor_pages, self.ceiling_pages))
    }
}

/// Whether the cgroup at `inner` is the one at `outer`, or below it.
pub fn encloses(outer: &[u8], inner: &[u8]) -> bool {
    outer == b"/" || matches!(inner.strip_prefix(outer), Some([] | [b'/', ..]))
}

/// What the outermost floors ask for, and what there is for them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Claim {
    /// Their sum.
    pub floor_pages: u64,
    /// All DRAM, or the ceiling of the root cgroup.
    pub room_pages: u64,
}

impl Claim {
    /// Refuses a change that makes the floors fall short, or shorter than they did `before`.
    pub fn check(self, before: Self) -> Result<(), LimitError> {
        let excess = |claim: Self| claim.floor_pages.saturating_sub(claim.room_pages);
        (excess(self) <= excess(before)).then_some(()).ok_or(LimitError::Unmet(self))
    }
}

/// The part of `room` that goes to one who asks for `own`, when all together ask for `sum`.
fn share(own: u64, sum: u64, room: u64) -> u64 {
    if sum <= room {
        return own;
    }
    // The kernel has no 128-bit division.
    let shift = u64::BITS.saturating_sub(own.leading_zeros() + room.leading_zeros());
    (own >> shift) * room / sum.div_ceil(1 << shift).max(1)
}

/// A cgroup target, as it was set.
#[derive(Clone, Copy, Debug)]
pub struct Declared<'a> {
    /// Its place in the table.
    pub id: TenantId,
    /// Its cgroup.
    pub path: &'a [u8],
    /// Its `parent` is not read.
    pub limits: Tenant,
}

/// Fills `table` with each tenant's parent and effective floor, which follows `memory.low`: siblings
/// share their parent's floor in proportion if they ask for more, and the root cgroup bounds nobody's.
pub fn resolve(targets: &[Declared<'_>], dram_pages: u64, table: &mut [Tenant]) -> Claim {
    table.fill(Tenant::default());
    let enclosing = |inner: &Declared<'_>| {
        let outer = targets.iter().filter(|t| t.id != inner.id && encloses(t.path, inner.path));
        outer.max_by_key(|outer| outer.path.len()).map(|outer| outer.id)
    };
    for target in targets {
        if let Some(tenant) = table.get_mut(target.id.index()) {
            *tenant = Tenant { parent: enclosing(target), ..target.limits };
        }
    }
    let entry = |table: &[Tenant], id: TenantId| table.get(id.index()).copied().unwrap_or_default();
    let asked_under = |table: &[Tenant], parent: Option<TenantId>| {
        let children = targets.iter().filter(|child| entry(table, child.id).parent == parent);
        children.fold(0, |sum: u64, child| sum.saturating_add(child.limits.floor_pages))
    };
    let root = targets.iter().find(|target| target.path == b"/");
    let root_limits = root.map_or(Tenant::default(), |root| root.limits);
    let claim = Claim {
        floor_pages: asked_under(table, root.map(|root| root.id)).max(root_limits.floor_pages),
        room_pages: dram_pages.min(root_limits.ceiling_pages),
    };
    // A parent's path is shorter than its children's, so it comes first.
    let order = |target: &&Declared<'_>| (target.path.len(), target.id);
    let after = |last: &&Declared<'_>| {
        targets.iter().filter(|target| order(target) > order(last)).min_by_key(order)
    };
    for target in core::iter::successors(targets.iter().min_by_key(order), after) {
        let parent = entry(table, target.id).parent;
        let room = parent.map_or(claim.room_pages, |parent| entry(table, parent).floor_pages);
        let floor_pages = match target.path {
            b"/" => claim.floor_pages.min(room),
            _ => share(target.limits.floor_pages, asked_under(table, parent), room),
        };
        if let Some(tenant) = table.get_mut(target.id.index()) {
            tenant.floor_pages = floor_pages;
        }
    }
    claim
}
