// SPDX-License-Identifier: GPL-2.0

//! The ioctl that moves a process's pages at once.

use super::checks::{check_binding, check_pid, check_range, check_reserved};
use crate::buddy_color::binding::Binding;
use crate::migrate::engine::Engine;
use crate::mover::placer::{Placer, Wish};
use crate::mover::tally::{Skip, Tally};
use crate::mover::{new_batch, Batch, Mover, Notes};
use crate::refuse;
use crate::state::Memos;
use crate::sys::migrate::Transfer;
use crate::sys::patience::Patience;
use crate::sys::space::ADDRESS_LIMIT;
use crate::sys::uapi::{self, Migrate};
use crate::sys::{folio, node, table};
use crate::sysmon::memory::{Cell, Entry, Region, Shadow};
use crate::targets::Process;
use crate::tuning::BATCH_PAGES;
use crate::units::REGION_SIZE;
use crate::units::{NodeSet, Tiers, PAGE_SIZE};
use core::ops::Range;
use kernel::prelude::*;

/// Resident pages that one walk looks at, so that signals and `max_pages` are heeded soon.
const MOST_LOOKED_AT: u64 = 16 * BATCH_PAGES as u64;

fn pages_in(range: Range<usize>) -> u64 {
    (range.len() / PAGE_SIZE) as u64
}

struct Eager<'a> {
    memos: &'a Memos,
    process: &'a Process,
    binding: Binding,
    tiers: Tiers,
    cpuset: NodeSet,
    tally: Tally,
    /// Resident pages that were looked at.
    resident: u64,
}

impl Eager<'_> {
    /// Isolates the folio of `entry`, which stands for `weight` pages of the request, and returns its size.
    #[inline(always)]
    fn take(&self, entry: &table::Entry<'_>, weight: u64, batch: &mut Batch) -> Result<u32, Skip> {
        let folio = entry.folio().ok_or_else(|| match (entry.may_be_movable(), entry.pages()) {
            (true, _) => Skip::Busy,
            (false, 1) => Skip::Unmovable,
            // The huge zero page.
            (false, _) => Skip::Untouched,
        })?;
        let state = self.memos.shadow.cell(folio.head).map(Cell::page).ok_or(Skip::Unmovable)?;
        let geometry = self.memos.machine.geometry();
        let from = self.tiers.channel(folio.node);
        let to = self.binding.channel.or(from).ok_or(Skip::Policy)?;
        let colour = || geometry.map(|geometry| (geometry, geometry.colour(folio.head)));
        // A large folio spans the colours, and is only ever tiered whole.
        let colours = self.binding.colours.filter(|_| folio.pages == 1);
        let on_colour = colours.map_or(true, |set| {
            colour().map_or(true, |(geometry, colour)| set.contains(geometry, colour))
        });
        let nodes = self.tiers.nodes(to).and(self.cpuset);
        let pins = state.pins();
        if from == Some(to) && on_colour {
            return Err(if colours == self.binding.colours {
                Skip::InPlace
            } else {
                Skip::Unmovable
            });
        } else if (pins.channel && from != Some(to)) || (pins.colour && !on_colour) {
            return Err(Skip::Bound);
        } else if nodes.is_empty() {
            return Err(Skip::Policy);
        } else if folio.pinned {
            return Err(Skip::Pinned);
        }
        let wish = match pins.colour.then(colour).flatten() {
            Some((_, colour)) => Wish::Exactly(colour),
            None => colours.map_or(Wish::Any, Wish::Within),
        };
        let near = if from == Some(to) {
            folio.node
        } else {
            self.process.home.user_of(folio.node, node::distance)
        };
        let notes = Notes {
            process: 0,
            address: entry.address(),
            weight,
            state,
            from,
            to,
            near,
            nodes,
            wish,
        };
        let source = entry.isolate().ok_or(Skip::Busy)?;
        // The batch has room for `BATCH_PAGES`, so this cannot fail.
        let _ = batch.push(Transfer::new(source, notes), GFP_NOWAIT);
        Ok(folio.pages)
    }

    /// Fills a batch from the start of `range`, which is within one area, and returns where it stopped.
    #[inline(never)]
    fn collect(&mut self, range: Range<usize>, batch: &mut Batch) -> Result<usize> {
        let (mut stop, mut resident, mut isolated) = (range.end, 0, 0);
        let (memos, process) = (self.memos, self.process);
        let mut visit = |region: table::Region<'_>| {
            let beyond = region.address() + REGION_SIZE;
            let table_cell = region.table_frame().and_then(|frame| memos.shadow.cell(frame));
            let Some(table) = region.lock() else { return beyond };
            table_cell.inspect(|cell| cell.set_table(cell.table().woken()));
            for part in table.occupied(range.clone()) {
                for entry in table.entries_in(part) {
                    let start = entry.address().max(range.start);
                    let weight =
                        pages_in(start..range.end.min(entry.address() + entry.pages() * PAGE_SIZE));
                    if let Some(last) = batch.last_mut().filter(|last| last.holds(entry.pfn())) {
                        last.notes.weight += weight;
                    } else if isolated >= BATCH_PAGES || resident >= MOST_LOOKED_AT {
                        stop = start;
                        return usize::MAX;
                    } else {
                        match self.take(&entry, weight, batch) {
                            Ok(pages) => isolated += pages as usize,
                            Err(why) => self.tally.skip(why, weight),
                        }
                    }
                    resident += weight;
                }
            }
            beyond
        };
        // A second hold would have to wait for the lock with pages isolated.
        let next = process.space.walk_once(
            process.confinement(),
            range.clone(),
            Patience::Full,
            &mut visit,
        )?;
        let stop = stop.min(next);
        self.resident += resident;
        self.tally.skip(Skip::Untouched, pages_in(range.start..stop) - resident);
        Ok(stop)
    }

    /// Takes one step from `request.start`: over a hole, over an area that cannot move, or through a batch.
    fn step(&mut self, request: &mut Migrate, mover: &mut Mover<'_>) -> Result {
        let (start, end) = (request.start as usize, request.end as usize);
        let area = self.process.space.area_from(start)?.filter(|area| area.range.start < end);
        let next = match area {
            Some(area) if area.range.start <= start && area.ordinary => {
                let mut batch = new_batch()?;
                let stop = self.collect(start..area.range.end.min(end), &mut batch)?;
                self.tally.add(&mover.run(batch));
                stop
            }
            Some(area) if area.range.start <= start => {
                self.tally.skip(Skip::Unmovable, pages_in(start..area.range.end.min(end)));
                area.range.end.min(end)
            }
            _ => {
                let next = area.map_or(end, |area| area.range.start);
                if request.flags & uapi::MIGRATE_WHOLE == 0 {
                    self.tally.skip(Skip::Unmapped, pages_in(start..next));
                }
                next
            }
        };
        request.start = next as u64;
        Ok(())
    }
}

