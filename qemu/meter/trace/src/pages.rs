// SPDX-License-Identifier: GPL-2.0

//! The file that `qemu/meter/run --trace` writes and `memos-replay` reads.
//!
//! A record is a row of numbers. The low three bits of its first give its kind, and the others its
//! frame, as a zigzag step from that of the record before.

use crate::envelope::{Input, Output};
use anyhow::{bail, Context, Result};
use memos_meter::{Parameters, PAGE_BYTES};
use serde::{Deserialize, Serialize};
use std::io::Write;

/// The bits of [`Use::seen`]: loads and stores through a user's mapping, and through
/// the kernel's, which for the page cache are `read`, `write` and their kin.
pub const USER_READ: u8 = 1;
pub const USER_WRITE: u8 = 2;
pub const KERNEL_READ: u8 = 4;
pub const KERNEL_WRITE: u8 = 8;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Header {
    pub parameters: Parameters,
    /// The guest time of a tick.
    pub tick_us: u64,
    /// The fast node's free pages at the start.
    pub free_pages: u64,
    /// Its min, low and high watermarks, with the zones' reserves. New pages overflow at low.
    pub watermarks: [u64; 3],
}

impl Header {
    /// Frames are numbered from 0, and those of the fast node come first.
    pub fn fast_frames(&self) -> u64 {
        self.parameters.fast.mib.saturating_mul((1 << 20) / PAGE_BYTES)
    }
}

/// Lines that crossed a channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub reads: u32,
    /// The reads that had to close another row.
    pub conflicts: u32,
    pub writes: u32,
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.reads = self.reads.saturating_add(other.reads);
        self.conflicts = self.conflicts.saturating_add(other.conflicts);
        self.writes = self.writes.saturating_add(other.writes);
    }
}

/// The end of a stretch of the run. The first ends the list of what was there at the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tick {
    /// Its length in ticks: more than 1 if the guest was idle, and 0 for the first and the last.
    pub ticks: u32,
    /// Its modelled time, and what that would be if the slow node were DRAM.
    pub time_ps: u64,
    pub time_if_dram_ps: u64,
    /// On the fast and the slow node, for frames that hold no page of a user or of the page cache.
    pub kernel: [Traffic; 2],
}

/// What befell a page in one tick.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Use {
    pub frame: u32,
    pub seen: u8,
    pub traffic: Traffic,
    /// A bit for each line that the traffic wrote.
    pub written: u64,
    /// For part of a huge page: the misses that it would have had as a base page.
    pub tlb_misses: u32,
}

/// All are about base pages, so a huge page takes 512.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record {
    Use(Use),
    /// The frame now holds anonymous memory, or page cache.
    Allocate {
        frame: u32,
        cache: bool,
        /// Page cache that has no file on a disk, and so cannot be dropped.
        shmem: bool,
    },
    Free {
        frame: u32,
    },
    /// One of the page's mappings, in place of any earlier one. An owner is an address space.
    Map {
        frame: u32,
        owner: u32,
        virtual_page: u64,
        huge: bool,
    },
    /// A page of the page cache has lost its last mapping.
    Unmap {
        frame: u32,
    },
    /// Where a page of the page cache belongs.
    File {
        frame: u32,
        file: u32,
        index: u64,
    },
    Tick(Tick),
}

/// A set of lines is one byte for a single line, [`ALL_LINES`], or [`SOME_LINES`] and a mask.
const ALL_LINES: u8 = 64;
const SOME_LINES: u8 = 65;

pub struct Writer<W: Write> {
    output: Output<W>,
    frame: u32,
}

impl<W: Write> Writer<W> {
    pub fn new(to: W, header: &Header) -> Result<Self> {
        Ok(Self { output: Output::new(to, header)?, frame: 0 })
    }

    fn row(&mut self, kind: u64, frame: u32, numbers: &[u64]) {
        let step = i64::from(frame) - i64::from(std::mem::replace(&mut self.frame, frame));
        self.output.number(((step << 1) ^ (step >> 63)).cast_unsigned() << 3 | kind);
        numbers.iter().for_each(|number| self.output.number(*number));
    }

