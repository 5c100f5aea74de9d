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
use crate::migrate::limits::Standing;
use crate::refuse;
use crate::sort::sort_by_key;
use crate::sys::device::FileId;
use crate::sys::patience::Waits;
use crate::sys::series::bytes_of;
use crate::sys::series::init_array_from_fn;
use crate::sys::system::{self, GFP_OPTIONAL};
use crate::sys::task::{Owner, Rcu, TaskRef};
use crate::units::{TenantId, PAGE_SHIFT};
use cgroups::Cgroups;
use core::fmt;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use homes::Homes;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Mutex};
use process::with_thread;
use spelling::Namespace;
use usage::Usage;
use watches::Watches;

/// For so long the loop tries to forget those who have left. By forks, they could keep it at that for ever.
const FORGETTING_MS: u64 = 60_000;

/// By tenant, with those who have left last.
static WAITS: [Waits; TenantId::COUNT + 1] = [const { Waits::new() }; TenantId::COUNT + 1];

/// What makes a process a target, besides its mark.
struct Rules {
    cgroups: Cgroups,
    watches: Watches,
    /// Whether a process has come under a ceiling.
    has_newcomers: bool,
    /// When a process last left.
    left_ms: u64,
}

impl Rules {
    /// Also leaves the answer in the process, for the hooks. One that has left is nobody's.
    fn tenant_of(&mut self, thread: TaskRef<'_>, rcu: &Rcu) -> Option<TenantId> {
        let (before, is_pid_target) =
            (thread.owner(), thread.is_marked() || self.watches.covers(thread));
        let tenant = self.cgroups.holder(thread, rcu).or(is_pid_target.then_some(TenantId::PIDS));
        let tenant = tenant.or(before.map(|_| TenantId::NOBODY))?;
        if tenant == TenantId::NOBODY && is_target(before.map(|owner| owner.tenant)) {
            self.left_ms = system::now_ms();
        } else if tenant == TenantId::NOBODY && system::now_ms() > self.left_ms + FORGETTING_MS {
            thread.set_owner(None);
            return None;
        }
        let rationed = self.cgroups.is_under_ceiling(tenant);
        self.has_newcomers |= rationed && before.map(|owner| owner.tenant) != Some(tenant);
        thread.set_owner(Some(Owner { tenant, rationed }));
        Some(tenant)
    }
}

fn is_target(tenant: Option<TenantId>) -> bool {
    tenant.is_some_and(|tenant| tenant != TenantId::NOBODY)
}

/// Lock `homes` before `rules`.
#[pin_data]
pub(crate) struct Targets {
    #[pin]
    homes: Mutex<Homes>,
    #[pin]
    rules: Mutex<Rules>,
    usages: [Usage; TenantId::COUNT],
    /// Whether the last scan found a target.
    any: AtomicBool,
    /// The processes that were gathered last, which spares the next gathering a second scan.
    gathered: AtomicUsize,
}

