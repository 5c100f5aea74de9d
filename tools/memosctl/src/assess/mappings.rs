// SPDX-License-Identifier: GPL-2.0

//! The accessed and soft-dirty bits of some processes, through `/proc`.

use crate::host::Host;
use crate::process::Process;
use crate::uapi::PAGE_BYTES;
use anyhow::{ensure, Context, Result};
use procfs::process::{
    ClearRefs, MemoryMap, MemoryMaps, MemoryPageFlags, PageInfo, PageMap, VmFlags,
};
use roaring::RoaringTreemap;
use std::collections::BTreeMap;

const PAGES_A_READ: u64 = 1 << 16;

/// The processes' memory, and its use since [`clear_bits`]. A page that several of them map counts once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    pub processes: usize,
    /// In mappings that share no page with another of the processes.
    pub private_pages: u64,
    pub private_used_pages: u64,
    pub shared_pages: u64,
    /// The least and the most, since `smaps` does not tell whether two processes used the same pages.
    pub shared_used_pages: [u64; 2],
    pub hugetlb_pages: u64,
    /// The used pages that are parts of huge ones, as far as the sizes prove it.
    pub huge_used_pages: u64,
    pub written_pages: u64,
    /// Those of the written pages that are only known to be used.
    pub guessed_written_pages: u64,
}

impl Reading {
    pub fn resident_pages(&self) -> u64 {
        self.private_pages + self.shared_pages + self.hugetlb_pages
    }
}

/// Says whether the kernel keeps soft-dirty bits, and fails unless it shows us frame numbers.
pub fn probe_soft_dirty() -> Result<bool> {
    let just_written = std::hint::black_box(Box::new(1_u8));
    let number = &raw const *just_written as usize / PAGE_BYTES as usize;
    let entry = procfs::process::Process::myself()?.pagemap()?.get_info(number)?;
    let PageInfo::MemoryPage(entry) = entry else { anyhow::bail!("pagemap misses our own memory") };
    ensure!(
        entry.get_page_frame_number().0 != 0,
        "assess needs root, to see which pages are shared"
    );
    Ok(entry.contains(MemoryPageFlags::SOFT_DIRTY))
}

