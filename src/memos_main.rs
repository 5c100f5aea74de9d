// SPDX-License-Identifier: GPL-2.0

//! memos: places pages by channel, bank and cache slab, from how they are read and written.
//!
//! The lock order is in `docs/architecture.md`.

#![deny(unsafe_code)]
// Its remedy, `Option::is_none_or`, is newer than the oldest Rust of Linux 6.12.
#![allow(clippy::unnecessary_map_or)]

// Policy: these need only `core`, and the host tests compile the same files.
pub mod abi;
#[path = "../buddy_color/mod.rs"]
pub mod buddy_color;
pub mod cost;
pub mod heap;
pub mod list;
#[path = "../migrate/mod.rs"]
pub mod migrate;
pub mod nfit;
pub mod sort;
#[path = "../sysmon/mod.rs"]
pub mod sysmon;
pub mod tuning;
pub mod units;

mod bandwidth;
mod bound;
mod control;
mod daemon;
mod events;
mod machine;
mod mover;
mod recycling;
mod state;
#[allow(unsafe_code)]
mod sys;
mod targets;

use events::Hotplug;
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::{c_str, Module};
use state::Memos;

module! {
    type: MemosModule,
    name: "memos",
    description: "Write-aware memory tiering and page colouring",
    license: "GPL",
}

/// Logs why a user's request is refused, and evaluates to the error.
macro_rules! refuse {
    ($error:expr, $($message:tt)+) => {
        $crate::log_refusal($error, format_args!($($message)+))
    };
}
use refuse;

fn log_refusal(error: Error, message: core::fmt::Arguments<'_>) -> Error {
    if sys::system::may_log() {
        pr_warn!("{}\n", message);
    }
    error
}

/// The parts are dropped from the top down: first the ways in, last the hooks.
struct MemosModule {
    _device: sys::device::Device<Memos>,
    _sysfs: sys::sysfs::Tree<Memos>,
    _daemon: sys::kthread::Thread<Memos>,
    _hotplug: sys::hotplug::Registration<Hotplug>,
}

impl Module for MemosModule {
    fn init(_: &'static ThisModule) -> Result<Self> {
        let memos = Memos::new(machine::Machine::from_parameters()?)?;
        let hooks = sys::hooks::Registration::new(memos.clone())?;
        let listener = Arc::new(Hotplug(hooks), GFP_KERNEL)?;
        // Listen first, so that no memory slips in between.
        let hotplug = sys::hotplug::Registration::new(listener.clone())?;
        sys::hotplug::while_stable(|stable| listener.adopt_online(stable))?;
        memos.dma.acquire(&memos.control.settings());
        memos.post();
        let daemon = sys::kthread::Thread::spawn(c_str!("kmemosd"), memos.clone())?;
        let sysfs = control::files::create(memos.clone())?;
        let device = sys::device::Device::register(c_str!("memos"), memos.clone())?;
        memos.machine.announce();
        Ok(Self { _device: device, _sysfs: sysfs, _daemon: daemon, _hotplug: hotplug })
    }
}
