// SPDX-License-Identifier: GPL-2.0

//! The checks that several ioctls make of their requests.

use crate::buddy_color::binding::{Binding, BindingError};
use crate::refuse;
use crate::state::Memos;
use crate::sys::task::TaskRef;
use crate::targets::Process;
use crate::units::PAGE_SIZE;
use kernel::prelude::*;

pub(super) fn check_reserved(fields: &[u64]) -> Result {
    let zero = fields.iter().all(|field| *field == 0);
    zero.then_some(()).ok_or_else(|| refuse!(EINVAL, "ioctl: reserved fields must be zero"))
}

pub(super) fn check_range(start: u64, end: u64) -> Result {
    let valid = (start | end) % PAGE_SIZE as u64 == 0 && start <= end;
    valid
        .then_some(())
        .ok_or_else(|| refuse!(EINVAL, "ioctl: {start:#x}-{end:#x} is not a range of whole pages"))
}

pub(super) fn check_binding(
    memos: &Memos,
    binding: Result<Binding, BindingError>,
) -> Result<Binding> {
    let binding = binding.map_err(|why| refuse!(EINVAL, "ioctl: {why}"))?;
    match binding.channel {
        Some(channel) if memos.machine.tiers().nodes(channel).is_empty() => {
            Err(refuse!(ENODEV, "ioctl: channel {} has no node with memory", channel as u8))
        }
        _ => Ok(binding),
    }
}

/// A request's pid, in which 0 is the caller.
pub(super) fn check_pid(pid: i32) -> Result<i32> {
    match pid {
        0 => Ok(TaskRef::current().process_id()),
        1.. => Ok(pid),
        _ => Err(refuse!(EINVAL, "ioctl: {pid} is not a pid")),
    }
}

pub(super) fn find_process(memos: &Memos, pid: i32) -> Result<Process> {
    memos.targets.find(check_pid(pid)?).map(|(process, _)| process)
}
