// SPDX-License-Identifier: GPL-2.0

//! Isolates the pages that a round has marked, and hands them to the mover.

use super::bystanders::Bystanders;
use crate::abi::counters::Counter;
use crate::abi::knobs::{Knob, Settings};
use crate::buddy_color::binding::ColourSet;
use crate::heap::{filled, Array};
use crate::migrate::destination::Reserves;
use crate::migrate::engine::Engine;
use crate::migrate::machine::{self, Fate, Marked, Way};
use crate::mover::placer::{Placer, Wish};
use crate::mover::tally::{Skip, Tally};
use crate::mover::{new_batch, outcome, visit_entries, Batch, Mover, Moving, Notes};
use crate::state::Memos;
use crate::sys::isolated::{self, Isolated};
use crate::sys::migrate::Transfer;
use crate::sys::patience::Patience;
use crate::sys::task::Task;
use crate::sys::{cache, folio, node};
use crate::sysmon::census::Census;
use crate::sysmon::memory::{Cell, Entry, Folio, Shadow};
use crate::sysmon::reuse::Reuse;
use crate::sysmon::survey::Site;
use crate::targets::Process;
use crate::tuning::{MOST_ROUND_ALIASES, SHEDDING_ROUNDS};
use crate::units::{Channel, NodeSet, TenantId, Tiers, PAGE_SHIFT};
use kernel::prelude::*;

/// What ends a round early.
pub(super) struct Halts<'a> {
    /// The halts before the targets were last fetched.
    pub(super) seen: u64,
    /// kmemosd, which must not keep the machine from suspending.
    pub(super) daemon: &'a Task,
}

/// One thread's moves in a round.
pub(super) struct RoundMover<'a> {
    memos: &'a Memos,
    halts: Halts<'a>,
    processes: &'a [Process],
    tiers: Tiers,
    mover: Mover<'a>,
    tally: Tally,
    bystanders: Bystanders,
    /// By tenant: the further mappings of shared pages that it may still follow. Empty if no other waits.
    visits: Array<u64>,
    /// Their sum when the round began.
    allowed_visits: u64,
}

impl<'a> RoundMover<'a> {
    pub(super) fn new(
        memos: &'a Memos,
        halts: Halts<'a>,
        settings: &'a Settings,
        processes: &'a [Process],
        census: &Census,
        reserves: Reserves,
    ) -> Result<Self> {
        let engine = Engine::from_number(settings.get(Knob::Engine)).unwrap_or(Engine::Cpu);
        let placer = Placer::planned(memos, settings, census, reserves)?;
        let mover = Mover::new(memos, settings, processes, engine, Patience::Brief, placer)?;
        let (tiers, tally) = (memos.machine.tiers(), Tally::default());
        let shared = processes.windows(2).any(|pair| pair[0].tenant != pair[1].tenant);
        let mut visits = filled(MOST_ROUND_ALIASES, if shared { TenantId::COUNT + 1 } else { 0 })?;
        for (visits, id) in visits.iter_mut().zip((0..).map(TenantId)) {
            *visits *= if memos.marks.rations.room(id) < 0 { SHEDDING_ROUNDS } else { 1 };
        }
        let allowed_visits = visits.iter().sum();
        let bystanders = Bystanders::new(processes)?;
        Ok(Self {
            memos,
            halts,
            processes,
            tiers,
            mover,
            tally,
            bystanders,
            visits,
            allowed_visits,
        })
    }

    /// Where `page` is to go, if it is still `folio` and may go there.
    fn route(
        &self,
        page: &Marked,
        folio: Folio,
        allowed: NodeSet,
        way: Way,
    ) -> Result<Notes, Skip> {
        let memos = self.memos;
        let state = memos.shadow.cell(folio.head).map(Cell::page).ok_or(Skip::Unmovable)?;
        let from = self.tiers.channel(folio.node).ok_or(Skip::Policy)?;
        let (to, nodes) = match way {
            Way::Promote(node) => (Channel::Fast, NodeSet::of(node).and(allowed)),
            Way::Demote(nodes) => (Channel::Slow, nodes.and(allowed)),
            Way::Recolour(_) | Way::Vacate(_) => (from, NodeSet::of(folio.node)),
        };
        let confined = self.mover.placer.reserves.any();
        let wish = match (way, memos.machine.geometry()) {
            (_, Some(geometry)) if state.pins().colour => {
                Wish::Exactly(geometry.colour(folio.head))
            }
            (Way::Recolour(banks), _) => Wish::Better(
                if page.thrashing && confined { Reuse::Thrashing } else { Reuse::Frequent },
                banks[to as usize],
            ),
            (Way::Vacate(slabs), Some(geometry)) => {
                let all = ColourSet::all(geometry);
                Wish::Within(ColourSet { slabs: all.slabs & !slabs, ..all })
            }
            _ if page.thrashing => Wish::Stream,
            _ => Wish::Any,
        };
        if (folio.head, folio.pages) != (page.pfn, page.pages.into()) {
            return Err(Skip::Busy);
        } else if nodes.is_empty() {
            return Err(Skip::Policy);
        } else if state.pins().channel && from != to {
            return Err(Skip::Bound);
        } else if folio.pinned {
            return Err(Skip::Pinned);
        }
        let (process, address, weight) = (page.process, page.address, folio.pages.into());
        Ok(Notes {
            process,
            address,
            weight,
            state,
            from: Some(from),
            to,
            near: folio.node,
            nodes,
            wish,
        })
    }

