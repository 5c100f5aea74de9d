// SPDX-License-Identifier: GPL-2.0

//! Finds the node where a process does its work, from the CPU time of its threads.

use crate::sort::sort_by_key;
use crate::sys::node;
use crate::sys::system::{self, GFP_OPTIONAL};
use crate::sys::task::{Rcu, TaskRef};
use crate::units::{Home, Node, NodeSet};
use kernel::prelude::*;

/// The least time between two readings, which bounds their cost.
const PERIOD_MS: u64 = 250;
/// CPU time counts half after so long, so a light worker soon outweighs the thread that set it up.
const HALF_LIFE_MS: u64 = 250;
/// A thread that is new to us is credited with its mean load over so long: little, since it is a guess.
const GUESS_MS: u64 = 5;
/// A socket is a home too if it has had at least one in so many of the busiest one's CPU time.
const LEAST_SHARE: u64 = 4;
const NS_PER_MS: u64 = 1_000_000;

/// A thread at the last reading.
#[derive(Clone, Copy)]
struct Load {
    thread_id: i32,
    charged_ns: u64,
    recent_us: u64,
}

/// The recent CPU time of the threads of targets that have several.
pub(super) struct Homes {
    /// By thread id.
    loads: KVVec<Load>,
    read_ms: u64,
}

fn matters(process: TaskRef<'_>) -> bool {
    process.thread_count() > 1 && node::sockets().has_many()
}

impl Homes {
    pub(super) fn new() -> Self {
        Self { loads: KVVec::new(), read_ms: 0 }
    }

    fn load(&self, thread: TaskRef<'_>, now_ms: u64) -> Load {
        let (thread_id, charged_ns) = (thread.thread_id(), thread.charged_ns());
        let at = self.loads.binary_search_by_key(&thread_id, |load| load.thread_id);
        let recent_us = match at.ok().and_then(|at| self.loads.get(at)) {
            Some(last) if last.charged_ns <= charged_ns => {
                let elapsed_ms = now_ms.saturating_sub(self.read_ms);
                last.recent_us * HALF_LIFE_MS / (HALF_LIFE_MS + elapsed_ms)
                    + (charged_ns - last.charged_ns) / 1000
            }
            _ => {
                let age_ms = now_ms.saturating_sub(thread.born_ns() / NS_PER_MS);
                charged_ns / 1000 * GUESS_MS / age_ms.max(GUESS_MS)
            }
        };
        Load { thread_id, charged_ns, recent_us }
    }

    /// A thread counts where it last ran.
    #[inline(never)]
    pub(super) fn of(&self, process: TaskRef<'_>, rcu: &Rcu) -> Home {
        if !matters(process) {
            return Home::at(process.node());
        }
        let (mut by_node, now_ms) = ([0u64; NodeSet::LIMIT as usize], system::now_ms());
        for thread in process.live_threads(rcu) {
            if let Some(sum) = by_node.get_mut(usize::from(thread.node().0)) {
                *sum += self.load(thread, now_ms).recent_us;
            }
        }
        let busy = by_node.iter().enumerate().filter(|(_, sum)| **sum > 0);
        let Some((socket, most)) = busy.max_by_key(|(_, sum)| **sum) else {
            return Home::at(process.node());
        };
        let socket = Node(socket as u16);
        let near_most = |node: Node| LEAST_SHARE * by_node[usize::from(node.0)] >= *most;
        Home { socket, others: node::sockets().without(NodeSet::of(socket)).filter(near_most) }
    }

    /// Takes a new reading of the threads of `processes`, if one is due. May sleep.
    pub(super) fn update<'a>(&mut self, processes: impl Iterator<Item = TaskRef<'a>>) {
        let now_ms = system::now_ms();
        if now_ms < self.read_ms + PERIOD_MS {
            return;
        }
        let mut loads = KVVec::new();
        for process in processes.filter(|process| matters(*process)) {
            // A thread that finds no room is new to us next time.
            let _ = loads.reserve(process.thread_count(), GFP_OPTIONAL);
            let (rcu, room) = (Rcu::lock(), loads.capacity() - loads.len());
            for thread in process.live_threads(&rcu).take(room) {
                let _ = loads.push(self.load(thread, now_ms), GFP_NOWAIT);
            }
        }
        sort_by_key(&mut loads, |load| load.thread_id);
        *self = Self { loads, read_ms: now_ms };
    }
}
