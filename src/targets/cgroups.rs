// SPDX-License-Identifier: GPL-2.0

//! The cgroup targets and their limits. They are kept as paths, so a service that restarts stays managed.

use super::spelling::{self, Namespace};
use crate::abi::tenant::{self, Claim, Declared, Tenant, NO_CEILING};
use crate::refuse;
use crate::sys::cgroup::Cgroup;
use crate::sys::series::bytes_of;
use crate::sys::task::{Rcu, TaskRef};
use crate::units::TenantId;
use kernel::prelude::*;
use kernel::str::CString;

const MOST_CGROUPS: usize = TenantId::COUNT - 1;

pub(super) struct Target {
    pub(super) id: TenantId,
    pub(super) path: CString,
    /// As they were set.
    pub(super) limits: Tenant,
    /// What had the path at the last [`Cgroups::refresh`].
    cgroup: Option<Cgroup>,
}

pub(super) struct Cgroups {
    /// Oldest first.
    targets: KVec<Target>,
    /// The effective limits by tenant. Empty until the first change.
    table: KVec<Tenant>,
    /// As of the last change.
    dram_pages: u64,
    /// Numbers are handed out in turn, so that what was counted for a removed target is not soon another's.
    last_id: usize,
}

impl Cgroups {
    pub(super) fn new() -> Self {
        Self { targets: KVec::new(), table: KVec::new(), dram_pages: 0, last_id: 0 }
    }

    pub(super) fn all(&self) -> &[Target] {
        &self.targets
    }

    pub(super) fn effective(&self, id: TenantId) -> Tenant {
        self.table.get(id.index()).copied().unwrap_or_default()
    }

    pub(super) fn is_under_ceiling(&self, id: TenantId) -> bool {
        tenant::lineage(&self.table, id).any(|(_, limits)| limits.ceiling_pages != NO_CEILING)
    }

    /// The effective limits if the targets were as `change` makes them.
    fn resolve<'a>(
        &'a self,
        change: impl FnMut(Declared<'a>) -> Option<Declared<'a>>,
        added: Option<Declared<'a>>,
    ) -> Result<(KVec<Tenant>, Claim)> {
        let present = self.targets.iter().map(|target| Declared {
            id: target.id,
            path: bytes_of(&target.path),
            limits: target.limits,
        });
        let mut declared = KVec::new();
        Iterator::chain(present.filter_map(change), added)
            .try_for_each(|one| declared.push(one, GFP_KERNEL))?;
        let mut table = KVec::from_elem(Tenant::default(), TenantId::COUNT, GFP_KERNEL)?;
        let claim = tenant::resolve(&declared, self.dram_pages, &mut table);
        Ok((table, claim))
    }

    /// The place of the target that the caller spells as `text`.
    fn find(&self, text: &str) -> Result<usize> {
        spelling::check(text)?;
        // The cgroup itself may be gone by now.
        let (resolved, namespace) = (spelling::resolve(text).ok(), Namespace::of_caller()?);
        let found = self.targets.iter().position(|target| match &resolved {
            Some(path) => bytes_of(path) == bytes_of(&target.path),
            None => {
                CString::try_from_fmt(format_args!("{}", namespace.spell(bytes_of(&target.path))))
                    .is_ok_and(|spelt| bytes_of(&spelt) == text.as_bytes())
            }
        });
        found.ok_or_else(|| refuse!(ENOENT, "cgroup {text:?} is not a target"))
    }

    /// Returns its number if it is new.
    pub(super) fn add(&mut self, text: &str) -> Result<Option<TenantId>> {
        spelling::check(text)?;
        let path = spelling::resolve(text)
            .map_err(|error| refuse!(error, "cannot find cgroup {text:?}: {error:?}"))?;
        if self.targets.iter().any(|known| bytes_of(&known.path) == bytes_of(&path)) {
            return Ok(None);
        }
        let in_turn = (0..MOST_CGROUPS).map(|step| (self.last_id + step) % MOST_CGROUPS + 1);
        let id = in_turn
            .map(|number| TenantId(number as u8))
            .find(|id| self.targets.iter().all(|known| known.id != *id))
            .ok_or_else(|| {
                refuse!(ENOSPC, "cannot add cgroup {text:?}: there are {MOST_CGROUPS} already")
            })?;
        let limits = Tenant::default();
        let (table, _) =
            self.resolve(Some, Some(Declared { id, path: bytes_of(&path), limits }))?;
        self.targets.push(Target { id, path, limits, cgroup: None }, GFP_KERNEL)?;
        (self.table, self.last_id) = (table, id.index());
        Ok(Some(id))
    }

    /// Returns the number that it had, and its parent.
    pub(super) fn remove(&mut self, text: &str) -> Result<(TenantId, Option<TenantId>)> {
        let id = self.targets[self.find(text)?].id;
        let parent = self.effective(id).parent;
        let (table, _) = self.resolve(|target| Some(target).filter(|t| t.id != id), None)?;
        let room = KVec::with_capacity(self.targets.len(), GFP_KERNEL)?;
        for kept in core::mem::replace(&mut self.targets, room).into_iter().filter(|t| t.id != id) {
            // It fits, so this cannot fail.
            let _ = self.targets.push(kept, GFP_KERNEL);
        }
        self.table = table;
        Ok((id, parent))
    }

    /// Takes a line such as `floor=1G ceiling=max priority=200 /path`.
    pub(super) fn limit(&mut self, line: &str, dram_pages: u64) -> Result {
        let (settings, text) = line.split_at(line.find('/').unwrap_or(line.len()));
        let at = self.find(text)?;
        let Target { id, mut limits, .. } = self.targets[at];
        for setting in settings.split_ascii_whitespace() {
            let (key, value) = setting.split_once('=').unwrap_or((setting, ""));
            limits.set(key, value).map_err(|why| refuse!(EINVAL, "{setting:?}: {why}"))?;
        }
        limits.check().map_err(|why| refuse!(EINVAL, "cgroup {text:?}: {why}"))?;
        self.dram_pages = dram_pages;
        let (_, before) = self.resolve(Some, None)?;
        let changed = |t: Declared<'_>| if t.id == id { limits } else { t.limits };
        let (table, claim) = self.resolve(|t| Some(Declared { limits: changed(t), ..t }), None)?;
        claim.check(before).map_err(|why| refuse!(ENOSPC, "cgroup {text:?}: {why}"))?;
        (self.targets[at].limits, self.table) = (limits, table);
        Ok(())
    }

    /// Looks up the paths whose cgroup is gone. May sleep.
    pub(super) fn refresh(&mut self) {
        for target in self.targets.iter_mut() {
            if target.cgroup.as_ref().map_or(true, Cgroup::is_removed) {
                target.cgroup = Cgroup::find_from_root(bytes_of(&target.path));
            }
        }
    }

    /// The innermost target that holds `task`.
    pub(super) fn holder(&self, task: TaskRef<'_>, rcu: &Rcu) -> Option<TenantId> {
        let holds = |target: &&Target| target.cgroup.as_ref().is_some_and(|c| c.holds(task, rcu));
        self.targets
            .iter()
            .filter(holds)
            .max_by_key(|target| bytes_of(&target.path).len())
            .map(|t| t.id)
    }
}
