// SPDX-License-Identifier: GPL-2.0

//! What the loop tells of each pass.

use super::limits::Standing;
use super::policy::{Plan, Spending};
use crate::abi::gauges::Activity;
use crate::cost::Nanos;
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::pass::Pass;
use crate::sysmon::survey::Survey;
use crate::units::TenantId;

/// What the last pass found, and its round did.
pub struct Report {
    /// The pass.
    pub pass: Pass,
    /// How many processes it had.
    pub processes: usize,
    /// Its CPU time.
    pub cost: Nanos,
    /// What it found.
    pub survey: Survey,
    /// By tenant: what the pass, and the round before it, have cost.
    pub spending: Array<Spending>,
    /// By channel.
    pub mib_per_s: [u64; 2],
    /// What the policy made of it.
    pub plan: Plan,
    /// Whether a round was due.
    pub had_round: bool,
    /// By tenant, after that round.
    pub limits: Array<Standing>,
    /// The last round, in a word.
    pub activity: Activity,
}

impl Report {
    /// Of no pass.
    #[inline(never)]
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            pass: Pass::default(),
            processes: 0,
            cost: Nanos(0),
            survey: Survey::new()?,
            spending: filled(Spending::default(), TenantId::COUNT)?,
            mib_per_s: [0; 2],
            plan: Plan::new()?,
            had_round: false,
            limits: filled(Standing::default(), TenantId::COUNT)?,
            activity: Activity::Learning,
        })
    }
}
