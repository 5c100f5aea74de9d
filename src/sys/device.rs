// SPDX-License-Identifier: GPL-2.0

//! A character device that takes ioctls.

use super::c;
use kernel::ffi::{c_int, c_uint};
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

/// Tells the open files apart, until one is closed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct FileId(usize);

/// Answers ioctls. May sleep.
pub(crate) trait Ioctls: Send + Sync {
    fn ioctl(&self, file: FileId, command: u32, argument: usize) -> Result;
    /// The file's last descriptor is gone, and none of its ioctls is under way.
    fn closed(&self, file: FileId);
}

#[repr(C)]
struct Inner<T> {
    device: Opaque<c::miscdevice>,
    operations: c::file_operations,
    handler: Arc<T>,
}

/// A misc device for root alone. Drop it only when the module unloads: an open file pins the module,
/// and nothing else keeps the handler for it.
pub(crate) struct Device<T>(KBox<Inner<T>>);

// SAFETY: Any thread may remove the device.
unsafe impl<T: Ioctls> Send for Device<T> {}
// SAFETY: There is no method on a shared reference.
unsafe impl<T: Ioctls> Sync for Device<T> {}

impl<T: Ioctls> Device<T> {
    pub(crate) fn register(name: &'static CStr, handler: Arc<T>) -> Result<Self> {
        let operations = c::file_operations {
            // SAFETY: Returns a constant.
            owner: unsafe { c::c_this_module() },
            unlocked_ioctl: Some(Self::ioctl),
            // The arguments have the same layout for 32-bit callers.
            compat_ioctl: Some(Self::ioctl),
            release: Some(Self::release),
            ..Default::default()
        };
        let inner = KBox::new(Inner { device: Opaque::uninit(), operations, handler }, GFP_KERNEL)?;
        let device = c::miscdevice {
            minor: c::C_DYNAMIC_MINOR,
            name: name.as_char_ptr(),
            fops: &inner.operations,
            mode: 0o600,
            ..Default::default()
        };
        // SAFETY: The box is ours, and stays where it is until drop has removed the device.
        kernel::error::to_result(unsafe {
            inner.device.get().write(device);
            c::c_device_add(inner.device.get())
        })?;
        Ok(Self(inner))
    }

    /// # Safety
    ///
    /// Only for the VFS, through our `file_operations`, to call.
    unsafe extern "C" fn ioctl(file: *mut c::file, command: c_uint, argument: usize) -> isize {
        // SAFETY: `misc_open()` points the file at its `miscdevice`, the first field of a live `Inner`.
        let inner = unsafe { &*c::c_file_data(file).cast::<Inner<T>>() };
        inner
            .handler
            .ioctl(FileId(file as usize), command, argument)
            .map_or_else(|error| error.to_errno() as isize, |()| 0)
    }

    /// # Safety
    ///
    /// Only for the VFS, through our `file_operations`, to call.
    unsafe extern "C" fn release(_: *mut c::inode, file: *mut c::file) -> c_int {
        // SAFETY: As in `ioctl`. The file pins the module until this returns.
        let inner = unsafe { &*c::c_file_data(file).cast::<Inner<T>>() };
        inner.handler.closed(FileId(file as usize));
        0
    }
}

impl<T> Drop for Device<T> {
    fn drop(&mut self) {
        // SAFETY: The device is registered.
        unsafe { c::c_device_del(self.0.device.get()) }
    }
}
