// SPDX-License-Identifier: GPL-2.0

//! Says why a page moves or stays, by the prices of the last round.

use super::cost::Prices;
use super::decide::Quote;
use super::ledger::{slot, Arena};
use crate::abi::gauges::Reason;
use crate::sysmon::page::{Domain, PageState};
use crate::sysmon::pass::{Freedom, Sighting};
use crate::sysmon::usage::{Usage, LINE};
use crate::units::Channel;

/// The decision's view of one page of 4 KiB.
#[derive(Clone, Copy, Debug)]
pub struct Explanation {
    /// The estimated lines that it reads or writes in 1000 seconds, and those that it writes.
    pub millilines_per_s: [u64; 2],
    /// What DRAM saves it, or would.
    pub saving_ns: u64,
    /// On the slow tier, the saving that it needs to enter DRAM. In DRAM, that which it needs to stay.
    pub cost_ns: u64,
    /// The upshot.
    pub reason: Reason,
}

/// Explains `page`, whose credit stands for `span_ms`. `quotes` and `worths` are the last plan's.
pub fn explain(
    prices: &Prices,
    quotes: &[Quote],
    worths: &[[u64; 2]],
    span_ms: u64,
    page: &Sighting,
    state: PageState,
) -> Explanation {
    let rates = Usage::of(state).scaled(1_000_000, LINE * span_ms);
    let quote =
        Arena::of(page).and_then(|arena| quotes.get(arena.index()).copied()).unwrap_or_default();
    let (value_ns, in_dram) = (prices.value(state), page.channel == Some(Channel::Fast));
    let worth =
        page.channel.and_then(|channel| worths.get(slot(channel, prices.level(state, false))));
    let saving_ns = worth.filter(|_| value_ns > 0).map_or(value_ns, |[ns, _]| *ns);
    let cost_ns = if in_dram { quote.wanted_ns } else { quote.entry_ns.max(prices.promotion_ns) };
    let reason = match page.freedom {
        Freedom::Untiered => Reason::Untiered,
        Freedom::Bound => Reason::Bound,
        Freedom::Policy => Reason::Policy,
        Freedom::Pinned => Reason::Pinned,
        _ if state.domain() == Domain::Unseen => Reason::Unseen,
        _ if in_dram && saving_ns > 0 => Reason::InUse,
        _ if in_dram => Reason::NotNeeded,
        _ if saving_ns <= prices.promotion_ns => Reason::TooCold,
        _ if saving_ns <= cost_ns => Reason::Outbid,
        _ => Reason::Promoting,
    };
    Explanation { millilines_per_s: [rates.touches, rates.writes], saving_ns, cost_ns, reason }
}
