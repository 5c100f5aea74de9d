// SPDX-License-Identifier: GPL-2.0

//! The rate limit: a bucket that holds one second's worth of pages, and more while pages wait for it.

use crate::tuning::MOST_ROUND_PAGES;
use crate::units::PAGES_PER_MIB;

/// The pages that time has paid for.
#[derive(Clone, Copy, Debug, Default)]
pub struct RateLimit {
    /// What the bucket lacks of one second's worth.
    owed_millipages: i64,
    updated_ms: u64,
    backlog: bool,
}

impl RateLimit {
    /// The pages that may move at `now_ms`, given a limit of `mib_per_s`, where 0 is none.
    pub fn budget(&mut self, mib_per_s: u32, now_ms: u64) -> u64 {
        let pages_per_s = i64::from(mib_per_s) * PAGES_PER_MIB as i64;
        let elapsed_ms = now_ms.saturating_sub(core::mem::replace(&mut self.updated_ms, now_ms));
        if pages_per_s == 0 {
            self.owed_millipages = 0;
            return MOST_ROUND_PAGES;
        }
        let earned = pages_per_s.saturating_mul(elapsed_ms as i64);
        let least = if self.backlog { -1000 * MOST_ROUND_PAGES as i64 } else { 0 };
        self.owed_millipages = self.owed_millipages.saturating_sub(earned).max(least);
        ((1000 * pages_per_s - self.owed_millipages).max(0).unsigned_abs() / 1000)
            .min(MOST_ROUND_PAGES)
    }

    /// Notes that `pages` moved, and whether more would have. Huge pages can overdraw the budget, and
    /// later rounds pay for it.
    pub fn spend(&mut self, pages: u64, backlog: bool) {
        self.owed_millipages += pages as i64 * 1000;
        self.backlog = backlog;
    }
}
