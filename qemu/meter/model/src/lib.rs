// SPDX-License-Identifier: GPL-2.0

//! The memory meter's model. It knows nothing of QEMU, so tests can feed it by hand.

mod cache;
mod channel;
mod controller;
mod counts;
pub mod mark;
mod memory;
mod meter;
mod overlap;
mod parameters;
mod report;
mod tlb;

pub use cache::{Cache, Lookup};
pub use channel::locate;
pub use controller::{Controller, BUFFERED_WRITES};
pub use counts::picoseconds;
pub use meter::{Event, Meter, Transfer};
pub use overlap::CoreFigures;
pub use parameters::{Medium, Parameters};
pub use report::{ChannelFigures, Figures, Report};
pub use tlb::Tlb;

/// The size of a cache line, and of an NVM block.
pub const LINE_BYTES: u64 = 64;
pub const PAGE_BYTES: u64 = 4096;
pub const HUGE_BYTES: u64 = 2 << 20;
/// Address bit 32 is the channel.
pub const SLOW_BASE: u64 = 1 << 32;
