// SPDX-License-Identifier: GPL-2.0

//! The end of a pass: turns each page's tally into credit and history, and enters it in the survey.

mod cache;
mod memo;
mod tables;
mod verdict;

pub(super) use cache::Owners;
pub(super) use memo::Memo;
pub(super) use verdict::Closing;

use super::census::Located;
use super::class::{Class, Level, Past, Shape};
use super::memory::{Folio, Memory};
use super::page::{Age, PageState};
use super::pass::Freedom;
use super::predictor::Future;
use super::reuse::{repays_recolouring, Reuse};
use super::survey::{Costs, Holdings, Site, Survey};
use super::table::{Standing, Summary, TableState};
use super::usage::Estimator;
use crate::buddy_color::geometry::Geometry;
use crate::tuning::GUESSED_PAGES;
use crate::units::{Arena, Channel, Node, Pfn, TenantId};
use memo::{Group, Key};
use verdict::{Closed, Context, Holder, Verdict};

/// Closes one socket's share of the pages.
pub(super) struct Closer<'a, M> {
    pub(super) memory: &'a M,
    pub(super) closing: &'a Closing<'a>,
    pub(super) survey: &'a mut Survey,
    pub(super) memo: &'a mut Memo,
}

/// The page table or the block that is being closed.
struct Sheet<'a> {
    site: Site,
    number: u32,
    context: Context,
    context_number: u64,
    estimator: Estimator<'a>,
    geometry: Option<&'a Geometry>,
    /// Its pages: for each channel and then for neither, those that were not accessed and those that were.
    columns: [u32; 8],
    /// The node of those in DRAM if they could leave it, once there is one.
    offers: Option<Option<Node>>,
    warm: bool,
    /// Whether the summary cannot stand for the pages.
    active: bool,
}

impl Sheet<'_> {
    #[inline(always)]
    fn key(&self, word: PageState, node: Option<Node>) -> Key {
        Key::new(self.context_number, word, node)
    }

    fn terms(&self) -> (&Context, &Estimator<'_>) {
        (&self.context, &self.estimator)
    }

    /// Whether this pass has closed a page by way of another mapping. If so, notes that.
    #[inline(always)]
    fn has_closed(&mut self, state: PageState) -> bool {
        let closed = Some(state.last_pass()) == self.context.closed_stamp;
        self.active |= closed && !state.faded();
        closed
    }

    fn summary(&self) -> Summary {
        let pages = [0, 2].map(|at| self.columns[at] + self.columns[at + 1]);
        Summary { pages, offers: self.offers.flatten() }
    }

    fn accessed_pages(&self) -> u32 {
        self.columns.iter().skip(1).step_by(2).sum()
    }

    fn closed(&self, closing: &Closing<'_>, state: TableState, placed: bool) -> TableState {
        let standing = match () {
            () if !self.active && !state.is_used() => Standing::Quiet,
            () if placed => Standing::Placed,
            () => Standing::Active,
        };
        state.closed(closing.stamp(), closing.now_ms, self.summary(), standing)
    }

    /// Notes that it has a page of `group`.
    #[inline(never)]
    fn meet(&mut self, survey: &mut Survey, group: &mut Group) {
        let Verdict { closed: Closed { state, past, .. }, place, .. } = group.verdict;
        self.warm |= state.heat() > 0;
        self.active |= !state.faded() || state.age() == Age::New;
        if place.channel == Some(Channel::Fast) {
            let offers = place.arena().map(|arena| arena.node);
            self.active |= self.offers.replace(offers).is_some_and(|others| others != offers);
            self.active |= offers.is_some() && past == Past::Expired;
        }
        group.sheet = self.number;
        group.candidates = group.lot.and_then(|lot| survey.candidates_at(lot, self.site));
    }

    /// Adds a folio of so many `pages` from `head` to its `group`. It starts at `slot`.
    #[inline(always)]
    fn add(&mut self, survey: &mut Survey, group: &mut Group, slot: usize, head: Pfn, pages: u32) {
        if group.sheet != self.number {
            self.meet(survey, group);
        }
        group.folios += 1;
        self.columns[usize::from(group.column) % 8] += pages;
        if let Some(candidates) = group.candidates {
            survey.list(candidates, slot, pages);
        }
        if let (Some(located), Some(geometry)) = (&group.located, self.geometry) {
            for pfn in (head.0..).take(pages as usize) {
                survey.census.locate(geometry, Pfn(pfn), located);
            }
        }
    }
}

