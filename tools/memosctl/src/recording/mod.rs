// SPDX-License-Identifier: GPL-2.0

//! The recording format, which `docs/formats.md` specifies.

mod codec;
mod reader;
mod writer;

pub use reader::{is_recording, Ending, Reader};
pub use writer::Writer;

use crate::predictor::Predictor;
use crate::savings::Accounts;
use crate::uapi::{self, Page};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::sync::LazyLock;

const MAGIC: &[u8; 8] = b"memosrec";
pub const VERSION: u32 = 1;
/// In the working folder, or in the temporary one if that cannot be written.
pub const DEFAULT_FILE: &str = "memos.rec";

pub const MAX_FILE_BYTES: u64 = 4 << 30;
/// For a chunk, both as stored and inflated.
pub const MAX_CHUNK_BYTES: usize = 32 << 20;
pub const MAX_INFLATED_BYTES: u64 = 16 << 30;
pub const MAX_FRAMES: u64 = 1_000_000;
pub const MAX_FRAME_PAGES: usize = 4 << 20;
pub const MAX_FRAME_PROCESSES: usize = 4096;
pub const MAX_STRIDE: u32 = 1 << 20;
/// Addresses are 64 bits wide.
const PAGE_NUMBERS: u64 = 1 << 52;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub started_unix_s: u64,
    pub interval_ms: u64,
    pub kernel: String,
    /// In a channel; 1 with no geometry.
    pub banks: u64,
    /// The recorded cgroup, if it is a tenant. The frames' accounts are then its own, and else the host's.
    pub tenant: Option<String>,
    /// What `--cgroup` named, tenant or not.
    pub cgroup: Option<String>,
}

impl Header {
    /// The recorded cgroup. Older recordings name it only if it was a tenant.
    pub fn service(&self) -> Option<&str> {
        self.cgroup.as_deref().or(self.tenant.as_deref())
    }
}

/// The module and the recorded processes at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    pub time_ms: u64,
    pub passes: u64,
    pub promoted_pages: u64,
    pub demoted_pages: u64,
    pub bank_imbalance_pages: [u64; 2],
    pub migrate_enabled: bool,
    pub thresholds: Thresholds,
    /// Only pages whose number it divides are recorded, so each stands for this many.
    pub stride: u32,
    pub processes: Vec<ProcessPages>,
    /// `None` in the recordings of versions 0.1 and 0.2, as is `prices`.
    pub accounts: Option<Accounts>,
    /// The pages have rates only if the frame has prices.
    pub prices: Option<Prices>,
}

/// What a 64-byte line costs more on the slow tier than in DRAM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prices {
    pub read_ns: u32,
    pub write_ns: u32,
}

impl Prices {
    /// For so many lines read and written.
    pub fn cost_ns(self, [reads, writes]: [f64; 2]) -> f64 {
        reads * f64::from(self.read_ns) + writes * f64::from(self.write_ns)
    }
}

/// The predictor's knobs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Thresholds {
    pub window_len: u32,
    pub wd_thr: u32,
    pub wd_high_thr: u32,
    pub k_len: u32,
}

impl From<Thresholds> for Predictor {
    fn from(Thresholds { window_len, wd_thr, wd_high_thr, k_len }: Thresholds) -> Self {
        Self { window_len, wd_thr, wd_high_thr, k_len }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProcessPages {
    pub pid: i32,
    pub start_ticks: u64,
    pub name: String,
    /// By rising number. Stored in columns after the frame's JSON.
    #[serde(skip)]
    pub pages: Vec<Sample>,
}

impl ProcessPages {
    /// How many of the pages were accessed in the last pass.
    pub fn active(&self) -> usize {
        self.pages.iter().filter(|page| page.state.accessed()).count()
    }

    /// Sorts the busiest first, and of equals the largest.
    pub fn rank(&self) -> (Reverse<(usize, usize)>, i32) {
        (Reverse((self.active(), self.pages.len())), self.pid)
    }
}

/// One 4 KiB page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sample {
    /// Its address over 4096.
    pub number: u64,
    pub history: u8,
    pub state: State,
    /// Of its reads, and of its writes.
    pub rates: [Rate; 2],
}

/// Lines a second, on a scale of eight steps to each doubling. 0 is none, and 64 is one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rate(pub u8);

impl From<f64> for Rate {
    fn from(lines_per_s: f64) -> Self {
        Self((64.0 + 8.0 * lines_per_s.log2()).round() as u8)
    }
}

impl Rate {
    pub fn lines_per_s(self) -> f64 {
        // A report asks this of every page in every frame.
        static SCALE: LazyLock<[f64; 256]> = LazyLock::new(|| {
            std::array::from_fn(
                |step| if step == 0 { 0.0 } else { (step as f64 / 8.0 - 8.0).exp2() },
            )
        });
        SCALE[usize::from(self.0)]
    }
}

/// Bits 0-1: the domain. Bits 2-3: the channel, or 3 for neither. Bit 4: hot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State(pub u8);

impl State {
    pub fn new(domain: u8, channel: u8, hot: bool) -> Self {
        Self(domain & 3 | channel.min(3) << 2 | u8::from(hot) << 4)
    }

    pub fn domain(self) -> u8 {
        self.0 & 3
    }

    pub fn accessed(self) -> bool {
        self.domain() >= uapi::DOMAIN_RD
    }

    pub fn channel(self) -> usize {
        usize::from(self.0 >> 2 & 3)
    }

    pub fn hot(self) -> bool {
        self.0 & 1 << 4 != 0
    }
}

impl From<&Page> for State {
    fn from(page: &Page) -> Self {
        Self::new(page.domain, page.channel_id, page.flags & uapi::PAGE_HOT != 0)
    }
}
