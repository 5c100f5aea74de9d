// SPDX-License-Identifier: GPL-2.0

//! What an operator could change, so that less traffic reaches the slow tier.

use crate::abi::gauges::Activity;

/// `None` while there is nothing to gain, or memos is still at work on it.
pub fn advise(activity: Activity, has_slow_traffic: bool, is_paused: bool) -> Option<&'static str> {
    Some(match activity {
        Activity::Disabled => "Run `memosctl set enabled=1`.",
        Activity::NoSlowTier | Activity::NoFastTier => "Run `memosctl doctor`.",
        Activity::MigrationOff if is_paused => {
            "End the `memosctl record --no-migrate` that is running."
        }
        Activity::MigrationOff => "Run `memosctl set migrate_enabled=1 channel_placement=1`.",
        Activity::RateLimited => "Raise rate_limit_mib_per_s, or wait.",
        Activity::NoRoom => "Free some memory in the tier that is full.",
        Activity::Held => "Lift the limit that holds the pages; `memosctl why` names it.",
        Activity::Busy => "The pages move once their I/O ends.",
        Activity::BandwidthBound => "Raise fast_bound_mib_per_s, if DRAM can carry more.",
        Activity::NoGain if has_slow_traffic => {
            "Only more DRAM would take this traffic: add some, make its other users targets, or \
             favour one target with a floor or a priority."
        }
        Activity::Settled if has_slow_traffic => {
            "This traffic is spread too thinly to repay moves. Higher prices (slow_read_ns, \
             slow_write_ns) would move more of it."
        }
        _ => return None,
    })
}
