// SPDX-License-Identifier: GPL-2.0

//! Frees frames for the pages that will be born next.
//!
//! A page that is born in DRAM is never written to the slow tier, and needs no promotion. If most die
//! young, one frame serves many. A tenant whose pages keep overflowing is expected to go on, and the
//! frames that are kept for it at most double in each pass.

use super::Valuer;
use crate::cost::{Nanos, Rate};
use crate::heap::{filled, Array, NoMemory};
use crate::migrate::auction::Auction;
use crate::migrate::policy::Facts;
use crate::sysmon::class::{Past, Shape};
use crate::sysmon::survey::{Holdings, Lot};
use crate::sysmon::usage::Decay;
use crate::tuning::BATCH_PAGES;
use crate::units::{Arena, Channel, TenantId};
use core::num::NonZeroU64;

/// The sums fade as credit does.
#[derive(Clone, Copy, Default)]
struct Tenant {
    /// Its pages that were born on the slow tier before this pass.
    births: u64,
    /// The frames that were freed for it.
    kept: u64,
    /// Its pages at the last pass, and how many more they have become.
    resident: Option<u64>,
    growth: u64,
}

pub(super) struct Births(Array<Tenant>);

fn arena_of(facts: &Facts<'_>, holdings: &Holdings) -> Option<Arena> {
    let fast = facts.pass.tiers.fast;
    fast.contains(holdings.socket)
        .then_some(holdings.socket)
        .or(fast.nodes().next())
        .map(Arena::ordinary)
}

/// What each of the pages loses that were born on the slow tier in this pass.
fn newborn_rate(facts: &Facts<'_>, tenant: TenantId) -> Rate {
    let newborn = |lot: &&Lot| {
        (lot.class.tenant(), lot.class.channel(), lot.class.past())
            == (tenant, Channel::Slow, Past::New)
    };
    facts.survey.lots.iter().find(newborn).map(|lot| lot.least_rate).unwrap_or_default()
}

fn slow_pages_in_use(facts: &Facts<'_>, tenant: TenantId) -> u64 {
    let own = facts.survey.lots.iter().filter(|lot| lot.class.tenant() == tenant);
    own.filter(|lot| lot.class.channel() == Channel::Slow && lot.class.has_credit())
        .map(|lot| lot.pages)
        .sum()
}

impl Births {
    pub(super) fn new() -> Result<Self, NoMemory> {
        filled(Tenant::default(), TenantId::COUNT).map(Self)
    }

    /// Takes in a pass. Returns, by tenant, how long its pages in use on the slow tier are likely to live.
    pub(super) fn update(&mut self, facts: &Facts<'_>) -> Result<Array<u64>, NoMemory> {
        let mut lives_ms = filled(u64::MAX, TenantId::COUNT)?;
        let decay = Decay::over(facts.survey.elapsed_ms);
        for ((tenant, holdings), id) in self.0.iter_mut().zip(facts.survey.tenants.iter()).zip(0..)
        {
            let resident: u64 = holdings.resident.iter().sum();
            let before = tenant.resident.replace(resident);
            let before = before.unwrap_or(resident.saturating_sub(holdings.births));
            tenant.growth = (decay.of(tenant.growth) + resident).saturating_sub(before);
            (tenant.births, tenant.kept) = (decay.of(tenant.births), decay.of(tenant.kept));
            // By Little's law, a page lives as long as it takes for all of them to be replaced.
            let deaths = (tenant.births + holdings.births).saturating_sub(tenant.growth);
            let page_ms = || slow_pages_in_use(facts, TenantId(id)) * facts.survey.span_ms;
            lives_ms[usize::from(id)] =
                NonZeroU64::new(deaths).map_or(u64::MAX, |it| page_ms() / it);
        }
        Ok(lives_ms)
    }

    /// Keeps the frames that earlier passes have freed.
    pub(super) fn keep_frames(&self, facts: &Facts<'_>, auction: &mut Auction<'_>) {
        for (tenant, holdings) in self.0.iter().zip(facts.survey.tenants.iter()) {
            arena_of(facts, holdings).inspect(|arena| auction.keep(*arena, tenant.kept));
        }
    }

    /// Frees more where that pays, and returns what births go on costing where it may.
    pub(super) fn make_room(
        &mut self,
        valuer: &Valuer<'_>,
        auction: &mut Auction<'_>,
    ) -> Result<Rate, NoMemory> {
        let (facts, prices, mut stake) = (valuer.facts, valuer.facts.prices, Rate(0));
        let tenants = self.0.iter_mut().zip(facts.survey.tenants.iter()).zip(0..);
        for ((tenant, holdings), id) in tenants.filter(|((_, holdings), _)| holdings.births > 0) {
            let (id, span_ms) = (TenantId(id), facts.survey.span_ms);
            let Some(arena) = arena_of(facts, holdings) else { continue };
            let frames =
                holdings.births.min(tenant.births).min(tenant.kept.max(BATCH_PAGES as u64));
            tenant.births += holdings.births;

            let turnover = (tenant.births / tenant.growth.max(tenant.kept + frames).max(1)).max(1);
            // A page that would be promoted loses about as much as that costs before it is.
            let exchange = prices.promotion(Shape::Fine) + prices.demotion(Shape::Fine);
            let usage = newborn_rate(facts, id).over(span_ms).min(exchange);
            let saving = (prices.fill() * turnover + usage) * valuer.accounts.bid_percent(id) / 100;
            let repays = |victim: &Lot| {
                saving > prices.demotion(victim.class.shape()) + valuer.loss(victim).over(span_ms)
            };
            tenant.kept += auction.vacate((id, arena), frames, repays)?;

            if auction.next_victim(arena).is_some_and(|victim| !victim.class.has_credit()) {
                let lost: Nanos = (prices.fill() + usage) * holdings.births;
                stake +=
                    lost.per(facts.survey.elapsed_ms) * valuer.accounts.trust_percent(id) / 100;
            }
        }
        Ok(stake)
    }
}
