// SPDX-License-Identifier: GPL-2.0

//! Where Redis's values lie, by the kernel's word: nothing here asks memos.

use crate::keys::{key_in, Class};
use anyhow::{Context, Result};
use std::collections::HashMap;
use std::io;

const PAGE_BYTES: usize = 4096;
/// Enough for Redis's string header, and ours.
const HEAD_BYTES: usize = 32;
/// `IOV_MAX`
const PAGES_A_CALL: usize = 1024;
/// The guest's nodes.
const DRAM_NODE: i32 = 0;
const NVM_NODE: i32 = 1;

#[derive(Clone, Copy, Default)]
pub struct Count {
    pub pages: u32,
    pub in_dram: u32,
}

impl Count {
    pub fn percent_in_dram(self) -> f64 {
        100.0 * f64::from(self.in_dram) / f64::from(self.pages.max(1))
    }
}

/// The pages that hold values, for each [`Class`].
pub type Census = [Count; 3];

fn checked(call: &str, result: libc::c_long) -> Result<()> {
    match result {
        -1 => Err(io::Error::last_os_error()).context(call.to_owned()),
        _ => Ok(()),
    }
}

/// Moves the whole process with the kernel's own `migrate_pages`.
pub fn move_to_nvm(pid: i32) -> Result<()> {
    let (from, to): (u64, u64) = (1 << DRAM_NODE, 1 << NVM_NODE);
    // SAFETY: Both masks hold the 64 bits that the call may read.
    let result = unsafe { libc::syscall(libc::SYS_migrate_pages, pid, 64_usize, &from, &to) };
    checked("migrate_pages", result)
}

/// Takes the censuses of one Redis server.
///
/// memos counts a read through `process_vm_readv` as a use of the page, so a census that read every
/// page would leave none cold. Only a SET gives a value another page, so the others are read once.
pub struct Surveyor {
    pid: i32,
    /// By address: the pages of the values that are never SET again.
    settled: HashMap<usize, Class>,
}

impl Surveyor {
    pub fn new(pid: i32) -> Self {
        Self { pid, settled: HashMap::new() }
    }

    /// The first census reads every page, so it must come before Redis is a target.
    pub fn take(&mut self) -> Result<Census> {
        let mut census = Census::default();
        for addresses in heap_pages(self.pid)?.chunks(PAGES_A_CALL) {
            let placed = addresses.iter().copied().zip(nodes_of(self.pid, addresses)?);
            let (resident, nodes): (Vec<_>, Vec<_>) = placed.filter(|(_, node)| *node >= 0).unzip();
            let classes = self.classes_at(&resident)?;
            for (address, node) in resident.iter().zip(nodes) {
                if let Some(class) = classes.get(address).or(self.settled.get(address)) {
                    let count = &mut census[*class as usize];
                    count.pages += 1;
                    count.in_dram += u32::from(node == DRAM_NODE);
                }
            }
            self.settled.extend(classes.into_iter().filter(|(_, class)| *class != Class::Written));
        }
        Ok(census)
    }

    /// Reads those of the `pages` that are not settled, and returns the ones that hold a value.
    fn classes_at(&self, pages: &[usize]) -> Result<HashMap<usize, Class>> {
        let unknown: Vec<_> =
            pages.iter().copied().filter(|page| !self.settled.contains_key(page)).collect();
        let heads = heads_of(self.pid, &unknown)?;
        let class =
            |(page, head): (usize, [u8; HEAD_BYTES])| Some((page, Class::of(key_in(&head)?)));
        Ok(unknown.into_iter().zip(heads).filter_map(class).collect())
    }
}

fn heap_pages(pid: i32) -> Result<Vec<usize>> {
    let mut pages = Vec::new();
    for mapping in std::fs::read_to_string(format!("/proc/{pid}/maps"))?.lines() {
        if let [range, "rw-p", _, _, "0"] = mapping.split_whitespace().collect::<Vec<_>>()[..] {
            let (start, end) = range.split_once('-').context("no range in maps")?;
            let range = usize::from_str_radix(start, 16)?..usize::from_str_radix(end, 16)?;
            pages.extend(range.step_by(PAGE_BYTES));
        }
    }
    Ok(pages)
}

/// Negative for a page that is not resident.
fn nodes_of(pid: i32, addresses: &[usize]) -> Result<Vec<i32>> {
    let mut nodes = vec![-1; addresses.len()];
    let (count, pages, no_move) = (addresses.len(), addresses.as_ptr(), std::ptr::null::<i32>());
    // SAFETY: Both arrays have `count` entries, and with no target nodes nothing moves.
    let result = unsafe {
        libc::syscall(libc::SYS_move_pages, pid, count, pages, no_move, nodes.as_mut_ptr(), 0)
    };
    checked("move_pages", result).map(|()| nodes)
}

fn heads_of(pid: i32, addresses: &[usize]) -> Result<Vec<[u8; HEAD_BYTES]>> {
    let mut heads = vec![[0; HEAD_BYTES]; addresses.len()];
    let local = libc::iovec { iov_base: heads.as_mut_ptr().cast(), iov_len: size_of_val(&*heads) };
    let head = |address: &usize| libc::iovec { iov_base: *address as _, iov_len: HEAD_BYTES };
    let remote: Vec<_> = addresses.iter().map(head).collect();
    // SAFETY: `local` covers exactly `heads`; the remote addresses are the kernel's to check.
    let result =
        unsafe { libc::process_vm_readv(pid, &local, 1, remote.as_ptr(), remote.len() as _, 0) };
    checked("process_vm_readv", result as _).map(|()| heads)
}