pub(super) fn migrate(memos: &Memos, request: &mut Migrate) -> Result {
    check_reserved(&[
        request.reserved[0],
        request.reserved[1],
        (request.flags & !uapi::MIGRATE_WHOLE).into(),
    ])?;
    let end =
        if request.flags & uapi::MIGRATE_WHOLE == 0 { request.end } else { ADDRESS_LIMIT as u64 };
    check_range(request.start, end)?;
    if end > ADDRESS_LIMIT as u64 {
        return Err(refuse!(EINVAL, "ioctl: {end:#x} is beyond any user address"));
    }
    let engine = Engine::from_number(request.engine)
        .ok_or_else(|| refuse!(EINVAL, "ioctl: there is no engine {}", request.engine))?;
    let binding = Binding::checked(
        memos.machine.geometry(),
        request.channel_id,
        request.cache_slabs,
        request.banks,
    );
    let binding = check_binding(memos, binding)?;
    if binding == Binding::default() {
        return Err(refuse!(EINVAL, "ioctl: a migration needs a channel, slabs or banks to go to"));
    }
    let (process, is_target) = memos.targets.find(check_pid(request.pid)?)?;

    let settings = memos.control.settings();
    let placer = Placer::eager(memos, &settings)?;
    let mut mover = Mover::new(
        memos,
        &settings,
        core::slice::from_ref(&process),
        engine,
        Patience::Full,
        placer,
    )?;
    let (tiers, cpuset) = (memos.machine.tiers(), process.cpuset());
    let mut eager = Eager {
        memos,
        process: &process,
        binding,
        tiers,
        cpuset,
        tally: Tally::default(),
        resident: 0,
    };
    memos.dma.acquire(&settings);
    folio::drain_lru_batches();

    request.end = end;
    let mut result = Ok(());
    while result.is_ok()
        && request.start < end
        && (request.max_pages == 0 || eager.resident < request.max_pages)
    {
        result =
            if current!().signal_pending() { Err(EINTR) } else { eager.step(request, &mut mover) };
    }
    let tally = eager.tally;
    if is_target {
        memos.targets.shift(process.tenant, tally.dram_gain);
    }
    tally.publish_skips(&memos.stats);
    (request.cpu_copied, request.dma_copied, request.dma_discarded) =
        (tally.by_cpu, tally.by_dma, tally.discarded);
    request.skipped = core::array::from_fn(|why| tally.skipped.get(why).copied().unwrap_or(0));
    result
}
