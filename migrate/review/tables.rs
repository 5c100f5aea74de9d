// SPDX-License-Identifier: GPL-2.0

//! The review of mapped pages.

use super::{Findings, Review};
use crate::migrate::hotness_list::Marked;
use crate::migrate::huge::Survey;
use crate::migrate::ledger::Arena;
use crate::sysmon::memory::{
    Access, Cell, Cursor, Entry, Folio, Kind, Memory, Process, Region, Shadow, Table,
};
use crate::sysmon::page::{Age, PageState, Tag};
use crate::sysmon::pass::Holder;
use crate::sysmon::table::{Sweeps, TableState};
use crate::sysmon::usage::{Extent, DENSEST};
use crate::units::{Channel, Node, Pfn, TABLE_PAGES};

/// The table under review.
#[derive(Clone, Copy)]
struct Context {
    process: u32,
    holder: Holder,
    state: TableState,
}

impl Context {
    fn extent(&self) -> Extent {
        if self.state.swept() {
            Extent::Sweep
        } else {
            Extent::Touch
        }
    }

    fn marked(&self, entry: &impl Entry) -> Marked {
        let (address, pfn, pages) = (entry.address(), entry.pfn(), TABLE_PAGES as u16);
        Marked {
            address,
            pfn,
            pages,
            process: self.process,
            tenant: self.holder.tenant,
            ..Marked::default()
        }
    }
}

/// Whether it is a huge page whose use can be measured page by page.
fn can_zoom(folio: &Folio) -> bool {
    folio.pages as usize == TABLE_PAGES && folio.kind == Kind::Anon && !folio.pinned
}

