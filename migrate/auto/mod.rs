// SPDX-License-Identifier: GPL-2.0

//! The policy `auto`: a page moves when it is expected to save more than the move costs.
//!
//! 1. A page's *rate* is what it loses each second on the slow tier, by what its cohort went on to use. A
//!    page that is new, or has only just come into use, has at most the rate of those that were in use a
//!    pass earlier. So after the first pass, nothing moves for use that no page has kept up.
//! 2. Its *horizon* is how long that is expected to go on: as long as it has lasted, and two seconds more.
//!    The predictor doubles that for WD_Freq_L, and again for WD_Freq_H. It is no longer than the
//!    tenant's pages live (`births`). The page's *saving* is its rate over its horizon.
//! 3. If a tenant's moves have saved less than its scans and moves have cost, beyond an allowance, its
//!    savings count for less, and so does its claim on the next pass (`accounts`).
//! 4. The highest rate goes first. A page takes a free frame if its saving exceeds a promotion. It takes
//!    the frame of the page with the lowest rate, if its saving exceeds both moves after what that
//!    victim loses meanwhile, which `swap_gain_percent` raises. Against a victim in use, only the rate
//!    that it showed before this pass counts.
//! 5. Huge pages that are in the way are measured and split (`huge`), and frames are freed for the pages
//!    that will be born next (`births`).
//!
//! A page leaves DRAM only for one of these reasons, for a ceiling or another tenant's floor, or by
//! `idle_demote_ms`.
//!
//! Known gaps: bits show neither lines nor cache hits, so every touch has one price. A program that
//! changes its ways as soon as they have cost a move gains nothing, and loses a move until step 3 acts.

mod accounts;
mod births;
mod huge;

use super::auction::Auction;
use super::policy::{Facts, Plan, Policy};
use crate::abi::knobs::Knob;
use crate::cost::{Nanos, Rate};
use crate::heap::NoMemory;
use crate::sysmon::class::Past;
use crate::sysmon::survey::Lot;
use crate::sysmon::usage::{Usage, TOUCH};
use crate::tuning::{
    HORIZON_FACTORS, LASTING_MS, MEMORY_MS, MISSED_TOUCHES, MOST_UNDERCOUNT, OPTIMISM,
};
use crate::units::{Channel, TenantId};
use accounts::Accounts;
use births::Births;
use huge::Densities;

/// What it remembers from pass to pass.
pub struct Auto {
    accounts: Accounts,
    births: Births,
}

/// What DRAM is worth to each page of a lot on the slow tier.
#[derive(Clone, Copy)]
struct Bid {
    rate: Rate,
    /// The rate that it has shown for long enough to displace a page in use.
    proven: Rate,
    saving: Nanos,
}

/// Puts a price on lots.
struct Valuer<'a> {
    facts: &'a Facts<'a>,
    accounts: &'a Accounts,
    densities: &'a Densities,
    /// By tenant.
    lives_ms: &'a [u64],
}

