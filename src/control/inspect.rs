// SPDX-License-Identifier: GPL-2.0

//! The ioctls that read the state of a process's pages.

use super::checks::{check_range, check_reserved, find_process};
use crate::abi::counters::Counter;
use crate::list::List;
use crate::migrate::explain::explain;
use crate::refuse;
use crate::state::Memos;
use crate::sys::patience::Patience;
use crate::sys::series::user_slice;
use crate::sys::series::AsBytes;
use crate::sys::uapi::{self, Explanation, Page, ReadPages};
use crate::sys::{node, table};
use crate::sysmon::memory::{Cell, Entry, Folio, Region, Shadow};
use crate::sysmon::page::{Age, PageState};
use crate::sysmon::pass::Pass;
use crate::sysmon::predictor::Predictor;
use crate::sysmon::reuse::Reuse;
use crate::targets::Process;
use crate::units::{Node, Tiers, PAGE_SIZE, REGION_SIZE};
use kernel::prelude::*;

/// Pages that are gathered between two copies to the user, which cannot be made under `mmap_lock`.
const CHUNK_PAGES: usize = 4096;

/// A mapped page.
struct Found<'a> {
    process: &'a Process,
    entry: table::Entry<'a>,
    folio: Folio,
    state: PageState,
    in_stream: bool,
}

fn channel_id(tiers: Tiers, node: Node) -> u8 {
    tiers.channel(node).map_or(uapi::CHANNEL_NONE as u8, |channel| channel as u8)
}

pub(super) fn read_pages(memos: &Memos, request: &mut ReadPages) -> Result {
    let (predictor, tiers) = (Predictor::new(&memos.control.settings()), memos.machine.tiers());
    list(memos, request, |Found { entry, folio, state, in_stream, .. }| {
        let colour =
            memos.machine.geometry().map(|geometry| (geometry, geometry.colour(entry.pfn())));
        let flag = |set: bool, flag: u32| if set { flag as u8 } else { 0 };
        Page {
            address: entry.address() as u64,
            pages: entry.pages() as u32,
            node: folio.node.0,
            channel_id: channel_id(tiers, folio.node),
            cache_slab: colour.map_or(0, |(geometry, colour)| geometry.slab(colour).0),
            bank_id: colour.map_or(0, |(geometry, colour)| geometry.bank(colour).0),
            history: state.history(),
            heat: state.heat() as u8,
            domain: state.domain() as u8,
            future: predictor.predict(state.history()) as u8,
            reuse: Reuse::of(state, in_stream) as u8,
            flags: flag(state.age() == Age::Hot, uapi::PAGE_HOT)
                | flag(state.pins().any(), uapi::PAGE_BOUND)
                | flag(entry.is_shared(), uapi::PAGE_SHARED),
            reserved: 0,
        }
    })
}

pub(super) fn explain_pages(memos: &Memos, request: &mut ReadPages) -> Result {
    let (settings, tiers) = (memos.control.settings(), memos.machine.tiers());
    let pass = Pass {
        tiering: settings.is_tiering() && tiers.are_both_present(),
        tiers,
        ..Pass::default()
    };
    let mut quotes = KVVec::new();
    let view = memos.view.lock();
    quotes.extend_from_slice(&view.quotes, GFP_KERNEL)?;
    let span_ms = view.span_ms;
    drop(view);
    list(memos, request, |Found { process, entry, folio, state, .. }| {
        let place = pass.place(node::distance, process.home, &folio, entry.allowed_nodes(), state);
        let found = explain(&settings, (&quotes, span_ms), place, state);
        Explanation {
            address: entry.address() as u64,
            read_millilines_per_s: found.millilines_per_s[0],
            written_millilines_per_s: found.millilines_per_s[1],
            saving_ns: found.saving.0,
            cost_ns: found.cost.0,
            pages: entry.pages() as u32,
            node: folio.node.0,
            channel_id: channel_id(tiers, folio.node),
            reason: found.reason as u8,
        }
    })
}

/// Writes out what `describe`, which may not sleep, makes of each page that `request` asks for.
fn list<T: AsBytes + Copy + Default>(
    memos: &Memos,
    request: &mut ReadPages,
    describe: impl Fn(Found<'_>) -> T,
) -> Result {
    check_reserved(&request.reserved)?;
    check_range(request.start, if request.end == u64::MAX { request.start } else { request.end })?;
    if request.stride == 0 || request.capacity == 0 {
        return Err(refuse!(EINVAL, "ioctl: stride and capacity must be at least 1"));
    }
    let process = find_process(memos, request.pid)?;
    let (stride, capacity) = (request.stride as usize, request.capacity as usize);
    let mut out = user_slice(request.pages as usize, capacity * core::mem::size_of::<T>()).writer();
    let mut chunk = List::<T>::new(capacity.min(CHUNK_PAGES))?;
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
                let Some(folio) = entry.folio() else { continue };
                // A part of a large folio that was never used has no word of its own yet.
                let word = |pfn| memos.shadow.cell(pfn).map(Cell::page);
                let own = word(entry.pfn()).filter(|own| own.age() != Age::Unseen);
                let state = own.or_else(|| word(folio.head));
                state.map(|state| {
                    chunk.push(describe(Found {
                        process: &process,
                        entry,
                        folio,
                        state,
                        in_stream,
                    }))
                });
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
