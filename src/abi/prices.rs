// SPDX-License-Identifier: GPL-2.0

//! The slow tier's prices, and how they follow from what the firmware says of the machine.

use super::knobs::Knob;

/// The size of a cache line.
pub const LINE_BYTES: u32 = 64;
/// What a write to persistent memory is taken to cost beyond its share of the bandwidth. No table
/// tells of wear, or that a lone line is written as a whole block.
const WEAR_NS: u32 = 225;

/// What a 64-byte line costs more on the slow tier than in DRAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinePrices {
    /// To read it.
    pub read_ns: u32,
    /// To write it, wear included.
    pub write_ns: u32,
}

/// A node, as its nearest CPUs see it. A figure that the firmware lacks is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Figures {
    /// The latency of a read.
    pub read_ns: u32,
    /// The bandwidth of writes.
    pub write_mb_per_s: u32,
    /// Whether it keeps its contents without power, and so wears.
    pub persistent: bool,
}

impl Figures {
    fn is_complete(&self) -> bool {
        self.read_ns > 0 && self.write_mb_per_s > 0
    }

    fn line_write_ps(&self) -> u32 {
        LINE_BYTES * 1_000_000 / self.write_mb_per_s.max(1)
    }
}

impl LinePrices {
    /// An Optane module.
    pub const OPTANE: Self = Self { read_ns: 204, write_ns: 250 };
    /// A CXL expander.
    pub const CXL: Self = Self { read_ns: 157, write_ns: 5 };
    /// The NVM of the paper's Table 1.
    pub const NVM: Self = Self { read_ns: 25, write_ns: 250 };
    /// Without figures. It is safer to spare a memory that does not wear than to wear one that does.
    pub const DEFAULT: Self = Self::OPTANE;
    const FREE: Self = Self { read_ns: 0, write_ns: 0 };
    /// The knobs that hold them.
    pub const KNOBS: [Knob; 2] = [Knob::SlowReadNs, Knob::SlowWriteNs];

    /// Each price is that of the dearest slow node against the best fast one, where persistent memory
    /// without figures counts as the default. `None` if a tier has no figures,
    /// or they show no difference, as between the DRAM of two sockets.
    pub fn from_figures(
        fast: impl Iterator<Item = Figures>,
        slow: impl Iterator<Item = Figures>,
    ) -> Option<Self> {
        let fast = fast.filter(Figures::is_complete).min_by_key(|node| node.read_ns)?;
        let most = |knob: Knob| knob.spec().max;
        let of_node = |node: Figures| {
            let write_ps = node.line_write_ps().saturating_sub(fast.line_write_ps());
            let write_ns = (write_ps + 500) / 1000 + if node.persistent { WEAR_NS } else { 0 };
            Self {
                read_ns: node.read_ns.saturating_sub(fast.read_ns).min(most(Knob::SlowReadNs)),
                write_ns: write_ns.min(most(Knob::SlowWriteNs)),
            }
        };
        let dearer = |a: Self, b: Self| Self {
            read_ns: a.read_ns.max(b.read_ns),
            write_ns: a.write_ns.max(b.write_ns),
        };
        let (mut known, mut least) = (None, Self::FREE);
        for node in slow {
            if node.is_complete() {
                known = Some(dearer(known.unwrap_or(Self::FREE), of_node(node)));
            } else if node.persistent {
                least = Self::DEFAULT;
            }
        }
        known.filter(|prices| *prices != Self::FREE).map(|prices| dearer(prices, least))
    }

    /// With their knobs.
    pub const fn knobs(self) -> [(Knob, u32); 2] {
        [(Knob::SlowReadNs, self.read_ns), (Knob::SlowWriteNs, self.write_ns)]
    }
}
