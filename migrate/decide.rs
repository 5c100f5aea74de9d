// SPDX-License-Identifier: GPL-2.0

//! The decision, as a pure function.
//!
//! Pages on the slow tier *bid* what DRAM would save them, and pages in DRAM *offer* their frames for
//! what they would lose. The best bid takes a free frame or else the cheapest offer, if its saving
//! exceeds the cost of that. So it goes on until no bid does.

use super::claims::Claims;
use super::cost::Level;
use super::facts::{no_worths, Facts, Lot, Worths};
use super::ledger::{slot, Arena, Histogram};
use crate::heap::{filled, Array, NoMemory};
use crate::list::List;
use crate::sort::sort_by_key;
use crate::tuning::BATCH_PAGES;
use crate::units::{Channel, TenantId};

/// Why a page moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    /// Into DRAM.
    Promote,
    /// Out of it, if a promotion comes to need its frame.
    Evict,
    /// Out of it in any case.
    Shed,
}

/// What a frame of an arena goes for, after the plan.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quote {
    /// The saving that a page needs to get one.
    pub entry_ns: u64,
    /// The most that a page may lose by giving one up for the best bid that is left.
    pub wanted_ns: u64,
    /// The pages whose bids are left, although they would repay an unused page's eviction.
    pub outbid: u64,
    /// Whether the pages that may yet move are more than the free frames.
    pub short: bool,
    /// The frames that promotions can have without an eviction.
    pub spare: u64,
    /// The new [`Room::kept`].
    pub kept: u64,
}

/// Pages that would repay a move and stay, by cause.
#[derive(Clone, Copy, Debug, Default)]
pub struct Left {
    /// The budget.
    pub over_budget: u64,
    /// No page in DRAM would lose enough less.
    pub no_gain: u64,
    /// DRAM holds nothing that could leave.
    pub no_room: u64,
    /// The same, for a hugetlb pool.
    pub no_pool: u64,
    /// Their tenant's ceiling.
    pub at_ceiling: u64,
}

/// A round's moves.
pub struct Plan {
    /// By account and by [`Move`]: how many pages of each level.
    pub quotas: Array<[Histogram; 3]>,
    /// By arena.
    pub quotes: Array<Quote>,
    /// What it went by.
    pub worths: Worths,
    /// What stays.
    pub left: Left,
    /// What the pages lose in a pass that stay for now, but will repay a move if their use lasts.
    pub pending_ns: u64,
    /// What the promotions save in a pass.
    pub saved_ns: u64,
    /// Whether frames will have to be taken from pages in use: hardly any others are left, or a bid or
    /// a ceiling wants more.
    pub lacking: bool,
}

struct Auction<'a> {
    facts: &'a Facts<'a>,
    claims: Claims<'a>,
    /// The cheapest first.
    offers: List<Lot>,
    /// By arena: the free frames that no bid has taken, and the moves so far.
    spare: Array<u64>,
    /// By arena: the free frames that are kept for births.
    kept: Array<u64>,
    spent: Array<u64>,
    budget: u64,
    plan: Plan,
}

/// Plans a round.
pub fn decide(facts: &Facts<'_>) -> Result<Plan, NoMemory> {
    let mut worths = no_worths()?;
    for channel in Channel::BOTH {
        Level::all().for_each(|level| worths[slot(channel, level)] = facts.worth(channel, level));
    }
    let claims = Claims::new(facts.tenants, &facts.ledger.resident)?;
    let (mut bids, mut offers) = (
        facts.lots(&claims, &worths, Channel::Slow)?,
        facts.lots(&claims, &worths, Channel::Fast)?,
    );
    facts.add_bids_for_room(&mut bids)?;
    sort_by_key(&mut bids, |bid| u64::MAX - bid.ns);
    sort_by_key(&mut offers, |offer| (offer.ns, offer.level, offer.tenant != TenantId::NOBODY));
    let mut auction = Auction {
        facts,
        claims,
        offers,
        spare: filled(0, Arena::COUNT)?,
        kept: filled(0, Arena::COUNT)?,
        spent: filled(0, Arena::COUNT)?,
        budget: facts.budget,
        plan: Plan {
            quotas: filled(Default::default(), facts.ledger.accounts.len())?,
            quotes: filled(Quote::default(), Arena::COUNT)?,
            worths,
            left: Left::default(),
            pending_ns: 0,
            saved_ns: 0,
            lacking: false,
        },
    };
    for (at, room) in facts.rooms.iter().enumerate().take(Arena::COUNT) {
        let free = room.free.max(0).unsigned_abs();
        (auction.spare[at], auction.kept[at]) =
            (free.saturating_sub(room.kept), free.min(room.kept));
        auction.plan.quotes[at].kept = room.kept;
    }

    auction.shed(|claims, offer| claims.above_ceiling(offer.tenant));
    // Each arena gets an equal share of the budget before any gets more.
    let arenas =
        bids.iter().fold(0u128, |arenas, bid| arenas | 1 << bid.arena.index()).count_ones();
    for share in [facts.budget / u64::from(arenas.max(1)), u64::MAX] {
        bids.iter_mut().for_each(|bid| auction.serve(bid, share));
    }
    auction.shed(|claims, offer| match offer.level {
        Some(Level::IDLE) => claims.above_floor(offer.tenant, TenantId::NOBODY),
        _ => 0,
    });
    auction.quote(&bids);
    auction.plan.lacking = auction.lacks_frames();
    if !facts.deep && auction.exceeds_ceiling() {
        // Only a deep pass finds the pages that have to leave, so one is due at once.
        auction.plan.pending_ns = u64::MAX;
    }
    Ok(auction.plan)
}