    /// Takes the mark from a `page` that can move in the next round, since that would keep it for long.
    /// One that is off the LRU mostly waits in a per-CPU batch, and those are drained when the round ends.
    fn put_off(&self, page: &Marked) -> Skip {
        if let Some((cell, state)) = self.memos.shadow.cell(page.pfn).map(|it| (it, it.page())) {
            cell.replace_page(state, state.marked(false));
        }
        Skip::Busy
    }

    fn take_cached(&self, page: &Marked, way: Way) -> Result<(Isolated, Notes), Skip> {
        let held = cache::folio_at(page.pfn).ok_or(Skip::Busy)?;
        let despite_policy = self.memos.marks.rations.despite_policy(page.tenant, self.tiers.slow);
        let notes = self.route(page, held.folio(), held.allowed_nodes().or(despite_policy), way)?;
        if notes.to == Channel::Slow && held.is_mapped() {
            return Err(Skip::Shared);
        }
        Ok((held.isolate().ok_or_else(|| self.put_off(page))?, notes))
    }

    fn give_up(&mut self, transfer: &mut Transfer<Notes>, why: Skip) {
        transfer.give_up();
        self.tally.skip(why, core::mem::take(&mut transfer.notes.weight));
    }

    /// Takes those `pages` out of a `batch` whose move would be at the cost of a bystander or a device.
    #[inline(never)]
    fn spare_others(&mut self, pages: &[Marked], batch: &mut Batch, way: Way) {
        let (leaves, mut marked) = (matches!(way, Way::Demote(_)), pages.iter());
        self.bystanders.begin_batch();
        for transfer in batch.iter_mut() {
            let page = marked.find(|page| page.pfn == transfer.first());
            let Some((page, source)) = page.zip(transfer.source()) else { break };
            // We see only the targets' use of a page, so one that others map stays in DRAM.
            let mut unbounded = u64::MAX;
            let visits = self.visits.get_mut(page.tenant.index()).unwrap_or(&mut unbounded);
            let Some(unseen) = source.is_used_unseen(leaves.then_some(self.processes), visits)
            else {
                self.give_up(transfer, self.put_off(page));
                continue;
            };
            match (!unseen).then(|| self.bystanders.allow(source, page.tenant, leaves)).flatten() {
                Some(nodes) => transfer.notes.nodes = transfer.notes.nodes.and(nodes),
                None => self.give_up(transfer, Skip::Shared),
            }
        }
    }

    /// Frees those `pages` of a `batch` that need not be kept, and takes them out of it.
    #[inline(never)]
    fn drop_disposable(&self, pages: &mut [Marked], batch: &mut Batch) {
        let mut marked = pages.iter_mut();
        let disposable = batch.iter_mut().filter_map(|transfer| {
            let page = marked.find(|page| page.pfn == transfer.first())?;
            let source = transfer.source()?;
            let unwanted = page.tenant == TenantId::NOBODY && source.is_clean_cache();
            (unwanted || source.is_given_up()).then(|| {
                (page.fate, transfer.notes.weight) = (Fate::Dropped, 0);
                transfer.take_source()
            })?
        });
        let mut freed = isolated::reclaim(disposable);
        self.memos.stats.add(Counter::Dropped, freed);
        // Reclaim does not say which it has kept. Their marks do, in the next pass.
        for page in pages.iter_mut().filter(|page| page.fate == Fate::Dropped) {
            page.fate = if freed > 0 { Fate::Dropped } else { Fate::Stayed };
            freed = freed.saturating_sub(page.pages.into());
        }
    }

