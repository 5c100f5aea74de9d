// SPDX-License-Identifier: GPL-2.0

//! Closes mapped pages, and reads the short window from their entries as it goes.

use super::{Closed, Closer, Page, Sheet};
use crate::sysmon::class::{MappingId, Past, Shape};
use crate::sysmon::memory::{Access, Cell, Cursor, Entry, Folio, Kind, Memory, Process};
use crate::sysmon::memory::{Region, Shadow, Table};
use crate::sysmon::page::{Age, PageState, Tag};
use crate::sysmon::pass::Place;
use crate::sysmon::reuse::{Runs, Sweeps};
use crate::sysmon::sample::harvest;
use crate::sysmon::survey::Site;
use crate::units::{Channel, Home, Node, NodeSet, TenantId, TABLE_PAGES};

/// What the pages of one table share.
struct Holder {
    tenant: TenantId,
    home: Home,
    mapping: MappingId,
    is_huge: bool,
    /// Whether another table has closed some of them.
    has_aliases: bool,
    /// The first frame of the large folio that was closed last.
    last_large: Option<usize>,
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
        if !closing.pass.covers(site.first) || self.skips(site, state(), tenant) {
            return;
        }
        let Some(table) = region.lock() else { return };
        let state = state().judged(sweeps, closing.pass.cache_pages);
        let mut sheet = closing.sheet(site, state, self.memory.now_us().saturating_sub(sampled_us));
        let mut holder = Holder {
            tenant,
            home: process.home(),
            mapping: MappingId::of(process.root().0, table.mapping()),
            is_huge: cell.is_none(),
            has_aliases: false,
            last_large: None,
        };
        let found = self.entries(&mut sheet, &mut holder, &table);
        self.end_runs(&mut sheet);

