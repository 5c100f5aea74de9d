// SPDX-License-Identifier: GPL-2.0

//! The user's ways in: sysfs and the ioctls, and how they reach the loop.

pub(crate) mod bulletin;
mod checks;
mod eager;
pub(crate) mod files;
mod inspect;
mod ioctl;
mod observers;
pub(crate) mod signal;
