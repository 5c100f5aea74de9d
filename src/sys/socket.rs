// SPDX-License-Identifier: GPL-2.0

//! Threads that work on the CPUs of one socket, for a caller that waits for them.

use super::c;
use super::system::{self, GFP_OPTIONAL};
use super::task::TaskRef;
use crate::units::Node;
use core::ptr::{addr_of_mut, NonNull};
use kernel::prelude::*;

/// The thread `kmemosd/NODE`, which is stopped on drop.
///
/// # Invariants
///
/// Owns the worker, which has work only during [`run_all`].
pub(crate) struct SocketWorker {
    raw: NonNull<c::kthread_worker>,
    node: Node,
}

impl SocketWorker {
    /// May sleep.
    pub(crate) fn new(node: Node) -> Result<Self> {
        // SAFETY: Has no precondition beyond a context that may sleep.
        let raw = kernel::error::from_err_ptr(unsafe { c::c_worker_create(node.0.into()) })?;
        let worker = Self { raw: NonNull::new(raw).ok_or(ENOMEM)?, node };
        // SAFETY: We own the worker. Linux 7.3 resets a thread's CPUs as it starts, so wait for that.
        unsafe { c::c_worker_wait(raw) };
        worker.go_home();
        Ok(worker)
    }

    pub(crate) fn node(&self) -> Node {
        self.node
    }

    pub(crate) fn task(&self) -> Option<TaskRef<'_>> {
        // SAFETY: The task lives until the worker is destroyed.
        unsafe { TaskRef::new(c::c_worker_task(self.raw.as_ptr())) }
    }

    /// Confines it to the CPUs that `kthreadd` may use and that are not isolated: to the socket's, if any is
    /// among them. CPU hotplug and cpuset partitions change both that set and the worker's mask, without notice.
    fn go_home(&self) {
        // During hotplug, Linux may queue a kthread on a dying CPU that it has already emptied.
        // SAFETY: The task is alive, and its parent is `kthreadd`, which never exits. The node has had CPUs,
        // so it has its mask.
        system::unless_cpus_change(|| unsafe {
            c::c_task_confine(c::c_worker_task(self.raw.as_ptr()), self.node.0.into())
        });
    }
}

impl Drop for SocketWorker {
    fn drop(&mut self) {
        // SAFETY: We own the worker, and it has no work.
        unsafe { c::c_worker_destroy(self.raw.as_ptr()) }
    }
}

#[repr(C)]
struct Job<'a, T, F> {
    /// First, so that its address is the job's.
    raw: c::kthread_work,
    done: c::completion,
    item: &'a mut T,
    work: &'a F,
}

/// Has each worker call `work` with its item, all at once, and waits for them. If it fails, none has.
pub(crate) fn run_all<T: Send, F: Fn(&mut T) + Sync>(
    items: &mut [(&SocketWorker, T)],
    work: F,
) -> Result {
    /// # Safety
    ///
    /// Only for a worker to call, with a job below.
    unsafe extern "C" fn run<T, F: Fn(&mut T)>(raw: *mut c::kthread_work) {
        let job = raw.cast::<Job<'_, T, F>>();
        // SAFETY: `run_all` leaves these fields alone, and keeps what they borrow, until it has waited.
        let (work, item) = unsafe { ((*job).work, &mut *(*job).item) };
        work(item);
        // SAFETY: The completion is initialised, and `run_all` keeps it until this function has returned.
        unsafe { c::c_complete(addr_of_mut!((*job).done)) };
    }

    let mut jobs = KVec::with_capacity(items.len(), GFP_OPTIONAL)?;
    let mut workers = KVec::with_capacity(items.len(), GFP_OPTIONAL)?;
    for (worker, item) in items {
        jobs.push(
            Job { raw: Default::default(), done: Default::default(), item, work: &work },
            GFP_OPTIONAL,
        )?;
        workers.push(*worker, GFP_OPTIONAL)?;
        worker.go_home();
    }
    let first = jobs.as_mut_ptr();
    // SAFETY: There is a job for each worker. None moves, or is touched here, until all have ended.
    unsafe {
        for (at, worker) in workers.iter().enumerate() {
            c::c_completion_init(addr_of_mut!((*first.add(at)).done));
            c::c_work_start(worker.raw.as_ptr(), first.add(at).cast(), Some(run::<T, F>));
        }
        for at in 0..workers.len() {
            // Only unloading signals the caller. That must end a DMA driver's waits in the workers too.
            if c::c_completion_wait_or_signal(addr_of_mut!((*first.add(at)).done)) != 0 {
                workers[at..]
                    .iter()
                    .for_each(|rest| _ = c::c_task_interrupt(c::c_worker_task(rest.raw.as_ptr())));
            }
            c::c_work_wait(first.add(at).cast());
        }
    }
    Ok(())
}
