// SPDX-License-Identifier: GPL-2.0

//! Huge pages. One hot line makes a huge page look as hot as any, so those whose use matters are
//! *zoomed*: mapped by base pages for a few passes. Then they are split if that pays, or else *folded*
//! back, with their *density*: the share of their pages that one access stands for.

use super::cost::Prices;
use super::decide::Quote;
use super::hotness_list::Marked;
use super::ledger::{Arena, Verdict};
use super::machine::{Mover, Refusal, Reshape};
use crate::heap::{filled, Array, NoMemory};
use crate::list::List;
use crate::sysmon::memory::{Cell, Shadow};
use crate::sysmon::page::{PageState, Tag};
use crate::sysmon::pass::Sighting;
use crate::sysmon::usage::{density_factor, Estimator, Extent, Usage, DENSEST, LINE};
use crate::tuning::{
    MOST_ZOOMS, REZOOM_PASSES, SKEW, SPLIT_NS, TLB_MISS_NS, ZOOM_FACTOR, ZOOM_PASSES,
};
use crate::units::{Channel, TABLE_PAGES};

const PAGES: u64 = TABLE_PAGES as u64;
/// The density at which each page has one touch for each of the whole's.
const EVEN: u8 = 18;

/// What a pass found in a zoomed huge page.
#[derive(Default)]
pub(super) struct Survey {
    passes: u8,
    /// The mean value of its pages before the pass.
    mean_ns: u64,
    /// The pages that were at or below that, and those above: how many, and their fresh value.
    groups: [[u64; 2]; 2],
    touched: u64,
    fresh: Usage,
    credit: Usage,
    /// The page that was used the most, with its tally and after: the whole would have looked like it.
    busiest: (PageState, PageState),
}

impl Survey {
    pub(super) fn new(prices: &Prices, cells: &[Cell], passes: u8) -> Self {
        let mean_ns = cells.iter().map(|cell| prices.value(cell.page())).sum::<u64>() / PAGES;
        Self { passes, mean_ns, ..Self::default() }
    }

    #[inline(always)]
    pub(super) fn add(
        &mut self,
        prices: &Prices,
        tallied: PageState,
        state: PageState,
        verdict: &Verdict,
    ) {
        let [pages, fresh_ns] = &mut self.groups[usize::from(prices.value(tallied) > self.mean_ns)];
        (*pages, *fresh_ns) = (*pages + 1, *fresh_ns + verdict.fresh_ns);
        self.touched += u64::from(state.active());
        self.fresh.add(verdict.fresh, 1);
        self.credit.add(Usage::of(state), 1);
        let sum = |state: PageState| state.hits().iter().sum::<u32>();
        if sum(tallied) >= sum(self.busiest.0) {
            self.busiest = (tallied, state);
        }
    }
}

/// A change to one huge page.
#[derive(Clone, Copy, Default)]
pub(super) struct Order {
    page: Marked,
    how: Option<Reshape>,
    /// For a fold, the state of the whole.
    state: PageState,
    /// The passes that the credits of its pages stand for.
    passes: u8,
}

/// What came of a pass's orders.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reshaped {
    pub(super) split_pages: u64,
    /// The huge pages that were busy. They stay zoomed, and so keep what was measured.
    pub(super) still_zoomed: usize,
}

/// One pass's changes to huge pages.
pub(super) struct Shapes {
    pub(super) may_zoom: bool,
    may_split: bool,
    number: u64,
    /// By arena, as of the last round. Each zoom in DRAM is taken to answer some of `outbid`.
    quotes: Array<Quote>,
    /// How long the last passes took, the newest first.
    passes_ms: [u64; ZOOM_PASSES as usize],
    span_ms: u64,
    pub(super) orders: List<Order>,
    /// The huge pages that are zoomed, or are to be.
    pub(super) zoomed: usize,
    /// [`Reshaped::still_zoomed`] of the last round. Their orders keep them out of `zoomed`.
    pub(super) still_zoomed: usize,
    /// What those on the slow tier lost in the pass.
    pub(super) pending_ns: u64,
}

