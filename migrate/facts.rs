// SPDX-License-Identifier: GPL-2.0

//! What the decision goes by, and what that makes DRAM worth to each lot of pages.

use super::claims::Claims;
use super::cost::{Level, Prices, LEVELS};
use super::ledger::{slot, Arena, Ledger};
use crate::abi::tenant::Tenant;
use crate::heap::{filled, Array, NoMemory};
use crate::list::List;
use crate::tuning::{HEAD_START, HORIZON_FACTOR, HORIZON_MS, OPTIMISM};
use crate::units::{Channel, TenantId};

/// The free frames of an arena.
#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    /// Beyond the headroom; negative if that is short.
    pub free: i64,
    /// Of those, how many were freed for pages that are yet to be born.
    pub kept: u64,
}

/// All that the decision goes by.
pub struct Facts<'a> {
    /// The prices.
    pub prices: &'a Prices,
    /// What the pass found.
    pub ledger: &'a Ledger,
    /// By arena.
    pub rooms: &'a [Room],
    /// By tenant.
    pub tenants: &'a [Tenant],
    /// Pages that may move, in both directions together.
    pub budget: u64,
    /// Whether the pass ranked all of DRAM. If not, a page that has a value may not be the cheapest.
    pub deep: bool,
    /// How long the pass took.
    pub pass_ms: u64,
    /// The time that credits stand for.
    pub span_ms: u64,
    /// Pages that were born on the slow tier for want of DRAM: in the pass, and in the span.
    pub births: [u64; 2],
    /// How much the targets have grown in the span.
    pub growth: u64,
}

/// By [`slot`]: what DRAM is worth to a page, over the horizon and in one pass.
pub type Worths = Array<[u64; 2]>;

/// Before any pass.
pub fn no_worths() -> Result<Worths, NoMemory> {
    filled([0; 2], 2 * LEVELS)
}

/// Pages of one account and level.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Lot {
    pub(super) account: usize,
    pub(super) arena: Arena,
    pub(super) tenant: TenantId,
    /// A bid with none only frees frames.
    pub(super) level: Option<Level>,
    pub(super) pages: u64,
    /// What each would save by entering DRAM, or lose by leaving.
    pub(super) ns: u64,
    /// The same for the next pass alone.
    pub(super) pass_ns: u64,
}

impl Facts<'_> {
    /// What DRAM is worth to a page of `level`, over the horizon and in one pass. Its own credit and its
    /// cohort's use are two witnesses. The one that speaks against moving is believed.
    pub(super) fn worth(&self, channel: Channel, level: Level) -> [u64; 2] {
        let pass_ns = self.ledger.expected_ns(channel, level);
        let cohort_ns = pass_ns.saturating_mul(self.horizon_ms()) / self.pass_ms.max(1);
        let own_ns = level.value_ns().saturating_mul(self.horizon_ms()) / self.span_ms.max(1);
        match channel {
            // Optimism gets a page past idle ones early, and must not get it past its equals.
            Channel::Slow => {
                let most_ns = own_ns.saturating_add(HEAD_START * self.prices.demotion_ns());
                [(OPTIMISM * level.value_ns()).min(most_ns).min(cohort_ns), pass_ns]
            }
            Channel::Fast => [own_ns.max(cohort_ns), pass_ns],
        }
    }

    pub(super) fn lots(
        &self,
        claims: &Claims<'_>,
        worths: &Worths,
        channel: Channel,
    ) -> Result<List<Lot>, NoMemory> {
        let mut lots = List::new(0)?;
        for (at, account) in self.ledger.accounts.iter().enumerate() {
            let ranked =
                |level: Level| self.deep || channel == Channel::Slow || level.value_ns() == 0;
            for (level, pages) in
                account.pages[channel as usize].levels().filter(|(level, _)| ranked(*level))
            {
                let [ns, pass_ns] = worths[slot(channel, level)];
                let (arena, tenant, level) = (account.arena, account.tenant, Some(level));
                let [ns, pass_ns] = [ns, pass_ns].map(|ns| claims.weigh(tenant, ns));
                lots.reserve(1)?;
                lots.push(Lot { account: at, arena, tenant, level, pages, ns, pass_ns });
            }
        }
        Ok(lots)
    }

    /// Adds bids for frames to stand free: for the pages that will be born next, and for the headroom.
    pub(super) fn add_bids_for_room(&self, bids: &mut List<Lot>) -> Result<(), NoMemory> {
        let (prices, accounts, [births, span_births]) =
            (self.prices, &self.ledger.accounts, self.births);
        let newborn = self.ledger.newborn();
        // Of pages that come and go, a review finds on average half as many as there are at most.
        let frames = births.min(2 * newborn);
        // A page that is born in DRAM is never written to the slow tier, and needs no promotion. If
        // most die young, one frame serves many.
        let turnover = (span_births / self.growth.max(frames).max(1)).max(1);
        let use_ns = OPTIMISM.saturating_mul(self.ledger.cohort_ns(Channel::Slow, Level::NEW));
        let ns = prices
            .fill_ns()
            .saturating_mul(turnover)
            .saturating_add(use_ns)
            .saturating_add(prices.promotion_ns);
        bids.reserve(2 * accounts.len())?;
        for (at, account) in
            accounts.iter().enumerate().filter(|(_, account)| !account.arena.hugetlb)
        {
            let (arena, tenant) = (account.arena, account.tenant);
            let lot = Lot { account: at, arena, tenant, ..Lot::default() };
            bids.push(Lot {
                pages: frames.saturating_mul(account.newborn) / newborn.max(1),
                ns,
                ..lot
            });
        }
        for (account, arena) in self.ledger.arenas().filter(|(_, arena)| !arena.hugetlb) {
            let pages = self.rooms[arena.index()].free.min(0).unsigned_abs();
            let ns = prices.eviction_ns(prices.promotion_ns);
            bids.push(Lot {
                account,
                arena,
                tenant: TenantId::NOBODY,
                pages,
                ns,
                ..Lot::default()
            });
        }
        Ok(())
    }

    /// How long use is expected to last.
    fn horizon_ms(&self) -> u64 {
        (HORIZON_FACTOR * self.span_ms).min(HORIZON_MS).max(self.span_ms)
    }

    /// `pass_ns`, for as long as any use is expected to last.
    pub(super) fn lasting_ns(&self, pass_ns: u64) -> u64 {
        pass_ns.saturating_mul(self.span_ms.max(HORIZON_MS)) / self.pass_ms.max(1)
    }
}