impl Auction<'_> {
    /// Books a move for so many `pages` of `lot`.
    fn book(&mut self, lot: &Lot, how: Move, pages: u64) {
        if let Some(level) = lot.level {
            self.plan.quotas[lot.account][how as usize].add(level, pages);
            self.budget -= pages;
            self.spent[lot.arena.index()] += pages;
        } else if lot.tenant != TenantId::NOBODY {
            self.plan.quotes[lot.arena.index()].kept += pages;
        }
        self.claims
            .add(lot.tenant, if how == Move::Promote { pages as i64 } else { -(pages as i64) });
    }

    /// Demotes as many pages of each offer as a limit that the user has set says are `due`.
    fn shed(&mut self, due: impl Fn(&Claims<'_>, &Lot) -> u64) {
        for at in 0..self.offers.len() {
            let offer = self.offers[at];
            let due = due(&self.claims, &offer).min(offer.pages);
            let pages = due.min(self.budget);
            self.plan.left.over_budget += due - pages;
            self.offers[at].pages -= pages;
            self.book(&offer, Move::Shed, pages);
        }
    }

    /// How many frames `bid` can win next, and the place of their offer unless they are free.
    fn cheapest(&self, bid: &Lot) -> Option<(u64, Option<usize>)> {
        let (prices, claims) = (self.facts.prices, &self.claims);
        let net_ns =
            bid.ns.checked_sub(if bid.level.is_some() { prices.promotion_ns } else { 0 })?;
        let free =
            self.spare[bid.arena.index()].min(claims.below_ceiling(bid.tenant, TenantId::NOBODY));
        if free > 0 || net_ns <= prices.eviction_ns(0) {
            return (free > 0 && net_ns > 0).then_some((free, None));
        }
        let mut offers = self
            .offers
            .iter()
            .enumerate()
            .filter(|(_, offer)| offer.arena == bid.arena && offer.pages > 0);
        offers.find_map(|(at, offer)| {
            let repays = net_ns > prices.eviction_ns(offer.ns);
            let most = if repays {
                offer.pages
            } else {
                claims.below_floor(bid.tenant, offer.tenant).min(offer.pages)
            };
            let most = most.min(claims.above_floor(offer.tenant, bid.tenant));
            Some((most.min(claims.below_ceiling(bid.tenant, offer.tenant)), Some(at)))
                .filter(|(most, _)| *most > 0)
        })
    }

    /// Wins frames for `bid` until its arena has had its `share` of the budget.
    fn serve(&mut self, bid: &mut Lot, share: u64) {
        // A page that would repay an eviction takes a kept frame first: the births may never come.
        let (at, prices) = (bid.arena.index(), self.facts.prices);
        if bid.level.is_some() && bid.ns.saturating_sub(prices.promotion_ns) > prices.eviction_ns(0)
        {
            let frames = self.kept[at].min(bid.pages.saturating_sub(self.spare[at]));
            self.kept[at] -= frames;
            self.plan.quotes[at].kept -= frames;
            self.spare[at] += frames;
        }
        while let Some((frames, from)) = self.cheapest(bid) {
            let budget = self.budget.min(share.saturating_sub(self.spent[bid.arena.index()]));
            let copies = u64::from(bid.level.is_some()) + u64::from(from.is_some());
            let pages = bid.pages.min(frames).min(budget.checked_div(copies).unwrap_or(u64::MAX));
            if pages == 0 {
                return;
            }
            if let Some(at) = from {
                // Free frames that a ceiling withholds are no reason to spare the victim.
                let needed = bid.level.is_some() && self.spare[bid.arena.index()] == 0;
                let offer = self.offers[at];
                self.offers[at].pages -= pages;
                self.book(&offer, if needed { Move::Evict } else { Move::Shed }, pages);
            } else {
                self.spare[bid.arena.index()] -= pages;
                self.plan.quotes[bid.arena.index()].spare +=
                    if bid.level.is_some() { pages } else { 0 };
            }
            bid.pages -= pages;
            self.plan.saved_ns =
                self.plan.saved_ns.saturating_add(bid.pass_ns.saturating_mul(pages));
            self.book(bid, Move::Promote, pages);
        }
    }

    fn lacks_frames(&self) -> bool {
        let cheap = |arena: Arena| {
            let valueless = |offer: &&Lot| {
                offer.arena == arena && offer.level.is_some_and(|level| level.value_ns() == 0)
            };
            self.spare[arena.index()]
                + self.offers.iter().filter(valueless).map(|offer| offer.pages).sum::<u64>()
        };
        let ledger = self.facts.ledger;
        ledger.arenas().any(|(_, arena)| !arena.hugetlb && cheap(arena) < BATCH_PAGES as u64)
            || self.plan.quotes.iter().any(|quote| quote.outbid > 0)
            || self.exceeds_ceiling()
    }

    fn exceeds_ceiling(&self) -> bool {
        let mut accounts = self.facts.ledger.accounts.iter();
        accounts.any(|account| self.claims.above_ceiling(account.tenant) > 0)
    }

    /// Sums up the `bids` that are left.
    fn quote(&mut self, bids: &[Lot]) {
        let (facts, prices) = (self.facts, self.facts.prices);
        let cheapest = |offers: &[Lot], at: usize| {
            offers.iter().find(|offer| offer.arena.index() == at && offer.pages > 0).copied()
        };
        let entry_ns = |spare: u64, loss_ns: u64| {
            prices.promotion_ns.saturating_add(if spare > 0 {
                0
            } else {
                prices.eviction_ns(loss_ns)
            })
        };
        for (at, quote) in self.plan.quotes.iter_mut().enumerate() {
            quote.entry_ns =
                entry_ns(self.spare[at], cheapest(&self.offers, at).map_or(0, |offer| offer.ns));
        }
        for bid in bids.iter().filter(|bid| bid.pages > 0) {
            let (at, winning) = (bid.arena.index(), self.cheapest(bid).is_some());
            let (offer, left, quote) =
                (cheapest(&self.offers, at), &mut self.plan.left, &mut self.plan.quotes[at]);
            let capped = self.claims.below_ceiling(bid.tenant, TenantId::NOBODY) == 0;
            let lasting_ns = facts.lasting_ns(bid.pass_ns).max(bid.ns);
            if !capped
                && lasting_ns
                    > entry_ns(
                        self.spare[at],
                        offer.map_or(0, |offer| facts.lasting_ns(offer.pass_ns)),
                    )
            {
                let hopeful = self.spare[at] > 0 || offer.is_some() || !facts.deep;
                let loss_ns = if hopeful { bid.pass_ns.saturating_mul(bid.pages) } else { 0 };
                self.plan.pending_ns = self.plan.pending_ns.saturating_add(loss_ns);
            }
            quote.short |= bid.pages > self.spare[at] && lasting_ns > prices.eviction_ns(0);
            let wanted_ns = prices.evictable_loss_ns(bid.ns.saturating_sub(prices.promotion_ns));
            if !winning && !capped && wanted_ns > 0 && bid.tenant != TenantId::NOBODY {
                quote.wanted_ns = quote.wanted_ns.max(wanted_ns);
                quote.outbid += bid.pages;
            }
            *match () {
                () if winning => &mut left.over_budget,
                () if bid.level.is_none() || wanted_ns == 0 => continue,
                () if capped => &mut left.at_ceiling,
                () if !facts.deep => continue,
                () if offer.is_some() => &mut left.no_gain,
                () if bid.arena.hugetlb => &mut left.no_pool,
                () => &mut left.no_room,
            } += bid.pages;
        }
    }
}