/// Runs `work` on each process. That of a process which has exited may fail.
fn each_living(
    host: &Host,
    pids: &[i32],
    mut work: impl FnMut(Process<'_>) -> Result<()>,
) -> Result<()> {
    pids.iter().map(|pid| Process::new(host, *pid)).try_for_each(|process| match work(process) {
        Err(_) if process.resident_pages() == 0 => Ok(()),
        result => result.with_context(|| format!("cannot measure process {}", process.pid)),
    })
}

pub fn clear_bits(host: &Host, pids: &[i32]) -> Result<()> {
    each_living(host, pids, |process| {
        let process = process.open()?;
        process.clear_refs(ClearRefs::PGReferencedAll)?;
        // This one also flushes the TLBs, without which the hottest pages might never set a bit again.
        Ok(process.clear_refs(ClearRefs::SoftDirty)?)
    })
}

/// The sum of these lines of the mapping's entry in `smaps`.
fn pages(mapping: &MemoryMap, lines: &[&str]) -> u64 {
    lines.iter().filter_map(|line| mapping.extension.map.get(*line)).sum::<u64>() / PAGE_BYTES
}

/// The frames of one mapping, or of several that map the same memory.
#[derive(Default)]
struct Frames {
    resident: RoaringTreemap,
    written: RoaringTreemap,
}

impl Frames {
    fn read(pagemap: &mut PageMap, mapping: &MemoryMap) -> Result<Self> {
        let [first, end] = [mapping.address.0, mapping.address.1].map(|at| at / PAGE_BYTES);
        let mut frames = Self::default();
        for start in (first..end).step_by(PAGES_A_READ as usize) {
            for entry in
                pagemap.get_range_info(start as usize..end.min(start + PAGES_A_READ) as usize)?
            {
                let PageInfo::MemoryPage(entry) = entry else { continue };
                if entry.contains(MemoryPageFlags::PRESENT) {
                    frames.resident.insert(entry.get_page_frame_number().0);
                    if entry.contains(MemoryPageFlags::SOFT_DIRTY) {
                        frames.written.insert(entry.get_page_frame_number().0);
                    }
                }
            }
        }
        Ok(frames)
    }
}

/// A part of a file, or the anonymous memory that relatives have at one address, with all its mappings.
#[derive(Default)]
struct Object {
    resident: RoaringTreemap,
    /// Of the mapping that has used the most, and of all together.
    most_used_pages: u64,
    summed_used_pages: u64,
    huge_used_pages: u64,
    guessed_written_pages: u64,
}

#[derive(Default)]
struct Tally {
    /// By device, inode, and offset or address.
    objects: BTreeMap<((i32, i32), u64, u64), Object>,
    seen: RoaringTreemap,
    seen_twice: RoaringTreemap,
    written: RoaringTreemap,
    hugetlb: RoaringTreemap,
}

impl Tally {
    fn add(&mut self, pagemap: &mut PageMap, mapping: &MemoryMap) -> Result<()> {
        let (resident, used) = (pages(mapping, &["Rss"]), pages(mapping, &["Referenced"]));
        if pages(mapping, &["Private_Hugetlb", "Shared_Hugetlb"]) > 0 {
            self.hugetlb |= Frames::read(pagemap, mapping)?.resident;
        }
        if resident == 0 {
            return Ok(());
        }
        let frames = Frames::read(pagemap, mapping)?;
        let place = if mapping.inode == 0 { mapping.address.0 } else { mapping.offset };
        let object = self.objects.entry((mapping.dev, mapping.inode, place)).or_default();
        let huge = pages(mapping, &["AnonHugePages", "ShmemPmdMapped", "FilePmdMapped"]);
        object.most_used_pages = object.most_used_pages.max(used);
        object.summed_used_pages += used;
        object.huge_used_pages = object.huge_used_pages.max((used + huge).saturating_sub(resident));
        // Linux calls every page of a mapping soft-dirty if the mapping is new, or has grown.
        if !mapping.extension.vm_flags.contains(VmFlags::SD) {
            self.written |= frames.written;
        } else if mapping.extension.vm_flags.contains(VmFlags::WR) {
            object.guessed_written_pages = object.guessed_written_pages.max(used);
        }
        self.seen_twice |= &self.seen & &frames.resident;
        self.seen |= &frames.resident;
        object.resident |= frames.resident;
        Ok(())
    }
}

/// Also returns the frames that count as shared.
pub fn read(host: &Host, pids: &[i32]) -> Result<(Reading, RoaringTreemap)> {
    let (mut tally, mut reading) = (Tally::default(), Reading::default());
    each_living(host, pids, |process| {
        let (mappings, mut pagemap) =
            (process.parse::<MemoryMaps>("smaps")?, process.open()?.pagemap()?);
        reading.processes += 1;
        mappings.iter().try_for_each(|mapping| tally.add(&mut pagemap, mapping))
    })?;
    // Memory that was only ever read maps one frame of zeroes, which is no sign of sharing.
    let is_shared = |object: &Object| object.resident.intersection_len(&tally.seen_twice) > 1;
    let (mut shared, [mut least, mut most]) = (RoaringTreemap::new(), [0; 2]);
    for object in tally.objects.values() {
        let used = object.summed_used_pages.min(object.resident.len());
        if is_shared(object) {
            shared |= &object.resident;
            (least, most) = (least + object.most_used_pages, most + used);
        } else {
            reading.private_pages += object.resident.len();
            reading.private_used_pages += used;
        }
        reading.huge_used_pages += object.huge_used_pages;
        reading.guessed_written_pages += object.guessed_written_pages;
    }
    reading.shared_pages = shared.len();
    reading.shared_used_pages = [least.min(most), most].map(|pages| pages.min(shared.len()));
    reading.hugetlb_pages = tally.hugetlb.len();
    reading.written_pages = tally.written.len() + reading.guessed_written_pages;
    Ok((reading, shared))
}
