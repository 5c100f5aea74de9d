// SPDX-License-Identifier: GPL-2.0

//! The model's memory, and what programs can do to it.

use super::frames::{Frames, Words};
use super::tables::Table;
use super::Work;
use crate::abi::tenant::Tenant;
use crate::sysmon::marks::{self, Use, Witness};
use crate::sysmon::memory::{self, Access, Cached, Folio, Kind, Shadow};
use crate::sysmon::page::PageState;
use crate::units::{Channel, Home, Node, NodeSet, Pfn, TenantId, Tiers, TABLE_PAGES};
use std::collections::BTreeMap;
use std::rc::Rc;

/// Page tables beyond so many have no shadow word.
const MOST_TABLES: usize = 1 << 17;

/// The workload's name for a base page. Those of a huge page are consecutive.
pub type PageId = u32;

/// A process.
#[derive(Clone, Copy, Debug)]
pub struct Owner {
    /// Its number.
    pub id: u32,
    /// Where it runs.
    pub home: Home,
    /// Its tenant, if it is a target.
    pub tenant: Option<TenantId>,
    /// Its memory policy.
    pub allowed: NodeSet,
}

impl Owner {
    /// A pid target on the first node.
    pub fn new(id: u32) -> Self {
        Self { id, home: Home::default(), tenant: Some(TenantId::PIDS), allowed: NodeSet::ALL }
    }
}

impl memory::Process for Owner {
    fn home(&self) -> Home {
        self.home
    }

    /// The model keeps no word for it, so no process counts as asleep.
    fn root(&self) -> Pfn {
        Pfn(usize::MAX)
    }

    fn progress(&self) -> Option<u64> {
        None
    }

    fn tenant(&self) -> TenantId {
        self.tenant.unwrap_or_default()
    }

    fn steps(&self) -> u64 {
        0
    }

    fn allowed_nodes(&self) -> NodeSet {
        self.allowed
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Page {
    pub(super) frame: Pfn,
    pub(super) node: Node,
    pub(super) kind: Kind,
    pub(super) exists: bool,
    /// It is part of a huge folio.
    pub(super) large: bool,
    pub(super) aliased: bool,
    pub(super) protected: bool,
    pub(super) pinned: bool,
    pub(super) promoted: bool,
    /// The tenant in whose ration it was born.
    rationed: Option<TenantId>,
    /// The table and the slot of its first mapping.
    pub(super) place: Option<(u32, u16)>,
}

/// All memory.
pub struct World {
    /// The limits, by tenant.
    pub tenants: Vec<Tenant>,
    /// The size of the last-level cache.
    pub cache_pages: u64,
    /// Whether DRAM has no free huge frame, however much is free.
    pub fragmented: bool,
    /// Whether all huge pages are too busy to be split.
    pub splits_fail: bool,
    /// What the loop has done.
    pub work: Work,
    pub(super) tiers: Tiers,
    pub(super) words: Rc<Words>,
    pub(super) nodes: Vec<Frames>,
    pub(super) pages: Vec<Page>,
    /// By frame.
    pub(super) contents: Vec<Option<PageId>>,
    owners: BTreeMap<u32, Owner>,
    /// By owner and region: a place in `tables`.
    pub(super) regions: BTreeMap<(u32, usize), usize>,
    pub(super) tables: Vec<Table>,
    spare_tables: Vec<usize>,
}

struct User<'a>(&'a World, Option<TenantId>);

impl Witness for User<'_> {
    fn tenant(&self) -> Option<TenantId> {
        self.1
    }

    fn is_slow(&self, pfn: Pfn) -> bool {
        self.0.contents[pfn.0].and_then(|id| self.0.channel(id)) == Some(Channel::Slow)
    }
}

impl World {
    /// Empty `fast` nodes of these sizes in pages, and after them one `slow` node.
    pub fn new(fast: &[u64], slow: u64) -> Self {
        let mut nodes: Vec<Frames> = Vec::new();
        for pages in fast.iter().chain([&slow]) {
            nodes.push(Frames::new(nodes.last().map_or(0, Frames::end), *pages));
        }
        let frames = nodes.last().map_or(0, Frames::end);
        Self {
            tenants: vec![Tenant::default(); TenantId::COUNT],
            cache_pages: 2048,
            fragmented: false,
            splits_fail: false,
            work: Work::default(),
            tiers: Tiers { fast: NodeSet((1 << fast.len()) - 1), slow: NodeSet(1 << fast.len()) },
            words: Words::new(frames + MOST_TABLES).into(),
            nodes,
            pages: Vec::new(),
            contents: vec![None; frames],
            owners: BTreeMap::new(),
            regions: BTreeMap::new(),
            tables: Vec::new(),
            spare_tables: Vec::new(),
        }
    }

    /// The slow node.
    pub fn slow_node(&self) -> Node {
        Node(self.nodes.len() as u16 - 1)
    }

    /// The free frames of `node`.
    pub fn free_pages(&self, node: Node) -> u64 {
        self.frames(node).free()
    }

