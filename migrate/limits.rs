// SPDX-License-Identifier: GPL-2.0

//! Which floors and ceilings a round has left unmet, and why.

use super::policy::{Move, Quota};
use super::report::Report;
use crate::abi::tenant::{lineage, Cause, Tenant, Unmet};
use crate::sysmon::rations::Rations;
use crate::sysmon::survey::Kept;
use crate::units::{TenantId, TenantSet};

/// How a tenant's limits stand.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
    /// What it has above its ceiling.
    pub ceiling: Unmet,
    /// Its pages that wait for DRAM although it is below a floor.
    pub floor: Unmet,
}

/// Why the tenants that are `within` a ceiling still exceed it, if the pass shows that.
fn cause(report: &Report, within: TenantSet, slow_tier_full: bool) -> Option<Cause> {
    let Report { pass, survey, plan, .. } = report;
    let sheds = |quota: &Quota| {
        quota.how == Move::Shed && within.contains(survey.lots[quota.lot].class.tenant())
    };
    if !pass.tiering {
        return Some(Cause::MigrationOff);
    } else if slow_tier_full {
        return Some(Cause::NoRoom);
    } else if plan.quotas.iter().any(sheds) || plan.left.over_budget > 0 {
        return Some(Cause::Moving);
    }
    let holdings = survey.tenants.iter().zip(0..).filter(|(_, id)| within.contains(TenantId(*id)));
    let sum = |pages: fn(&Kept) -> u64| holdings.clone().map(|(it, _)| pages(&it.kept)).sum();
    let confined = holdings.clone().any(|(it, _)| it.confined_to_dram);
    // At a ceiling, a tenant's memory policy holds nothing.
    let causes: [(Cause, u64); 4] = [
        (if confined { Cause::Cpuset } else { Cause::Pinned }, sum(|kept| kept.policy)),
        (Cause::Bound, sum(|kept| kept.bound)),
        (Cause::Pinned, sum(|kept| kept.pinned)),
        (Cause::Shared, sum(|kept| kept.withheld)),
    ];
    let most = causes.into_iter().filter(|(_, pages)| *pages > 0).max_by_key(|(_, pages)| *pages);
    most.filter(|_| pass.deep).map(|(cause, _)| cause)
}

/// Updates `report.limits` after its round. Says whether a tenant has come to exceed its ceiling.
pub(super) fn review(
    report: &mut Report,
    (tenants, rations): (&[Tenant], &Rations),
    slow_tier_full: bool,
) -> bool {
    let mut exceeded_anew = false;
    for id in (0..).map(TenantId).take(report.limits.len()) {
        let (before, pages) = (report.limits[id.index()], rations.excess(id));
        let ceiling = match before.ceiling.cause {
            _ if pages == 0 => Unmet::default(),
            // What holds its pages is known only once a pass has overruled its memory policy.
            Cause::Met => {
                exceeded_anew = true;
                Unmet { pages, cause: Cause::Moving }
            }
            // Quiet tables are not read, so the cause may have gone out of sight.
            known => {
                let within = TenantSet::those(|it| lineage(tenants, it).any(|(it, _)| it == id));
                let known =
                    if known == Cause::Moving && report.pass.deep { Cause::Shared } else { known };
                Unmet { pages, cause: cause(report, within, slow_tier_full).unwrap_or(known) }
            }
        };
        let floor = match report.plan.below_floor[id.index()] {
            Unmet { cause: Cause::NoRoom, .. } if !report.pass.is_complete() => before.floor,
            floor => floor,
        };
        report.limits[id.index()] = Standing { ceiling, floor };
    }
    exceeded_anew
}
