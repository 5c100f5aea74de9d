// SPDX-License-Identifier: GPL-2.0

//! The guest's memory and page tables.
//!
//! Version 1 of the plugin API shows neither memory nor registers, so this calls functions that
//! QEMU 7.2 exports for its own loadable modules.

use anyhow::{ensure, Result};
use memos_meter::{Parameters, HUGE_BYTES, PAGE_BYTES, SLOW_BASE};
use std::ffi::{c_char, c_int, c_uint, c_void, CStr};

/// The number that QEMU's debugger stub gives the register.
const CR3: c_int = 29;
const PRESENT: u64 = 1;
const LEAF: u64 = 1 << 7;
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;
/// How many address bits an entry of the top table covers. The emulated CPU has four levels.
const TOP_SHIFT: u32 = 39;

#[repr(C)]
struct GByteArray {
    data: *mut u8,
    len: c_uint,
}

extern "C" {
    fn qemu_ram_block_by_name(name: *const c_char) -> *mut c_void;
    fn qemu_ram_get_host_addr(block: *mut c_void) -> *const u8;
    fn qemu_ram_get_used_length(block: *mut c_void) -> u64;
    fn qemu_get_cpu(index: c_int) -> *mut c_void;
    fn x86_cpu_gdb_read_register(cpu: *mut c_void, to: *mut GByteArray, number: c_int) -> c_int;
    fn g_byte_array_new() -> *mut GByteArray;
    fn g_byte_array_unref(array: *mut GByteArray);
}

/// The physical address of the running vCPU's top page table.
pub fn root(vcpu: usize) -> u64 {
    let mut cr3 = [0; 8];
    // SAFETY: QEMU named this vCPU, and we are on its thread. The array is ours, and no more is
    // copied than it holds.
    unsafe {
        let array = g_byte_array_new();
        x86_cpu_gdb_read_register(qemu_get_cpu(vcpu as c_int), array, CR3);
        (*array).data.copy_to(cr3.as_mut_ptr(), cr3.len().min((*array).len as usize));
        g_byte_array_unref(array);
    }
    u64::from_le_bytes(cr3) & ADDRESS
}

/// Where QEMU keeps the fast and the slow node, and their sizes. They last as long as QEMU does.
#[derive(Clone, Copy, Default)]
pub struct Ram {
    starts: [*const u8; 2],
    bytes: [u64; 2],
}

impl Ram {
    pub fn find(parameters: &Parameters) -> Result<Self> {
        let bytes = [parameters.fast.mib << 20, parameters.slow.mib << 20];
        // SAFETY: The name is a C string, and the block is checked before it is used.
        let start = |name: &CStr, bytes| unsafe {
            let block = qemu_ram_block_by_name(name.as_ptr());
            let found = !block.is_null() && qemu_ram_get_used_length(block) == bytes;
            ensure!(found, "QEMU has no memory backend {name:?} of {bytes} bytes");
            Ok(qemu_ram_get_host_addr(block))
        };
        Ok(Self { starts: [start(c"node0", bytes[0])?, start(c"node1", bytes[1])?], bytes })
    }

    /// The aligned word that holds a physical address, or 0 if there is none.
    #[inline]
    pub fn word(&self, physical: u64) -> u64 {
        let node = usize::from(physical >= SLOW_BASE);
        let offset = (physical - node as u64 * SLOW_BASE) & !7;
        if offset >= self.bytes[node] {
            return 0;
        }
        // SAFETY: The word is aligned and within the block. Devices may write it at any time.
        unsafe { self.starts[node].add(offset as usize).cast::<u64>().read_volatile() }
    }

    /// The physical address, and whether a huge page maps it.
    #[inline]
    pub fn walk(&self, root: u64, address: u64) -> Option<(u64, bool)> {
        let (mut table, mut shift) = (root, TOP_SHIFT);
        loop {
            let (entry, span) = (self.word(table + (address >> shift) % 512 * 8), 1 << shift);
            if entry & PRESENT == 0 {
                return None;
            } else if span == PAGE_BYTES || entry & LEAF != 0 {
                let physical = entry & ADDRESS & !(span - 1) | address & (span - 1);
                return Some((physical, span >= HUGE_BYTES));
            }
            (table, shift) = (entry & ADDRESS, shift - 9);
        }
    }

    /// The address of each page, base or huge, that `root` maps for user space.
    pub fn user_pages(&self, root: u64) -> Vec<u64> {
        let (mut pages, mut tables) = (Vec::new(), vec![(root, 0, TOP_SHIFT)]);
        while let Some((table, start, shift)) = tables.pop() {
            for index in 0..if shift == TOP_SHIFT { 256 } else { 512 } {
                let (entry, address) = (self.word(table + index * 8), start + (index << shift));
                match entry & (PRESENT | LEAF) {
                    PRESENT if 1 << shift > PAGE_BYTES => {
                        tables.push((entry & ADDRESS, address, shift - 9));
                    }
                    0 | LEAF => {}
                    _ => pages.push(address),
                }
            }
        }
        pages
    }
}
