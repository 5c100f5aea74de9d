// SPDX-License-Identifier: GPL-2.0

//! Hands out frames of DRAM. A policy says which pages it prefers, and the auction keeps it to the
//! frames, the budget and the administrator's limits.
//!
//! Lots on the slow tier *bid*, the best first. Each takes free frames, and then those of *victims*,
//! the cheapest first, for as long as the policy agrees.

use super::claims::Claims;
use super::policy::{Facts, Move, Plan, Quota};
use crate::abi::tenant::{Cause, Unmet};
use crate::heap::{filled, Array, NoMemory};
use crate::list::List;
use crate::sort::sort_by_key;
use crate::sysmon::class::Past;
use crate::sysmon::survey::Lot;
use crate::tuning::BATCH_PAGES;
use crate::units::{Arena, Channel, TenantId, TABLE_PAGES};

/// How a lot stands.
#[derive(Clone, Copy, Default)]
struct Balance {
    /// Its pages that the plan has not spoken for.
    pages: u64,
    /// The first lot of its tenant and arena, which keeps `spent` for them all.
    share: usize,
    spent: u64,
}

/// An arena's free frames.
#[derive(Clone, Copy, Default)]
struct Frames {
    /// Those that are anybody's.
    free: u64,
    /// Those that were freed for pages to be born.
    kept: u64,
}

/// Where a bid can get frames next.
#[derive(Clone, Copy)]
enum Source {
    Free,
    Kept,
    Victim(usize),
}

/// A plan in the making.
pub struct Auction<'a> {
    facts: &'a Facts<'a>,
    lots: &'a [Lot],
    claims: Claims<'a>,
    /// By lot.
    balances: Array<Balance>,
    /// The lots in DRAM, the cheapest first.
    victims: List<usize>,
    /// By arena.
    frames: Array<Frames>,
    budget: u64,
    plan: Plan,
}

fn is_nobodys(lot: &Lot) -> bool {
    lot.class.tenant() == TenantId::NOBODY
}

/// The places of the `lots` on `channel` that have a `rank`, the least first.
fn ranked<K: Ord + Copy>(
    lots: &[Lot],
    channel: Channel,
    rank: impl Fn(&Lot) -> Option<K>,
) -> Result<List<usize>, NoMemory> {
    let mut ranks = List::new(lots.len())?;
    for (at, lot) in lots.iter().enumerate().filter(|(_, lot)| lot.class.channel() == channel) {
        if let Some(rank) = rank(lot) {
            ranks.push((Some(rank), at));
        }
    }
    sort_by_key(&mut ranks, |rank| *rank);
    let mut order = List::new(ranks.len())?;
    ranks.iter().for_each(|(_, at)| _ = order.push(*at));
    Ok(order)
}

impl<'a> Auction<'a> {
    /// Begins one in which the pages in DRAM make way by rising `worth`. Of equals, the idlest go first.
    #[inline(never)]
    pub fn new<K: Ord + Copy>(
        facts: &'a Facts<'a>,
        worth: impl Fn(&Lot) -> K,
    ) -> Result<Self, NoMemory> {
        let lots: &[Lot] = &facts.survey.lots;
        let (mut balances, mut share) = (filled(Balance::default(), lots.len())?, 0);
        for (at, lot) in lots.iter().enumerate() {
            let owner = |lot: &Lot| (lot.class.tenant(), lot.class.arena());
            share = if owner(lot) == owner(&lots[share]) { share } else { at };
            balances[at] = Balance { pages: lot.listed, share, spent: 0 };
        }
        // Unless the pass has ranked all of DRAM, a page in use may not be the cheapest.
        let victims = ranked(lots, Channel::Fast, |lot| {
            (facts.pass.deep || !lot.class.has_credit())
                .then(|| (worth(lot), !is_nobodys(lot), lot.class.past()))
        })?;
        let mut frames = filled(Frames::default(), Arena::COUNT)?;
        for (frames, free) in frames.iter_mut().zip(facts.free) {
            frames.free = (*free).max(0) as u64;
        }
        let (claims, plan) = (Claims::new(facts.tenants, &facts.survey.tenants)?, Plan::new()?);
        Ok(Self { facts, lots, claims, balances, victims, frames, budget: facts.budget, plan })
    }

