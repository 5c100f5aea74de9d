// SPDX-License-Identifier: GPL-2.0

//! Closes mapped pages, and reads the short window from their entries as it goes.

use super::{Closed, Closer, Holder, Key, Sheet, Verdict};
use crate::sysmon::class::{MappingId, Past, Shape};
use crate::sysmon::memory::{Access, Cell, Cursor, Entry, Folio, Kind, Memory, Process};
use crate::sysmon::memory::{Region, Shadow, Table};
use crate::sysmon::page::{Age, PageState, Tag};
use crate::sysmon::reuse::{Runs, Sweeps};
use crate::sysmon::sample::harvest;
use crate::sysmon::survey::Site;
use crate::tuning::TABLE_WORK;
use crate::units::{Channel, Node, TenantId, TABLE_PAGES};

/// What is known of a table's folios.
struct Folios {
    is_huge: bool,
    /// Whether the table was used in the short window. If not, its entries' bits are ones that a sample
    /// had to leave, as it does for a folio that is not on the LRU yet.
    is_fresh: bool,
    /// Whether another table has closed some of them.
    has_aliases: bool,
    /// The first frame of the large folio that was closed last.
    last_large: Option<usize>,
}

impl Folios {
    /// What `entry` shows of the short window.
    #[inline(always)]
    fn short_window(&self, entry: impl Entry) -> Access {
        if self.is_fresh {
            entry.access()
        } else {
            Access::None
        }
    }
}

