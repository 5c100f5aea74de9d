// SPDX-License-Identifier: GPL-2.0

//! A worker for each socket. On a machine with one socket there is none, and kmemosd does it all.

use crate::sys::node;
use crate::sys::socket::{self, SocketWorker};
use crate::sys::system::GFP_OPTIONAL;
use crate::sys::task::TaskRef;
use crate::units::{Node, NodeSet};
use kernel::prelude::*;

/// Targets wait for the loop while it holds their `mmap_lock` or has their pages unmapped, and each
/// moment before a promotion is more wear. Its share of the CPU is bounded by its knobs, not by this.
pub(super) const NICE: isize = -10;

pub(super) struct Crew(KVec<SocketWorker>);

impl Crew {
    pub(super) fn new() -> Self {
        Self(KVec::new())
    }

    /// Gives each socket its worker. If that fails, another does its work until the next call. May sleep.
    pub(super) fn recruit(&mut self) {
        let sockets = Some(node::sockets()).filter(|sockets| sockets.has_many());
        for node in sockets.unwrap_or_default().nodes() {
            if self.0.iter().all(|worker| worker.node() != node) {
                let _ = SocketWorker::new(node).and_then(|worker| {
                    worker.task().inspect(|task| task.set_nice(NICE));
                    Ok(self.0.push(worker, GFP_OPTIONAL)?)
                });
            }
        }
    }

    /// The CPU time of them all.
    pub(super) fn cpu_us(&self) -> u64 {
        self.0.iter().filter_map(SocketWorker::task).map(TaskRef::cpu_us).sum()
    }

    /// Gives `collect` what `work` makes of each of `nodes` on the nearest worker. If it fails, no work
    /// has begun.
    #[inline(never)]
    pub(super) fn run<T: Send>(
        &self,
        nodes: NodeSet,
        work: impl Fn(Node) -> T + Sync,
        collect: impl FnMut(T),
    ) -> Result {
        let mut jobs = KVec::new();
        for node in nodes.nodes() {
            let nearest = self.0.iter().min_by_key(|worker| node::distance(node, worker.node()));
            jobs.push((nearest.ok_or(ENODEV)?, (node, None)), GFP_OPTIONAL)?;
        }
        socket::run_all(&mut jobs, |(node, result)| *result = Some(work(*node)))?;
        jobs.iter_mut().filter_map(|(_, (_, result))| result.take()).for_each(collect);
        Ok(())
    }
}