impl Valuer<'_> {
    fn priority_percent(&self, tenant: TenantId) -> u64 {
        self.facts.tenants.get(tenant.index()).map_or(100, |limits| limits.priority.into())
    }

    /// In that pass every page is new, however old it is.
    fn is_first_pass(&self) -> bool {
        self.facts.survey.span_ms == self.facts.survey.elapsed_ms
    }

    /// What a victim would lose. Its credit and its cohort are two witnesses, and the one that speaks
    /// against a move is believed.
    fn loss(&self, victim: &Lot) -> Rate {
        let span_ms = self.facts.survey.span_ms;
        let write = Usage { touches: TOUCH, writes: TOUCH }.cost(self.facts.prices.lines);
        let mut missed = (write * MISSED_TOUCHES).per(span_ms);
        // The first pass has watched too briefly for an idle cohort to prove anything.
        if !self.is_first_pass() {
            missed = missed.min(victim.most_rate * MOST_UNDERCOUNT);
        }
        let rate = victim.most_rate.max(victim.costs().credit.per(span_ms)).max(missed);
        self.densities.at_most(victim, rate) * self.priority_percent(victim.class.tenant()) / 100
    }

    /// For a page at this `rate` that has lost `credit`.
    fn bid_at(&self, lot: &Lot, rate: Rate, credit: Nanos) -> Bid {
        let (tenant, span_ms) = (lot.class.tenant(), self.facts.survey.span_ms);
        let lasted_ms = credit.ms_at(rate);
        let horizon_ms = (lasted_ms.min(span_ms) + LASTING_MS)
            .min(lasted_ms.saturating_mul(OPTIMISM))
            * HORIZON_FACTORS[lot.class.future() as usize];
        let life_ms = self.lives_ms.get(tenant.index()).copied().unwrap_or(u64::MAX);
        let earlier = if lot.class.past() == Past::New { credit } else { lot.costs().earlier };
        let weigh = |rate| self.densities.at_least(lot, rate) * self.priority_percent(tenant) / 100;
        Bid {
            rate: weigh(rate),
            proven: weigh(rate.min(earlier.per(span_ms))),
            saving: weigh(rate).over(horizon_ms.min(life_ms)) * self.accounts.bid_percent(tenant)
                / 100,
        }
    }

    fn bid(&self, lot: &Lot) -> Option<Bid> {
        let rate = match lot.class.past() {
            Past::Used(..) => lot.least_rate,
            Past::New if self.is_first_pass() => lot.least_rate,
            Past::New => lot.least_rate.min(self.forerunners_rate(lot)),
            _ => lot.costs().fresh.min(self.forerunners_rate(lot)),
        };
        lot.class.has_credit().then(|| self.bid_at(lot, rate, lot.costs().credit))
    }

    /// The mean rate of the pages like those of `lot` that the pass before had seen in use.
    fn forerunners_rate(&self, lot: &Lot) -> Rate {
        let lots = self.facts.survey.lots_like(lot.class);
        let used = lots.iter().filter(|it| matches!(it.class.past(), Past::Used(_, true)));
        let pages: u64 = used.clone().map(|it| it.pages).sum();
        used.map(|it| it.least_rate * it.pages).sum::<Rate>() / pages
    }

    /// What `bid` of `lot` saves beyond the cost of a free frame, or of that of a `victim`.
    fn gain(&self, lot: &Lot, bid: Bid, victim: Option<&Lot>) -> Nanos {
        let prices = &self.facts.prices;
        let gain = bid.saving - prices.promotion(lot.class.shape());
        let Some(victim) = victim else { return gain };
        let margin_percent = 100 + u64::from(self.facts.settings.get(Knob::SwapGainPercent));
        let loss = self.loss(victim) * margin_percent / 100;
        // The victim loses for as long as the bid saves.
        let rate = if victim.class.has_credit() { bid.proven } else { bid.rate };
        gain - prices.demotion(victim.class.shape()) - loss.over(bid.saving.ms_at(rate))
    }

    fn takes(&self, lot: &Lot, victim: Option<&Lot>) -> bool {
        let repays = self.bid(lot).is_some_and(|bid| self.gain(lot, bid, victim) > Nanos(0));
        repays && (victim.is_none() || self.densities.may_evict_for(lot))
    }

    /// What the pages lose that stay on the slow tier for now, but would repay a move if their use lasted.
    fn stake(&self, auction: &Auction<'_>) -> Rate {
        let waiting = auction.left().filter(|(_, lot, _)| {
            lot.class.channel() == Channel::Slow && lot.class.tenant() != TenantId::NOBODY
        });
        let stakes = waiting.map(|(_, lot, pages)| {
            let known = matches!(lot.class.past(), Past::Used(..));
            let rate = if known { lot.least_rate } else { lot.costs().fresh };
            let bid = self.bid_at(lot, rate, rate.over(MEMORY_MS));
            let bid =
                Bid { proven: bid.rate, saving: bid.saving.max(bid.rate.over(MEMORY_MS)), ..bid };
            let repays = |lot: &Lot, victim: Option<&Lot>| self.gain(lot, bid, victim) > Nanos(0);
            // A pass that has not ranked all of DRAM may have missed the victim.
            let hopeful = auction.could_serve(lot, repays)
                || (!self.facts.pass.is_complete()
                    && auction.has_room(lot)
                    && repays(lot, Some(&Lot::default())));
            let trust_percent = self.accounts.trust_percent(lot.class.tenant());
            bid.rate * if hopeful { pages * trust_percent } else { 0 } / 100
        });
        stakes.sum()
    }
}

impl Auto {
    /// One that has planned nothing yet.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self { accounts: Accounts::new()?, births: Births::new()? })
    }
}

impl Policy for Auto {
    fn plan(&mut self, facts: &Facts<'_>) -> Result<Plan, NoMemory> {
        self.accounts.update(facts);
        let densities = &Densities::new(facts)?;
        let lives_ms = &self.births.update(facts)?;
        let valuer = Valuer { facts, accounts: &self.accounts, densities, lives_ms };
        let mut auction = Auction::new(facts, |victim| valuer.loss(victim))?;
        self.births.keep_frames(facts, &mut auction);
        auction.promote(
            |lot| valuer.bid(lot).map(|bid| bid.rate),
            |lot, victim| valuer.takes(lot, victim),
        )?;
        let stake = valuer.stake(&auction)
            + densities.split(&valuer, &mut auction)?
            + self.births.make_room(&valuer, &mut auction)?;
        let mut plan = auction.finish()?;
        for (alertness, id) in plan.alertness_percent.iter_mut().zip(0..) {
            *alertness = self.accounts.trust_percent(TenantId(id));
        }
        Ok(Plan { stake, deep: plan.deep || densities.has_huge_bids(facts), ..plan })
    }
}
