// SPDX-License-Identifier: GPL-2.0

//! The drivers of the PCI function, and of the queue below it that carries the engine.
//!
//! As with idxd, either can be unbound, and the engine then goes whoever holds its channels.

use super::bus::Function;
use super::c;
use kernel::error::to_result;
use kernel::ffi::c_void;
use kernel::prelude::*;

/// What lives while the queue is bound.
pub(crate) trait Attachment: Sized + Send {
    fn attach(function: Function) -> Result<Self>;
}

/// Both drivers, which are registered until drop.
pub(crate) struct Drivers(());

impl Drivers {
    /// Takes the spare function. Only for the module's start.
    pub(crate) fn register<T: Attachment>() -> Result<Self> {
        /// # Safety
        ///
        /// Only for the queue's probe to call.
        unsafe extern "C" fn attach<T: Attachment>(function: *mut c::device) -> *mut c_void {
            // SAFETY: The function stays bound until its queue has been detached.
            T::attach(unsafe { Function::new(function) })
                .and_then(|attached| Ok(KBox::new(attached, GFP_KERNEL)?))
                .map_or_else(Error::to_ptr, |attached| KBox::into_raw(attached).cast())
        }

        /// # Safety
        ///
        /// Only for the queue's removal to call.
        unsafe extern "C" fn detach<T>(attached: *mut c_void) {
            // SAFETY: It came from `attach`.
            drop(unsafe { KBox::<T>::from_raw(attached.cast()) });
        }

        // SAFETY: The drivers are static, and are not registered yet.
        let (drivers, bound) = unsafe {
            to_result(c::c_queue_driver_add(Some(attach::<T>), Some(detach::<T>)))?;
            to_result(c::c_driver_add()).inspect_err(|_| c::c_queue_driver_del())?;
            (Self(()), c::c_queue_is_bound())
        };
        if !bound {
            pr_err!("no engine: this needs the SMBus controller of QEMU's q35\n");
            return Err(ENODEV);
        }
        Ok(drivers)
    }
}

impl Drop for Drivers {
    fn drop(&mut self) {
        // SAFETY: Both are registered.
        unsafe {
            c::c_driver_del();
            c::c_queue_driver_del();
        }
    }
}