    /// Keeps so many free `frames` from all bids but those that would evict an idle page.
    pub fn keep(&mut self, arena: Arena, frames: u64) {
        let Frames { free, kept } = &mut self.frames[arena.index()];
        let frames = frames.min(*free);
        (*free, *kept) = (*free - frames, *kept + frames);
    }

    /// Promotes the lots that have a `rank`, the highest first. `takes` says whether one is to have a
    /// free frame, or that of a victim. Ceilings are met as well.
    #[inline(never)]
    pub fn promote<K: Ord + Copy>(
        &mut self,
        rank: impl Fn(&Lot) -> Option<K>,
        takes: impl Fn(&Lot, Option<&Lot>) -> bool,
    ) -> Result<(), NoMemory> {
        let bids = ranked(self.lots, Channel::Slow, |lot| rank(lot).filter(|_| !is_nobodys(lot)))?;
        let shares = self.balances.iter().enumerate().filter(|(at, lot)| lot.share == *at).count();
        // Each tenant gets an equal share of the budget in each arena, before any gets more.
        for share in [self.budget / shares.max(1) as u64, u64::MAX] {
            self.shed(share, |claims, lot| claims.above_ceiling(lot.class.tenant()))?;
            bids.iter().rev().try_for_each(|bid| self.serve(*bid, share, &takes))?;
        }
        bids.iter().rev().for_each(|bid| self.explain(*bid, &takes));
        Ok(())
    }