    #[inline(never)]
    fn isolate(&mut self, pages: &mut [Marked], way: Way) -> Result<Batch> {
        let (mut batch, mut tally) = (new_batch()?, Tally::default());
        let mut add = |page: &Marked, taken| match taken {
            // The batch has room for them all, so this cannot fail.
            Ok((source, notes)) => drop(batch.push(Transfer::new(source, notes), GFP_NOWAIT)),
            Err(why) => tally.skip(why, page.pages.into()),
        };
        let place = |page: &Marked| (page.process, page.address);
        visit_entries(self.processes, pages, place, |page, entry| {
            let folio = entry.folio().ok_or(Skip::Busy);
            let notes = folio.and_then(|folio| self.route(page, folio, entry.allowed_nodes(), way));
            let isolate = || entry.isolate().ok_or_else(|| self.put_off(page));
            add(page, notes.and_then(|notes| Ok((isolate()?, notes))));
        });
        for page in pages.iter().filter(|page| page.process == Site::CACHE) {
            add(page, self.take_cached(page, way));
        }
        self.tally.add(&tally);
        self.spare_others(pages, &mut batch, way);
        if let Way::Demote(_) = way {
            self.drop_disposable(pages, &mut batch);
        }
        let has_nowhere =
            |it: &&mut Transfer<Notes>| it.source().is_some() && it.notes.nodes.is_empty();
        batch.iter_mut().filter(has_nowhere).for_each(|it| self.give_up(it, Skip::Policy));
        Ok(batch)
    }

    fn start(&mut self, pages: &mut [Marked], way: Way) -> Option<Moving> {
        let batch = (!pages.is_empty()).then(|| self.isolate(pages, way))?.ok()?;
        Some(self.mover.start(batch))
    }

    fn finish(&mut self, pages: &mut [Marked], moving: Moving) {
        let (batch, tally) = self.mover.finish(moving);
        self.tally.add(&tally);
        // The batch is a part of `pages`, in their order.
        let mut pages = pages.iter_mut();
        for transfer in &batch {
            let Some(page) = pages.find(|page| page.pfn == transfer.first()) else { break };
            page.fate = match outcome(transfer) {
                _ if page.fate == Fate::Dropped => continue,
                Ok(()) => Fate::Moved,
                Err(Skip::NoRoom) => Fate::NoRoom,
                Err(_) => Fate::Stayed,
            };
            let Notes { from, to, weight, .. } = transfer.notes;
            if page.fate == Fate::Moved && from != Some(to) {
                let (promoted, demoted) =
                    if to == Channel::Fast { (weight, 0) } else { (0, weight) };
                self.memos.targets.count_moves(page.tenant, promoted, demoted);
                self.memos.stats.add(Counter::AddedWriteBytes, demoted << PAGE_SHIFT);
            }
        }
    }
}

impl machine::Mover for RoundMover<'_> {
    fn shift(&mut self, first: (&mut [Marked], Way), second: (&mut [Marked], Way)) {
        let earlier = self.start(first.0, first.1);
        if let Some(moving) = self.start(second.0, second.1) {
            self.finish(second.0, moving);
        }
        if let Some(moving) = earlier {
            self.finish(first.0, moving);
        }
    }

    fn split(&mut self, page: &Marked) -> bool {
        let process = self.processes.get(page.process as usize);
        process.is_some_and(|process| process.space.split(page.address, page.pfn).is_ok())
    }

    fn halted(&self) -> bool {
        self.memos.control.halts() != self.halts.seen || self.halts.daemon.get().is_freezing()
    }

    fn aliases(&self) -> u64 {
        self.allowed_visits - self.visits.iter().sum::<u64>()
    }

    fn reserves(&mut self) -> &mut Reserves {
        &mut self.mover.placer.reserves
    }

    fn stream_slabs_were_full(&mut self) -> bool {
        core::mem::take(&mut self.mover.placer.stream_slabs_full)
    }
}

impl Drop for RoundMover<'_> {
    fn drop(&mut self) {
        // A page that was just faulted in or moved can wait in a per-CPU batch for ever. Other CPUs
        // are disturbed only once such pages are most of what is left to move.
        match self.tally.skipped(Skip::Busy) {
            busy if busy > self.tally.moved() => folio::drain_lru_batches(),
            _ => folio::drain_local_lru_batches(),
        }
        // The old frames count as free only once they have left this CPU's lists.
        if self.tally.moved() > 0 {
            node::with_memory().nodes().for_each(node::drain_local);
        }
        self.tally.publish_skips(&self.memos.stats);
    }
}
