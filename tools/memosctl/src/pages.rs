// SPDX-License-Identifier: GPL-2.0

//! Walks the pages of processes through the module. Unlike a read of `numa_maps`, such a walk gives way
//! as soon as the process wants to change its mappings.

use crate::host::Module;
use crate::sys::Device;
use crate::uapi::{Explanation, Page, ReadPages, PAGE_BYTES, PAGE_SHARED};
use anyhow::{Context, Result};
use roaring::RoaringTreemap;
use std::io::{self, ErrorKind};
use std::ops::Range;

const PAGES_A_CALL: usize = 4096;
pub const ALL_ADDRESSES: Range<u64> = 0..u64::MAX;

pub struct Walker {
    device: Device,
    pages: Vec<Page>,
    explanations: Vec<Explanation>,
}

/// Calls `read` until `range` is done. Returns `false` if the process has exited.
fn walk<T>(
    pid: i32,
    mut range: Range<u64>,
    buffer: &mut [T],
    mut read: impl FnMut(Range<u64>, &mut [T]) -> io::Result<ReadPages>,
    mut visit: impl FnMut(&T),
) -> Result<bool> {
    while !range.is_empty() {
        let call = match read(range.clone(), buffer) {
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => return Ok(false),
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            result => result.with_context(|| format!("cannot read the pages of process {pid}"))?,
        };
        buffer.iter().take(call.count as usize).for_each(&mut visit);
        range.start = call.start;
    }
    Ok(true)
}

impl Walker {
    pub fn new(module: Module<'_>) -> Result<Self> {
        Ok(Self {
            device: Device::open(module)?,
            pages: vec![Page::default(); PAGES_A_CALL],
            explanations: vec![Explanation::default(); PAGES_A_CALL],
        })
    }

    /// Visits the resident pages whose number `stride` divides. Returns `false` if the process has exited.
    pub fn states(&mut self, pid: i32, stride: u32, visit: impl FnMut(&Page)) -> Result<bool> {
        let read = |range, buffer: &mut _| self.device.read_pages(pid, stride, range, buffer);
        walk(pid, ALL_ADDRESSES, &mut self.pages, read, visit)
    }

    /// The same for the policy's view of the pages in `range`.
    pub fn explanations(
        &mut self,
        pid: i32,
        stride: u32,
        range: Range<u64>,
        visit: impl FnMut(&Explanation),
    ) -> Result<bool> {
        let read = |range, buffer: &mut _| self.device.explain(pid, stride, range, buffer);
        walk(pid, range, &mut self.explanations, read, visit)
    }
}

/// The shared pages that the walks of one service have met. Workers inherit their mappings, so a shared
/// page at the same address is taken to be the same page.
#[derive(Default)]
pub struct SharedPages(RoaringTreemap);

impl SharedPages {
    /// Whether this is the first of the service's processes to show the page.
    pub fn is_first(&mut self, page: &Page) -> bool {
        page.flags & PAGE_SHARED == 0 || self.0.insert(page.address / PAGE_BYTES)
    }
}
