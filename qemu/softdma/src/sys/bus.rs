// SPDX-License-Identifier: GPL-2.0

//! The PCI function that the engine stands on, and memory as that function sees it.

use super::c;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use kernel::page::PAGE_SIZE;

/// The frame that was poisoned last.
static POISONED: AtomicU64 = AtomicU64::new(0);

/// A function that is bound to our driver.
pub(crate) struct Function(pub(super) *mut c::device);

// SAFETY: The driver core and the IOMMU lock for themselves.
unsafe impl Send for Function {}
// SAFETY: As above.
unsafe impl Sync for Function {}

impl Function {
    /// # Safety
    ///
    /// `device` must stay bound for as long as the result lives.
    pub(super) unsafe fn new(device: *mut c::device) -> Self {
        Self(device)
    }

    /// The physical address behind a DMA address, or 0.
    fn translate(&self, address: u64) -> u64 {
        // SAFETY: The device is bound, and its domain stays while it is.
        unsafe {
            let domain = c::c_domain(self.0);
            if domain.is_null() {
                c::c_direct(self.0, address)
            } else {
                c::c_through_iommu(domain, address)
            }
        }
    }

    /// Where the CPU finds the byte at a DMA address, if that is mapped and not poisoned.
    fn resolve(&self, address: u64) -> Option<*mut kernel::ffi::c_void> {
        let physical = self.translate(address);
        let sound = physical != 0 && physical / PAGE_SIZE as u64 != POISONED.load(SeqCst);
        // SAFETY: Checks the address.
        Some(unsafe { c::c_ram(physical) }).filter(|ram| sound && !ram.is_null())
    }

    /// Takes the page at a DMA address out of the kernel's own map, for good. An emulator has no poison,
    /// but this fault is as fatal as a machine check, and the same copies survive it. May sleep.
    ///
    /// # Safety
    ///
    /// A client must have handed the page to the device, and be prepared to lose it.
    pub(super) unsafe fn poison(&self, address: u64) {
        if let Some(ram) = self.resolve(address - address % PAGE_SIZE as u64) {
            POISONED.store(self.translate(address) / PAGE_SIZE as u64, SeqCst);
            // SAFETY: The page is ours to spoil. Changing its type gives it an entry of its own.
            unsafe {
                if c::c_split_mapping(ram as usize) {
                    c::c_unmap(ram as usize);
                    c::c_flush_tlbs(ram);
                }
            }
        }
    }

    /// Copies between DMA addresses, and stops at one that is not mapped.
    ///
    /// # Safety
    ///
    /// A client must have handed both ranges to the device.
    pub(super) unsafe fn copy(&self, mut to: u64, mut from: u64, mut bytes: usize) -> Option<()> {
        let to_page_end = |address: u64| PAGE_SIZE - address as usize % PAGE_SIZE;
        while bytes > 0 {
            let step = bytes.min(to_page_end(to)).min(to_page_end(from));
            // SAFETY: Each piece is within one page, which is the device's by the caller's promise.
            unsafe { c::c_copy(self.resolve(to)?, self.resolve(from)?, step) };
            (to, from, bytes) = (to + step as u64, from + step as u64, bytes - step);
        }
        Some(())
    }
}
