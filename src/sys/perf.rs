// SPDX-License-Identifier: GPL-2.0

//! Performance counters.

use super::c;
use kernel::prelude::*;

/// A source of events, such as a memory controller. It is only compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Pmu(pub(super) *mut c::pmu);

/// Whether events of this `perf_event_attr` type come from a driver, which may remove their PMU.
pub(crate) fn is_removable(kind: u32) -> bool {
    ![c::C_PERF_SOFTWARE, c::C_PERF_TRACEPOINT, c::C_PERF_BREAKPOINT].contains(&kind)
}

/// A running counter on one CPU.
///
/// It keeps its PMU's module, but not the PMU: unbinding a CXL device frees that, whoever still counts.
///
/// # Invariants
///
/// Owns the event. One that [`is_removable`] lives only while the hooks are registered, and is opened and
/// kept under a lock that [`Hooks::pmu_removed`](super::hooks::Hooks::pmu_removed) takes to drop it.
pub(crate) struct PerfCounter(*mut c::perf_event);

// SAFETY: perf locks its events itself.
unsafe impl Send for PerfCounter {}

impl PerfCounter {
    /// Starts the event that `perf_event_attr` calls `kind` and `config`. May sleep.
    pub(crate) fn open(kind: u32, config: u64, cpu: u16) -> Result<Self> {
        // SAFETY: perf checks all three values.
        kernel::error::from_err_ptr(unsafe { c::c_perf_open(kind, config, cpu.into()) }).map(Self)
    }

    pub(crate) fn pmu(&self) -> Pmu {
        // SAFETY: We own the event.
        Pmu(unsafe { c::c_perf_pmu(self.0) })
    }

    /// The count so far, the nanoseconds in which it was on, and those in which it had hardware. May sleep.
    pub(crate) fn read(&self) -> [u64; 3] {
        let (mut enabled, mut running) = (0, 0);
        // SAFETY: We own the event, and the two times are ours to write.
        let count = unsafe { c::c_perf_read(self.0, &mut enabled, &mut running) };
        [count, enabled, running]
    }
}

impl Drop for PerfCounter {
    fn drop(&mut self) {
        // SAFETY: We own the event.
        unsafe { c::c_perf_close(self.0) };
    }
}
