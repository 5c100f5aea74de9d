// SPDX-License-Identifier: GPL-2.0

//! Threads that are bound to a channel or to colours, and the frames that their faults get.

use crate::abi::counters::Counter;
use crate::buddy_color::binding::{Binding, ColourSet};
use crate::buddy_color::geometry::{Bank, Geometry, Slab};
use crate::buddy_color::take::Take;
use crate::state::Memos;
use crate::sys::buddy::{self, Finder, Found};
use crate::sys::folio::Frame;
use crate::sys::hooks::{Fault, Hooks};
use crate::sys::node::{self, Gfp};
use crate::sys::task::{BindingWords, Rcu, TaskRef};
use crate::sysmon::memory::{Cell, Shadow};
use crate::sysmon::page::{PageState, Pins};
use crate::units::{Channel, NodeSet};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use kernel::prelude::*;

// The words of a thread's binding. They change under the task's lock, except for those that only the
// thread itself writes: the cursor, and a partition's colours.
const KIND: usize = 0;
const SLABS: usize = 1;
const BANKS: usize = 2;
/// The last colour handed out in the low half, and for a partition whom its colours were worked out for.
const CURSOR: usize = 3;

/// In `KIND`, beside the channel's number plus one: the binding is a share of the banks that the loop
/// gave, and not the thread's own wish.
const PARTITION: u64 = 4;
const CURSOR_BITS: u32 = 16;

/// Binds the calling thread, or unbinds it if nothing is asked for.
pub(crate) fn bind_current(binding: Binding) {
    let task = TaskRef::current();
    let ColourSet { slabs, banks } = binding.colours.unwrap_or_default();
    let kind = binding.channel.map_or(0, |channel| channel as u64 + 1);
    task.locked(|| {
        // Threads start at different colours, or short-lived ones would all crowd the first.
        let values = [kind, slabs, banks, spread(task)];
        task.binding().iter().zip(values).for_each(|(word, value)| word.store(value, Relaxed));
        task.set_bound(binding != Binding::default(), binding.colours.is_some());
    });
}

/// Whether the calling thread is bound to a channel. The administrator asked for that, so it outranks a ceiling.
pub(crate) fn has_channel() -> bool {
    let task = TaskRef::current();
    task.is_bound() && (1..=2).contains(&task.binding()[KIND].load(Relaxed))
}

fn spread(task: TaskRef<'_>) -> u64 {
    (task.thread_id() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - CURSOR_BITS)
}

/// Gives `thread` a share of the banks or takes it away, unless it has a binding of its own.
pub(crate) fn set_partitioned(thread: TaskRef<'_>, partitioned: bool) {
    let kind = &thread.binding()[KIND];
    let due = || {
        if partitioned {
            !thread.is_bound()
        } else {
            thread.is_bound() && kind.load(Relaxed) == PARTITION
        }
    };
    if due() {
        thread.locked(|| {
            if due() {
                kind.store(PARTITION, Relaxed);
                thread.binding()[CURSOR].store(0, Relaxed);
                thread.set_bound(partitioned, true);
            }
        });
    } else if partitioned {
        // Threads that come and go shift the shares, even if their number stays the same.
        thread.binding()[CURSOR].fetch_and((1 << CURSOR_BITS) - 1, Relaxed);
    }
}

/// Works out the calling thread's share of the banks, if it is new or its process has changed size.
#[inline(never)]
fn refresh_partition(task: TaskRef<'_>, geometry: &Geometry) {
    let (words, threads) = (task.binding(), task.thread_count());
    let owner = (task.thread_id() as u64) << 24 | threads as u64 & 0xff_ffff;
    if words[CURSOR].load(Relaxed) >> CURSOR_BITS != owner {
        let rcu = Rcu::lock();
        let place = TaskRef::current()
            .threads(&rcu)
            .position(|thread| thread.thread_id() == task.thread_id());
        let share = ColourSet::partition(geometry, place.unwrap_or(0), threads);
        words[SLABS].store(share.slabs, Relaxed);
        words[BANKS].store(share.banks, Relaxed);
        words[CURSOR].store(owner << CURSOR_BITS | spread(task), Relaxed);
    }
}

fn current_binding(
    task: TaskRef<'_>,
    words: &BindingWords,
    geometry: Option<&Geometry>,
) -> Binding {
    let kind = words[KIND].load(Relaxed);
    if let (PARTITION, Some(geometry)) = (kind, geometry) {
        refresh_partition(task, geometry);
    }
    let colours =
        ColourSet { slabs: words[SLABS].load(Relaxed), banks: words[BANKS].load(Relaxed) };
    Binding {
        channel: Channel::BOTH.get((kind as usize).wrapping_sub(1)).copied(),
        colours: (colours.slabs != 0).then_some(colours),
    }
}

/// One fault's search for a frame.
#[derive(Clone, Copy)]
struct Search<'a> {
    memos: &'a Memos,
    fault: &'a Fault,
    cursor: &'a AtomicU64,
    colours: Option<(&'a Geometry, ColourSet)>,
}

