// SPDX-License-Identifier: GPL-2.0

//! Which processes are managed, and for which tenant.
//!
//! A pid target is a mark in the process itself, which fork copies and exec keeps. So there is no
//! list of pids to go stale, and a reused pid is never taken for a target.

mod cgroups;
mod homes;
mod process;
mod spelling;
mod usage;
mod watches;

pub(crate) use process::Process;

use crate::abi::tenant::Tenant;
use crate::refuse;
use crate::sort::sort_by_key;
use crate::sys::device::FileId;
use crate::sys::system::GFP_OPTIONAL;
use crate::sys::task::{Rcu, TaskRef};
use crate::units::TenantId;
use cgroups::Cgroups;
use core::fmt;
use core::sync::atomic::Ordering::Relaxed;
use homes::Homes;
use kernel::init::init_array_from_fn;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Mutex};
use process::with_thread;
use spelling::Namespace;
use usage::Usage;
use watches::Watches;

pub(crate) fn add_pid(pid: i32) -> Result {
    with_thread(pid, |_, thread| thread.set_marked(true))
}

pub(crate) fn remove_pid(pid: i32) -> Result {
    let was_marked =
        with_thread(pid, |_, thread| (thread.is_marked(), thread.set_marked(false)).0)?;
    was_marked.then_some(()).ok_or_else(|| refuse!(ESRCH, "process {pid} is not a pid target"))
}

/// What makes a process a target, besides its mark.
struct Rules {
    cgroups: Cgroups,
    watches: Watches,
}

impl Rules {
    /// Also leaves the answer in the process, for `current_tenant`.
    fn tenant_of(&self, thread: TaskRef<'_>, rcu: &Rcu) -> Option<TenantId> {
        let owner = self.cgroups.holder(thread, rcu);
        let owner = owner.or_else(|| self.watches.covers(thread).then_some(TenantId::PIDS));
        thread.set_owner(owner);
        owner.or_else(|| thread.is_marked().then_some(TenantId::PIDS))
    }

