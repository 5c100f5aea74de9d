// SPDX-License-Identifier: GPL-2.0

//! The review of page cache. No page table need map it, so it is found by its frames.

use super::{Closed, Findings, Review};
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::memory::{Access, Cached, Folio, Kind, Memory, Process, Shadow};
use crate::sysmon::page::{Age, PageState, Tag};
use crate::sysmon::pass::{Holder, Pass, Sighting};
use crate::sysmon::table::TableState;
use crate::sysmon::usage::Extent;
use crate::units::{Channel, Home, Node, NodeSet, Pfn, TenantId, PAGE_SHIFT, TABLE_PAGES};

/// 512 frames.
pub(in crate::migrate) struct Block {
    pub(in crate::migrate) first: Pfn,
    pub(in crate::migrate) node: Node,
    pub(in crate::migrate) state: TableState,
    /// Whether to look at the frames that no hook has told of, too.
    search: bool,
}

/// By tenant, if it has processes: where all of them allow their pages.
pub(in crate::migrate) struct Owners(Array<Option<NodeSet>>);

impl Owners {
    pub(in crate::migrate) fn new(processes: &[impl Process]) -> Result<Self, NoMemory> {
        let mut owners = filled(None::<NodeSet>, TenantId::COUNT)?;
        for process in processes {
            if let Some(nodes) = owners.get_mut(process.tenant().index()) {
                *nodes = Some(nodes.unwrap_or(NodeSet::ALL).and(process.allowed_nodes()));
            }
        }
        Ok(Self(owners))
    }

    /// A tenant without processes is nobody.
    fn resolve(&self, tenant: TenantId) -> (TenantId, NodeSet) {
        let nodes = self.0.get(tenant.index()).copied().flatten();
        nodes.map_or((TenantId::NOBODY, NodeSet::ALL), |nodes| (tenant, nodes))
    }

    /// The folio of `state`, if that says whose it is.
    pub(in crate::migrate) fn sight<M: Memory>(
        &self,
        pass: &Pass,
        cached: Cached,
        state: PageState,
    ) -> Sighting {
        let (tenant, allowed) = self.resolve(match state.tag() {
            Tag::Owner(tenant) => tenant,
            _ => TenantId::NOBODY,
        });
        let holder = Holder { tenant, home: Home::at(cached.folio.node), in_stream: false };
        let page =
            pass.sight(M::distance, holder, cached.folio, cached.allowed.and(allowed), state);
        // Whoever maps it may use it unseen. What is nobody's only ever makes way.
        page.withheld(match page.channel {
            Some(Channel::Fast) => cached.mapped || (tenant == TenantId::NOBODY && !pass.seeking),
            _ => tenant == TenantId::NOBODY,
        })
    }

    /// Calls `visit` with each block of `nodes` that `pass` reviews.
    pub(in crate::migrate) fn blocks(
        memory: &impl Memory,
        pass: &Pass,
        nodes: NodeSet,
        mut visit: impl FnMut(Block),
    ) {
        for node in nodes.nodes() {
            let seeking = pass.seeking && pass.tiers.fast.contains(node);
            memory.blocks(NodeSet::of(node), |first| {
                let Some(state) = memory.shadow().block(first).map(|cell| cell.table()) else {
                    return;
                };
                if (seeking || state.is_claimed()) && pass.covers(first.0 << PAGE_SHIFT) {
                    visit(Block { first, node, state, search: seeking && !state.is_searched() });
                }
            });
        }
    }
}

