// SPDX-License-Identifier: GPL-2.0

//! `src/uapi/memos.h` in Rust. `tests/cli/uapi.rs` has the C compiler compare the two.

use crate::abi::counters::Counter;
use crate::tuning::GUESSED_PAGES;
use rustix::ioctl::{opcode, Opcode};

pub const PAGE_BYTES: u64 = 4096;
pub const LINE_BYTES: u64 = 64;
pub const ANY: i32 = -1;
pub const MIGRATE_WHOLE: u32 = 1;
pub const DOMAIN_UNSEEN: u8 = 0;
pub const DOMAIN_COLD: u8 = 1;
pub const DOMAIN_RD: u8 = 2;
pub const DOMAIN_WD: u8 = 3;
pub const PAGE_HOT: u8 = 1;
pub const PAGE_SHARED: u8 = 4;
pub const TARGET_PID: u16 = 1;
pub const WATCH_PROCESS: u32 = 1;
pub const WATCH_NO_MIGRATE: u32 = 2;

const MAGIC: u8 = 0xBD;
pub const IOC_ALLOC_RESOURCE_SET: Opcode = opcode::write::<ResourceSet>(MAGIC, 2);
pub const IOC_MIGRATE: Opcode = opcode::read_write::<Migrate>(MAGIC, 3);
pub const IOC_READ_PAGES: Opcode = opcode::read_write::<ReadPages>(MAGIC, 4);
pub const IOC_READ_TARGETS: Opcode = opcode::read_write::<ReadTargets>(MAGIC, 5);
pub const IOC_WATCH: Opcode = opcode::write::<Watch>(MAGIC, 6);
pub const IOC_EXPLAIN: Opcode = opcode::read_write::<ReadPages>(MAGIC, 7);

/// The counter that names and explains each slot of [`Migrate::skipped`].
pub const SKIP_REASONS: [Counter; 10] = [
    Counter::SkippedInPlace,
    Counter::SkippedUnmapped,
    Counter::SkippedUntouched,
    Counter::SkippedPinned,
    Counter::SkippedBusy,
    Counter::SkippedNoRoom,
    Counter::SkippedPolicy,
    Counter::SkippedBound,
    Counter::SkippedShared,
    Counter::SkippedUnmovable,
];

/// `no_room` for `skipped_no_room_pages`; `None` for a counter of something else.
pub fn skip_reason(counter: Counter) -> Option<&'static str> {
    counter.spec().name.strip_prefix("skipped_")?.strip_suffix("_pages")
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ResourceSet {
    pub channel_id: i32,
    pub reserved: u32,
    pub cache_slabs: u64,
    pub banks: u64,
    pub reserved2: [u64; 2],
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Migrate {
    pub pid: i32,
    pub channel_id: i32,
    pub cache_slabs: u64,
    pub banks: u64,
    pub engine: u32,
    pub flags: u32,
    pub start: u64,
    pub end: u64,
    pub max_pages: u64,
    pub reserved: [u64; 2],
    pub cpu_copied: u64,
    pub dma_copied: u64,
    pub dma_discarded: u64,
    pub skipped: [u64; 16],
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Page {
    pub address: u64,
    pub pages: u32,
    pub node: u16,
    pub channel_id: u8,
    pub cache_slab: u8,
    pub bank_id: u8,
    pub history: u8,
    pub heat: u8,
    pub domain: u8,
    pub future: u8,
    pub reuse: u8,
    pub flags: u8,
    pub reserved: u8,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Explanation {
    pub address: u64,
    pub read_millilines_per_s: u64,
    pub written_millilines_per_s: u64,
    pub saving_ns: u64,
    pub cost_ns: u64,
    pub pages: u32,
    pub node: u16,
    pub channel_id: u8,
    pub reason: u8,
}

impl Explanation {
    /// The lines that each of its 4 KiB reads in a second, and those that it writes. As in the module's own
    /// sums, the one bit of a huge page stands for only some of its pages.
    pub fn lines_per_s(&self) -> [f64; 2] {
        let used_share = (GUESSED_PAGES as f64 / f64::from(self.pages)).min(1.0);
        [self.read_millilines_per_s, self.written_millilines_per_s]
            .map(|millilines| millilines as f64 / 1000.0 * used_share)
    }
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ReadPages {
    pub pid: i32,
    pub stride: u32,
    pub start: u64,
    pub end: u64,
    pub pages: u64,
    pub capacity: u32,
    pub count: u32,
    pub pass: u64,
    pub reserved: [u64; 2],
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Target {
    pub pid: i32,
    pub tenant: u16,
    pub flags: u16,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ReadTargets {
    pub targets: u64,
    pub capacity: u32,
    pub count: u32,
    pub reserved: [u64; 2],
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Watch {
    pub pid: i32,
    pub flags: u32,
    pub reserved: [u64; 2],
}