    /// Demotes the lots that `leave`, as far as floors allow.
    pub fn demote(&mut self, leaves: impl Fn(&Lot) -> bool) -> Result<(), NoMemory> {
        let spare = |claims: &Claims<'_>, lot: &Lot| {
            if !is_nobodys(lot) && leaves(lot) {
                claims.above_floor(lot.class.tenant(), TenantId::NOBODY)
            } else {
                0
            }
        };
        self.shed(u64::MAX, spare)
    }

    /// Frees up to so many `frames` for `tenant`, of victims that `makes_way` accepts. Returns how many.
    pub fn vacate(
        &mut self,
        (tenant, arena): (TenantId, Arena),
        frames: u64,
        makes_way: impl Fn(&Lot) -> bool,
    ) -> Result<u64, NoMemory> {
        let (frames, budget) =
            (frames.min(self.claims.below_ceiling(tenant, TenantId::NOBODY)), self.budget);
        let mut lacking = frames.min(budget);
        for at in 0..self.victims.len() {
            let (victim, lot) = (self.victims[at], &self.lots[self.victims[at]]);
            if lacking > 0 && lot.class.arena() == arena && makes_way(lot) {
                let spare = self.claims.above_floor(lot.class.tenant(), tenant);
                lacking -= self.book(victim, Move::Shed, lacking.min(spare))?;
            }
        }
        Ok(budget - self.budget)
    }

    /// Splits so many `pages` of the huge pages in the lot at this place of the survey.
    pub fn split(&mut self, lot: usize, pages: u64) -> Result<(), NoMemory> {
        let pages = pages.min(self.balances[lot].pages);
        self.balances[lot].pages -= pages;
        self.plan.quotas.append(Quota { lot, pages, how: Move::Split })
    }

    /// The lots that have pages left, each with its place in the survey and their number.
    pub fn left(&self) -> impl Iterator<Item = (usize, &'a Lot, u64)> + '_ {
        let all = self.lots.iter().zip(self.balances.iter()).enumerate();
        all.map(|(at, (lot, balance))| (at, lot, balance.pages)).filter(|(.., pages)| *pages > 0)
    }

    /// The pages that the lot at this place of the survey has left.
    pub fn pages_left(&self, lot: usize) -> u64 {
        self.balances[lot].pages
    }

    /// The plan so far.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The cheapest victim that `arena` has left.
    pub fn next_victim(&self, arena: Arena) -> Option<&'a Lot> {
        self.victims_in(arena).next().map(|at| &self.lots[at])
    }

    /// Whether `lot` could have a free frame, or one of a victim, if it took `takes` for its guide.
    pub fn could_serve(&self, lot: &Lot, takes: impl Fn(&Lot, Option<&Lot>) -> bool) -> bool {
        self.source(lot, &takes).is_some()
    }

    /// Whether the tenant of `lot` is below its ceilings.
    pub fn has_room(&self, lot: &Lot) -> bool {
        self.claims.below_ceiling(lot.class.tenant(), TenantId::NOBODY) > 0
    }

    /// Adds what is asked of every policy: free frames for the bystanders' pages that memos has demoted
    /// and that are in use again, the headroom, and `idle_demote_ms`.
    #[inline(never)]
    pub fn finish(mut self) -> Result<Plan, NoMemory> {
        let exiles =
            ranked(self.lots, Channel::Slow, |lot| is_nobodys(lot).then(|| lot.costs().credit))?;
        for lot in exiles.iter().rev() {
            self.serve(*lot, u64::MAX, &|_, victim| victim.is_none())?;
        }
        for arena in self.facts.pass.tiers.fast.nodes().map(Arena::ordinary) {
            let lacking = self.facts.free[arena.index()].min(0).unsigned_abs();
            // A few frames are not worth a round of their own.
            if !self.plan.quotas.is_empty() || lacking >= BATCH_PAGES as u64 {
                self.vacate((TenantId::NOBODY, arena), lacking, |lot| !lot.class.has_credit())?;
            }

            let idle = self.victims_in(arena).filter(|at| !self.lots[*at].class.has_credit());
            let idle: u64 = idle.map(|at| self.balances[at].pages).sum();
            let Frames { free, kept } = self.frames[arena.index()];
            self.plan.deep |= free + kept + idle < BATCH_PAGES as u64;
            let next_victim = self.next_victim(arena).map(|lot| lot.most_rate).unwrap_or_default();
            let quote = &mut self.plan.quotes[arena.index()];
            (quote.left_free, quote.next_victim) = (free, next_victim);
        }
        self.demote(|lot| lot.class.past() == Past::Expired)?;
        self.plan.deep |= self.plan.quotes.iter().any(|quote| quote.outbid > 0);
        Ok(self.plan)
    }

    fn victims_in(&self, arena: Arena) -> impl Iterator<Item = usize> + '_ {
        let left =
            move |at: &usize| self.lots[*at].class.arena() == arena && self.balances[*at].pages > 0;
        self.victims.iter().copied().filter(left)
    }

    /// What is left of the budget for the lot at `at`, if its tenant may have `share` in its arena.
    fn budget_of(&self, at: usize, share: u64) -> u64 {
        self.budget.min(share.saturating_sub(self.balances[self.balances[at].share].spent))
    }

    /// Plans a move for at most so many `pages` of the lot at `at`, and returns how many.
    fn book(&mut self, at: usize, how: Move, pages: u64) -> Result<u64, NoMemory> {
        let pages = pages.min(self.balances[at].pages).min(self.budget);
        if pages > 0 {
            self.plan.quotas.append(Quota { lot: at, pages, how })?;
            self.balances[at].pages -= pages;
            self.budget -= pages;
            let gained = if how == Move::Promote { pages as i64 } else { -(pages as i64) };
            self.claims.add(self.lots[at].class.tenant(), gained);
        }
        Ok(pages)
    }

    fn spend(&mut self, at: usize, pages: u64) {
        let share = self.balances[at].share;
        self.balances[share].spent += pages;
    }

    /// Demotes as many pages of each victim as are `due`, within a `share` of the budget.
    fn shed(&mut self, share: u64, due: impl Fn(&Claims<'_>, &Lot) -> u64) -> Result<(), NoMemory> {
        for at in 0..self.victims.len() {
            let victim = self.victims[at];
            let due = due(&self.claims, &self.lots[victim]).min(self.balances[victim].pages);
            let pages = self.book(victim, Move::Shed, due.min(self.budget_of(victim, share)))?;
            self.spend(victim, pages);
            self.plan.left.over_budget += if share == u64::MAX { due - pages } else { 0 };
        }
        Ok(())
    }

    /// Where `bid` can get frames next, and how many.
    fn source(
        &self,
        bid: &Lot,
        takes: &impl Fn(&Lot, Option<&Lot>) -> bool,
    ) -> Option<(Source, u64)> {
        let (tenant, arena, claims) = (bid.class.tenant(), bid.class.arena(), &self.claims);
        let (frames, room) =
            (self.frames[arena.index()], claims.below_ceiling(tenant, TenantId::NOBODY));
        let (free, kept) = (frames.free.min(room), frames.kept.min(room));
        if free > 0 {
            return takes(bid, None).then_some((Source::Free, free));
        } else if !takes(bid, Some(&Lot::default())) {
            return None;
        } else if kept > 0 {
            return Some((Source::Kept, kept));
        }
        self.victims_in(arena).find_map(|at| {
            let (victim, giver) = (&self.lots[at], self.lots[at].class.tenant());
            let wanted =
                if takes(bid, Some(victim)) { u64::MAX } else { claims.below_floor(tenant, giver) };
            let allowed =
                claims.above_floor(giver, tenant).min(claims.below_ceiling(tenant, giver));
            let frames = self.balances[at].pages.min(wanted).min(allowed);
            (frames > 0).then_some((Source::Victim(at), frames))
        })
    }

    /// Wins frames for the lot at `at`, until its tenant has had its `share` of the budget.
    fn serve(
        &mut self,
        at: usize,
        share: u64,
        takes: &impl Fn(&Lot, Option<&Lot>) -> bool,
    ) -> Result<(), NoMemory> {
        let (bid, arena, mut won) = (&self.lots[at], self.lots[at].class.arena().index(), 0);
        while let Some((source, frames)) = self.source(bid, takes) {
            let copies = if let Source::Victim(_) = source { 2 } else { 1 };
            let pages =
                self.book(at, Move::Promote, frames.min(self.budget_of(at, share) / copies))?;
            if pages == 0 {
                break;
            }
            match source {
                Source::Victim(victim) => {
                    // Free frames that a ceiling withholds are no reason to spare the victim.
                    let Frames { free, kept } = self.frames[arena];
                    let how = if free + kept == 0 { Move::Evict } else { Move::Shed };
                    self.book(victim, how, pages)?;
                }
                Source::Free => self.frames[arena].free -= pages,
                Source::Kept => self.frames[arena].kept -= pages,
            }
            self.plan.quotes[arena].taken_free += if copies == 1 { pages } else { 0 };
            self.spend(at, copies * pages);
            won += pages;
        }
        // A huge page that has frames for only a part of it stays, and the round evicts nothing for it.
        if bid.class.shape().is_huge() {
            self.balances[at].pages += won % TABLE_PAGES as u64;
        }
        Ok(())
    }

    /// Notes why the rest of the lot at `at` stays.
    fn explain(&mut self, at: usize, takes: &impl Fn(&Lot, Option<&Lot>) -> bool) {
        let (bid, pages) = (&self.lots[at], self.balances[at].pages);
        let (arena, winning) = (bid.class.arena(), self.source(bid, takes).is_some());
        let capped = !self.has_room(bid);
        let has_victim = self.next_victim(arena).is_some();
        if pages > 0 && !capped && takes(bid, Some(&Lot::default())) {
            let lacking = self.claims.below_floor(bid.class.tenant(), TenantId::NOBODY);
            let unmet = &mut self.plan.below_floor[bid.class.tenant().index()];
            if lacking > 0 {
                let cause = if winning { Cause::Moving } else { Cause::NoRoom };
                *unmet = Unmet { pages: lacking.min(unmet.pages + pages), cause };
            }
        }
        let (left, quote) = (&mut self.plan.left, &mut self.plan.quotes[arena.index()]);
        quote.short |= pages > self.frames[arena.index()].free;
        if winning {
            left.over_budget += pages;
            return;
        }
        if pages == 0 || !takes(bid, Some(&Lot::default())) {
            return;
        }
        if capped {
            left.at_ceiling += pages;
            return;
        }
        quote.outbid += pages;
        quote.best_outbid = quote.best_outbid.max(bid.least_rate);
        if self.facts.pass.is_complete() {
            match (has_victim, arena.hugetlb) {
                (true, _) => left.no_gain += pages,
                (false, true) => left.no_pool += pages,
                (false, false) => left.no_room += pages,
            }
        }
    }
}