impl<M: Memory> Review<'_, M> {
    /// Reviews what no process's review has closed on `nodes`.
    #[inline(never)]
    pub(super) fn page_cache(&mut self, owners: &Owners, nodes: NodeSet) {
        let (memory, pass) = (self.memory, self.pass);
        Owners::blocks(memory, pass, nodes, |block| {
            self.prepare();
            let (owner, _) = owners.resolve(block.state.owner());
            if block.search
                || owner != block.state.owner()
                || !self.skip_if_quiet(block.state, owner)
            {
                self.block(owners, block);
            }
        });
    }

    #[inline(always)]
    fn close_cached(
        &self,
        owners: &Owners,
        cached: Cached,
        tallied: PageState,
        block: TableState,
    ) -> Closed {
        let page = owners.sight::<M>(self.pass, cached, tallied);
        let mut closed = self.close(page, tallied, block, Extent::Sweep);
        closed.page =
            closed.page.withheld(page.tenant == TenantId::NOBODY && closed.state.active());
        // Its policy is looked up only for as long as that has held it.
        let stuck =
            closed.state.is_stuck() || (tallied.is_stuck() && cached.allowed != NodeSet::ALL);
        closed.state = closed.state.tagged(Tag::Owner(page.tenant)).stuck(stuck);
        closed
    }

    fn block(&mut self, owners: &Owners, Block { first, node, state: block, search }: Block) {
        let (memory, shadow) = (self.memory, self.memory.shadow());
        let (mut findings, mut claimed, mut sole_owner) = (Findings::new(), false, None);
        let folio = Folio { pages: 1, node, kind: Kind::File, ..Folio::default() };
        let closed_stamp = self.closed_stamp(block);
        let loose = Cached { folio, mapped: false, allowed: NodeSet::ALL };
        for (cell, frame) in shadow.cells(first, TABLE_PAGES).iter().zip(first.0..) {
            let old = cell.page();
            let tallied = match old.tag() {
                Tag::Owner(_) if Some(old.stamp()) == closed_stamp => continue,
                Tag::Owner(TenantId::NOBODY) if !self.pass.seeking => {
                    findings.awake = true;
                    continue;
                }
                Tag::Owner(_) => old,
                _ if search && old.age() == Age::Unseen => old
                    .sampled(self.tallies.last_sample, Access::None)
                    .tagged(Tag::Owner(TenantId::NOBODY)),
                _ => continue,
            };
            let known = old.is_loose() && !old.is_stuck() && !self.pass.thorough;
            let known = known || (!old.is_stuck() && memory.is_loose(Pfn(frame)));
            let found = if known { Some(loose) } else { memory.cached(Pfn(frame), old.is_stuck()) };
            let Some(cached) = found else {
                // A folio that has just joined or moved waits to join the LRU.
                findings.awake |= old.age() == Age::New || old.active();
                claimed |= old.is_managed() && findings.awake;
                continue;
            };
            let Folio { pages, pinned, .. } = cached.folio;
            let tenant = if pages == 1 && !(pinned || cached.mapped || old.is_stuck()) {
                let at = self.run_of((tallied, node, NodeSet::ALL), &mut findings, |review| {
                    review.close_cached(owners, loose, tallied, block)
                });
                let run = &mut self.runs[at];
                run.pages += u32::from(cell.replace_page(old, run.closed.state.loose(true)));
                run.closed.page.tenant
            } else {
                let closed = self.close_cached(owners, cached, tallied, block);
                // A mapped one that is idle counts with its page table, which is quiet.
                if cell.replace_page(old, closed.state) && !(cached.mapped && closed.state.faded())
                {
                    self.tallies.enter(&closed, pages, &mut findings);
                }
                closed.page.tenant
            };
            claimed |= tenant != TenantId::NOBODY;
            if sole_owner.replace(tenant).is_some_and(|last| last != tenant) {
                findings.awake = true;
                self.prepare();
            }
            *self.reviewed += 1;
        }
        self.end_runs(&mut findings);
        if let Some(cell) = shadow.block(first) {
            // The hooks may have stirred it meanwhile.
            let now = cell.table();
            let state = now.reviewed(self.stamp(), &findings.summary, !findings.awake);
            let state = state.claimed(claimed || (now.is_claimed() && now.is_used()));
            cell.set_table(
                state.surveyed(search || now.is_searched(), sole_owner.unwrap_or(TenantId::NOBODY)),
            );
        }
    }
}