    /// Describes a process. One that is never described is [`Owner::new`].
    pub fn describe(&mut self, owner: Owner) {
        self.owners.insert(owner.id, owner);
    }

    fn owner(&self, id: u32) -> Owner {
        self.owners.get(&id).copied().unwrap_or(Owner::new(id))
    }

    pub(super) fn targets(&self) -> Vec<Owner> {
        let next = |id: u32| self.regions.range((id, 0)..).next().map(|((id, _), _)| *id);
        let ids = std::iter::successors(next(0), |id| next(id.checked_add(1)?));
        ids.map(|id| self.owner(id)).filter(|owner| owner.tenant.is_some()).collect()
    }

    pub(super) fn frames(&self, node: Node) -> &Frames {
        &self.nodes[usize::from(node.0)]
    }

    pub(super) fn table_frame(&self, index: usize) -> Pfn {
        Pfn(self.contents.len() + index)
    }

    #[inline]
    pub(super) fn page(&self, id: PageId) -> Page {
        self.pages.get(id as usize).copied().unwrap_or_default()
    }

    /// The first page of the folio, and its size.
    pub(super) fn extent(&self, id: PageId) -> (PageId, usize) {
        match self.page(id) {
            Page { large: true, frame, .. } => (id - (frame.0 % TABLE_PAGES) as u32, TABLE_PAGES),
            _ => (id, 1),
        }
    }

    pub(super) fn folio(&self, id: PageId) -> Folio {
        let (first, pages) = self.extent(id);
        let Page { frame: head, node, kind, aliased, pinned, .. } = self.page(first);
        Folio { head, pages: pages as u32, node, kind, aliased, pinned }
    }

    pub(super) fn cached(&self, pfn: Pfn) -> Option<Cached> {
        let id = self.contents[pfn.0].filter(|id| self.page(*id).kind != Kind::Anon)?;
        self.work.scan(Work::FOLIO, 1);
        Some(Cached {
            folio: self.folio(id),
            mapped: self.page(id).place.is_some(),
            allowed: NodeSet::ALL,
        })
    }

    /// Where a page is, if it exists.
    #[inline]
    pub fn node(&self, id: PageId) -> Option<Node> {
        self.pages.get(id as usize).filter(|page| page.exists).map(|page| page.node)
    }

    /// The same as a channel.
    #[inline]
    pub fn channel(&self, id: PageId) -> Option<Channel> {
        self.node(id)
            .map(|node| if node == self.slow_node() { Channel::Slow } else { Channel::Fast })
    }

    /// Whether a page is mapped as part of a huge page.
    pub fn is_huge(&self, id: PageId) -> bool {
        self.page(id).place.is_some_and(|(table, _)| self.tables[table as usize].huge)
    }

    /// What the loop knows of a page.
    pub fn state(&self, id: PageId) -> PageState {
        self.words.cell(self.folio(id).head).map(memory::Cell::page).unwrap_or_default()
    }

    /// Makes an unmapped folio of 1 or 512 `pages` on `node`. False if there is no room.
    pub fn create(&mut self, first: PageId, pages: usize, kind: Kind, node: Node) -> bool {
        (first..first + pages as u32).for_each(|id| self.free(id));
        let Some(head) = self.nodes[usize::from(node.0)].take(pages) else { return false };
        self.pages.resize(self.pages.len().max(first as usize + pages), Page::default());
        for (id, frame) in (first..).zip(head.0..head.0 + pages) {
            self.pages[id as usize] = Page {
                frame: Pfn(frame),
                node,
                kind,
                exists: true,
                large: pages > 1,
                ..Page::default()
            };
            self.contents[frame] = Some(id);
        }
        true
    }

    /// Makes a base page where Linux would for `owner`: on its node, or else on the slow one.
    pub fn allocate(&mut self, id: PageId, kind: Kind, owner: u32) -> bool {
        let Owner { home, tenant, .. } = self.owner(owner);
        let words = self.words.clone();
        let rations = &words.marks.rations;
        let has_room = tenant.map_or(true, |tenant| rations.room(tenant) > 0);
        let near = has_room && self.create(id, 1, kind, home.socket);
        if let Some(tenant) = tenant.filter(|_| near) {
            self.pages[id as usize].rationed = Some(tenant);
            rations.add(tenant, rations.weight(tenant, self.page(id).frame, 1).unwrap_or(0));
        }
        if !near && !self.create(id, 1, kind, self.slow_node()) {
            return false;
        }
        if let Some(tenant) = tenant.filter(|_| !near) {
            self.words.marks.overflowed(tenant, self.page(id).frame, 1);
        }
        if kind != Kind::Anon {
            self.use_unmapped(id, owner, Access::None, Use::Cache);
        }
        true
    }

    /// Frees a page, if it exists. That splits a huge one.
    pub fn free(&mut self, id: PageId) {
        if self.page(id).exists {
            let (Page { rationed, frame, .. }, rations) =
                (self.page(id), &self.words.marks.rations);
            if let Some(tenant) = rationed.filter(|_| self.channel(id) == Some(Channel::Fast)) {
                rations.refund(
                    tenant,
                    rations.weight(tenant, frame, 1).unwrap_or(0),
                    self.state(id),
                );
            }
            self.split(id);
            self.unmap(id);
            self.release(self.page(id));
            self.pages[id as usize] = Page::default();
        }
    }