impl<M: Memory> Closer<'_, M> {
    /// Closes `region` of the pass's process number `index`, which was sampled at `sampled_us`.
    #[inline(never)]
    pub(in crate::sysmon) fn region(
        &mut self,
        (index, process): (u32, &M::Process),
        sweeps: Sweeps,
        sampled_us: u64,
        region: impl Region,
    ) {
        let (closing, tenant) = (self.closing, process.tenant());
        let (cell, site) =
            (region.cell(self.memory.shadow()), Site { process: index, first: region.address() });
        let state = || cell.map(Cell::table).unwrap_or_default();
        self.survey.prepare();
        if !closing.pass.covers(site.first) {
            return;
        } else if self.skips(site, state(), tenant) {
            // MADV_POPULATE_WRITE fills a table without setting its accessed bit.
            self.holdings(tenant).missed = true;
            return;
        }
        let is_fresh = region.accessed();
        let Some(table) = region.lock() else { return };
        let state = state().judged(sweeps, closing.pass.cache_pages);
        let mapping = MappingId::of(process.root().0, table.mapping());
        let holder =
            Holder { tenant, home: process.home(), mapping, allowed: table.allowed_nodes() };
        let mut sheet = self.sheet(site, holder, state, sampled_us);
        let mut folios =
            Folios { is_huge: cell.is_none(), is_fresh, has_aliases: false, last_large: None };
        let (found, entries) = self.entries(&mut sheet, &mut folios, &table);
        self.holdings(tenant).work += entries + if folios.is_huge { 0 } else { TABLE_WORK };

        let colouring = self.memory.geometry().is_some() && state.undecided();
        let placed = sheet.summary().pages[Channel::Slow as usize] == 0
            && state.is_used()
            && !(folios.has_aliases || colouring);
        let state = sheet.closed(closing, state.peeked(found), placed);
        let state = state.scored(sheet.accessed_pages(), sheet.warm);
        self.survey.census.undecided += if state.undecided() { state.pages().into() } else { 0 };
        cell.inspect(|cell| cell.set_table(state));
    }

    /// Returns the entries that were accessed in the short window, and the number of all.
    #[inline(never)]
    fn entries(
        &mut self,
        sheet: &mut Sheet<'_>,
        folios: &mut Folios,
        table: &impl Table,
    ) -> (Runs, u64) {
        let (mut cursor, mut found) = (Cursor::new(self.memory.shadow()), Runs::default());
        let mut entries = 0;
        for entry in table.entries(0..TABLE_PAGES, false) {
            entries += 1;
            let Some(cell) = cursor.cell(entry.pfn()) else { continue };
            let access = folios.short_window(entry);
            let seen = cell.page().peeked(access);
            if access != Access::None && seen.age() != Age::Unseen {
                found.add(entry.slot());
            }
            match self.recall(sheet, sheet.key(seen, None), entry.slot(), entry.pfn()) {
                Some(state) => cell.set_page(state),
                None => self.entry(sheet, folios, cell, entry),
            }
        }
        (found, entries)
    }

    /// For a page whose word alone has not led to a verdict.
    #[inline(never)]
    fn entry(
        &mut self,
        sheet: &mut Sheet<'_>,
        folios: &mut Folios,
        cell: &Cell,
        entry: impl Entry,
    ) {
        if entry.access() != Access::None && cell.page().age() == Age::Unseen {
            harvest(cell, self.closing.last_sample, entry);
        } else {
            cell.set_page(cell.page().peeked(folios.short_window(entry)));
        }
        let seen = cell.page();
        if sheet.has_closed(seen) {
            // The short window counts for the next pass.
            folios.has_aliases = folios.has_aliases || !is_part_of(entry, folios.last_large);
            return;
        }
        let Some((tallied, node)) = as_base_page(sheet.context.holder.tenant, seen, entry) else {
            return self.other_folio(sheet, folios, entry);
        };
        let key = match sheet.context.holder.allowed {
            Some(_) => Some(sheet.key(tallied, Some(node).filter(|_| !tallied.is_plain()))),
            // Where policies may differ, only those pages share verdicts that may be anywhere.
            None => (self.closing.pass.tiers.all().without(entry.allowed_nodes()).is_empty())
                .then(|| sheet.key(tallied, Some(node))),
        };
        let recalled = key.and_then(|key| self.recall(sheet, key, entry.slot(), entry.pfn()));
        cell.set_page(
            recalled.unwrap_or_else(|| self.base_page(sheet, key, (tallied, node), entry)),
        );
    }

    /// Enters an unpinned base page whose verdict is not remembered, and returns its new word.
    #[inline(never)]
    fn base_page(
        &mut self,
        sheet: &mut Sheet<'_>,
        key: Option<Key>,
        (tallied, node): (PageState, Node),
        entry: impl Entry,
    ) -> PageState {
        let mapping = sheet.context.holder.mapping;
        let shape =
            if let Tag::Piece(_) = tallied.tag() { Shape::Piece(mapping) } else { Shape::Fine };
        let folio = Folio { head: entry.pfn(), pages: 1, node, ..Folio::default() };
        let verdict = self.mapped_page(sheet, (&folio, entry), tallied, shape);
        self.enter(sheet, (key, &verdict), &folio, entry.slot());
        verdict.closed.state
    }

    #[inline(always)]
    fn mapped_page(
        &self,
        sheet: &Sheet<'_>,
        (folio, entry): (&Folio, impl Entry),
        tallied: PageState,
        shape: Shape,
    ) -> Verdict {
        let (closing, holder) = (self.closing, &sheet.context.holder);
        let allowed = holder.allowed.unwrap_or_else(|| entry.allowed_nodes());
        let place = closing.pass.place(M::distance, holder.home, folio, allowed, tallied);
        let in_dram = place.channel == Some(Channel::Fast);
        let stuck = sheet.context.is_stuck(tallied) && (in_dram || shape.is_huge());
        // It stays new until a sample could have seen it used.
        let unwatched = tallied.age() == Age::New
            && tallied.last_sample() == closing.last_sample
            && tallied.hits()[0] == 0;
        let closed = if unwatched {
            Closed {
                state: tallied.passed_over(closing.stamp()),
                past: Past::New,
                ..Closed::default()
            }
        } else {
            closing.close(sheet.terms(), tallied.marked(stuck))
        };
        let place = place.withheld(unwatched || (stuck && in_dram));
        // Huge pages that began on different tiers are measured apart.
        let shape = if in_dram == tallied.is_displaced() { shape.apart() } else { shape };
        Verdict { closed, place, tenant: holder.tenant, shape }
    }

    /// For a page that is pinned, or is part of a large folio.
    #[inline(never)]
    fn other_folio(&mut self, sheet: &mut Sheet<'_>, folios: &mut Folios, entry: impl Entry) {
        // A folio that waits to join the LRU has none yet.
        let Some(folio) = entry.folio() else {
            return sheet.active |= entry.access() != Access::None;
        };
        let cells = self.memory.shadow().cells(folio.head, folio.pages as usize);
        let Some((head, tails)) = cells.split_first() else { return };
        if sheet.has_closed(head.page()) {
            return folios.has_aliases |= folios.last_large != Some(folio.head.0);
        }
        let Holder { tenant, mapping, .. } = sheet.context.holder;
        let tag = match folio.kind {
            Kind::File | Kind::Shmem => Tag::Owner(tenant),
            Kind::Anon | Kind::Hugetlb => Tag::None,
        };
        let tallied = head.page().armed().tagged(tag).plain(false);
        let splits = folio.kind == Kind::Anon && !folio.aliased && !sheet.context.is_stuck(tallied);
        let shape = match folios.is_huge {
            true if splits => Shape::Huge(mapping),
            true => Shape::Solid(mapping),
            false => Shape::Fine,
        };
        let mut verdict = self.mapped_page(sheet, (&folio, entry), tallied, shape);
        head.set_page(verdict.closed.state);
        if !folios.is_huge {
            verdict.closed = self.closing.close_large(sheet.terms(), verdict.closed, tails);
        }
        folios.last_large = Some(folio.head.0);
        self.enter(sheet, (None, &verdict), &folio, entry.slot());
    }
}

/// Whether `entry` maps a part of the large folio that starts at `head`.
#[inline(always)]
fn is_part_of(entry: impl Entry, head: Option<usize>) -> bool {
    head.is_some_and(|head| entry.folio().is_some_and(|folio| folio.head.0 == head))
}

/// The tally and the node of a page, if it is an unpinned base page.
#[inline(always)]
fn as_base_page(tenant: TenantId, seen: PageState, entry: impl Entry) -> Option<(PageState, Node)> {
    if let (Tag::Anon(node) | Tag::Piece(node), true) = (seen.tag(), seen.is_plain()) {
        return Some((seen, node));
    }
    let (node, is_anon) = entry.base_page()?;
    let tag = match seen.tag() {
        _ if !is_anon => Tag::Owner(tenant),
        Tag::Piece(_) => Tag::Piece(node),
        _ => Tag::Anon(node),
    };
    Some((seen.armed().tagged(tag).plain(is_anon), node))
}