        let colouring = self.memory.geometry().is_some() && state.undecided();
        let placed = sheet.summary.pages[Channel::Slow as usize] == 0
            && state.is_used()
            && !(holder.has_aliases || colouring);
        let state = sheet.closed(closing, state.peeked(found), placed);
        let state = state.scored(sheet.touched, sheet.warm);
        self.survey.census.undecided += if state.undecided() { state.pages().into() } else { 0 };
        cell.inspect(|cell| cell.set_table(state));
    }

    /// Returns the entries that were accessed in the short window.
    #[inline(never)]
    fn entries(&mut self, sheet: &mut Sheet<'_>, holder: &mut Holder, table: &impl Table) -> Runs {
        let (mut cursor, mut found) = (Cursor::new(self.memory.shadow()), Runs::default());
        let allowed = table.allowed_nodes();
        for entry in table.entries(0..TABLE_PAGES, false) {
            let Some(cell) = cursor.cell(entry.pfn()) else { continue };
            let (mut seen, access) = (cell.page(), entry.access());
            if access != Access::None && seen.age() == Age::Unseen {
                harvest(cell, self.closing.last_sample, entry);
                seen = cell.page();
            } else if access != Access::None {
                found.add(entry.address());
                seen = seen.peeked(access);
            } else if let Some(state) = self.repeat(sheet, seen, entry.slot()) {
                cell.set_page(state);
                continue;
            }
            if sheet.has_closed(seen) {
                // The short window counts for the next pass.
                cell.set_page(seen);
                let own = |head: usize| entry.folio().is_some_and(|folio| folio.head.0 == head);
                holder.has_aliases = holder.has_aliases || !holder.last_large.is_some_and(own);
                continue;
            }
            let Some((tallied, node)) = as_base_page(holder, seen, &entry) else {
                cell.set_page(seen);
                self.other_folio(sheet, holder, entry);
                continue;
            };
            let folio = Folio { head: entry.pfn(), pages: 1, node, ..Folio::default() };
            let nodes = allowed.unwrap_or_else(|| entry.allowed_nodes());
            let shape = match tallied.tag() {
                Tag::Piece(_) => Shape::Piece(holder.mapping),
                _ => Shape::Fine,
            };
            let page = self.mapped_page(sheet, holder, (&folio, nodes), tallied, shape);
            cell.set_page(page.closed.state);
            let candidates = self.enter_folio(sheet, &page, &folio, entry.slot());
            if seen.is_unused() && seen.is_plain() && allowed.is_some() {
                self.begin_run(sheet, seen, &page, candidates);
            }
        }
        found
    }

    #[inline(always)]
    fn mapped_page(
        &self,
        sheet: &mut Sheet<'_>,
        holder: &Holder,
        (folio, allowed): (&Folio, NodeSet),
        tallied: PageState,
        shape: Shape,
    ) -> Page {
        let closing = self.closing;
        let place = closing.pass.place(M::distance, holder.home, folio, allowed, tallied);
        let stuck =
            sheet.is_stuck(tallied) && (place.channel == Some(Channel::Fast) || shape.is_huge());
        let unwatched = tallied.age() == Age::New
            && tallied.last_sample() == closing.last_sample
            && tallied.hits()[0] == 0;
        let (closed, place): (Closed, Place) = if unwatched {
            // It stays new until a sample could have seen it used.
            sheet.active = true;
            let state = tallied.passed_over(closing.stamp());
            (Closed { state, past: Past::New, ..Closed::default() }, place.withheld(true))
        } else {
            let closed = closing.close(sheet, tallied.marked(stuck));
            (closed, place.withheld(stuck && place.channel == Some(Channel::Fast)))
        };
        Page { closed, place, tenant: holder.tenant, shape }
    }

    /// For a page that is pinned, or is part of a large folio.
    #[inline(never)]
    fn other_folio(&mut self, sheet: &mut Sheet<'_>, holder: &mut Holder, entry: impl Entry) {
        // A folio that waits to join the LRU has none yet.
        let Some(folio) = entry.folio() else {
            return sheet.active |= entry.access() != Access::None;
        };
        let cells = self.memory.shadow().cells(folio.head, folio.pages as usize);
        let Some((head, tails)) = cells.split_first() else { return };
        if sheet.has_closed(head.page()) {
            return holder.has_aliases |= holder.last_large != Some(folio.head.0);
        }
        let tag = match folio.kind {
            Kind::File | Kind::Shmem => Tag::Owner(holder.tenant),
            Kind::Anon | Kind::Hugetlb => Tag::None,
        };
        let tallied = head.page().armed().tagged(tag).plain(false);
        let splits = folio.kind == Kind::Anon && !folio.aliased && !sheet.is_stuck(tallied);
        let shape = match holder.is_huge {
            true if splits => Shape::Huge(holder.mapping),
            true => Shape::Solid(holder.mapping),
            false => Shape::Fine,
        };
        let mut page =
            self.mapped_page(sheet, holder, (&folio, entry.allowed_nodes()), tallied, shape);
        head.set_page(page.closed.state);
        if !holder.is_huge {
            page.closed = self.closing.close_large(sheet, page.closed, tails);
        }
        holder.last_large = Some(folio.head.0);
        self.enter_folio(sheet, &page, &folio, entry.slot());
    }
}

/// The tally and the node of a page, if it is an unpinned base page.
#[inline(always)]
fn as_base_page(holder: &Holder, seen: PageState, entry: &impl Entry) -> Option<(PageState, Node)> {
    if let (Tag::Anon(node) | Tag::Piece(node), true) = (seen.tag(), seen.is_plain()) {
        return Some((seen, node));
    }
    let (node, is_anon) = entry.base_page()?;
    let tag = match seen.tag() {
        _ if !is_anon => Tag::Owner(holder.tenant),
        Tag::Piece(_) => Tag::Piece(node),
        _ => Tag::Anon(node),
    };
    Some((seen.armed().tagged(tag).plain(is_anon), node))
}
