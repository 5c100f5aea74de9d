// SPDX-License-Identifier: GPL-2.0

//! What a round owes to those who are no targets. Their page cache may be idle, or a target may have
//! read it, but their cgroup's `memory.min`, `memory.low` and cpuset hold as they do under reclaim.

use crate::sys::charge::Payer;
use crate::sys::isolated::Isolated;
use crate::targets::Process;
use crate::units::{NodeSet, TenantId};

/// Judges the pages of one batch.
pub(super) struct Bystanders<'a> {
    processes: &'a [Process],
    /// The last cgroup that was met, and whether a target is in it.
    last: Option<(Payer, bool)>,
    /// The pages of protected cgroups that the batch takes. Their usage does not show that yet.
    taken: u64,
}

impl<'a> Bystanders<'a> {
    pub(super) fn new(processes: &'a [Process]) -> Self {
        Self { processes, last: None, taken: 0 }
    }

    fn has_target(&mut self, payer: Payer) -> bool {
        let known = self.last.filter(|(last, _)| *last == payer).map(|(_, has_target)| has_target);
        let has_target =
            known.unwrap_or_else(|| self.processes.iter().any(|it| it.payer() == payer));
        self.last.insert((payer, has_target)).1
    }

    /// The nodes that a `page` of `tenant` may go to. `None` if it `leaves` DRAM, and is protected from that.
    pub(super) fn allow(
        &mut self,
        page: &Isolated,
        tenant: TenantId,
        leaves: bool,
    ) -> Option<NodeSet> {
        let charge = page.cache_charge();
        let Some(charge) =
            charge.filter(|it| tenant == TenantId::NOBODY || !self.has_target(it.payer))
        else {
            return Some(NodeSet::ALL);
        };
        if leaves && charge.unprotected != u64::MAX {
            let taken = self.taken + u64::from(page.pages());
            self.taken = Some(taken).filter(|taken| *taken <= charge.unprotected)?;
        }
        Some(charge.nodes)
    }
}