impl<M: Memory> Review<'_, M> {
    /// Reviews the pass's process number `index`.
    #[inline(never)]
    pub(super) fn process(&mut self, index: usize, process: &M::Process, sweeps: Sweeps) {
        let (memory, tenant, home) = (self.memory, process.tenant(), process.home());
        memory.walk(process, 0..usize::MAX, |region| {
            let cell = region.cell(memory.shadow());
            let state = || cell.map(Cell::table).unwrap_or_default();
            self.prepare();
            if !self.pass.covers(region.address()) || self.skip_if_quiet(state(), tenant) {
                return true;
            }
            let Some(table) = region.lock() else { return true };
            let state = state().judged(sweeps, self.pass.cache_pages);
            let holder = Holder { tenant, home, in_stream: state.thrashing() };
            let (context, mut findings) =
                (Context { process: index as u32, holder, state }, Findings::new());
            if !self.zoomed_table(&context, &table, &mut findings) {
                self.table(&context, &table, cell.is_none(), &mut findings);
            }
            if findings.unread {
                // The next sample must come here, even if the process sleeps until then.
                table.set_accessed();
                memory.shadow().cell(process.root()).inspect(|cell| cell.set_progress(0));
            }
            let quiet = !findings.awake && !findings.unread;
            let state = state.reviewed(self.stamp(), &findings.summary, quiet);
            let state = state.scored(findings.touched, findings.warm).parked_if_settled();
            self.tallies.census.undecided +=
                if state.undecided() { state.pages().into() } else { 0 };
            *self.reviewed += u64::from(if cell.is_some() { state.pages() } else { 1 });
            cell.inspect(|cell| cell.set_table(state));
            true
        });
    }

    #[inline(never)]
    fn table(
        &mut self,
        context: &Context,
        table: &impl Table,
        is_huge: bool,
        findings: &mut Findings,
    ) {
        let (mut cursor, allowed) = (Cursor::new(self.memory.shadow()), table.allowed_nodes());
        let closed_stamp = self.closed_stamp(context.state);
        // Most pages are just like the last. So long as they are, its run takes them at once.
        let mut last: Option<(PageState, PageState, usize)> = None;
        for entry in table.entries(0..TABLE_PAGES, false) {
            let Some(cell) = cursor.cell(entry.pfn()) else { continue };
            let seen = cell.page();
            if let Some((_, closed, at)) = last.filter(|(like, ..)| *like == seen) {
                cell.set_page(closed);
                self.runs[at].pages += 1;
                continue;
            } else if Some(seen.stamp()) == closed_stamp {
                findings.add_alias(seen);
                continue;
            }
            last = None;
            let Some((tallied, node)) = self.as_base_page(context, seen, &entry) else {
                self.other_page(context, entry, is_huge, findings);
                continue;
            };
            let nodes = allowed.unwrap_or_else(|| entry.allowed_nodes());
            let at = self.run_of((tallied, node, nodes), findings, |review| {
                let folio = Folio { pages: 1, node, ..Folio::default() };
                let page = review.pass.sight(M::distance, context.holder, folio, nodes, tallied);
                review.close(page, tallied, context.state, context.extent())
            });
            let run = &mut self.runs[at];
            run.pages += 1;
            cell.set_page(run.closed.state);
            if run.closed.state.active() && self.tallies.geometry.is_some() {
                self.tallies.locate(&run.closed, entry.pfn(), 1);
            } else if allowed.is_some() && seen.tag() == Tag::Plain(node) {
                last = Some((seen, run.closed.state, at));
            }
        }
        self.end_runs(findings);
    }

    /// The tally and the node of a page, if it is an unpinned base page that a sample could have seen.
    #[inline(always)]
    fn as_base_page(
        &self,
        context: &Context,
        seen: PageState,
        entry: &impl Entry,
    ) -> Option<(PageState, Node)> {
        let tallied = match (seen.tag(), seen.age()) {
            (Tag::Plain(node), _) => return Some((seen, node)),
            (Tag::Zoomed(_) | Tag::Density(_), _) => return None,
            (_, Age::Unseen) if entry.access() != Access::None => return None,
            (_, Age::Unseen) => seen.sampled(self.tallies.last_sample, Access::None),
            _ => seen,
        };
        let (node, is_anon) = entry.base_page()?;
        let tag = if is_anon { Tag::Plain(node) } else { Tag::Owner(context.holder.tenant) };
        Some((tallied.tagged(tag), node))
    }

    /// For a page that is newborn or pinned, or is part of a large folio.
    #[inline(never)]
    fn other_page(
        &mut self,
        context: &Context,
        entry: impl Entry,
        is_huge: bool,
        findings: &mut Findings,
    ) {
        let shadow = self.memory.shadow();
        // A folio that waits to join the LRU has none yet.
        let Some(folio) = entry.folio() else {
            return findings.awake |= entry.access() != Access::None;
        };
        let cells = shadow.cells(folio.head, folio.pages as usize);
        let Some((head, tails)) = cells.split_first() else { return };
        let mut tallied = head.page();
        if self.has_closed(context.state, tallied) {
            return findings.add_alias(tallied);
        }
        if tallied.age() == Age::Unseen && entry.access() != Access::None {
            // It was born after the last sample. The next will take its bits for what they are.
            let page =
                self.pass.sight(M::distance, context.holder, folio, entry.allowed_nodes(), tallied);
            self.tallies.ledger.add_newborn(&page, if is_huge { TABLE_PAGES as u64 } else { 1 });
            return findings.unread = true;
        } else if tallied.age() == Age::Unseen {
            tallied = tallied.sampled(self.tallies.last_sample, Access::None);
        }
        if let Tag::Zoomed(_) = tallied.tag() {
            // A fork, an unmap or a halt has ended the zoom.
            tails
                .iter()
                .for_each(|cell| cell.set_page(PageState::default().pinned(cell.page().pins())));
        }
        let zoomable = is_huge && can_zoom(&folio) && !folio.aliased && self.shapes.may_zoom;
        let (tag, extent) = match (folio.kind, folio.pages, tallied.tag()) {
            (Kind::File | Kind::Shmem, ..) => (Tag::Owner(context.holder.tenant), context.extent()),
            (_, 2.., tag @ Tag::Density(density)) => (tag, Extent::Huge(density)),
            // Until it is measured, it is not to be evicted for less than it could be worth.
            _ if zoomable => (Tag::None, Extent::Huge(DENSEST)),
            _ => (Tag::None, context.extent()),
        };
        let page =
            self.pass.sight(M::distance, context.holder, folio, entry.allowed_nodes(), tallied);
        let mut closed = self.close(page, tallied, context.state, extent);
        closed.state = closed.state.tagged(tag);
        if let Some((arena, channel)) =
            Arena::of(&closed.page).zip(page.channel).filter(|_| zoomable)
        {
            self.shapes.consider(
                context.marked(&entry),
                arena,
                channel,
                closed.state,
                &closed.verdict,
            );
            closed.page = closed.page.withheld(tag == Tag::None && channel == Channel::Slow);
        }
        head.set_page(closed.state);
        self.tallies.enter(&closed, folio.pages, findings);
        self.tallies.locate(&closed, folio.head, folio.pages);
    }

    /// If the table maps all of a zoomed huge page: closes its pages one by one, and judges its shape.
    #[inline(never)]
    fn zoomed_table(
        &mut self,
        context: &Context,
        table: &impl Table,
        findings: &mut Findings,
    ) -> bool {
        let Some(first) = table.entries(0..1, false).next() else { return false };
        let cells = self.memory.shadow().cells(first.pfn(), TABLE_PAGES);
        let Some(Tag::Zoomed(passes)) = cells.first().map(|head| head.page().tag()) else {
            return false;
        };
        let Some(folio) =
            first.folio().filter(|folio| can_zoom(folio) && folio.head == first.pfn())
        else {
            return false;
        };
        let frames = table.entries(0..TABLE_PAGES, false).map(|entry| entry.pfn().0);
        if !frames.eq(folio.head.0..folio.head.0 + TABLE_PAGES) {
            return false;
        }
        let head = cells[0].page();
        if self.has_closed(context.state, head) {
            return true;
        }
        let page = self.pass.sight(M::distance, context.holder, folio, first.allowed_nodes(), head);
        let mut survey = Survey::new(self.prices, cells, passes + 1);
        for (cell, frame) in cells.iter().zip(folio.head.0..) {
            let closed =
                self.close(page.withheld(true), cell.page(), context.state, context.extent());
            cell.set_page(closed.state.tagged(Tag::Zoomed(passes + 1)));
            survey.add(self.prices, closed.tallied, closed.state, &closed.verdict);
            self.tallies.enter(&closed, 1, findings);
            self.tallies.locate(&closed, Pfn(frame), 1);
        }
        findings.awake = true;
        self.shapes.judge(context.marked(&first), &page, &survey, self.prices, self.estimator);
        true
    }
}