impl<'a, M: Memory> Closer<'a, M> {
    /// For a table in this `state`, which was last sampled at `sampled_us`.
    #[inline(always)]
    fn sheet(
        &mut self,
        site: Site,
        holder: Holder,
        state: TableState,
        sampled_us: u64,
    ) -> Sheet<'a> {
        let short_us = self.memory.now_us().saturating_sub(sampled_us);
        let context = self.closing.context(holder, state, short_us);
        let (number, context_number) = self.memo.number(&context);
        Sheet {
            site,
            number,
            context,
            context_number,
            estimator: self.closing.estimator(&context),
            geometry: self.memory.geometry(),
            columns: [0; 8],
            offers: None,
            warm: false,
            active: false,
        }
    }

    /// An empty group for folios like `folio`.
    #[inline(always)]
    fn group(&mut self, sheet: &Sheet<'_>, verdict: &Verdict, folio: &Folio) -> Group {
        let Verdict { closed: Closed { state, past, costs, .. }, place, tenant, shape } = *verdict;
        let Context { elapsed_ms, thrashing, .. } = sheet.context;
        let class = place.channel.zip(place.arena()).map(|(channel, arena)| {
            let level = if state.has_credit() { Level::of(costs.credit) } else { Level::default() };
            let future = self.closing.futures[usize::from(state.history())];
            Class::new(tenant, arena, channel, shape).used_so(past, level, future)
        });
        let movable = folio.pages == 1 && !folio.pinned && !state.pins().colour;
        let reuse = movable.then(|| Reuse::of(state, thrashing));
        let located = place.channel.filter(|_| state.active()).map(|channel| Located {
            channel,
            hot: state.age() == Age::Hot,
            reuse,
            repays: repays_recolouring(state, self.closing.moves[channel as usize]),
        });
        Group {
            column: 2 * place.channel.map_or(2, |channel| channel as u8) + u8::from(state.active()),
            located,
            lot: class.and_then(|class| self.survey.lot_of(class)),
            elapsed_ms,
            thrashing,
            verdict: *verdict,
            ..Group::default()
        }
    }

    /// If the verdict for `key` is remembered, enters the base page at `slot` and returns its new word.
    #[inline(always)]
    fn recall(
        &mut self,
        sheet: &mut Sheet<'_>,
        key: Key,
        slot: usize,
        pfn: Pfn,
    ) -> Option<PageState> {
        let group = self.memo.find(key)?;
        sheet.add(self.survey, group, slot, pfn, 1);
        Some(group.verdict.closed.state)
    }

    /// Enters `folio`, which starts at `slot`. With a `key`, its verdict is remembered.
    #[inline(always)]
    fn enter(
        &mut self,
        sheet: &mut Sheet<'_>,
        (key, verdict): (Option<Key>, &Verdict),
        folio: &Folio,
        slot: usize,
    ) {
        let mut group = Group { key: key.unwrap_or_default(), ..self.group(sheet, verdict, folio) };
        sheet.add(self.survey, &mut group, slot, folio.head, folio.pages);
        let Some(key) = key else { return add_up(self.survey, self.closing, &group, folio.pages) };
        let place = self.memo.place(key);
        if place.folios > 0 {
            add_up(self.survey, self.closing, place, 1);
        }
        *place = group;
    }

    /// What has been found of `tenant` so far.
    pub(super) fn holdings(&mut self, tenant: TenantId) -> &mut Holdings {
        &mut self.survey.tenants[tenant.min(TenantId::NOBODY).index()]
    }

    /// Adds the remembered groups to the survey's sums.
    pub(super) fn finish(self) {
        self.memo.drain(|group| add_up(self.survey, self.closing, group, 1));
    }

    /// Enters what a table held when it was last read, unless it needs another look.
    fn skips(&mut self, site: Site, table: TableState, tenant: TenantId) -> bool {
        let quiet = table.standing() == Standing::Quiet && !self.closing.is_stale(table);
        if !quiet && !self.closing.pass.skips(table) {
            return false;
        }
        let (survey, Summary { pages, offers }) = (&mut *self.survey, table.summary());
        if let Some(Holdings { resident, .. }) = survey.tenants.get_mut(tenant.index()) {
            resident.iter_mut().zip(pages).for_each(|(sum, pages)| *sum += u64::from(pages));
        }
        survey.census.reuse[Reuse::Rare as usize] += if quiet { table.pages().into() } else { 0 };
        let lot = offers.filter(|_| quiet && self.closing.pass.tiering).and_then(|node| {
            let class = Class::new(tenant, Arena::ordinary(node), Channel::Fast, Shape::Fine);
            survey.lot_of(class.used_so(Past::Quiet, Level::default(), Future::UnWd))
        });
        if let Some(lot) = lot {
            survey.add(lot, (1, pages[0]), &Costs::default(), 0);
            survey.candidates_at(lot, site).inspect(|at| survey.list_all(*at, pages[0]));
        }
        true
    }
}

