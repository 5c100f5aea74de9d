// SPDX-License-Identifier: GPL-2.0

//! The meter's glue to QEMU's plugin API, version 1.
//!
//! With `-icount`, one thread runs every vCPU in turn, so the state needs no lock. [`translated`]
//! checks that before any other callback can run on a second thread.

mod linux;
mod machine;
mod recorder;
mod session;

use memos_meter::mark::Mark;
use qemu_plugin_sys::qemu_plugin_cb_flags::QEMU_PLUGIN_CB_NO_REGS;
use qemu_plugin_sys::qemu_plugin_mem_rw::QEMU_PLUGIN_MEM_RW;
use qemu_plugin_sys::qemu_plugin_op::QEMU_PLUGIN_INLINE_ADD_U64;
use qemu_plugin_sys::*;
use session::{Session, Special};
use std::ffi::{c_char, c_int, c_uint, c_void, CStr};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, Ordering::Relaxed};
use std::sync::OnceLock;
use std::thread::{self, ThreadId};

#[no_mangle]
#[allow(non_upper_case_globals)]
pub static qemu_plugin_version: c_int = QEMU_PLUGIN_VERSION as c_int;

static ID: AtomicU64 = AtomicU64::new(0);
static SESSION: AtomicPtr<Session> = AtomicPtr::new(std::ptr::null_mut());
/// Executed since the last callback. Translated code adds to it directly.
static INSTRUCTIONS: AtomicU64 = AtomicU64::new(0);
/// Those outside the kernel since the last mark, if lanes overlap.
static USER_INSTRUCTIONS: AtomicU64 = AtomicU64::new(0);
/// Until the first start mark nothing else is watched, and the guest runs at full speed.
static MEASURING: AtomicBool = AtomicBool::new(false);
static VCPU_THREAD: OnceLock<ThreadId> = OnceLock::new();

fn fail(message: impl std::fmt::Display) -> ! {
    eprintln!("memos-meter: {message:#}");
    std::process::abort()
}

/// # Safety
///
/// Call it once in a callback of the vCPU thread, and keep the result no longer than that.
#[inline(always)]
unsafe fn session(vcpu: c_uint) -> &'static mut Session {
    // SAFETY: Installation set the pointer, and callbacks neither nest nor overlap.
    let session = unsafe { &mut *SESSION.load(Relaxed) };
    session.advance(vcpu as usize, INSTRUCTIONS.load(Relaxed));
    INSTRUCTIONS.store(0, Relaxed);
    session
}

/// The bit that `qemu_plugin_mem_is_store` tests. A call costs as much as the rest of a cache hit.
const STORE: qemu_plugin_meminfo_t = 2 << 16;

/// Most accesses end here, so it is kept free of calls and of registers to save.
unsafe extern "C" fn accessed(vcpu: c_uint, info: qemu_plugin_meminfo_t, at: u64, _: *mut c_void) {
    // SAFETY: As in `session`, and this is a memory callback.
    unsafe {
        if !(*SESSION.load(Relaxed)).access_again(vcpu as usize, at, info & STORE != 0) {
            accessed_anew(vcpu, info, at);
        }
    }
}

/// # Safety
///
/// Call it in a memory callback, in which QEMU allows queries about the access.
#[inline(never)]
unsafe extern "C" fn accessed_anew(vcpu: c_uint, info: qemu_plugin_meminfo_t, at: u64) {
    // SAFETY: The caller vouches for the context.
    unsafe {
        session(vcpu).access(at, info & STORE != 0, || {
            if qemu_plugin_mem_is_store(info) != (info & STORE != 0) {
                fail("this QEMU describes its accesses in another way than 7.2");
            }
            let place = qemu_plugin_get_hwaddr(info, at);
            (!place.is_null() && !qemu_plugin_hwaddr_is_io(place))
                .then(|| qemu_plugin_hwaddr_phys_addr(place))
        });
    }
}

