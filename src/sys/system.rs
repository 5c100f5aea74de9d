// SPDX-License-Identifier: GPL-2.0

//! Small facts and services of the running kernel: parameters, clocks, the log and tracepoints.

use super::c;
use kernel::prelude::*;

/// For the working memory of the loop and the movers, whose work can wait: it fails rather than call
/// the OOM killer.
// SAFETY: `Flags` is one `gfp_t`, but there is no constructor for it outside the `kernel` crate.
pub(crate) const GFP_OPTIONAL: kernel::alloc::Flags =
    unsafe { core::mem::transmute(c::C_GFP_OPTIONAL) };

/// The same for more than a page, while a batch is isolated. It never compacts: compaction waits for
/// isolated pages to go back, which ours would not.
// SAFETY: As above.
pub(super) const GFP_MID_MOVE: kernel::alloc::Flags =
    unsafe { core::mem::transmute(c::C_GFP_MID_MOVE) };

/// The module's parameters, as `insmod` gave them.
pub(crate) struct Parameters {
    pub(crate) fast_nodes: Option<&'static CStr>,
    pub(crate) slow_nodes: Option<&'static CStr>,
    pub(crate) geometry: Option<&'static CStr>,
    pub(crate) cache_masks: Option<&'static CStr>,
    pub(crate) bank_masks: Option<&'static CStr>,
}

pub(crate) fn parameters() -> Parameters {
    let read = |get: unsafe extern "C" fn() -> *const u8| {
        // SAFETY: Each forwarder reads a `charp` parameter: null, or a C string that is read-only
        // in sysfs and so lasts as long as the module.
        unsafe { get().as_ref().map(|first| CStr::from_char_ptr(first)) }
    };
    Parameters {
        fast_nodes: read(c::c_fast_nodes),
        slow_nodes: read(c::c_slow_nodes),
        geometry: read(c::c_geometry),
        cache_masks: read(c::c_cache_masks),
        bank_masks: read(c::c_bank_masks),
    }
}

/// The width of a physical address.
pub(crate) fn physical_bits() -> u32 {
    // SAFETY: Reads what the boot CPU reported.
    unsafe { c::c_physical_bits() }
}

/// The size of this CPU's last-level cache, or 0 if the kernel does not know it.
pub(crate) fn cache_kib() -> u32 {
    // SAFETY: A CPU keeps its list of caches once it has been online.
    unsafe { c::c_cache_kib() }
}

/// Whether the kernel's NUMA balancing is on.
pub(crate) fn numa_balancing() -> bool {
    // SAFETY: Reads a sysctl.
    unsafe { c::c_numa_balancing() != 0 }
}

/// Monotonic time.
pub(crate) fn now_ms() -> u64 {
    now_us() / 1000
}

/// The same, more finely.
pub(crate) fn now_us() -> u64 {
    // SAFETY: The clock can be read in any context.
    unsafe { c::c_now_ns() / 1000 }
}

/// Lets the freezer ask the calling kthread to stand still, as it does before a suspend.
pub(crate) fn set_freezable() {
    // SAFETY: Changes only the current task's flags.
    unsafe { c::c_set_freezable() }
}

/// If the freezer waits for the calling thread, sleeps until the thaw. Call it with no lock held.
pub(crate) fn try_to_freeze() {
    // SAFETY: Has no precondition beyond a context that may sleep.
    unsafe { c::c_try_to_freeze() };
}

/// Sleeps, more finely than the timer tick.
pub(crate) fn sleep_us(us: usize) {
    // SAFETY: Has no precondition beyond a context that may sleep.
    unsafe { c::c_sleep_us(us) }
}

/// Lets other tasks run. May sleep.
///
/// The scheduler would let the loop finish its slice, and notices that only at a tick. So a kernel thread
/// that others wait for steps aside by itself.
pub(crate) fn resched() {
    const LONGEST_TURN_NS: u64 = 400_000;
    const PAUSE_US: usize = 50;
    // SAFETY: Neither has a precondition beyond a context that may sleep.
    if unsafe { c::c_resched() == 0 && c::c_turn_ns() > LONGEST_TURN_NS } {
        sleep_us(PAUSE_US);
    }
}

/// Whether the caller has CAP_SYS_ADMIN in the first user namespace.
pub(crate) fn is_admin() -> bool {
    // SAFETY: Reads the current task's credentials.
    unsafe { c::c_is_admin() }
}

/// The same, where a refusal is nothing that an audit should hear of.
pub(crate) fn is_admin_quietly() -> bool {
    // SAFETY: Reads the current task's credentials.
    unsafe { c::c_is_admin_quietly() }
}

/// Whether the log's rate limit allows another line.
pub(crate) fn may_log() -> bool {
    // SAFETY: The limit's state is static, and has its own lock.
    unsafe { c::c_may_log() != 0 }
}

pub(crate) fn trace_pass(pass: u64, processes: u64, active_pages: u64, cpu_us: u64) {
    // SAFETY: A tracepoint may fire in any context.
    unsafe { c::c_trace_pass(pass, processes, active_pages, cpu_us) }
}

pub(crate) fn trace_migrate(promoted: u64, demoted: u64, recoloured: u64, by_dma: u64) {
    // SAFETY: A tracepoint may fire in any context.
    unsafe { c::c_trace_migrate(promoted, demoted, recoloured, by_dma) }
}

/// Calls `work` with CPU hotplug held off, or not at all while a CPU is coming or going.
///
/// Waiting would stall the loop, which memory hotplug may wait for while it holds the same lock.
pub(crate) fn unless_cpus_change<T>(work: impl FnOnce() -> T) -> Option<T> {
    // SAFETY: Has no precondition beyond a context that may sleep.
    unsafe { c::c_cpus_try_lock() }.then(|| {
        let result = work();
        // SAFETY: This thread took the lock above.
        unsafe { c::c_cpus_unlock() };
        result
    })
}