    fn scan(&mut self, mut visit: impl FnMut(&Rcu, TaskRef<'_>, Option<TenantId>)) {
        self.cgroups.refresh();
        let rcu = Rcu::lock();
        for thread in rcu.processes().filter_map(|leader| leader.live_thread(&rcu)) {
            visit(&rcu, thread, self.tenant_of(thread, &rcu));
        }
    }

    /// Makes a change known to every process.
    fn publish(&mut self) {
        self.scan(|_, _, _| ());
    }
}

/// Lock `homes` before `rules`.
#[pin_data]
pub(crate) struct Targets {
    #[pin]
    homes: Mutex<Homes>,
    #[pin]
    rules: Mutex<Rules>,
    usages: [Usage; TenantId::COUNT],
}

impl Targets {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            homes <- new_mutex!(Homes::new()),
            rules <- new_mutex!(Rules { cgroups: Cgroups::new(), watches: Watches::new() }),
            usages <- init_array_from_fn::<_, { TenantId::COUNT }, _, core::convert::Infallible>(|_| Usage::default()),
        })
    }

    pub(crate) fn add_cgroup(&self, path: &str) -> Result {
        let mut rules = self.rules.lock();
        let new = rules.cgroups.add(path)?;
        if let Some(usage) = new.and_then(|id| self.usages.get(id.index())) {
            usage.reset();
        }
        rules.publish();
        Ok(())
    }

    pub(crate) fn remove_cgroup(&self, path: &str) -> Result {
        let mut rules = self.rules.lock();
        let (id, parent) = rules.cgroups.remove(path)?;
        // The parent's counts include these, and must not fall.
        let counts = self.usages.get(id.index()).map(Usage::reset);
        if let Some((parent, totals)) = parent.zip(counts) {
            self.usages.get(parent.index()).inspect(|usage| usage.add(totals));
        }
        rules.publish();
        Ok(())
    }

    /// See [`Cgroups::limit`].
    pub(crate) fn limit_cgroup(&self, line: &str, dram_pages: u64) -> Result {
        self.rules.lock().cgroups.limit(line, dram_pages)
    }

    pub(crate) fn has_cgroups(&self) -> bool {
        !self.rules.lock().cgroups.all().is_empty()
    }

    pub(crate) fn show_cgroups(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        let namespace = Namespace::of_caller().map_err(|_| fmt::Error)?;
        let rules = self.rules.lock();
        let mut targets = rules.cgroups.all().iter();
        targets.try_for_each(|target| writeln!(out, "{}", namespace.spell(target.path.as_bytes())))
    }

    pub(crate) fn show_tenant(&self, id: TenantId, out: &mut dyn fmt::Write) -> fmt::Result {
        usage::show(id, &self.rules.lock().cgroups, &self.usages, out)
    }

    /// Makes the process that has a thread `pid` a target until [`Targets::end_watches`].
    pub(crate) fn watch(&self, file: FileId, pid: i32) -> Result {
        let thread = with_thread(pid, |_, thread| thread.to_owned())?;
        let mut rules = self.rules.lock();
        rules.watches.add(file, thread).map(|()| rules.publish())
    }

    /// Says whether the file had any.
    pub(crate) fn end_watches(&self, file: FileId) -> bool {
        let mut rules = self.rules.lock();
        rules.watches.end(file).then(|| rules.publish()).is_some()
    }

    /// Fills `out`, by [`TenantId`], with the effective limits. May sleep.
    pub(crate) fn tenants(&self, out: &mut [Tenant]) {
        let rules = self.rules.lock();
        for (tenant, id) in out.iter_mut().zip(0..=u8::MAX) {
            *tenant = rules.cgroups.effective(TenantId(id));
        }
    }

    /// Notes where the last pass found the tenant's own pages, without those of the tenants nested in it.
    pub(crate) fn report(&self, id: TenantId, fast_pages: u64, slow_pages: u64) {
        self.usages.get(id.index()).inspect(|usage| usage.report(fast_pages, slow_pages));
    }

    /// Adds to the pages of the tenant's own that have moved.
    pub(crate) fn count_moves(&self, id: TenantId, promoted: u64, demoted: u64) {
        if let Some(usage) = self.usages.get(id.index()) {
            usage.add([promoted, demoted, 0, 0]);
            usage.gained.fetch_add(promoted as i64 - demoted as i64, Relaxed);
        }
    }

    /// Adds to what the loop has saved the tenant, and cost it.
    pub(crate) fn count_results(&self, id: TenantId, saved_us: u64, cost_us: u64) {
        self.usages.get(id.index()).inspect(|usage| usage.add([0, 0, saved_us, cost_us]));
    }

    /// Calls `visit`, which may not sleep, with a living thread of each process and whether it is a target.
    pub(crate) fn scan(&self, mut visit: impl FnMut(&Rcu, TaskRef<'_>, bool)) {
        self.rules.lock().scan(|rcu, thread, tenant| visit(rcu, thread, tenant.is_some()));
    }

    /// What `describe`, which may not sleep, makes of each target. May sleep.
    pub(crate) fn gather<T>(
        &self,
        mut describe: impl FnMut(&Rcu, TaskRef<'_>, TenantId) -> T,
    ) -> Result<KVVec<T>> {
        let mut room = 32;
        loop {
            let (mut all, mut found) = (KVVec::with_capacity(room, GFP_OPTIONAL)?, 0);
            self.rules.lock().scan(|rcu, thread, tenant| {
                found += usize::from(tenant.is_some());
                if let Some(tenant) = tenant.filter(|_| found <= room) {
                    // It fits, so this cannot fail.
                    let _ = all.push(describe(rcu, thread, tenant), GFP_NOWAIT);
                }
            });
            if found <= room {
                return Ok(all);
            }
            room = 2 * found;
        }
    }

    /// The process that has a thread `pid`, and whether it is a target. May sleep.
    pub(crate) fn find(&self, pid: i32) -> Result<(Process, bool)> {
        let (homes, mut rules) = (self.homes.lock(), self.rules.lock());
        rules.cgroups.refresh();
        let (thread, home, tenant) = with_thread(pid, |rcu, thread| {
            (thread.to_owned(), homes.of(thread, rcu), rules.tenant_of(thread, rcu))
        })?;
        let process = Process::of(thread, home, tenant.unwrap_or_default());
        Ok((process.ok_or_else(|| refuse!(ESRCH, "process {pid} has exited"))?, tenant.is_some()))
    }

    /// The target processes, one for each address space, sorted by `Space::id`. May sleep.
    pub(crate) fn processes(&self) -> Result<KVVec<Process>> {
        let mut homes = self.homes.lock();
        let found =
            self.gather(|rcu, thread, id| (thread.to_owned(), homes.of(thread, rcu), id))?;
        homes.update(found.iter().map(|(thread, ..)| thread.get()));
        drop(homes);
        let mut all = KVVec::with_capacity(found.len(), GFP_OPTIONAL)?;
        found
            .into_iter()
            .filter_map(|(thread, home, tenant)| Process::of(thread, home, tenant))
            .try_for_each(|process| all.push(process, GFP_OPTIONAL))?;
        sort_by_key(&mut all, |process| process.space.id());
        let mut distinct: KVVec<Process> = KVVec::with_capacity(all.len(), GFP_OPTIONAL)?;
        for process in all {
            // A vfork child shares its parent's.
            if distinct.last().map(|last| last.space.id()) != Some(process.space.id()) {
                distinct.push(process, GFP_OPTIONAL)?;
            }
        }
        Ok(distinct)
    }
}