unsafe extern "C" fn executed(vcpu: c_uint, special: *mut c_void) {
    // SAFETY: `translated` leaked this `Special`, and this is a callback of the vCPU thread.
    let (special, session) = unsafe { (*special.cast::<Special>(), session(vcpu)) };
    if matches!(special, Special::Mark(_)) {
        session.count_user_instructions(USER_INSTRUCTIONS.swap(0, Relaxed));
    }
    session.execute(special).unwrap_or_else(|error| fail(error));
    // Only once: QEMU 7.2 can use freed memory callbacks after it drops instrumented code.
    if !MEASURING.load(Relaxed) {
        MEASURING.store(true, Relaxed);
        // SAFETY: The id is ours. QEMU drops all translated code, and then calls `subscribe`.
        unsafe { qemu_plugin_reset(ID.load(Relaxed), Some(subscribe)) };
    }
}

unsafe extern "C" fn translated(_: qemu_plugin_id_t, block: *mut qemu_plugin_tb) {
    let thread = thread::current().id();
    if *VCPU_THREAD.get_or_init(|| thread) != thread {
        fail("the vCPUs run in parallel; start QEMU with -icount");
    }
    let measuring = MEASURING.load(Relaxed);
    // SAFETY: The block, its instructions and their bytes are valid during this callback, and
    // what is registered points to statics or leaked memory.
    unsafe {
        let count = qemu_plugin_tb_n_insns(block);
        if measuring {
            let (add, counter) = (QEMU_PLUGIN_INLINE_ADD_U64, INSTRUCTIONS.as_ptr().cast());
            qemu_plugin_register_vcpu_tb_exec_inline(block, add, counter, count as u64);
            if (*SESSION.load(Relaxed)).overlaps() && qemu_plugin_tb_vaddr(block).cast_signed() >= 0
            {
                let counter = USER_INSTRUCTIONS.as_ptr().cast();
                qemu_plugin_register_vcpu_tb_exec_inline(block, add, counter, count as u64);
            }
        }
        for instruction in (0..count).map(|index| qemu_plugin_tb_get_insn(block, index)) {
            let (bytes, flags) = (qemu_plugin_insn_data(instruction), QEMU_PLUGIN_CB_NO_REGS);
            let size = qemu_plugin_insn_size(instruction);
            let special = Special::decode(std::slice::from_raw_parts(bytes.cast(), size));
            let watched = |s: &Special| measuring || matches!(s, Special::Mark(Mark::Start));
            if let Some(special) = special.filter(watched) {
                let special = Box::into_raw(Box::new(special)).cast();
                qemu_plugin_register_vcpu_insn_exec_cb(instruction, Some(executed), flags, special);
            } else if measuring {
                let (both, nothing) = (QEMU_PLUGIN_MEM_RW, std::ptr::null_mut());
                qemu_plugin_register_vcpu_mem_cb(instruction, Some(accessed), flags, both, nothing);
            }
        }
    }
}

unsafe extern "C" fn subscribe(id: qemu_plugin_id_t) {
    // SAFETY: QEMU gave us this id.
    unsafe { qemu_plugin_register_vcpu_tb_trans_cb(id, Some(translated)) };
}

/// # Safety
///
/// Only QEMU's system emulator may call it, with `argc` C strings in `argv`.
#[no_mangle]
pub unsafe extern "C" fn qemu_plugin_install(
    id: qemu_plugin_id_t,
    info: *const qemu_info_t,
    argc: c_int,
    argv: *const *const c_char,
) -> c_int {
    // SAFETY: The caller vouches for the pointers, and for the union's variant.
    let (arguments, vcpus) = unsafe {
        let argument = |index| CStr::from_ptr(*argv.add(index)).to_string_lossy().into_owned();
        let arguments: Vec<_> = (0..argc as usize).map(argument).collect();
        (arguments, (*info).__bindgen_anon_1.system.max_vcpus)
    };
    match Session::new(&arguments, vcpus as usize) {
        Ok(session) => SESSION.store(Box::into_raw(Box::new(session)), Relaxed),
        Err(error) => {
            eprintln!("memos-meter: {error:#}");
            return 1;
        }
    }
    ID.store(id, Relaxed);
    // SAFETY: The id is ours.
    unsafe { subscribe(id) };
    0
}
