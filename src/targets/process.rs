// SPDX-License-Identifier: GPL-2.0

//! One process: its address space, and where its threads let its pages be.

use crate::refuse;
use crate::sys::charge::Payer;
use crate::sys::patience::{Patience, Waits};
use crate::sys::space::Space;
use crate::sys::table::Region;
use crate::sys::task::{Confinement, Rcu, Task, TaskRef};
use crate::sysmon::memory;
use crate::units::{Home, NodeSet, Pfn, TenantId};
use core::ops::Range;
use kernel::prelude::*;

/// A process with an address space.
pub(crate) struct Process {
    /// One of its threads, which leads to the others.
    thread: Task,
    pub(crate) space: Space,
    pub(crate) home: Home,
    /// The innermost cgroup target that holds it.
    pub(crate) tenant: TenantId,
    /// The nodes that its memory policies cannot forbid, since it is at a ceiling.
    pub(crate) despite_policy: NodeSet,
}

impl Process {
    pub(super) fn of(
        thread: Task,
        home: Home,
        tenant: TenantId,
        waits: Option<&'static Waits>,
    ) -> Option<Self> {
        let (space, despite_policy) = (Space::of(&thread, waits)?, NodeSet::default());
        Some(Self { space, home, tenant, thread, despite_policy })
    }

    pub(super) fn thread(&self) -> TaskRef<'_> {
        self.thread.get()
    }

    pub(crate) fn payer(&self) -> Payer {
        self.thread().payer(&Rcu::lock())
    }

    /// Nothing tells which thread a page is for, so it may go only where all of them allow.
    pub(crate) fn confinement(&self) -> Confinement {
        let rcu = Rcu::lock();
        let threads = self.thread.get().live_threads(&rcu);
        let none = Confinement { despite_policy: self.despite_policy, ..Confinement::NONE };
        threads.map(TaskRef::confinement).fold(none, Confinement::and)
    }

    pub(crate) fn cpuset(&self) -> NodeSet {
        self.confinement().cpuset
    }

    /// See [`Space::walk`].
    pub(crate) fn walk(
        &self,
        range: Range<usize>,
        patience: Patience,
        visit: impl FnMut(Region<'_>) -> usize,
    ) -> Result {
        self.space.walk(self.confinement(), range, patience, visit)
    }
}

impl AsRef<Space> for Process {
    fn as_ref(&self) -> &Space {
        &self.space
    }
}

impl memory::Process for Process {
    fn home(&self) -> Home {
        self.home
    }

    fn tenant(&self) -> TenantId {
        self.tenant
    }

    fn root(&self) -> Pfn {
        self.space.root()
    }

    fn progress(&self) -> Option<u64> {
        let (rcu, mut threads) = (Rcu::lock(), 0);
        let mut sum_ns = self.thread.get().exited_ns();
        for thread in self.thread.get().live_threads(&rcu) {
            // Its time is charged only at the next tick.
            if thread.is_running() {
                return None;
            }
            (threads, sum_ns) = (threads + 1, sum_ns.wrapping_add(thread.charged_ns()));
        }
        (self.space.users() == threads && !self.space.has_secondary_mmu()).then_some(sum_ns)
    }

    fn steps(&self) -> u64 {
        self.space.steps()
    }

    fn extent(&self) -> memory::Extent {
        self.space.extent()
    }

    fn allowed_nodes(&self) -> NodeSet {
        self.confinement().under(None)
    }
}

/// Runs `body`, which may not sleep, on a living thread of the process that has a thread `pid`.
pub(super) fn with_thread<T>(pid: i32, body: impl FnOnce(&Rcu, TaskRef<'_>) -> T) -> Result<T> {
    let rcu = Rcu::lock();
    let task = rcu.find(pid).ok_or_else(|| refuse!(ESRCH, "there is no process {pid}"))?;
    if task.is_kthread() {
        return Err(refuse!(EINVAL, "{pid} is a kernel thread"));
    }
    let thread =
        task.live_thread(&rcu).ok_or_else(|| refuse!(ESRCH, "process {pid} has exited"))?;
    Ok(body(&rcu, thread))
}
