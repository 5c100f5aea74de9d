// SPDX-License-Identifier: GPL-2.0

//! What a policy is given, and what it gives back.

use super::auto::Auto;
use super::paper::Paper;
use super::prices::Prices;
use crate::abi::knobs::{Knob, Settings};
use crate::abi::tenant::{Tenant, Unmet};
use crate::cost::{Nanos, Rate};
use crate::heap::{filled, Array, NoMemory};
use crate::list::List;
use crate::sysmon::pass::Pass;
use crate::sysmon::survey::Survey;
use crate::units::{Arena, TenantId};

/// Decides which pages change tier.
pub trait Policy {
    /// Plans a round. It is called after each pass, with no budget if no round is due. May sleep.
    fn plan(&mut self, facts: &Facts<'_>) -> Result<Plan, NoMemory>;
}

/// What the loop has spent on a tenant since the last plan.
#[derive(Clone, Copy, Debug, Default)]
pub struct Spending {
    /// Its share of the CPU time of the scan and the probes.
    pub scans: Nanos,
    /// Its share of the last round's CPU time, and of the pages that it wrote to the slow tier.
    pub moves: Nanos,
    /// The CPU time alone, of both.
    pub cpu: Nanos,
}

/// All that a policy goes by.
pub struct Facts<'a> {
    /// The pass that has just ended.
    pub pass: &'a Pass,
    /// What it found.
    pub survey: &'a Survey,
    /// The knobs.
    pub settings: &'a Settings,
    /// What moves cost.
    pub prices: Prices,
    /// By arena: the free frames beyond the headroom, or below 0 what the headroom lacks.
    pub free: &'a [i64],
    /// By tenant: its limits.
    pub tenants: &'a [Tenant],
    /// By tenant.
    pub spending: &'a [Spending],
    /// The pages that may move, in both directions together.
    pub budget: u64,
}

/// What is done to a page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Move {
    /// It enters DRAM.
    #[default]
    Promote,
    /// It leaves DRAM, if a promotion comes to need its frame.
    Evict,
    /// It leaves DRAM in any case.
    Shed,
    /// It is a huge page, and becomes base pages.
    Split,
}

/// So many pages of one lot.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quota {
    /// The lot's place in the survey.
    pub lot: usize,
    /// How many.
    pub pages: u64,
    /// What is done to them.
    pub how: Move,
}

/// How an arena stands after a plan.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quote {
    /// The frames that the plan's promotions have without an eviction.
    pub taken_free: u64,
    /// The free frames that it leaves.
    pub left_free: u64,
    /// The pages that it leaves on the slow tier, although they would repay an idle page's eviction.
    pub outbid: u64,
    /// The rate of the best of those.
    pub best_outbid: Rate,
    /// The rate of the next victim.
    pub next_victim: Rate,
    /// Whether the pages in use on the slow tier are more than the free frames.
    pub short: bool,
}

/// Pages that a policy would promote, and that stay, by cause.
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

/// A round's moves, and what they ask of the next pass.
pub struct Plan {
    /// The most urgent first.
    pub quotas: List<Quota>,
    /// By arena.
    pub quotes: Array<Quote>,
    /// What stays.
    pub left: Left,
    /// By tenant: what of that it could claim by a floor.
    pub below_floor: Array<Unmet>,
    /// Whether the next pass has to rank all of DRAM.
    pub deep: bool,
    /// What goes on being lost, and another pass may stop. The more, the sooner that pass comes.
    pub stake: Rate,
    /// By tenant, with nobody last: how far a rise in its traffic on the slow tier is a reason to end a rest.
    pub alertness_percent: Array<u64>,
}

impl Plan {
    /// One that moves nothing.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            quotas: List::new(0)?,
            quotes: filled(Quote::default(), Arena::COUNT)?,
            left: Left::default(),
            below_floor: filled(Unmet::default(), TenantId::COUNT)?,
            deep: false,
            stake: Rate(0),
            alertness_percent: filled(100, TenantId::COUNT + 1)?,
        })
    }
}

/// The values of the `policy` knob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    /// [`Auto`].
    Auto,
    /// [`Paper`].
    Paper,
}

impl Choice {
    /// The one in `settings`.
    pub fn of(settings: &Settings) -> Self {
        if settings.on(Knob::Policy) {
            Self::Paper
        } else {
            Self::Auto
        }
    }
}

/// The policy that the `policy` knob names.
pub struct ByKnob(Auto);

impl ByKnob {
    /// One that has planned nothing yet.
    pub fn new() -> Result<Self, NoMemory> {
        Auto::new().map(Self)
    }
}

impl Policy for ByKnob {
    fn plan(&mut self, facts: &Facts<'_>) -> Result<Plan, NoMemory> {
        match Choice::of(facts.settings) {
            Choice::Auto => self.0.plan(facts),
            Choice::Paper => Paper.plan(facts),
        }
    }
}
