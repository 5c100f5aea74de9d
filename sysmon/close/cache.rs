// SPDX-License-Identifier: GPL-2.0

//! Closes page cache. No page table need map it, so it is found by its frames.

use super::{Closer, Holder, Key, Sheet, Verdict};
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::class::Shape;
use crate::sysmon::memory::{Access, Cached, Folio, Kind, Memory, Process, Shadow};
use crate::sysmon::page::{Age, PageState, Tag};
use crate::sysmon::survey::Site;
use crate::sysmon::table::TableState;
use crate::units::{Channel, Home, Node, NodeSet, Pfn, TenantId, PAGE_SHIFT, TABLE_PAGES};

/// By tenant, if it has processes: where any of them allows its pages. So one process cannot hold the
/// page cache of the others.
pub(in crate::sysmon) struct Owners(Array<Option<NodeSet>>);

impl Owners {
    pub(in crate::sysmon) fn new(processes: &[impl Process]) -> Result<Self, NoMemory> {
        let mut owners = filled(None::<NodeSet>, TenantId::COUNT)?;
        for process in processes {
            if let Some(nodes) = owners.get_mut(process.tenant().index()) {
                *nodes = Some(nodes.unwrap_or_default().or(process.allowed_nodes()));
            }
        }
        Ok(Self(owners))
    }

    /// A tenant without processes is nobody.
    fn resolve(&self, tenant: TenantId) -> (TenantId, NodeSet) {
        let nodes = self.0.get(tenant.index()).copied().flatten();
        nodes.map_or((TenantId::NOBODY, NodeSet::ALL), |nodes| (tenant, nodes))
    }
}

