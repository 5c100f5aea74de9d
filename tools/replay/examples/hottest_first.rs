// SPDX-License-Identifier: GPL-2.0

//! A policy of one rule: a page in use enters DRAM, and evicts a page that is less than half as hot.
//!
//!     cargo run --release -p memos-replay --example hottest_first -- TRACE

use anyhow::{Context, Result};
use memos_policy::heap::NoMemory;
use memos_policy::migrate::auction::Auction;
use memos_policy::migrate::policy::{Facts, Plan, Policy};
use memos_replay::{Outcome, Trace};
use std::path::Path;

struct HottestFirst;

impl Policy for HottestFirst {
    fn plan(&mut self, facts: &Facts<'_>) -> Result<Plan, NoMemory> {
        // A lot is the pages that the scan cannot tell apart. The coolest in DRAM make way first.
        let mut auction = Auction::new(facts, |lot| lot.most_rate)?;
        auction.promote(
            // Which lots on the slow tier bid, and in which order.
            |lot| lot.class.has_credit().then_some(lot.least_rate),
            // Whether a bid takes a free frame, or that of a victim.
            |lot, victim| victim.is_none_or(|victim| lot.least_rate > victim.most_rate * 2),
        )?;
        // The auction has kept the plan to the free frames, the rate limit and the tenants' limits.
        auction.finish()
    }
}

/// Replays the trace at `path` with no tiering, under memos's own policy, and under this one.
pub fn compare(path: &Path) -> Result<[(&'static str, Outcome); 3]> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let trace = Trace::new(&bytes)?;
    let settings = Some(trace.settings());
    Ok([
        ("no tiering", trace.replay(None, |_| ())?),
        ("auto", trace.replay(settings, |_| ())?),
        ("hottest first", trace.replay_under(HottestFirst, settings, |_| ())?),
    ])
}

fn main() -> Result<()> {
    let path = std::env::args_os().nth(1).context("usage: hottest_first TRACE")?;
    for (name, Outcome { time_s, slow_writes, promoted_pages, .. }) in compare(path.as_ref())? {
        println!(
            "{name:13} {time_s:8.3} s {slow_writes:10} slow writes {promoted_pages:8} promoted"
        );
    }
    Ok(())
}
