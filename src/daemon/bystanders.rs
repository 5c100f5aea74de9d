// SPDX-License-Identifier: GPL-2.0

//! What a round owes to those who are no targets. Their page cache may be idle, or a target may have
//! read it, but their cgroup's `memory.min`, `memory.low` and cpuset hold as they do under reclaim.

use crate::heap::{filled, Array, NoMemory};
use crate::sort::sort_by_key;
use crate::sys::charge::Payer;
use crate::sys::isolated::Isolated;
use crate::targets::Process;
use crate::units::{NodeSet, TenantId};

/// Judges the pages of a round.
pub(super) struct Bystanders {
    /// The memory cgroups that have a target, in order.
    targets: Array<Payer>,
    /// The pages of protected cgroups that the batch takes. Their usage does not show that yet.
    taken: u64,
}

impl Bystanders {
    pub(super) fn new(processes: &[Process]) -> Result<Self, NoMemory> {
        let mut targets = filled(Payer::default(), processes.len())?;
        targets.iter_mut().zip(processes).for_each(|(payer, process)| *payer = process.payer());
        sort_by_key(&mut targets, |payer| *payer);
        Ok(Self { targets, taken: 0 })
    }

    pub(super) fn begin_batch(&mut self) {
        self.taken = 0;
    }

    /// The nodes that a `page` of `tenant` may go to. `None` if it `leaves` DRAM, and is protected from that.
    pub(super) fn allow(
        &mut self,
        page: &Isolated,
        tenant: TenantId,
        leaves: bool,
    ) -> Option<NodeSet> {
        let charge = page.cache_charge();
        let Some(charge) = charge.filter(|it| {
            tenant == TenantId::NOBODY || self.targets.binary_search(&it.payer).is_err()
        }) else {
            return Some(NodeSet::ALL);
        };
        if leaves && charge.unprotected != u64::MAX {
            let taken = self.taken + u64::from(page.pages());
            self.taken = Some(taken).filter(|taken| *taken <= charge.unprotected)?;
        }
        Some(charge.nodes)
    }
}
