// SPDX-License-Identifier: GPL-2.0

//! softdma: a dmaengine provider in software, for testing in a guest that has no such device.
//!
//! Its locks leave interrupts on, so clients must call it from threads.

#![deny(unsafe_code)]

mod channel;
#[allow(unsafe_code)]
mod sys;

use channel::Channel;
use core::sync::atomic::Ordering::SeqCst;
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::{c_str, Module};
use sys::bus::Function;
use sys::driver::{Attachment, Drivers};
use sys::engine::Engine;
use sys::kthread::Thread;
use sys::pmu::Pmu;

module! {
    type: SoftDma,
    name: "softdma",
    description: "A software DMA engine that misbehaves on request",
    license: "GPL",
}

const MOST_CHANNELS: u32 = 16;

struct SoftDma {
    _drivers: Drivers,
}

impl Module for SoftDma {
    fn init(_: &'static ThisModule) -> Result<Self> {
        let count = sys::parameter::channels().load(SeqCst);
        if !(1..=MOST_CHANNELS).contains(&count) {
            pr_err!("channels={count}: expected 1 to {MOST_CHANNELS}\n");
            return Err(EINVAL);
        }
        Ok(Self { _drivers: Drivers::register::<Running>()? })
    }
}

struct Running {
    _engine: Engine<Channel>,
    _threads: KVec<Thread<Channel>>,
    _pmu: Pmu,
}

impl Attachment for Running {
    fn attach(function: Function) -> Result<Self> {
        let function = Arc::new(function, GFP_KERNEL)?;
        let (mut channels, mut threads) = (KVec::new(), KVec::new());
        for _ in 0..sys::parameter::channels().load(SeqCst) {
            let channel = Arc::pin_init(Channel::new(function.clone()), GFP_KERNEL)?;
            threads.push(Thread::spawn(c_str!("softdma"), channel.clone())?, GFP_KERNEL)?;
            channels.push(channel, GFP_KERNEL)?;
        }
        let pmu = Pmu::register()?;
        Ok(Self { _engine: Engine::register(function, &channels)?, _threads: threads, _pmu: pmu })
    }
}
