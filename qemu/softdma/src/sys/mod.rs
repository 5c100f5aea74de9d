// SPDX-License-Identifier: GPL-2.0

//! Typed wrappers over the kernel's C interface: the module's only `unsafe`.

pub(crate) mod bus;
pub(crate) mod driver;
pub(crate) mod engine;
#[path = "../../../../src/sys/kthread.rs"]
pub(crate) mod kthread;
pub(crate) mod pmu;

use core::sync::atomic::AtomicU32;

#[allow(clippy::all, clippy::pedantic, clippy::undocumented_unsafe_blocks)]
#[allow(dead_code, improper_ctypes, missing_docs)]
#[allow(nonstandard_style, unnecessary_transmutes, unreachable_pub, unsafe_op_in_unsafe_fn)]
mod c {
    include!(env!("MEMOS_BINDINGS"));
}

macro_rules! parameters {
    ($($name:ident)+) => {
        /// The module's parameters, which `helpers.c` describes.
        pub(crate) mod parameter {
            use super::{c, AtomicU32};
            kernel::macros::paste! {$(
                pub(crate) fn $name() -> &'static AtomicU32 {
                    // SAFETY: It is a static `unsigned int`, which sysfs reads and writes whole.
                    unsafe { AtomicU32::from_ptr(c::[<c_ $name>]()) }
                }
            )+}
        }
    };
}

parameters! {
    channels delay_us hold hang no_terminate fail_every short_every refuse_every
    starve starved mute poison unordered held pending copied faults
}

/// Sleeps for about `us` microseconds.
pub(crate) fn sleep_us(us: u32) {
    // SAFETY: Has no precondition beyond a context that may sleep.
    unsafe { c::c_sleep_us(us as usize) }
}

pub(crate) fn is_signalled() -> bool {
    // SAFETY: Reads a flag of the current task.
    unsafe { c::c_is_signalled() != 0 }
}

/// Lets other threads run. May sleep.
pub(crate) fn relax() {
    // SAFETY: Has no precondition beyond a context that may sleep.
    unsafe { c::c_resched() };
}
