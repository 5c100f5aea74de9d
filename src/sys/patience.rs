// SPDX-License-Identifier: GPL-2.0

//! How long to wait for a lock that a process can hold.

use super::system;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use kernel::prelude::*;

/// The loop gives up on a lock after so many tries, so that one stuck process cannot stop it.
const TRIES: u64 = 200;
const PAUSE_US: u64 = 100;
/// It waits for one tenant's locks for at most one part in so many of the time.
const WAITING_PART: u64 = 4;

/// What to do when a lock is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    /// Try for a moment, then fail with EBUSY; and never wait for a page.
    Brief,
    /// Wait, unless killed.
    Full,
}

/// The brief waits for a group of processes. It holds the time by which they will have been made up for.
pub(crate) struct Waits(AtomicU64);

impl Waits {
    pub(crate) const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Counts one more pause, unless they have had their share.
    fn allows_pause(&self) -> bool {
        let (now_us, price_us) = (system::now_us(), WAITING_PART * PAUSE_US);
        let paid_us = self.0.load(Relaxed).max(now_us) + price_us;
        (paid_us - now_us <= TRIES * price_us).then(|| self.0.store(paid_us, Relaxed)).is_some()
    }
}

impl Patience {
    /// Takes a lock by `try_lock` or by `wait`. Brief waits are within `waits`, if there are such.
    pub(super) fn acquire(
        self,
        waits: Option<&Waits>,
        try_lock: impl Fn() -> bool,
        wait: impl Fn() -> Result,
    ) -> Result {
        if self == Self::Full {
            return wait();
        }
        for _ in 0..TRIES {
            if try_lock() {
                return Ok(());
            } else if !waits.map_or(true, Waits::allows_pause) {
                break;
            }
            system::sleep_us(PAUSE_US as usize);
        }
        Err(EBUSY)
    }
}
