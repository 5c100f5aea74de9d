// SPDX-License-Identifier: GPL-2.0

//! `/dev/memos`: copies each request in, hands it on, and copies results out.

use super::checks::{check_binding, check_reserved};
use super::{eager, inspect, observers};
use crate::buddy_color::binding::Binding;
use crate::state::Memos;
use crate::sys::device::{FileId, Ioctls};
use crate::sys::series::user_slice;
use crate::sys::series::{AsBytes, FromBytes};
use crate::sys::{system, uapi};
use crate::{bound, refuse};
use core::mem::size_of;
use kernel::prelude::*;

fn read<T: FromBytes>(argument: usize) -> Result<T> {
    let request = user_slice(argument, size_of::<T>()).reader().read();
    request.map_err(|error| refuse!(error, "ioctl: cannot read the argument"))
}

/// Serves a request that has results. They are copied out even if it fails half way.
fn exchange<T: FromBytes + AsBytes>(
    argument: usize,
    serve: impl FnOnce(&mut T) -> Result,
) -> Result {
    let write = |request: &T| {
        let written = user_slice(argument, size_of::<T>()).writer().write(request);
        written.map_err(|error| refuse!(error, "ioctl: cannot write the argument"))
    };
    let mut request = read(argument)?;
    // Find out that the memory is read-only before anything has changed.
    write(&request)?;
    let result = serve(&mut request);
    write(&request).and(result)
}

impl Ioctls for Memos {
    fn closed(&self, file: FileId) {
        observers::end_watches(self, file);
    }

    fn ioctl(&self, file: FileId, command: u32, argument: usize) -> Result {
        if !system::is_admin() {
            return Err(EPERM);
        }
        let geometry = self.machine.geometry();
        let binding = match command {
            uapi::ALLOC_RESOURCE => {
                let request: uapi::Resource = read(argument)?;
                check_reserved(&[request.reserved.into()])?;
                Binding::single(geometry, request.channel_id, request.cache_slab, request.bank_id)
            }
            uapi::ALLOC_RESOURCE_SET => {
                let request: uapi::ResourceSet = read(argument)?;
                check_reserved(&[
                    request.reserved.into(),
                    request.reserved2[0],
                    request.reserved2[1],
                ])?;
                Binding::checked(geometry, request.channel_id, request.cache_slabs, request.banks)
            }
            uapi::MIGRATE => return exchange(argument, |request| eager::migrate(self, request)),
            uapi::READ_PAGES => {
                return exchange(argument, |request| inspect::read_pages(self, request))
            }
            uapi::EXPLAIN => {
                return exchange(argument, |request| inspect::explain_pages(self, request))
            }
            uapi::READ_TARGETS => {
                return exchange(argument, |request| observers::read_targets(self, request))
            }
            uapi::WATCH => return observers::watch(self, file, &read(argument)?),
            _ => return Err(ENOTTY),
        };
        bound::bind_current(check_binding(self, binding)?);
        // Frames of the colours may be waiting in per-CPU lists.
        self.recycling.note_freed();
        Ok(())
    }
}
