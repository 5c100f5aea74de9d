// SPDX-License-Identifier: GPL-2.0

//! Finds the page cache that is charged to a cgroup, and that no process maps.

use crate::host::Host;
use anyhow::{ensure, Context, Result};
use procfs::process::Pfn;
use procfs::{KPageFlags, PhysicalPageFlags};
use roaring::RoaringTreemap;
use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

const FRAMES_A_READ: u64 = 1 << 12;

/// `folders` are those of the cgroup and of all below it.
pub fn unmapped_frames(host: &Host, folders: &[PathBuf]) -> Result<RoaringTreemap> {
    ensure!(folders[0].join("memory.stat").exists(), "the cgroup has no memory controller");
    let inodes: BTreeSet<_> =
        folders.iter().filter_map(|it| Some(it.metadata().ok()?.ino())).collect();
    let mut owners =
        File::open(host.path("proc/kpagecgroup")).context("cannot open /proc/kpagecgroup")?;
    let mut flags = KPageFlags::from_custom_root(host.path("proc"))?;
    let kind = PhysicalPageFlags::LRU | PhysicalPageFlags::MMAP | PhysicalPageFlags::ANON;
    let (mut frames, mut bytes) = (RoaringTreemap::new(), Vec::new());
    for first in (0..).step_by(FRAMES_A_READ as usize) {
        bytes.clear();
        if owners.by_ref().take(FRAMES_A_READ * 8).read_to_end(&mut bytes)? == 0 {
            break;
        }
        let owners = bytes.as_chunks().0;
        let is_ours = |owner: &[u8; 8]| inodes.contains(&u64::from_ne_bytes(*owner));
        if owners.iter().any(is_ours) {
            let flags = flags.get_range_info(Pfn(first), Pfn(first + owners.len() as u64))?;
            let found = owners.iter().zip(flags).zip(first..).filter(|((owner, flags), _)| {
                is_ours(owner) && *flags & kind == PhysicalPageFlags::LRU
            });
            frames.extend(found.map(|(_, frame)| frame));
        }
    }
    Ok(frames)
}

/// Fails if `read()` leaves no trace that DAMON could find.
pub fn check_reads_show(host: &Host) -> Result<(), String> {
    const MGLRU: &str = "sys/kernel/mm/lru_gen/enabled";
    let features =
        host.read(MGLRU).map(|hex| u32::from_str_radix(hex.trim_start_matches("0x"), 16));
    match features {
        Ok(Ok(features)) if features & 1 == 1 => Err(format!(
            "MGLRU hides reads from DAMON; write n to /{MGLRU} meanwhile, and y afterwards"
        )),
        _ => Ok(()),
    }
}
