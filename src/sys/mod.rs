// SPDX-License-Identifier: GPL-2.0

//! Typed wrappers over the kernel's C interface: the module's only `unsafe`.

pub(crate) mod buddy;
pub(crate) mod cache;
pub(crate) mod cgroup;
pub(crate) mod charge;
pub(crate) mod device;
pub(crate) mod dma;
pub(crate) mod dma_channel;
pub(crate) mod exposure;
pub(crate) mod firmware;
pub(crate) mod folio;
pub(crate) mod hooks;
pub(crate) mod hotplug;
mod huge;
pub(crate) mod isolated;
pub(crate) mod kthread;
pub(crate) mod migrate;
pub(crate) mod node;
pub(crate) mod patience;
pub(crate) mod perf;
pub(crate) mod series;
pub(crate) mod shadow;
pub(crate) mod socket;
pub(crate) mod space;
pub(crate) mod switch;
pub(crate) mod sysfs;
pub(crate) mod system;
pub(crate) mod table;
pub(crate) mod task;
pub(crate) mod uapi;
mod unbind;
mod walk;

#[allow(
    clippy::all,
    clippy::pedantic,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unnecessary_transmutes,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]
mod c {
    include!(env!("MEMOS_BINDINGS"));
}

kernel::static_assert!(c::MEMOS_HOOKS_VERSION == 6);