impl Shapes {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            may_zoom: false,
            may_split: false,
            number: 0,
            quotes: filled(Quote::default(), Arena::COUNT)?,
            passes_ms: Default::default(),
            span_ms: 0,
            orders: List::new(0)?,
            zoomed: 0,
            still_zoomed: 0,
            pending_ns: 0,
        })
    }

    /// Starts on a pass, with the last round's `quotes`.
    pub(super) fn begin(
        &mut self,
        may_zoom: bool,
        may_split: bool,
        quotes: &[Quote],
        estimator: &Estimator,
    ) {
        (self.may_zoom, self.may_split, self.span_ms) = (may_zoom, may_split, estimator.span_ms);
        (self.number, self.zoomed, self.pending_ns) = (self.number + 1, 0, 0);
        self.quotes.iter_mut().zip(quotes).for_each(|(copy, quote)| *copy = *quote);
        self.passes_ms.rotate_right(1);
        self.passes_ms[0] = estimator.pass_ms;
        self.orders.clear();
    }

    /// The same with no orders, for the review on one socket.
    pub(super) fn blank(&self) -> Result<Self, NoMemory> {
        let mut quotes = filled(Quote::default(), Arena::COUNT)?;
        quotes.iter_mut().zip(self.quotes.iter()).for_each(|(copy, quote)| *copy = *quote);
        Ok(Self { quotes, orders: List::new(0)?, zoomed: 0, pending_ns: 0, ..*self })
    }

    pub(super) fn absorb(&mut self, other: &Self) -> Result<(), NoMemory> {
        self.orders.reserve(other.orders.len())?;
        other.orders.iter().for_each(|order| _ = self.orders.push(*order));
        (self.zoomed, self.pending_ns) =
            (self.zoomed + other.zoomed, self.pending_ns + other.pending_ns);
        Ok(())
    }

    /// The time that the credits of pages stand for that were zoomed so many `passes` ago.
    fn watched_ms(&self, passes: u8) -> u64 {
        self.passes_ms.iter().take(passes.into()).sum::<u64>().min(self.span_ms)
    }

    /// Zooms in on a huge page in use if it might enter DRAM, or if others want its frames there.
    pub(super) fn consider(
        &mut self,
        page: Marked,
        arena: Arena,
        channel: Channel,
        state: PageState,
        verdict: &Verdict,
    ) {
        let due = state.tag() == Tag::None
            || (page.pfn.0 as u64 / PAGES + self.number) % REZOOM_PASSES == 0;
        let quote = &mut self.quotes[arena.index()];
        let matters = match channel {
            Channel::Slow => state.tag() == Tag::None || verdict.level.value_ns() < quote.entry_ns,
            Channel::Fast => quote.outbid > 0,
        };
        if !(state.active() && due && matters && self.zoomed + self.still_zoomed < MOST_ZOOMS) {
            return;
        }
        if channel == Channel::Fast {
            quote.outbid = quote.outbid.saturating_sub(PAGES / ZOOM_FACTOR);
        }
        self.zoomed += usize::from(self.orders.push(Order {
            page,
            how: Some(Reshape::Zoom),
            ..Order::default()
        }));
    }

    /// Decides what becomes of a zoomed huge page.
    pub(super) fn judge(
        &mut self,
        marked: Marked,
        page: &Sighting,
        survey: &Survey,
        prices: &Prices,
        estimator: &Estimator,
    ) {
        let lasting = |ns: u64| ns.saturating_mul(self.span_ms) / estimator.pass_ms.max(1);
        // The groups were formed before the pass, so chance makes no difference between them.
        let [(cold_pages, cold_ns), (hot_pages, hot_ns)] =
            survey.groups.map(|[pages, ns]| (pages, lasting(ns / pages.max(1))));
        let skewed = hot_ns > SKEW * cold_ns;
        let in_dram = page.channel == Some(Channel::Fast);
        let quote = Arena::of(page).map(|arena| self.quotes[arena.index()]).unwrap_or_default();
        // Whole, either its hot part goes without DRAM, or its cold part takes frames that have a price.
        let (entry_ns, frame_ns) =
            if in_dram { (0, quote.wanted_ns) } else { (quote.entry_ns, quote.entry_ns) };
        let hot_gain_ns = hot_pages.saturating_mul(hot_ns.saturating_sub(entry_ns));
        let cold_gain_ns = cold_pages.saturating_mul(frame_ns.saturating_sub(cold_ns));
        let cost_ns = SPLIT_NS + lasting(survey.fresh.touches * TLB_MISS_NS / LINE);

        let watched_ms = self.watched_ms(survey.passes);
        let how = if self.may_split && skewed && hot_gain_ns.min(cold_gain_ns) > cost_ns {
            Reshape::Split
        } else if survey.passes >= ZOOM_PASSES || survey.touched >= PAGES / 8 * 7 || !self.may_zoom
        {
            Reshape::Fold
        } else {
            self.zoomed += 1;
            let [[_, cold_ns], [_, hot_ns]] = survey.groups;
            return self.pending_ns += if in_dram { 0 } else { cold_ns + hot_ns };
        };
        let (tallied, state) = survey.busiest;
        let seen_ns = prices.of(estimator.fresh(tallied, Extent::Touch)).max(1);
        let factor = prices.of(survey.fresh).saturating_mul(1024 / PAGES) / seen_ns;
        let density =
            (0..DENSEST).find(|density| density_factor(*density) >= factor).unwrap_or(DENSEST);
        // A skewed one that nobody had use for is measured again when somebody has.
        let tag =
            if skewed && in_dram && frame_ns == 0 { Tag::None } else { Tag::Density(density) };
        let state =
            survey.credit.scaled(self.span_ms, watched_ms * PAGES).stored_in(state).tagged(tag);
        self.orders.push(Order { page: marked, how: Some(how), state, passes: survey.passes });
        self.pending_ns += if in_dram { 0 } else { prices.of(survey.fresh) };
    }

    /// Carries out the orders.
    pub(super) fn apply(&self, shadow: &impl Shadow, mover: &mut impl Mover) -> Reshaped {
        let mut reshaped = Reshaped::default();
        for Order { page, how, state, passes } in self.orders.iter() {
            let cells = shadow.cells(page.pfn, TABLE_PAGES);
            let (Some(how), Some(head)) = (*how, cells.first().map(Cell::page)) else { continue };
            // No lock keeps the frames, but a word that is no longer zoomed has a new owner.
            let rewrite = |change: &dyn Fn(usize, PageState) -> PageState| {
                for (at, (cell, old)) in cells.iter().map(|cell| (cell, cell.page())).enumerate() {
                    if matches!(old.tag(), Tag::Zoomed(_)) {
                        cell.replace_page(old, change(at, old).pinned(old.pins()));
                    }
                }
            };
            let rescaled = |old: PageState, to_ms: u64| {
                Usage::of(old).scaled(to_ms, self.watched_ms(*passes)).stored_in(old)
            };
            let overdue = *passes >= ZOOM_PASSES;
            let outcome = match mover.reshape(page, how) {
                // A stray reference can stop a split for ever, but not a fold.
                Err(refusal) if how == Reshape::Split && (refusal == Refusal::Unfit || overdue) => {
                    mover.reshape(page, Reshape::Fold).map(|()| Reshape::Fold)
                }
                outcome => outcome.map(|()| how),
            };
            match outcome {
                Err(Refusal::Busy) => {
                    reshaped.still_zoomed += usize::from(how != Reshape::Zoom);
                    if overdue {
                        // The tag counts no further, so the oldest pass makes way for the next.
                        rewrite(&|_, old| rescaled(old, self.watched_ms(ZOOM_PASSES - 1)));
                    }
                }
                Ok(Reshape::Zoom) => {
                    spread(cells, head, Usage::default().stored_in(head).tagged(Tag::Zoomed(0)))
                }
                Err(Refusal::Unfit) if how == Reshape::Zoom => {
                    _ = cells[0].replace_page(head, head.tagged(Tag::Density(EVEN)))
                }
                Ok(Reshape::Split) => {
                    reshaped.split_pages += PAGES;
                    rewrite(&|_, old| rescaled(old, self.span_ms).tagged(Tag::None));
                }
                _ => rewrite(&|at, _| if at == 0 { *state } else { PageState::default() }),
            }
        }
        reshaped
    }
}

/// Gives each page of a large folio the `state`, unless the word of its head is no longer `head`.
pub(super) fn spread(cells: &[Cell], head: PageState, state: PageState) {
    if let Some((_, tails)) =
        cells.split_first().filter(|(first, _)| first.replace_page(head, state))
    {
        tails.iter().for_each(|cell| {
            _ = cell.replace_page(PageState::default().pinned(head.pins()), state)
        });
    }
}
