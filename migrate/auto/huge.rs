// SPDX-License-Identifier: GPL-2.0

//! Huge pages. One hot line makes a huge page look as hot as any, and only a split shows more.
//!
//! So they stay whole while DRAM has room. Once one is to evict pages, or keeps others out of DRAM, one
//! huge page of its mapping is split as a *scout*, and the scout's pieces speak for the rest. If a few of
//! those keep being used and the others do not, the mapping is *sparse*, and more are split as they are
//! in the way. Otherwise it is *dense* and stays whole, and khugepaged may join the scout again.

use super::Valuer;
use crate::abi::knobs::Knob;
use crate::cost::{Nanos, Rate};
use crate::heap::NoMemory;
use crate::list::List;
use crate::migrate::auction::Auction;
use crate::migrate::policy::Facts;
use crate::sysmon::class::{MappingId, Past, Shape};
use crate::sysmon::survey::Lot;
use crate::tuning::{GUESSED_PAGES, SKEW, SPLIT_MOVES};
use crate::units::{Channel, TenantId, TABLE_PAGES};

const PAGES: u64 = TABLE_PAGES as u64;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Density {
    /// It has no pieces in use.
    #[default]
    Unknown,
    /// Its pieces are too new to tell.
    Pending,
    /// Its huge pages cannot be split.
    Hidden,
    Dense,
    /// So many of a huge page's pages are in use.
    Sparse(u64),
}

#[derive(Clone, Copy, Default)]
struct Mapping {
    id: (TenantId, MappingId),
    density: Density,
}

/// The mappings that have huge pages in use.
pub(super) struct Densities(List<Mapping>);

fn mapping_of(lot: &Lot) -> Option<(TenantId, MappingId)> {
    lot.class.shape().mapping().map(|mapping| (lot.class.tenant(), mapping))
}

fn is_huge_in_use(lot: &Lot) -> bool {
    lot.class.shape().is_huge() && lot.class.has_credit()
}

/// From the `lots` of one mapping.
fn measure<'a>(lots: impl Iterator<Item = &'a Lot> + Clone) -> Density {
    let is_piece = |lot: &&Lot| matches!(lot.class.shape(), Shape::Piece(_));
    let pieces = lots.clone().filter(is_piece).filter(|lot| lot.class.past() >= Past::Beside);
    let judged = pieces.clone().filter(|lot| lot.class.past() != Past::New);
    let pages: u64 = judged.clone().map(|lot| lot.pages).sum();
    let mean = judged.clone().map(|lot| lot.costs().earlier * lot.pages).sum::<Nanos>() / pages;
    // The two groups were formed before the pass, so chance makes no difference between them.
    let [(_, cold), (hot_pages, hot)] = [false, true].map(|hot| {
        let group = judged.clone().filter(move |lot| (lot.costs().earlier > mean) == hot);
        let pages: u64 = group.clone().map(|lot| lot.pages).sum();
        (pages, group.map(|lot| lot.costs().fresh * lot.pages).sum::<Rate>() / pages)
    });
    match () {
        () if hot > cold * SKEW && 2 * hot_pages <= pages => {
            Density::Sparse((hot_pages * PAGES).div_ceil(pages.max(1)))
        }
        () if pages > 0 && hot + cold > Rate(0) && mean > Nanos(0) => Density::Dense,
        () if pieces.count() > 0 => Density::Pending,
        () if lots.clone().any(|lot| matches!(lot.class.shape(), Shape::Solid(_))) => {
            Density::Hidden
        }
        () => Density::Unknown,
    }
}

impl Densities {
    #[inline(never)]
    pub(super) fn new(facts: &Facts<'_>) -> Result<Self, NoMemory> {
        let (lots, mut mappings) = (&facts.survey.lots, List::<Mapping>::new(0)?);
        for id in lots.iter().filter(|lot| is_huge_in_use(lot)).filter_map(mapping_of) {
            if mappings.iter().all(|mapping| mapping.id != id) {
                let density = match measure(lots.iter().filter(|lot| mapping_of(lot) == Some(id))) {
                    _ if !facts.settings.on(Knob::SplitHuge) => Density::Hidden,
                    density => density,
                };
                mappings.append(Mapping { id, density })?;
            }
        }
        Ok(Self(mappings))
    }

    /// `None` unless `lot` is of huge pages in use.
    fn of(&self, lot: &Lot) -> Option<Density> {
        let id = mapping_of(lot).filter(|_| lot.class.shape().is_huge())?;
        self.0.iter().find(|mapping| mapping.id == id).map(|mapping| mapping.density)
    }

