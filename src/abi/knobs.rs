// SPDX-License-Identifier: GPL-2.0

//! The knobs: the writable files at the top of `/sys/kernel/mm/memos`.

use super::prices::LinePrices;
use super::{parse_decimal, table};
use core::fmt;

/// A knob's name, range and default.
#[derive(Debug)]
pub struct KnobSpec {
    /// The file's name.
    pub name: &'static str,
    /// The least value.
    pub min: u32,
    /// The greatest value.
    pub max: u32,
    /// The value after load, unless the machine gives another.
    pub default: u32,
    /// If not empty, the knob is written and read as the word at its value's index.
    pub words: &'static [&'static str],
    /// One sentence on what it does.
    pub help: &'static str,
}

const fn number(name: &'static str, range: [u32; 2], default: u32, help: &'static str) -> KnobSpec {
    KnobSpec { name, min: range[0], max: range[1], default, words: &[], help }
}

const fn switch(name: &'static str, default: u32, help: &'static str) -> KnobSpec {
    number(name, [0, 1], default, help)
}

const HOUR_MS: u32 = 3_600_000;

/// Written to a price's knob, it hands that back to the machine's own figures.
pub const AUTO: &str = "auto";

table! {
    /// A writable setting.
    Knob: KnobSpec {
        Enabled => switch("enabled", 1, "Sample and move the pages of targets."),
        MigrateEnabled => switch("migrate_enabled", 1, "Let the loop move pages; 0 only monitors."),
        Policy => KnobSpec {
            words: &["auto", "paper"],
            ..number("policy", [0, 1], 0, "Who decides which pages change tier: auto moves what repays its cost, and paper is the paper's Figure 10.")
        },
        WdThr => number("wd_thr", [1, 8], 4, "WD passes in the window that predict WD_Freq_L."),
        WdHighThr => number("wd_high_thr", [1, 8], 6, "WD passes in the window that predict WD_Freq_H."),
        KLen => number("k_len", [1, 8], 3, "Newest passes that reverse the verdict when all contradict it."),
        WindowLen => number("window_len", [1, 8], 8, "Passes of history that the predictor reads."),
        SamplesPerPass => number("samples_per_pass", [1, 127], 2, "Samples in a pass."),
        SampleIntervalMs => number("sample_interval_ms", [1, 60_000], 10, "The shortest gap between two samples."),
        MigrateIntervalMs => number("migrate_interval_ms", [1, HOUR_MS], 10, "The shortest gap between two migration rounds."),
        SamplePercent => number("sample_percent", [1, 100], 100, "The share of page tables that a pass samples, in rotation."),
        MaxBackoffMs => number("max_backoff_ms", [0, HOUR_MS], 3_200, "The rest between passes on stable memory; 0 never rests."),
        SampleCpuPermille => number("sample_cpu_permille", [1, 1_000], 2, "Rest beyond max_backoff_ms while sampling stable memory takes more than this share of a CPU."),
        RateLimitMibPerS => number("rate_limit_mib_per_s", [0, 1 << 20], 256, "The most that the loop moves; 0 is no limit."),
        SwapGainPercent => number("swap_gain_percent", [0, 10_000], 100, "How much more a page must be worth than the page that it evicts."),
        HeadroomPermille => number("headroom_permille", [0, 500], 2, "The share of each fast node kept free above its watermarks."),
        IdleDemoteMs => number("idle_demote_ms", [0, 24 * HOUR_MS], 0, "Demote pages idle for this long even if DRAM has room; 0 never does."),
        ChannelPlacement => switch("channel_placement", 1, "Move pages between DRAM and the slow tier."),
        CachePlacement => switch("cache_placement", 1, "Place pages by cache slab, given a geometry."),
        BankPlacement => switch("bank_placement", 0, "Spread hot pages over the banks, given a geometry."),
        BankPartition => switch("bank_partition", 0, "Give each thread of a target its own share of the banks for new pages."),
        LlcKib => number("llc_kib", [0, 1 << 24], 0, "The size of the last-level cache; 0 asks the CPU, or takes the paper's 8 MiB with its geometry."),
        Engine => KnobSpec {
            words: &["auto", "cpu", "dma"],
            ..number("engine", [0, 2], 0, "Who copies for the loop; the CPU moves what DMA cannot.")
        },
        DmaChannels => number("dma_channels", [0, 16], 4, "The most DMA channels to hold; 0 releases them."),
        DmaMinBatchPages => number("dma_min_batch_pages", [1, 512], 64, "The smallest batch that the auto engine gives to DMA."),
        DmaRetries => number("dma_retries", [0, 16], 2, "Further DMA copies of a page that was written meanwhile, before the CPU moves it."),
        DmaTimeoutMs => number("dma_timeout_ms", [1, 10_000], 1_000, "How long to wait for a DMA batch."),
        FastBoundMibPerS => number("fast_bound_mib_per_s", [0, 1 << 24], 0, "The bandwidth at which DRAM is saturated; 0 turns balancing off."),
        SpillWd => switch("spill_wd", 0, "Let bandwidth balancing move WD pages to the slow tier too."),
        SlowReadNs => number("slow_read_ns", [0, 100_000], LinePrices::DEFAULT.read_ns, "What reading a 64-byte line from the slow tier costs beyond DRAM."),
        SlowWriteNs => number("slow_write_ns", [0, 100_000], LinePrices::DEFAULT.write_ns, "What writing a line there costs beyond DRAM, wear included."),
        MoveNs => number("move_ns", [1, 1_000_000], 12_000, "The CPU time of moving a base page."),
        CacheMakesWay => switch("cache_makes_way", 1, "Let idle page cache that no target uses make way for hot pages."),
        SplitHuge => switch("split_huge", 1, "Split a huge page when only a part of it is in use, and that pays."),
        ReserveSlabs => switch("reserve_slabs", 0, "Keep the first and last cache slab reserved even while no stream needs them."),
    }
}

