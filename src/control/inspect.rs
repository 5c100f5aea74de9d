// SPDX-License-Identifier: GPL-2.0

//! The ioctl that reads the state of a process's pages.

use super::checks::{check_range, check_reserved, find_process};
use crate::abi::counters::Counter;
use crate::list::List;
use crate::migrate::rank::Ranker;
use crate::refuse;
use crate::state::Memos;
use crate::sys::space::{Patience, REGION_SIZE};
use crate::sys::table;
use crate::sys::uapi::{self, Page, ReadPages};
use crate::sysmon::memory::{Cell, Entry, Region, Shadow};
use crate::sysmon::page::Age;
use crate::sysmon::table::Reuse;
use crate::units::{Tiers, PAGE_SIZE};
use kernel::prelude::*;
use kernel::uaccess::UserSlice;

/// Pages that are gathered between two copies to the user, which cannot be made under `mmap_lock`.
const CHUNK_PAGES: usize = 4096;

struct Describer<'a> {
    memos: &'a Memos,
    ranker: Ranker,
    tiers: Tiers,
}

impl Describer<'_> {
    fn describe(&self, entry: &table::Entry<'_>, in_stream: bool) -> Option<Page> {
        let folio = entry.folio()?;
        let state = self.memos.shadow.cell(folio.head)?.page();
        let colour =
            self.memos.machine.geometry().map(|geometry| (geometry, geometry.colour(entry.pfn())));
        let flag = |set: bool, flag: u32| if set { flag as u8 } else { 0 };
        Some(Page {
            address: entry.address() as u64,
            pages: entry.pages() as u32,
            node: folio.node.0,
            channel_id: self
                .tiers
                .channel(folio.node)
                .map_or(uapi::CHANNEL_NONE as u8, |channel| channel as u8),
            cache_slab: colour.map_or(0, |(geometry, colour)| geometry.slab(colour).0),
            bank_id: colour.map_or(0, |(geometry, colour)| geometry.bank(colour).0),
            history: state.history(),
            heat: state.heat() as u8,
            domain: state.domain() as u8,
            future: self.ranker.future(state) as u8,
            reuse: Reuse::of(state, in_stream) as u8,
            flags: flag(state.age() == Age::Hot, uapi::PAGE_HOT)
                | flag(state.pins().any(), uapi::PAGE_BOUND)
                | flag(entry.is_shared(), uapi::PAGE_SHARED),
            reserved: 0,
        })
    }
}

pub(super) fn read_pages(memos: &Memos, request: &mut ReadPages) -> Result {
    check_reserved(&request.reserved)?;
    check_range(request.start, if request.end == u64::MAX { request.start } else { request.end })?;
    if request.stride == 0 || request.capacity == 0 {
        return Err(refuse!(EINVAL, "ioctl: stride and capacity must be at least 1"));
    }
    let process = find_process(memos, request.pid)?;
    let describer = Describer {
        memos,
        ranker: Ranker::new(&memos.control.settings()),
        tiers: memos.machine.tiers(),
    };
    let (stride, capacity) = (request.stride as usize, request.capacity as usize);
    let mut out =
        UserSlice::new(request.pages as usize, capacity * core::mem::size_of::<Page>()).writer();
    let mut chunk = List::<Page>::new(capacity.min(CHUNK_PAGES))?;
    (request.count, request.pass) = (0, memos.stats.count(Counter::Passes));

    while request.start < request.end && request.count < request.capacity {
        if current!().signal_pending() {
            return Err(EINTR);
        }
        let (range, mut next) = (request.start as usize..request.end as usize, request.end);
        let room = chunk.room().min((request.capacity - request.count) as usize);
        process.walk(range.clone(), Patience::Full, |region| {
            let beyond = region.address() + REGION_SIZE;
            let table_cell = region.table_frame().and_then(|frame| memos.shadow.cell(frame));
            let in_stream = table_cell.map(Cell::table).is_some_and(|table| table.thrashing());
            let Some(table) = region.lock() else { return beyond };
            for entry in table.entries_in(range.clone()) {
                let first = entry.address() / PAGE_SIZE;
                if first.next_multiple_of(stride) >= first + entry.pages() {
                    continue;
                }
                if chunk.len() == room {
                    next = entry.address() as u64;
                    return usize::MAX;
                }
                describer.describe(&entry, in_stream).map(|page| chunk.push(page));
            }
            beyond
        })?;
        chunk
            .iter()
            .try_for_each(|page| out.write(page))
            .map_err(|error| refuse!(error, "ioctl: cannot write the pages"))?;
        request.count += chunk.len() as u32;
        request.start = next;
        chunk.clear();
    }
    Ok(())
}
