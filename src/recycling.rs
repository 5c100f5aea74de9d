// SPDX-License-Identifier: GPL-2.0

//! Frames that wait in the per-CPU lists, where the colour lists cannot see them.

use crate::sys::folio::Frame;
use crate::sys::{node, system};
use crate::units::NodeSet;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// After a drain of the per-CPU lists that found nothing, there is none for so long,
const DRAIN_GAP_MS: u64 = 1_000;
/// unless bound tasks have freed so many frames of their colours.
const DRAIN_FRAMES: u64 = 32;

/// Fetches them back for bound tasks.
#[derive(Default)]
pub(crate) struct Recycling {
    /// Frames of a binding's colours that were freed since the last drain, as far as that matters.
    freed: AtomicU64,
    /// When other CPUs may be disturbed again. Only a drain that finds nothing puts that off.
    due_ms: AtomicU64,
}

impl Recycling {
    pub(crate) fn note_freed(&self) {
        if self.freed.load(Relaxed) < DRAIN_FRAMES {
            self.freed.fetch_add(1, Relaxed);
        }
    }

    /// Drains the lists of `nodes` if that is worth it, and returns what `retry` then finds. May sleep.
    pub(crate) fn recycle(
        &self,
        nodes: NodeSet,
        retry: impl Fn() -> Option<Frame>,
    ) -> Option<Frame> {
        let (now_ms, plenty) = (system::now_ms(), self.freed.load(Relaxed) >= DRAIN_FRAMES);
        let due = now_ms >= self.due_ms.load(Relaxed);
        if !plenty && !due {
            return None;
        }
        self.freed.store(0, Relaxed);
        // A task mostly frees on the CPU where it faults, and then no other is disturbed.
        nodes.nodes().for_each(node::drain_local);
        let found = retry()
            .or_else(|| due.then(|| nodes.nodes().for_each(node::drain)).and_then(|()| retry()));
        if due && found.is_none() {
            self.due_ms.store(now_ms + DRAIN_GAP_MS, Relaxed);
        }
        found
    }
}