impl<M: Memory> Closer<'_, M> {
    /// Closes the page cache on `node` that no process's tables have closed. The hooks' short window
    /// began at `sampled_us`.
    #[inline(never)]
    pub(in crate::sysmon) fn page_cache(&mut self, owners: &Owners, node: Node, sampled_us: u64) {
        let (memory, closing) = (self.memory, self.closing);
        let seeking = closing.pass.seeking && closing.pass.tiers.fast.contains(node);
        memory.blocks(NodeSet::of(node), |first| {
            let Some(state) = memory.shadow().block(first).map(|cell| cell.table()) else { return };
            if !(seeking || state.is_claimed()) || !closing.pass.covers(first.0 << PAGE_SHIFT) {
                return;
            }
            self.survey.prepare();
            let (site, search) =
                (Site { process: Site::CACHE, first: first.0 }, seeking && !state.is_searched());
            let (owner, _) = owners.resolve(state.owner());
            if search || owner != state.owner() || !self.skips(site, state, owner) {
                let mut sheet = self.sheet(site, Holder::default(), state, sampled_us);
                self.block(&mut sheet, owners, node, search);
            }
        });
    }

    /// With `search`, it also looks at the frames that no hook has told of.
    #[inline(never)]
    fn block(&mut self, sheet: &mut Sheet<'_>, owners: &Owners, node: Node, search: bool) {
        let (memory, first) = (self.memory, Pfn(sheet.site.first));
        let (pass, mut claimed, mut sole_owner) = (self.closing.pass, false, None);
        let in_dram = pass.tiers.fast.contains(node);
        for (slot, cell) in memory.shadow().cells(first, TABLE_PAGES).iter().enumerate() {
            let (seen, head) = (cell.page(), Pfn(first.0 + slot));
            let owner = match seen.tag() {
                Tag::Owner(_) if Some(seen.last_pass()) == sheet.context.closed_stamp => continue,
                Tag::Owner(TenantId::NOBODY) if !pass.seeking && !seen.is_displaced() => {
                    sheet.active = true;
                    continue;
                }
                Tag::Owner(owner) if pass.absent.contains(owner) => {
                    (sheet.active, claimed) = (true, true);
                    continue;
                }
                Tag::Owner(owner) => owner,
                Tag::None if search && seen.age() == Age::Unseen => TenantId::NOBODY,
                _ => continue,
            };
            let (tenant, allowed) = owners.resolve(owner);
            let (stuck, trusted) = (seen.is_marked(), seen.is_plain() && !sheet.context.forgiving);
            let plain = !stuck && (trusted || memory.is_loose(head));
            let folio = Folio { head, pages: 1, node, kind: Kind::File, ..Folio::default() };
            let loose = Cached { folio, mapped: false, allowed: NodeSet::ALL };
            // Its memory policy is looked up only once it has failed to move.
            let Some(cached) = (if plain { Some(loose) } else { memory.cached(head, stuck) })
            else {
                // A folio that has just joined or moved waits to join the LRU.
                sheet.active |= seen.age() == Age::New || seen.active();
                claimed |= (seen.is_managed() || seen.is_displaced()) && sheet.active;
                continue;
            };
            self.holdings(tenant).work += 1;
            if tenant == TenantId::NOBODY && in_dram && !trusted && memory.is_protected(head) {
                cell.replace_page(seen, seen.armed().tagged(Tag::Owner(tenant)).marked(true));
                continue;
            }
            // What memos has demoted of a bystander's is watched until it is back.
            let exiled = tenant == TenantId::NOBODY && !in_dram && seen.is_displaced();
            claimed |= tenant != TenantId::NOBODY || exiled;
            sheet.active |= sole_owner.replace(tenant).is_some_and(|last| last != tenant);
            let tallied = seen.armed().tagged(Tag::Owner(tenant)).plain(plain);
            // A bystander's page tables are not read, so a mapping has to pass for use.
            let tallied =
                if exiled && cached.mapped { tallied.peeked(Access::Read) } else { tallied };
            let key = plain.then(|| sheet.key(tallied, Some(node)));
            let state =
                key.and_then(|key| self.recall(sheet, key, slot, head)).unwrap_or_else(|| {
                    self.cached_folio(sheet, &cached, (tenant, allowed), (key, tallied))
                });
            // A hook that has come between has marked the block as used.
            cell.replace_page(seen, state);
        }
        if let Some(cell) = memory.shadow().block(first) {
            // The hooks may have used it meanwhile.
            let now: TableState = cell.table();
            let state = sheet.closed(self.closing, now, false);
            let state = state.claimed(claimed || (now.is_claimed() && now.is_used()));
            let owner = sole_owner.unwrap_or(TenantId::NOBODY);
            cell.set_table(state.owned(search || now.is_searched(), owner));
        }
    }

    /// Enters a folio whose verdict is not remembered, and returns the new word of its first page.
    #[inline(never)]
    fn cached_folio(
        &mut self,
        sheet: &mut Sheet<'_>,
        cached: &Cached,
        (tenant, allowed): (TenantId, NodeSet),
        (key, tallied): (Option<Key>, PageState),
    ) -> PageState {
        let (closing, folio, pass) = (self.closing, &cached.folio, self.closing.pass);
        let policy = cached.allowed.or(closing.rations.despite_policy(tenant, pass.tiers.slow));
        let allowed = policy.and(allowed);
        let place = pass.place(M::distance, Home::at(folio.node), folio, allowed, tallied);
        let in_dram = place.channel == Some(Channel::Fast);
        let stuck = in_dram && sheet.context.is_stuck(tallied);
        let head = closing.close(
            sheet.terms(),
            tallied.marked(stuck || !pass.tiers.all().without(policy).is_empty()),
        );
        let closed = match folio.pages {
            1 => head,
            pages => {
                let cells = self.memory.shadow().cells(folio.head, pages as usize);
                closing.close_large(sheet.terms(), head, cells.get(1..).unwrap_or_default())
            }
        };
        // A mapped one that is idle counts with its page table, which is quiet.
        if cached.mapped && closed.state.faded() {
            return head.state;
        }
        // What is nobody's makes way only if it is idle, and enters DRAM only to come back.
        let withheld = match tenant {
            TenantId::NOBODY if in_dram => !pass.seeking || closed.state.has_credit(),
            TenantId::NOBODY => !tallied.is_displaced() || !closed.state.has_credit(),
            _ => false,
        };
        // Whoever maps it may use it unseen.
        let place = place.withheld(withheld || stuck || (in_dram && cached.mapped));
        let verdict = Verdict { closed, place, tenant, shape: Shape::Fine };
        self.enter(sheet, (key, &verdict), folio, folio.head.0 % TABLE_PAGES);
        head.state
    }
}
