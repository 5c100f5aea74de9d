// SPDX-License-Identifier: GPL-2.0

//! Moves the bits of a page table into its pages' tallies: all of them in a sample, and a few in a probe.

use super::memory::{Access, Cell, Cursor, Entry, Region, Shadow, Table};
use super::page::{Age, Stamp, Tag};
use super::pass::Pass;
use super::reuse::Runs;
use super::table::Standing;
use super::usage::{Usage, TOUCH};
use crate::tuning::{GUESSED_PAGES, PROBE_STRIDE};
use crate::units::{Channel, REGION_SIZE, TABLE_PAGES};

/// Moves the bits of `entry` into `cell`. Says whether they counted, as those of a new page do not.
#[inline(always)]
pub(super) fn harvest(cell: &Cell, stamp: Stamp, entry: impl Entry) -> bool {
    if !entry.harvest_if_plain() && !harvest_other(entry) {
        return false;
    }
    let state = cell.page();
    if state.age() != Age::Unseen {
        cell.set_page(state.sampled(stamp, entry.access()));
        return true;
    }
    // Its folio is in the CPU's cache now, and will not be when the pass ends.
    let armed = state.sampled(stamp, entry.access());
    cell.set_page(if let Some((node, true)) = entry.base_page() {
        armed.plain_on(node)
    } else {
        armed
    });
    false
}

#[inline(never)]
fn harvest_other(entry: impl Entry) -> bool {
    entry.folio().map(|_| entry.harvest()).is_some()
}

/// Adds `region` to the sample with `stamp`, if `pass` reads it, and returns its accessed entries.
#[inline(never)]
pub(super) fn sample(shadow: &impl Shadow, pass: &Pass, stamp: Stamp, region: impl Region) -> u32 {
    let cell = region.cell(shadow);
    let state = cell.map(Cell::table);
    let unread = state.is_some_and(|state| state.standing() == Standing::Unread);
    let skipped = !pass.covers(region.address()) || state.is_some_and(|state| pass.skips(state));
    if skipped || !(unread || region.accessed()) {
        return 0;
    }
    let Some(table) = region.lock() else { return 0 };
    table.clear_accessed();
    let (mut found, mut used, mut cursor) = (Runs::default(), false, Cursor::new(shadow));
    for entry in table.entries(0..TABLE_PAGES, true) {
        found.add(entry.slot());
        used |= cursor.cell(entry.pfn()).is_some_and(|own| harvest(own, stamp, entry));
    }
    // If reclaim has taken the entries' bits, its hook has put them in the pages' tallies.
    if let Some(cell) = cell {
        cell.set_table(if used {
            cell.table().used().sampled(found)
        } else {
            cell.table().woken()
        });
    }
    found.pages
}

/// Takes a few entries of `region` ahead of the sample with `stamp`, and estimates from them how often
/// its urgent pages were used since the last probe.
pub(super) fn probe(shadow: &impl Shadow, pass: &Pass, stamp: Stamp, region: impl Region) -> Usage {
    let (cell, mut usage) = (region.cell(shadow), Usage::default());
    let all_fast = |pages: [u32; 2]| pages[Channel::Slow as usize] == 0 && pages[0] > 0;
    if !region.accessed()
        || pass.tiering && cell.is_some_and(|cell| all_fast(cell.table().summary().pages))
    {
        return usage;
    }
    let width = TABLE_PAGES / PROBE_STRIDE;
    let (first, weight) = match cell {
        // The same entries throughout a rest, so that each probe's window begins at the last.
        Some(_) => (
            (region.address() / REGION_SIZE + pass.number as usize) % PROBE_STRIDE * width,
            PROBE_STRIDE as u64,
        ),
        None => (0, GUESSED_PAGES * PROBE_STRIDE as u64),
    };
    let Some(table) = region.lock() else { return usage };
    for entry in table.entries(first..first + width, true) {
        let Some(own) = shadow.cell(entry.pfn()) else { continue };
        let node = match own.page().tag() {
            Tag::Anon(node) | Tag::Piece(node) if own.page().is_plain() => Some(node),
            _ => entry.folio().map(|folio| folio.node),
        };
        if node.is_some_and(|node| pass.is_urgent(node)) && harvest(own, stamp, entry) {
            let writes = if entry.access() == Access::Write { TOUCH } else { 0 };
            usage.add(Usage { touches: TOUCH, writes }, weight);
        }
    }
    if let Some(cell) = cell.filter(|_| usage.touches > 0) {
        cell.set_table(cell.table().used());
    }
    usage
}