impl Search<'_> {
    /// The frame that `pick` finds after the last colour handed out, on the nearest node that has one.
    #[inline(always)]
    fn take(
        &self,
        nodes: NodeSet,
        pick: impl for<'a> Fn(Finder<'a>, &mut (Slab, Bank)) -> Option<Found<'a>>,
    ) -> Take<Frame> {
        let word = self.cursor.load(Relaxed);
        let mut last = (Slab(word as u8), Bank((word >> 8) as u8));
        let mut outcome = Take::Full;
        for node in node::by_distance(self.fault.near, nodes) {
            match buddy::take(node, self.fault.gfp, |lists| pick(lists, &mut last)) {
                Take::Got(frame) => {
                    let last = u64::from(u16::from_le_bytes([last.0 .0, last.1 .0]));
                    // It has not come by way of the page allocator, whose hook would have told of it.
                    self.memos.allocated(frame.pfn(), 0);
                    self.cursor.store(word >> CURSOR_BITS << CURSOR_BITS | last, Relaxed);
                    return Take::Got(frame);
                }
                Take::NoneOfColour => outcome = Take::NoneOfColour,
                Take::Full => {}
            }
        }
        outcome
    }

    /// What nearly every fault gets: a frame of the colours, or without any a frame that is free.
    #[inline(always)]
    fn exact(&self, nodes: NodeSet) -> Take<Frame> {
        match self.colours {
            Some((_, set)) => self.take(nodes, move |mut lists, last| lists.find_next(set, last)),
            None => {
                self.plain(nodes, self.fault.gfp.without_reclaim()).map_or(Take::Full, Take::Got)
            }
        }
    }

    fn plain(self, nodes: NodeSet, gfp: Gfp) -> Option<Frame> {
        let Fault { order, near, .. } = *self.fault;
        node::by_distance(near, nodes).find_map(|node| node::allocate(node, order, gfp))
    }

    /// The next best frame on `nodes`, after an exact search that ended in `first`.
    #[cold]
    fn nearest(&self, nodes: NodeSet, first: Take<Frame>) -> Option<Frame> {
        let gfp = self.fault.gfp;
        let coloured = match (first, self.colours) {
            (Take::NoneOfColour, Some((_, set))) => {
                let recycle = || self.memos.recycling.recycle(nodes, || self.exact(nodes).got());
                let beside =
                    || self.take(nodes, |mut lists, last| lists.find_beside(set, last)).got();
                gfp.may_sleep().then(recycle).flatten().or_else(beside)
            }
            (first, _) => first.got(),
        };
        // Free memory on any of the nodes comes before reclaim on the nearest.
        coloured
            .or_else(|| self.plain(nodes, gfp.without_reclaim()))
            .or_else(|| self.plain(nodes, gfp))
    }

    /// The best frame left on the `wanted` nodes or else on the `others`, and what of the binding it
    /// meets. The rest is not pinned, so the loop is free to improve on it.
    #[cold]
    fn fall_back(
        self,
        first: Take<Frame>,
        [wanted, others]: [NodeSet; 2],
        asked: Pins,
    ) -> Result<Option<(Frame, Pins)>> {
        let (found, channel) = match self.nearest(wanted, first) {
            // The caller falls back to base pages, which may well fit the channel.
            None if self.fault.order > 0 => return Err(ENOMEM),
            None => (self.nearest(others, self.exact(others)), false),
            found => (found, asked.channel),
        };
        let found = found.map(|frame| {
            let met = |(geometry, set): (&Geometry, ColourSet)| {
                set.contains(geometry, geometry.colour(frame.pfn()))
            };
            let pins = Pins { channel, colour: self.colours.is_some_and(met) };
            (frame, pins)
        });
        if found.as_ref().map(|(_, pins)| *pins) != Some(asked) {
            self.memos.stats.add(Counter::ColourFallback, 1);
        }
        Ok(found)
    }
}

/// Allocates for a fault of the calling thread, which is bound. May sleep if the fault may.
#[inline(always)]
pub(crate) fn allocate(memos: &Memos, fault: &Fault) -> Result<Option<Frame>> {
    let (task, geometry) = (TaskRef::current(), memos.machine.geometry());
    let words = task.binding();
    let Binding { channel, colours } = current_binding(task, words, geometry);
    if fault.order > 0 && colours.is_some() {
        return Err(ENOMEM);
    }
    let search = Search { memos, fault, cursor: &words[CURSOR], colours: geometry.zip(colours) };
    let asked = Pins { channel: channel.is_some(), colour: colours.is_some() };
    let allowed = fault.allowed;
    let wanted = match channel {
        Some(channel) => memos.machine.nodes_of(channel).and(allowed),
        None => {
            Some(memos.rationed_to(0).and(allowed)).filter(|it| !it.is_empty()).unwrap_or(allowed)
        }
    };
    let found = match search.exact(wanted) {
        Take::Got(frame) => Some((frame, asked)),
        first => search.fall_back(first, [wanted, allowed.without(wanted)], asked)?,
    };
    Ok(found.map(|(frame, pins)| {
        let pin = |cell: &Cell| cell.set_page(PageState::default().pinned(pins));
        match fault.order {
            0 => memos.shadow.cell(frame.pfn()).into_iter().for_each(pin),
            order => memos.shadow.cells(frame.pfn(), 1 << order).iter().for_each(pin),
        }
        frame
    }))
}