/// Pairs of knobs of which the first may not exceed the second.
pub const ORDERED: [(Knob, Knob); 3] = [
    (Knob::WdThr, Knob::WdHighThr),
    (Knob::WdHighThr, Knob::WindowLen),
    (Knob::KLen, Knob::WindowLen),
];

/// Why a value was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KnobError {
    /// It is not one of the knob's values.
    Invalid(Knob),
    /// It would make the first knob exceed the second.
    Exceeds(Knob, Knob),
}

impl fmt::Display for KnobError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Invalid(knob) => match knob.spec() {
                KnobSpec { name, min, max, words: [], .. } => {
                    let or_auto = if knob.takes_auto() { ", or auto" } else { "" };
                    write!(f, "{name} takes a whole number from {min} to {max}{or_auto}")
                }
                KnobSpec { name, words, .. } => {
                    write!(f, "{name} takes one of:")?;
                    words.iter().try_for_each(|word| write!(f, " {word}"))
                }
            },
            Self::Exceeds(low, high) => {
                write!(f, "{} may not exceed {}", low.spec().name, high.spec().name)
            }
        }
    }
}

impl Knob {
    /// Whether the machine sets it, until it is written and again after [`AUTO`].
    pub fn takes_auto(self) -> bool {
        LinePrices::KNOBS.contains(&self) || self == Self::MoveNs
    }

    /// The value that `text` spells for this knob, if it is in range.
    pub fn parse(self, text: &str) -> Result<u32, KnobError> {
        let spec = self.spec();
        let value = match spec.words {
            [] => parse_decimal(text),
            words => words.iter().position(|word| *word == text.trim()).map(|at| at as u64),
        };
        value
            .and_then(|value| u32::try_from(value).ok())
            .filter(|value| (spec.min..=spec.max).contains(value))
            .ok_or(KnobError::Invalid(self))
    }
}

/// A value for each knob. They are in range, and consistent with each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings([u32; Knob::COUNT]);

impl Default for Settings {
    fn default() -> Self {
        Self(core::array::from_fn(|at| Knob::ALL[at].spec().default))
    }
}

impl Settings {
    /// The knob's value.
    pub fn get(&self, knob: Knob) -> u32 {
        self.0[knob as usize]
    }

    /// The value of a knob that cannot be 0, in a form that the compiler knows is safe to divide by.
    pub fn divisor(&self, knob: Knob) -> u64 {
        self.get(knob).max(1).into()
    }

    /// Whether a switch is on.
    pub fn on(&self, knob: Knob) -> bool {
        self.get(knob) != 0
    }

    /// Whether the loop may move pages between the channels.
    pub fn is_tiering(&self) -> bool {
        [Knob::Enabled, Knob::MigrateEnabled, Knob::ChannelPlacement]
            .into_iter()
            .all(|knob| self.on(knob))
    }

    /// The pages that a fast node of so many `pages` keeps free.
    pub fn headroom(&self, pages: u64) -> u64 {
        pages * u64::from(self.get(Knob::HeadroomPermille)) / 1000
    }

    /// Sets `move_ns` to the value in its range that is nearest to `ns`.
    pub fn set_move_price(&mut self, ns: u64) {
        let KnobSpec { min, max, .. } = *Knob::MoveNs.spec();
        self.0[Knob::MoveNs as usize] = ns.clamp(min.into(), max.into()) as u32;
    }

    /// Sets the knob from `text`, or changes nothing.
    pub fn set(&mut self, knob: Knob, text: &str) -> Result<(), KnobError> {
        self.set_all(&[(knob, knob.parse(text)?)])
    }

    /// Sets these knobs at once, or changes nothing. Of two values for one the later wins.
    pub fn set_all(&mut self, values: &[(Knob, u32)]) -> Result<(), KnobError> {
        let mut changed = *self;
        for &(knob, value) in values {
            if !(knob.spec().min..=knob.spec().max).contains(&value) {
                return Err(KnobError::Invalid(knob));
            }
            changed.0[knob as usize] = value;
        }
        for (low, high) in ORDERED {
            if changed.get(low) > changed.get(high) {
                return Err(KnobError::Exceeds(low, high));
            }
        }
        *self = changed;
        Ok(())
    }
}
