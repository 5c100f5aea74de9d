// SPDX-License-Identifier: GPL-2.0

//! Says why a page moves or stays, by how the last plan left its arena.

use super::policy::{Choice, Quote};
use super::prices::Prices;
use crate::abi::gauges::Reason;
use crate::abi::knobs::{Knob, Settings};
use crate::cost::{Nanos, Rate};
use crate::sysmon::class::Shape;
use crate::sysmon::page::{Domain, PageState};
use crate::sysmon::pass::{Freedom, Place};
use crate::sysmon::predictor::{Future, Predictor};
use crate::sysmon::usage::Usage;
use crate::tuning::HORIZON_FACTORS;
use crate::units::Channel;

/// The policy's view of one page of 4 KiB.
#[derive(Clone, Copy, Debug)]
pub struct Explanation {
    /// The estimated lines that it reads in 1000 seconds, and those that it writes.
    pub millilines_per_s: [u64; 2],
    /// What DRAM saves it, or would.
    pub saving: Nanos,
    /// On the slow tier, the saving that it needs to enter DRAM. In DRAM, that which it needs to stay.
    pub cost: Nanos,
    /// The upshot.
    pub reason: Reason,
}

/// Explains a page by its own credit, which stands for `span_ms`. `quotes` are the last plan's.
pub fn explain(
    settings: &Settings,
    (quotes, span_ms): (&[Quote], u64),
    place: Place,
    state: PageState,
) -> Explanation {
    let (prices, future) =
        (Prices::new(settings), Predictor::new(settings).predict(state.history()));
    let quote = match place.freedom {
        Freedom::Via(arena) => quotes.get(arena.index()).copied().unwrap_or_default(),
        _ => Quote::default(),
    };
    let factor = HORIZON_FACTORS[future as usize];
    let saving = Usage::of(state).cost(prices.lines) * factor;
    let lasting = |rate: Rate| rate.over(span_ms) * factor;
    let margin_percent = 100 + u64::from(settings.get(Knob::SwapGainPercent));
    let (promotion, demotion) = (prices.promotion(Shape::Fine), prices.demotion(Shape::Fine));
    let in_dram = place.channel == Some(Channel::Fast);
    let cost = match () {
        () if in_dram => (lasting(quote.best_outbid) - promotion - demotion) * 100 / margin_percent,
        () if quote.left_free > 0 => promotion,
        () => promotion + demotion + lasting(quote.next_victim) * margin_percent / 100,
    };
    let by_paper = Choice::of(settings) == Choice::Paper;
    let reason = match place.freedom {
        Freedom::Untiered => Reason::Untiered,
        Freedom::Bound => Reason::Bound,
        Freedom::Policy => Reason::Policy,
        Freedom::Pinned => Reason::Pinned,
        _ if state.domain() == Domain::Unseen => Reason::Unseen,
        _ if in_dram && state.has_credit() => Reason::InUse,
        _ if in_dram => Reason::NotNeeded,
        _ if by_paper && future == Future::UnWd => Reason::TooCold,
        _ if by_paper && quote.outbid > 0 => Reason::Outbid,
        _ if by_paper => Reason::Promoting,
        _ if saving <= promotion => Reason::TooCold,
        _ if saving <= cost => Reason::Outbid,
        _ => Reason::Promoting,
    };
    let millilines_per_s = Usage::of(state).scaled(1_000_000, span_ms).lines();
    Explanation { millilines_per_s, saving, cost, reason }
}
