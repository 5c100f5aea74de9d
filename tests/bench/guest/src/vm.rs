// SPDX-License-Identifier: GPL-2.0

//! A KVM guest without a kernel, which makes a synthetic job's uniform visits.

use crate::sys;
use anyhow::{ensure, Result};
use kvm_bindings::{kvm_regs, kvm_segment, kvm_userspace_memory_region};
use kvm_ioctls::{Kvm, VcpuExit, VcpuFd};
use memos_workload::Backing;
use std::marker::PhantomData;

/// The guest's addresses: its code, a word for each hot page, and the job's memory.
const TABLE: usize = 4096;
const DATA: usize = 2 << 20;
const CODE_BYTES: usize = 128;
const PROTECTED_MODE: u64 = 1;

// ecx counts the visits and ebp the writes; ebx holds random bits, and edi the table's length.
// The lowest bit of a table's entry says that the page is written.
std::arch::global_asm!(
    ".pushsection .rodata",
    ".globl GUEST_CODE",
    ".macro xorshift",
    "mov eax, ebx; shl eax, 13; xor ebx, eax",
    "mov eax, ebx; shr eax, 17; xor ebx, eax",
    "mov eax, ebx; shl eax, 5; xor ebx, eax",
    ".endm",
    ".code32",
    "GUEST_CODE:",
    "2: sub ecx, 1; jc 3f",
    "xorshift",
    "mov eax, ebx; mul edi",
    "xorshift",
    "mov eax, ebx; and eax, 0xf80; add eax, [{table} + 8 * edx]; btr eax, 0",
    "mov edx, [eax]; mov edx, [eax + 64]; jnc 2b",
    "inc dword ptr [eax]; mov [eax + 64], ebx; inc ebp; jmp 2b",
    "3: hlt",
    ".code64",
    ".org GUEST_CODE + {bytes}",
    ".popsection",
    table = const TABLE,
    bytes = const CODE_BYTES,
);

unsafe extern "C" {
    safe static GUEST_CODE: [u8; CODE_BYTES];
}

pub struct VirtualMachine<'a> {
    vcpu: VcpuFd,
    hot_pages: u64,
    memory: PhantomData<&'a mut [u8]>,
}

impl<'a> VirtualMachine<'a> {
    /// `hot` gives each hot page's index in `memory`, and whether it is written.
    pub fn new<Page>(
        memory: &'a mut [Page],
        hot: impl ExactSizeIterator<Item = (usize, bool)>,
    ) -> Result<Self> {
        let (low, hot_pages) = (sys::map(DATA, Backing::SmallPages)?, hot.len());
        let (code, table) = low.split_at_mut(TABLE / size_of::<u64>());
        ensure!(hot_pages <= table.len(), "the hot set is too large for the guest's table");
        for (word, bytes) in code.iter_mut().zip(GUEST_CODE.as_chunks().0) {
            *word = u64::from_ne_bytes(*bytes);
        }
        for (entry, (page, written)) in table.iter_mut().zip(hot) {
            *entry = (DATA + page * size_of::<Page>()) as u64 | u64::from(written);
        }

        let machine = Kvm::new()?.create_vm()?;
        let data = (DATA, size_of_val(memory), memory.as_mut_ptr() as u64);
        for (slot, (start, bytes, address)) in (0..).zip([(0, DATA, low.as_ptr() as u64), data]) {
            let region = kvm_userspace_memory_region {
                slot,
                guest_phys_addr: start as u64,
                memory_size: bytes as u64,
                userspace_addr: address,
                flags: 0,
            };
            // SAFETY: `low` is never freed or used again, and `Self` borrows `memory`.
            unsafe { machine.set_user_memory_region(region)? };
        }
        let vcpu = machine.create_vcpu(0)?;
        let mut registers = vcpu.get_sregs()?;
        let flat = |old| kvm_segment { base: 0, limit: u32::MAX, db: 1, g: 1, ..old };
        registers.cs = flat(registers.cs);
        registers.ds = flat(registers.ds);
        registers.cr0 |= PROTECTED_MODE;
        vcpu.set_sregs(&registers)?;
        Ok(Self { vcpu, hot_pages: hot_pages as u64, memory: PhantomData })
    }

    /// Returns how many of the visits were writes. The seed is not 0.
    pub fn visit(&mut self, visits: u64, seed: u32) -> Result<u64> {
        let (rcx, rbx, rdi) = (visits, seed.into(), self.hot_pages);
        self.vcpu.set_regs(&kvm_regs { rcx, rbx, rdi, rflags: 2, ..kvm_regs::default() })?;
        let exit = self.vcpu.run()?;
        ensure!(matches!(exit, VcpuExit::Hlt), "the KVM guest stopped with {exit:?}");
        Ok(self.vcpu.get_regs()?.rbp)
    }
}