    fn push_use(&mut self, Use { frame, seen, traffic, written, tlb_misses }: Use) {
        self.row(0, frame, &[]);
        // The upper half of a byte says which counts follow. The others are 0.
        let counts = [traffic.reads, traffic.conflicts, traffic.writes, tlb_misses];
        let given = (0..4).filter(|index| counts[*index] > 0);
        self.output.byte(given.clone().fold(seen, |bits, index| bits | 0x10 << index));
        given.for_each(|index| self.output.number(counts[index].into()));
        match written.count_ones() {
            _ if traffic.writes == 0 => {}
            1 => self.output.byte(written.trailing_zeros() as u8),
            u64::BITS => self.output.byte(ALL_LINES),
            _ => {
                self.output.byte(SOME_LINES);
                written.to_le_bytes().into_iter().for_each(|byte| self.output.byte(byte));
            }
        }
    }

    /// Keeps the record until the next [`Self::flush`].
    pub fn push(&mut self, record: Record) {
        match record {
            Record::Use(used) => self.push_use(used),
            Record::Allocate { frame, cache, shmem } => {
                self.row(1, frame, &[u64::from(cache) | u64::from(shmem) << 1])
            }
            Record::Free { frame } => self.row(2, frame, &[]),
            Record::Map { frame, owner, virtual_page, huge } => {
                self.row(3, frame, &[owner.into(), virtual_page, huge.into()]);
            }
            Record::Unmap { frame } => self.row(4, frame, &[]),
            Record::File { frame, file, index } => self.row(5, frame, &[file.into(), index]),
            Record::Tick(tick) => {
                self.row(6, 0, &[tick.ticks.into(), tick.time_ps, tick.time_if_dram_ps]);
                let counts = tick.kernel.map(|node| [node.reads, node.conflicts, node.writes]);
                counts.as_flattened().iter().for_each(|count| self.output.number((*count).into()));
            }
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        self.output.flush()
    }

    pub fn finish(self) -> Result<W> {
        self.output.finish()
    }
}

#[derive(Clone)]
pub struct Reader<'a> {
    input: Input<'a>,
    frame: u32,
}

impl<'a> Reader<'a> {
    /// Checks that `bytes` are a whole and unharmed trace.
    pub fn new(bytes: &'a [u8]) -> Result<(Header, Self)> {
        let (header, input): (Header, _) = Input::new(bytes)?;
        header.parameters.check().context("its header is bad")?;
        Ok((header, Self { input, frame: 0 }))
    }

    /// `None` at the end.
    #[inline(always)]
    pub fn record(&mut self) -> Result<Option<Record>> {
        let input = &mut self.input;
        if input.is_empty() {
            return Ok(None);
        }
        let first: u64 = input.number()?;
        let step = (first >> 4).cast_signed() ^ -(first >> 3 & 1).cast_signed();
        self.frame = self.frame.wrapping_add(step as u32);
        let frame = self.frame;
        Ok(Some(match first & 7 {
            0 => Record::Use(read_use(input, frame)?),
            1 => {
                let bits = input.byte()?;
                Record::Allocate { frame, cache: bits & 1 != 0, shmem: bits & 2 != 0 }
            }
            2 => Record::Free { frame },
            3 => Record::Map {
                frame,
                owner: input.number()?,
                virtual_page: input.number()?,
                huge: input.byte()? != 0,
            },
            4 => Record::Unmap { frame },
            5 => Record::File { frame, file: input.number()?, index: input.number()? },
            6 => Record::Tick(Tick {
                ticks: input.number()?,
                time_ps: input.number()?,
                time_if_dram_ps: input.number()?,
                kernel: [read_traffic(input)?, read_traffic(input)?],
            }),
            _ => bail!("a record is of an unknown kind"),
        }))
    }
}

fn read_traffic(input: &mut Input) -> Result<Traffic> {
    Ok(Traffic { reads: input.number()?, conflicts: input.number()?, writes: input.number()? })
}

#[inline(always)]
fn read_use(input: &mut Input, frame: u32) -> Result<Use> {
    let bits = input.byte()?;
    let mut counts = [0; 4];
    for (index, count) in counts.iter_mut().enumerate() {
        if bits & 0x10 << index != 0 {
            *count = input.number()?;
        }
    }
    let [reads, conflicts, writes, tlb_misses] = counts;
    let written = match if writes > 0 { Some(input.byte()?) } else { None } {
        None => 0,
        Some(line @ ..ALL_LINES) => 1 << line,
        Some(ALL_LINES) => u64::MAX,
        Some(_) => {
            let mut mask = [0; 8];
            for byte in &mut mask {
                *byte = input.byte()?;
            }
            u64::from_le_bytes(mask)
        }
    };
    let traffic = Traffic { reads, conflicts, writes };
    Ok(Use { frame, seen: bits & 0xf, traffic, written, tlb_misses })
}
