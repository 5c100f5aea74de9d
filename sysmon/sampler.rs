// SPDX-License-Identifier: GPL-2.0

//! The three ways of reading a page table: the sample, the glance and the probe.

use super::memory::{Access, Cell, Cursor, Entry, Region, Shadow, Table};
use super::page::{Age, Stamp, Tag};
use super::pass::Pass;
use super::table::Sweeps;
use crate::tuning::PROBE_STRIDE;
use crate::units::{Channel, Node, Pfn, PAGE_SIZE, REGION_SIZE, TABLE_PAGES};

/// Counts pages among rising addresses, and their runs of neighbours.
#[derive(Default)]
struct Runs {
    pages: u32,
    runs: u32,
    next: usize,
}

impl Runs {
    #[inline(always)]
    fn add(&mut self, address: usize) {
        self.pages += 1;
        self.runs += u32::from(address != self.next);
        self.next = address + PAGE_SIZE;
    }
}

/// Moves the bits of `entry` into its page's tally, and returns the page's node.
#[inline(always)]
fn harvest(shadow: &impl Shadow, own: &Cell, stamp: Stamp, entry: impl Entry) -> Option<Node> {
    let (cell, node) = match entry.harvest_if_plain() {
        Some(node) => (own, node),
        None => harvest_other(shadow, entry)?,
    };
    cell.set_page(cell.page().sampled(stamp, entry.access()));
    Some(node)
}

/// The word that stands for `pfn`: that of its folio's `head`, unless the folio is zoomed.
pub fn cell_of(shadow: &impl Shadow, pfn: Pfn, head: Pfn) -> Option<&Cell> {
    shadow
        .cell(pfn)
        .filter(|own| matches!(own.page().tag(), Tag::Zoomed(_)))
        .or_else(|| shadow.cell(head))
}

#[inline(never)]
fn harvest_other(shadow: &impl Shadow, entry: impl Entry) -> Option<(&Cell, Node)> {
    let folio = entry.folio()?;
    let cell = cell_of(shadow, entry.pfn(), folio.head)?;
    entry.harvest();
    Some((cell, folio.node))
}

/// Adds `region` to the sample with `stamp`, and returns how many of its entries were accessed.
#[inline(never)]
pub fn sample(shadow: &impl Shadow, stamp: Stamp, region: impl Region) -> u32 {
    let cell = region.cell(shadow);
    let Some(table) = region.lock() else { return 0 };
    table.clear_accessed();
    let (mut found, mut cursor) = (Runs::default(), Cursor::new(shadow));
    for entry in table.entries(0..TABLE_PAGES, true) {
        found.add(entry.address());
        cursor.cell(entry.pfn()).and_then(|own| harvest(shadow, own, stamp, entry));
    }
    cell.inspect(|cell| {
        cell.set_table(match found.pages {
            // Reclaim has taken the entries' bits, and its hook has put them in the pages' tallies.
            0 => cell.table().stirred(),
            _ => cell.table().used().sampled(found.pages, found.runs),
        })
    });
    found.pages
}

/// Notes what was accessed in the moment since a sample. Clears no bit.
#[inline(never)]
pub fn glance(shadow: &impl Shadow, region: impl Region, sweeps: &mut Sweeps) {
    let cell = region.cell(shadow);
    if !region.accessed() && !cell.is_some_and(|cell| cell.table().dense()) {
        return;
    }
    let Some(table) = region.lock() else { return };
    let mut found = Runs::default();
    for entry in table.entries(0..TABLE_PAGES, true) {
        found.add(entry.address());
        // The tail pages of a folio are unseen, so its first page stands for it.
        if let Some(cell) = shadow.cell(entry.pfn()).filter(|cell| cell.page().age() != Age::Unseen)
        {
            cell.set_page(cell.page().glanced(entry.access()));
        }
    }
    cell.inspect(|cell| cell.set_table(cell.table().glanced(found.pages, found.runs, sweeps)));
}

/// Takes a few entries of `region` ahead of the sample with `stamp`, and estimates from them how many
/// urgent pages were touched since the last probe, and how many written.
pub fn probe(shadow: &impl Shadow, pass: &Pass, stamp: Stamp, region: impl Region) -> [u64; 2] {
    if !region.accessed() {
        return [0; 2];
    }
    let cell = region.cell(shadow);
    let all_fast = |pages: [u32; 2]| pages[Channel::Slow as usize] == 0 && pages[0] > 0;
    if pass.tiering && cell.is_some_and(|cell| all_fast(cell.table().summary().pages)) {
        return [0; 2];
    }
    let width = TABLE_PAGES / PROBE_STRIDE;
    let (first, weight) = match cell {
        // The same entries throughout a rest, so that each probe's window begins at the last.
        Some(_) => (
            (region.address() / REGION_SIZE + pass.number as usize) % PROBE_STRIDE * width,
            PROBE_STRIDE,
        ),
        None => (0, TABLE_PAGES),
    };
    let Some(table) = region.lock() else { return [0; 2] };
    let mut found = [0; 2];
    for entry in table.entries(first..first + width, true) {
        let Some(own) = shadow.cell(entry.pfn()) else { continue };
        let node = match own.page().tag() {
            Tag::Plain(node) => Some(node),
            _ => entry.folio().map(|folio| folio.node),
        };
        if node.is_some_and(|node| pass.is_urgent(node))
            && harvest(shadow, own, stamp, entry).is_some()
        {
            found[0] += weight as u64;
            found[1] += if entry.access() == Access::Write { weight as u64 } else { 0 };
        }
    }
    if let Some(cell) = cell.filter(|_| found[0] > 0) {
        cell.set_table(cell.table().used());
    }
    found
}
