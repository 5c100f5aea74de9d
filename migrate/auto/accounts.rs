// SPDX-License-Identifier: GPL-2.0

//! Whether each tenant's moves have paid for themselves, and for its scans.

use crate::abi::knobs::Knob;
use crate::cost::{Nanos, Rate};
use crate::heap::{filled, Array, NoMemory};
use crate::migrate::policy::Facts;
use crate::sysmon::usage::Decay;
use crate::tuning::{ADVANCE_SCANS, LEAST_TRUST_PERCENT, MEMORY_MS};
use crate::units::TenantId;

/// The sums fade as credit does.
#[derive(Clone, Copy)]
struct Account {
    /// What its promoted pages have saved, and what its demoted pages have lost.
    saved: Nanos,
    lost: Nanos,
    cost: Nanos,
    /// The cost of moves that have not yet had the time to repay it.
    owed: Nanos,
    trust_percent: u64,
}

pub(super) struct Accounts(Array<Account>);

impl Accounts {
    pub(super) fn new() -> Result<Self, NoMemory> {
        let zero = Nanos(0);
        let account =
            Account { saved: zero, lost: zero, cost: zero, owed: zero, trust_percent: 100 };
        filled(account, TenantId::COUNT).map(Self)
    }

    pub(super) fn update(&mut self, facts: &Facts<'_>) {
        let (survey, decay) = (facts.survey, Decay::over(facts.survey.elapsed_ms));
        let faded = |sum: Nanos| Nanos(decay.of(sum.0));
        let permille = u64::from(facts.settings.get(Knob::SampleCpuPermille));
        let base = (Rate(1_000_000) * permille).over(MEMORY_MS.max(survey.span_ms));
        let news = survey.tenants.iter().zip(facts.spending);
        for ((account, (holdings, spending)), id) in self.0.iter_mut().zip(news).zip(0..) {
            // A move was expected to pay within about the span, so its cost falls due over as long.
            let owed = account.owed + spending.moves;
            let due = owed * survey.elapsed_ms / (survey.span_ms + survey.elapsed_ms);
            let [saved, lost] = holdings.moved_use;
            account.saved = faded(account.saved) + saved;
            account.lost = faded(account.lost) + lost;
            account.cost = faded(account.cost) + spending.scans + due;
            account.owed = owed - due;
            // Only a deep pass sees all that was saved.
            if facts.pass.deep && !facts.pass.absent.contains(TenantId(id)) {
                let allowed = account.saved + base + spending.scans * ADVANCE_SCANS;
                let percent = (allowed * 100 / (account.cost + account.lost).0).0.min(100);
                // Spending falls with trust, so a cut in proportion would settle at the square root.
                account.trust_percent = percent * percent / 100;
            }
        }
    }

    /// The square of the share of what the tenant has cost that it has saved, or was allowed.
    pub(super) fn trust_percent(&self, tenant: TenantId) -> u64 {
        self.0.get(tenant.index()).map_or(100, |account| account.trust_percent)
    }

    /// The same for its bids.
    pub(super) fn bid_percent(&self, tenant: TenantId) -> u64 {
        self.trust_percent(tenant).max(LEAST_TRUST_PERCENT)
    }
}