/// Adds the folios of `group`, each of so many pages, to the survey's sums.
#[inline(never)]
fn add_up(survey: &mut Survey, closing: &Closing<'_>, group: &Group, size: u32) {
    let Verdict { closed, place, tenant, shape } = &group.verdict;
    let Closed { state, past, ref costs, fresh, just_accessed } = *closed;
    let (folios, pages) = (u64::from(group.folios), u64::from(group.folios) * u64::from(size));
    survey.census.add(place.channel, Reuse::of(state, group.thrashing), state, pages);
    if let Some(lot) = group.lot {
        survey.add(lot, (group.folios, size), costs, state.heat());
    }
    let Some((channel, holdings)) = place.channel.zip(survey.tenants.get_mut(tenant.index()))
    else {
        return;
    };
    holdings.resident[channel as usize] += pages;
    holdings.newborn += if (channel, past) == (Channel::Slow, Past::New) { pages } else { 0 };
    match place.freedom {
        _ if channel == Channel::Slow => {}
        Freedom::Via(_) | Freedom::Untiered => {}
        Freedom::Bound => holdings.kept.bound += pages,
        Freedom::Policy => holdings.kept.policy += pages,
        Freedom::Pinned => holdings.kept.pinned += pages,
        Freedom::Withheld => holdings.kept.withheld += pages,
    }
    if !state.has_credit() {
        return;
    }
    let used = if shape.is_huge() { folios * GUESSED_PAGES } else { pages };
    if state.is_displaced() {
        holdings.moved_use[channel as usize] += costs.fresh.over(group.elapsed_ms) * used;
        holdings.moved_touches[channel as usize].add(fresh, used);
    }
    survey.census.channels[channel as usize].just_accessed += u64::from(just_accessed) * pages;
    if channel == Channel::Slow {
        survey.slow_use.add(fresh.scaled(1000 * used, group.elapsed_ms), 1);
        *match place.freedom {
            Freedom::Via(_) | Freedom::Untiered | Freedom::Withheld => return,
            _ if costs.credit <= closing.moves[Channel::Fast as usize] => return,
            Freedom::Bound => &mut survey.held.bound,
            Freedom::Policy => &mut survey.held.policy,
            Freedom::Pinned => &mut survey.held.pinned,
        } += pages;
    }
}