impl Targets {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            homes <- new_mutex!(Homes::new()),
            rules <- new_mutex!(Rules { cgroups: Cgroups::new(), watches: Watches::new(), has_newcomers: false, left_ms: 0 }),
            any: AtomicBool::new(false),
            gathered: AtomicUsize::new(0),
            usages <- init_array_from_fn::<_, { TenantId::COUNT }, _, core::convert::Infallible>(|_| Usage::new()),
        })
    }

    /// Calls `visit`, which may not sleep, with a living thread of each process.
    fn scan_by(
        &self,
        rules: &mut Rules,
        mut visit: impl FnMut(&Rcu, TaskRef<'_>, Option<TenantId>),
    ) {
        rules.cgroups.refresh();
        let (rcu, mut any) = (Rcu::lock(), false);
        for thread in rcu.processes().filter_map(|leader| leader.live_thread(&rcu)) {
            let tenant = rules.tenant_of(thread, &rcu);
            any |= is_target(tenant);
            visit(&rcu, thread, tenant);
        }
        self.any.store(any, Relaxed);
    }

    /// Makes a change known to every process.
    pub(crate) fn publish(&self) {
        self.scan(|_, _, _| ());
    }

    /// Whether there was a target at the last look. For any context.
    pub(crate) fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    /// Whether a process has come under a ceiling since the last call.
    pub(crate) fn take_newcomers(&self) -> bool {
        core::mem::take(&mut self.rules.lock().has_newcomers)
    }

    pub(crate) fn add_pid(&self, pid: i32) -> Result {
        with_thread(pid, |_, thread| thread.set_marked(true)).map(|()| self.publish())
    }

    pub(crate) fn remove_pid(&self, pid: i32) -> Result {
        if !with_thread(pid, |_, thread| (thread.is_marked(), thread.set_marked(false)).0)? {
            return Err(refuse!(ESRCH, "process {pid} is not a pid target"));
        }
        self.publish();
        Ok(())
    }

    pub(crate) fn add_cgroup(&self, path: &str) -> Result {
        let mut rules = self.rules.lock();
        let new = rules.cgroups.add(path)?;
        if let Some(usage) = new.and_then(|id| self.usages.get(id.index())) {
            usage.reset();
        }
        drop(rules);
        self.publish();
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
        drop(rules);
        self.publish();
        Ok(())
    }

    /// See [`Cgroups::limit`].
    pub(crate) fn limit_cgroup(&self, line: &str, dram_pages: u64) -> Result {
        self.rules.lock().cgroups.limit(line, dram_pages)?;
        self.publish();
        Ok(())
    }

    pub(crate) fn has_cgroups(&self) -> bool {
        !self.rules.lock().cgroups.all().is_empty()
    }

    pub(crate) fn show_cgroups(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        let namespace = Namespace::of_caller().map_err(|_| fmt::Error)?;
        let rules = self.rules.lock();
        let mut targets = rules.cgroups.all().iter();
        targets.try_for_each(|target| writeln!(out, "{}", namespace.spell(bytes_of(&target.path))))
    }

    pub(crate) fn show_tenant(&self, id: TenantId, out: &mut dyn fmt::Write) -> fmt::Result {
        usage::show(id, &self.rules.lock().cgroups, &self.usages, out)
    }

    /// Makes the process that has a thread `pid` a target until [`Targets::end_watches`].
    pub(crate) fn watch(&self, file: FileId, pid: i32) -> Result {
        let thread = with_thread(pid, |_, thread| thread.to_owned())?;
        self.rules.lock().watches.add(file, thread)?;
        self.publish();
        Ok(())
    }

    /// Says whether the file had any.
    pub(crate) fn end_watches(&self, file: FileId) -> bool {
        let had_any = self.rules.lock().watches.end(file);
        had_any.then(|| self.publish()).is_some()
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

    /// Notes how its limits stand.
    pub(crate) fn report_limits(&self, id: TenantId, standing: Standing) {
        self.usages.get(id.index()).inspect(|usage| usage.report_limits(standing));
    }

    /// Notes that a move outside the loop has brought the tenant's pages to DRAM, or out of it if negative.
    pub(crate) fn shift(&self, id: TenantId, pages: i64) {
        self.usages.get(id.index()).inspect(|usage| usage.shift(pages));
    }

    /// Adds to the pages of the tenant's own that have moved.
    pub(crate) fn count_moves(&self, id: TenantId, promoted: u64, demoted: u64) {
        if let Some(usage) = self.usages.get(id.index()) {
            usage.add([promoted, demoted, 0, 0, 0, demoted << PAGE_SHIFT, 0]);
            usage.gained.fetch_add(promoted as i64 - demoted as i64, Relaxed);
        }
    }

    /// Adds to the stalls that the loop has saved the tenant and added, to the same two for its writes, and
    /// to its CPU time.
    pub(crate) fn count_results(&self, id: TenantId, results: [u64; 4], cpu_us: u64) {
        let [saved_stall, added_stall, saved_writes, added_writes] = results;
        let amounts = [0, 0, saved_stall, added_stall, saved_writes, added_writes, cpu_us];
        self.usages.get(id.index()).inspect(|usage| usage.add(amounts));
    }

    /// The pid targets are a tenant from the load on.
    pub(crate) fn age_ms(&self) -> u64 {
        self.usages[TenantId::PIDS.index()].age_ms()
    }

    /// Calls `visit`, which may not sleep, with a living thread of each process and whether it is a target.
    pub(crate) fn scan(&self, mut visit: impl FnMut(&Rcu, TaskRef<'_>, bool)) {
        self.scan_by(&mut self.rules.lock(), |rcu, thread, id| visit(rcu, thread, is_target(id)));
    }

    /// What `describe`, which may not sleep, makes of each target, and of each process that has
    /// left and is nobody's. May sleep.
    pub(crate) fn gather<T>(
        &self,
        mut describe: impl FnMut(&Rcu, TaskRef<'_>, TenantId) -> T,
    ) -> Result<KVVec<T>> {
        let mut room = self.gathered.load(Relaxed) + 32;
        loop {
            let (mut all, mut found) = (KVVec::with_capacity(room, GFP_OPTIONAL)?, 0);
            self.scan_by(&mut self.rules.lock(), |rcu, thread, tenant| {
                found += usize::from(tenant.is_some());
                if let Some(tenant) = tenant.filter(|_| found <= room) {
                    // It fits, so this cannot fail.
                    let _ = all.push(describe(rcu, thread, tenant), GFP_NOWAIT);
                }
            });
            if found <= room {
                self.gathered.store(found, Relaxed);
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
        let tenant = tenant.filter(|_| is_target(tenant));
        let process = Process::of(thread, home, tenant.unwrap_or_default(), None);
        Ok((process.ok_or_else(|| refuse!(ESRCH, "process {pid} has exited"))?, tenant.is_some()))
    }

    /// The target processes, one for each address space, sorted by `Space::id`. Those that have left are
    /// given to `forget` until it succeeds. May sleep.
    pub(crate) fn processes(&self, forget: impl Fn(&Process) -> bool) -> Result<KVVec<Process>> {
        let mut homes = self.homes.lock();
        let found =
            self.gather(|rcu, thread, id| (thread.to_owned(), homes.of(thread, rcu), id))?;
        homes.update(found.iter().map(|(thread, ..)| thread.get()));
        drop(homes);
        let mut all = KVVec::with_capacity(found.len(), GFP_OPTIONAL)?;
        found
            .into_iter()
            .filter_map(|(thread, home, tenant)| {
                Process::of(thread, home, tenant, WAITS.get(tenant.index()))
            })
            .try_for_each(|process| all.push(process, GFP_OPTIONAL))?;
        sort_by_key(&mut all, |process| (process.space.id(), process.tenant == TenantId::NOBODY));
        let mut distinct: KVVec<Process> = KVVec::with_capacity(all.len(), GFP_OPTIONAL)?;
        for process in all {
            // A vfork child shares its parent's.
            let is_known =
                distinct.last().is_some_and(|last| last.space.id() == process.space.id());
            if process.tenant != TenantId::NOBODY && !is_known {
                distinct.push(process, GFP_OPTIONAL)?;
            } else if process.tenant == TenantId::NOBODY && (is_known || forget(&process)) {
                let (_rules, thread) = (self.rules.lock(), process.thread());
                thread.set_owner(thread.owner().filter(|owner| owner.tenant != TenantId::NOBODY));
            }
        }
        Ok(distinct)
    }
}
