// SPDX-License-Identifier: GPL-2.0

//! Finds the pages that a plan calls for.

use super::cost::{Level, Prices};
use super::hotness_list::Marked;
use super::review::{Block, Owners};
use crate::sysmon::memory::{Cell, Cursor, Entry, Memory, Process, Region, Shadow, Table};
use crate::sysmon::page::{Age, PageState, Stamp, Tag};
use crate::sysmon::pass::{Freedom, Holder, Pass, Sighting};
use crate::sysmon::table::{Reuse, Summary, TableState};
use crate::sysmon::usage::Usage;
use crate::units::{Channel, Node, Pfn, TenantId, TABLE_PAGES};

const REFUSED_BITS: u32 = 4;

/// States that a picker has turned away within one table.
type Refused = [PageState; 1 << REFUSED_BITS];

/// What the shadow alone says of a page.
pub(super) struct Glimpse {
    pub(super) state: PageState,
    pub(super) level: Level,
    pub(super) in_stream: bool,
    /// If it is known.
    pub(super) channel: Option<Channel>,
}

/// Picks pages.
pub(super) trait Picker {
    /// Whether a table with this summary may hold a page that it wants.
    fn wants_table(&self, summary: &Summary) -> bool;
    /// Whether it may want a page on `channel` that has credit.
    fn wants_valued(&self, _channel: Channel) -> bool {
        true
    }
    /// Whether it may want a page. Most are turned away by this, without a look at their folio.
    /// A no is final for the round.
    fn wants(&self, page: Glimpse) -> bool;
    /// Offers it one that it may want, and says whether it took it.
    fn pick(&mut self, marked: Marked, page: &Sighting, state: PageState) -> bool;
}

pub(super) struct Gather<'a, M: Memory> {
    pub(super) memory: &'a M,
    pub(super) pass: &'a Pass,
    pub(super) prices: &'a Prices,
    pub(super) processes: &'a [M::Process],
    pub(super) owners: &'a Owners,
}

impl<M: Memory> Gather<'_, M> {
    /// The level of a page that the last review closed, if `picker` may want it.
    #[inline(always)]
    fn level(
        &self,
        picker: &impl Picker,
        refused: &mut Refused,
        state: PageState,
        table: TableState,
        node: Option<Node>,
    ) -> Option<Level> {
        let refused = &mut refused[state.slot(REFUSED_BITS)];
        if *refused == state || matches!(state.age(), Age::Unseen | Age::New) {
            return None;
        }
        let node = match state.tag() {
            _ if state.is_stuck() => return None,
            Tag::Zoomed(_) => return None,
            Tag::Plain(node) => Some(node),
            _ => node,
        };
        let channel = node.and_then(|node| self.pass.tiers.channel(node));
        if channel.is_some_and(|channel| state.has_credit() && !picker.wants_valued(channel)) {
            return None;
        }
        let (level, in_stream) = (self.prices.level(state, table.was_used()), table.thrashing());
        let wanted = picker.wants(Glimpse { state, level, in_stream, channel });
        *refused = if wanted { *refused } else { state };
        wanted.then_some(level)
    }

    #[inline(always)]
    fn offer(
        &self,
        picker: &mut impl Picker,
        cell: &Cell,
        state: PageState,
        page: &Sighting,
        marked: Marked,
    ) {
        let marked = Marked {
            pfn: page.folio.head,
            pages: page.folio.pages as u16,
            tenant: page.tenant,
            thrashing: Reuse::of(state, page.in_stream) == Reuse::Thrashing,
            ..marked
        };
        if picker.pick(marked, page, state) {
            cell.replace_page(state, state.stamped(Stamp::MARKED));
        } else if page.freedom == Freedom::Pinned && state.tag() == Tag::Plain(page.folio.node) {
            // Makes the next review look at the folio.
            cell.replace_page(state, state.tagged(Tag::None));
        }
    }

    /// Offers `picker` the mapped pages. False if it missed a process.
    #[inline(never)]
    pub(super) fn mapped(&self, picker: &mut impl Picker) -> bool {
        let (memory, shadow, mut whole) = (self.memory, self.memory.shadow(), true);
        for (process, index) in self.processes.iter().zip(0..) {
            whole &= memory.walk(process, 0..usize::MAX, |region| {
                let cell = region.cell(shadow);
                let state = cell.map(Cell::table).unwrap_or_default();
                if !self.pass.covers(region.address())
                    || self.pass.skips(state)
                    || cell.is_some() && !picker.wants_table(&state.summary())
                {
                    return true;
                }
                let Some(table) = region.lock() else { return true };
                // Its pages may move now, or may have been freed since they were counted.
                cell.inspect(|cell| cell.set_table(cell.table().stirred()));
                let holder = Holder {
                    tenant: process.tenant(),
                    home: process.home(),
                    in_stream: state.thrashing(),
                };
                // The tail pages of a folio are unseen, so its first page stands for it.
                let (mut refused, mut cursor) = (Refused::default(), Cursor::new(shadow));
                for entry in table.entries(0..TABLE_PAGES, false) {
                    let Some(cell) = cursor.cell(entry.pfn()) else { continue };
                    let seen = cell.page();
                    let Some(level) = self.level(picker, &mut refused, seen, state, None) else {
                        continue;
                    };
                    let Some(folio) = entry.folio() else { continue };
                    let page =
                        self.pass.sight(M::distance, holder, folio, entry.allowed_nodes(), seen);
                    let marked = Marked {
                        address: entry.address(),
                        process: index,
                        level,
                        ..Marked::default()
                    };
                    self.offer(picker, cell, seen, &page, marked);
                }
                true
            });
        }
        whole
    }

    /// Offers `picker` the page cache.
    #[inline(never)]
    pub(super) fn cached(&self, picker: &mut impl Picker) {
        let (memory, shadow) = (self.memory, self.memory.shadow());
        Owners::blocks(
            memory,
            self.pass,
            self.pass.tiers.all(),
            |Block { first, node, state: block, .. }| {
                if !picker.wants_table(&block.summary()) {
                    return;
                }
                shadow.block(first).inspect(|cell| cell.set_table(cell.table().stirred()));
                let mut refused = Refused::default();
                for (cell, frame) in shadow.cells(first, TABLE_PAGES).iter().zip(first.0..) {
                    let state = cell.page();
                    let Tag::Owner(owner) = state.tag() else { continue };
                    let Some(level) = self.level(picker, &mut refused, state, block, Some(node))
                    else {
                        continue;
                    };
                    let Some(cached) = memory.cached(Pfn(frame), true) else { continue };
                    let page = self.owners.sight::<M>(self.pass, cached, state);
                    let page = page.withheld(owner == TenantId::NOBODY && state.active());
                    if page.freedom == Freedom::Policy {
                        // Makes the next review look at the policy.
                        cell.replace_page(state, state.stuck(true));
                    } else if cached.mapped && state.is_loose() {
                        cell.replace_page(state, state.loose(false));
                    }
                    let disposable = owner == TenantId::NOBODY && Usage::of(state).touches == 0;
                    let marked =
                        Marked { process: Marked::CACHE, level, disposable, ..Marked::default() };
                    self.offer(picker, cell, state, &page, marked);
                }
            },
        );
    }
}
