// SPDX-License-Identifier: GPL-2.0

//! Which engine copies a page.

use crate::abi::knobs::{Knob, Settings};
use crate::sysmon::page::{Age, Domain, PageState};

/// The user's choice of engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    /// DMA for large batches of cold and RD pages, and the CPU for the rest.
    Auto,
    /// The CPU alone.
    Cpu,
    /// DMA for every page that it can take.
    Dma,
}

impl Engine {
    /// The engine that the knob and the ioctl call `number`.
    pub fn from_number(number: u32) -> Option<Self> {
        [Self::Auto, Self::Cpu, Self::Dma].get(number as usize).copied()
    }

    /// Whether DMA suits a page. One that is written would be copied in vain.
    pub fn suits_dma(self, page: PageState) -> bool {
        match self {
            Self::Auto => {
                page.domain() != Domain::Wd && (page.age() != Age::Hot || page.history() == 0)
            }
            Self::Cpu => false,
            Self::Dma => true,
        }
    }

    /// Whether `pages` suitable pages repay setting up a transfer.
    pub fn worth_dma(self, settings: &Settings, pages: usize) -> bool {
        pages > 0 && (self == Self::Dma || pages >= settings.get(Knob::DmaMinBatchPages) as usize)
    }
}

/// Drops the DMA `channels` that are farther from the pages than another. One whose `distance` is not
/// known is the farthest.
pub fn keep_nearest<T>(channels: &mut [Option<T>], distance: impl Fn(&T) -> Option<u32>) {
    let distance = |channel: &T| distance(channel).unwrap_or(u32::MAX);
    let least = channels.iter().flatten().map(distance).min();
    for slot in channels {
        *slot = slot.take().filter(|channel| Some(distance(channel)) == least);
    }
}