    /// The least that each 4 KiB of `lot` loses, if a page with its bits loses `rate`.
    pub(super) fn at_least(&self, lot: &Lot, rate: Rate) -> Rate {
        match self.of(lot) {
            None | Some(Density::Dense) => rate,
            Some(Density::Sparse(pages)) => rate * pages / PAGES,
            Some(_) => rate * GUESSED_PAGES / PAGES,
        }
    }

    /// The most.
    pub(super) fn at_most(&self, lot: &Lot, rate: Rate) -> Rate {
        match (self.of(lot), lot.class.shape()) {
            (Some(Density::Sparse(pages)), Shape::Solid(_)) => rate * pages / PAGES,
            _ => rate,
        }
    }

    /// Whether `lot` is to evict pages as it is, and not to be measured or split first.
    pub(super) fn may_evict_for(&self, lot: &Lot) -> bool {
        !matches!(lot.class.shape(), Shape::Huge(_))
            || matches!(self.of(lot), Some(Density::Dense | Density::Hidden))
    }

    /// Whether huge pages on the slow tier are in use. Their scouts may be in DRAM.
    pub(super) fn has_huge_bids(&self, facts: &Facts<'_>) -> bool {
        let bids = |lot: &Lot| lot.class.channel() == Channel::Slow && !self.may_evict_for(lot);
        facts.survey.lots.iter().any(|lot| is_huge_in_use(lot) && bids(lot))
    }

    /// Whether all that is in use fits the CPU's cache, so that a split would only add TLB misses.
    fn fits_cache(&self, facts: &Facts<'_>) -> bool {
        let in_use = facts.survey.lots.iter().filter(|lot| lot.class.has_credit());
        let pages = in_use.map(|lot| match self.of(lot) {
            Some(Density::Sparse(pages)) => lot.pages * pages / PAGES,
            _ => lot.pages,
        });
        pages.sum::<u64>() <= facts.pass.cache_pages
    }

    /// Splits the huge pages that are in the way, and returns what waits for their pieces to be measured.
    #[inline(never)]
    pub(super) fn split(
        &self,
        valuer: &Valuer<'_>,
        auction: &mut Auction<'_>,
    ) -> Result<Rate, NoMemory> {
        let (facts, mut stake) = (valuer.facts, Rate(0));
        if !facts.pass.deep || facts.budget == 0 || self.fits_cache(facts) {
            return Ok(stake);
        }
        let (mut scouted, split_cost) =
            (List::new(self.0.len())?, facts.prices.base_move * SPLIT_MOVES);
        // Those on the slow tier come first, since they add to what DRAM is wanted for.
        let mut wanted = auction.plan().quotes.iter().map(|quote| quote.outbid).sum::<u64>();
        for channel in [Channel::Slow, Channel::Fast] {
            for (at, lot) in facts.survey.lots.iter().enumerate() {
                let left =
                    auction.left().find(|(place, ..)| *place == at).map_or(0, |(.., left)| left);
                let (Some(density), Shape::Huge(_)) = (self.of(lot), lot.class.shape()) else {
                    continue;
                };
                if lot.class.channel() != channel || left == 0 || !lot.class.has_credit() {
                    continue;
                }
                let (pages, rate) = match channel {
                    Channel::Slow => {
                        let Some(bid) = valuer.bid(lot) else { continue };
                        let used = if let Density::Sparse(used) = density { used } else { PAGES };
                        let bid = super::Bid { saving: bid.saving * PAGES / used, ..bid };
                        if valuer.gain(lot, bid, Some(&Lot::default())) * used <= split_cost {
                            continue;
                        }
                        wanted += if density == Density::Dense { 0 } else { left * used / PAGES };
                        (left, bid.rate * left)
                    }
                    Channel::Fast => {
                        let idle = auction
                            .next_victim(lot.class.arena())
                            .is_some_and(|victim| !victim.class.has_credit());
                        if wanted == 0 || idle {
                            continue;
                        }
                        let best = auction.plan().quotes[lot.class.arena().index()].best_outbid;
                        (wanted.next_multiple_of(PAGES).min(left), best * wanted.min(left))
                    }
                };
                match density {
                    Density::Unknown if !scouted.contains(&mapping_of(lot)) => {
                        scouted.push(mapping_of(lot));
                        auction.split(at, PAGES)?;
                    }
                    Density::Sparse(used) => {
                        auction.split(at, pages)?;
                        wanted = wanted.saturating_sub(if channel == Channel::Fast {
                            pages * (PAGES - used) / PAGES
                        } else {
                            0
                        });
                    }
                    Density::Unknown | Density::Pending => {}
                    Density::Dense | Density::Hidden => continue,
                }
                stake += rate * valuer.accounts.trust_percent(lot.class.tenant()) / 100;
            }
        }
        Ok(stake)
    }
}