    pub(super) fn release(&mut self, page: Page) {
        marks::freed(&*self.words, page.frame, 1);
        self.contents[page.frame.0] = None;
        self.nodes[usize::from(page.node.0)].give(page.frame);
    }

    fn slot(&mut self, id: PageId, owner: u32, virtual_page: usize) -> (u32, u16) {
        let (key, slot) = ((owner, virtual_page / TABLE_PAGES), virtual_page % TABLE_PAGES);
        let occupant = self.regions.get(&key).and_then(|table| self.tables[*table].pages[slot]);
        occupant.into_iter().for_each(|other| self.unmap(other));
        let index = *self.regions.entry(key).or_insert_with(|| {
            self.spare_tables.pop().inspect(|index| self.tables[*index].key = key).unwrap_or_else(
                || {
                    self.tables.push(Table::new(key));
                    self.tables.len() - 1
                },
            )
        });
        let table = &mut self.tables[index];
        table.mapped += usize::from(table.pages[slot].replace(id).is_none());
        (index as u32, slot as u16)
    }

    /// Maps a page, in place of any earlier mapping. A huge folio's pages are mapped one by one, in order.
    pub fn map(&mut self, id: PageId, owner: u32, virtual_page: usize) {
        let at = |(table, slot): (u32, u16)| (self.tables[table as usize].key, usize::from(slot));
        let wanted = ((owner, virtual_page / TABLE_PAGES), virtual_page % TABLE_PAGES);
        if !self.page(id).exists || self.page(id).place.map(at) == Some(wanted) {
            return;
        }
        self.unmap(id);
        let (table, slot) = self.slot(id, owner, virtual_page);
        self.pages[id as usize].place = Some((table, slot));
        let (first, table) = (self.extent(id).0, &mut self.tables[table as usize]);
        table.huge = table.mapped == TABLE_PAGES && table.pages[0] == Some(first) && first != id;
    }

    /// Gives a base page one more mapping. Such a page must never be freed.
    pub fn alias(&mut self, id: PageId, owner: u32, virtual_page: usize) {
        self.slot(id, owner, virtual_page);
        self.pages[id as usize].aliased = true;
    }

    /// Takes a page's mapping away.
    pub fn unmap(&mut self, id: PageId) {
        let Some((index, slot)) = self.page(id).place else { return };
        self.split(id);
        self.pages[id as usize].place = None;
        let table = &self.tables[index as usize];
        let access = table.bits[usize::from(slot)].get();
        if access != Access::None && self.page(id).kind != Kind::Anon {
            self.use_unmapped(id, table.key.0, access, Use::Cache);
        }
        let (frame, table) = (self.table_frame(index as usize), &mut self.tables[index as usize]);
        table.pages[usize::from(slot)] = None;
        table.bits[usize::from(slot)].take();
        table.mapped -= 1;
        if table.mapped == 0 {
            self.regions.remove(&table.key);
            self.spare_tables.push(index as usize);
            marks::freed(&*self.words, frame, 1);
        }
    }

    /// Makes base pages of the folio that holds a page.
    pub fn split(&mut self, id: PageId) {
        if let (first, TABLE_PAGES) = self.extent(id) {
            self.pages[first as usize..][..TABLE_PAGES]
                .iter_mut()
                .for_each(|page| page.large = false);
            let Some((index, _)) = self.page(first).place else { return };
            let (frame, table) =
                (self.table_frame(index as usize), &mut self.tables[index as usize]);
            if std::mem::take(&mut table.huge) {
                // Each entry inherits the bits of the whole.
                let bits = table.bits[0].get();
                table.bits.iter().for_each(|entry| entry.set(bits));
                marks::freed(&*self.words, frame, 1);
            }
        }
    }

    /// Pins a page for I/O.
    pub fn pin(&mut self, id: PageId) {
        self.pages[id as usize].pinned = true;
    }

    /// Puts a page under a cgroup's `memory.min`.
    pub fn protect(&mut self, id: PageId) {
        self.pages[id as usize].protected = true;
    }

    /// Uses a page through its first mapping.
    #[inline]
    pub fn touch(&self, id: PageId, access: Access) {
        if let Some((table, slot)) = self.pages.get(id as usize).and_then(|page| page.place) {
            self.tables[table as usize].touch(slot.into(), access);
        }
    }

    /// Has `owner` use a page in a way that no page table shows.
    pub fn use_unmapped(&self, id: PageId, owner: u32, access: Access, how: Use) {
        if self.page(id).exists {
            let user = User(self, self.owner(owner).tenant);
            let (head, page) = (self.folio(id).head, (id - self.extent(id).0) as usize);
            self.words.marks.used(&*self.words, &user, (head, page..page + 1), access, how);
        }
    }
}
