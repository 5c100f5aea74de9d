// SPDX-License-Identifier: GPL-2.0

//! Word that a driver is about to leave a device.
//!
//! A device's family is itself and its descendants on buses, such as the work queues of an Intel DSA.
//! Each can lose its driver alone. That happens under its lock, which is taken before the word goes
//! out. So whoever listens first, and then finds the family unlocked, hears of every loss in time.

use super::c;
use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

/// Depends on the drivers of one family.
pub(super) trait Dependant: Send + Sync {
    /// The head of that family, or null. It is only compared.
    fn device(&self) -> *mut c::device;
    /// Ends the dependence. The driver waits for this, which may sleep.
    fn let_go(&self);
}

type Test<'a> = &'a mut dyn FnMut(*mut c::device, *const c::bus_type) -> bool;

/// Whether each member of the family of `device`, with its bus, passes `test`.
///
/// # Safety
///
/// `device` must be alive.
pub(super) unsafe fn whole_family(device: *mut c::device, mut test: Test<'_>) -> bool {
    /// # Safety
    ///
    /// Only for `device_for_each_child()` to call.
    unsafe extern "C" fn fails(child: *mut c::device, test: *mut c_void) -> c_int {
        // SAFETY: The caller holds the child, and passes our test on.
        c_int::from(!unsafe { whole_family(child, *test.cast::<Test<'_>>()) })
    }

    // SAFETY: The device is alive, and `test` outlasts the call.
    unsafe {
        let bus = c::c_device_bus(device);
        bus.is_null()
            || test(device, bus)
                && c::c_device_children(device, core::ptr::from_mut(&mut test).cast(), Some(fails))
                    == 0
    }
}

#[repr(C)]
struct Block<T> {
    block: Opaque<c::notifier_block>,
    dependant: Arc<T>,
}

/// Listens to one bus until it is dropped. Both ends wait for every [`Dependant::let_go`] under way.
pub(super) struct Listener<T> {
    block: KBox<Block<T>>,
    pub(super) bus: *const c::bus_type,
}

// SAFETY: Only the kernel touches the block, under the notifier chain's lock.
unsafe impl<T: Dependant> Send for Listener<T> {}

impl<T: Dependant> Listener<T> {
    pub(super) fn new(bus: *const c::bus_type, dependant: Arc<T>) -> Result<Self> {
        let block = Opaque::new(c::notifier_block {
            notifier_call: Some(Self::notify),
            ..Default::default()
        });
        let block = KBox::new(Block { block, dependant }, super::system::GFP_OPTIONAL)?;
        // SAFETY: The block stays where it is until drop. The kernel only compares `bus` with those that
        // are registered, so it may be gone.
        kernel::error::to_result(unsafe { c::c_bus_listen(bus, block.block.get()) })?;
        Ok(Self { block, bus })
    }

    /// # Safety
    ///
    /// Only for a bus's notifier chain to call.
    unsafe extern "C" fn notify(
        block: *mut c::notifier_block,
        action: usize,
        data: *mut c_void,
    ) -> c_int {
        // SAFETY: The block is the first field of a registered `Block`.
        let dependant = unsafe { &(*block.cast::<Block<T>>()).dependant };
        let mut line = core::iter::successors(Some(data.cast()), |device| {
            // SAFETY: The chain passes a live device, and each device holds its parent.
            Some(unsafe { c::c_device_parent(*device) }).filter(|parent| !parent.is_null())
        });
        if action == c::C_BUS_UNBINDING && line.any(|device| device == dependant.device()) {
            dependant.let_go();
        }
        0
    }
}

impl<T> Drop for Listener<T> {
    fn drop(&mut self) {
        // SAFETY: The block is registered, or its bus is gone, which the kernel notices.
        unsafe { c::c_bus_ignore(self.bus, self.block.block.get()) };
    }
}
