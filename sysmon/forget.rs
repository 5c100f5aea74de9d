// SPDX-License-Identifier: GPL-2.0

//! Gives a process that is no longer a target back to the kernel.

use super::memory::{Cell, Entry, Memory, Process, Region, Shadow, Table};
use super::page::PageState;
use super::table::TableState;
use crate::units::TABLE_PAGES;

/// Clears the words of the pages and tables of `process`, but for what bindings hold. False if a part
/// of it could not be had.
#[inline(never)]
pub fn forget<M: Memory>(memory: &M, process: &M::Process) -> bool {
    let shadow = memory.shadow();
    let clear = |cell: &Cell| cell.set_page(PageState::default().pinned(cell.page().pins()));
    shadow.cell(process.root()).inspect(|cell| cell.set_progress(0));
    memory.walk(process, 0..usize::MAX, |region| {
        let cell = region.cell(shadow);
        let Some(table) = region.lock() else { return true };
        for entry in table.entries(0..TABLE_PAGES, false) {
            // An entry may map a frame of the kernel's, whose word means something else.
            let Some(folio) = entry.folio() else { continue };
            let pages = if cell.is_some() { 1 } else { TABLE_PAGES };
            shadow.cells(entry.pfn(), pages).iter().chain(shadow.cell(folio.head)).for_each(clear);
        }
        cell.inspect(|cell| cell.set_table(TableState::default()));
        true
    })
}
