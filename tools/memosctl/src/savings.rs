// SPDX-License-Identifier: GPL-2.0

//! What memos is estimated to have saved, and what it has cost, from the accounts of its policy.

use crate::abi::counters::Counter;
use crate::abi::gauges::Gauge;
use crate::host::Module;
use crate::text::{duration_ms, seconds, signed_bytes};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::fmt;

/// The sums of the host or of a tenant. Each only rises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accounts {
    pub saved_stall_us: u64,
    pub added_stall_us: u64,
    pub saved_write_bytes: u64,
    pub added_write_bytes: u64,
    pub cpu_us: u64,
    /// The time that they cover.
    pub age_ms: u64,
}

/// The balance of some accounts. A loss is negative.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Savings {
    pub stall_seconds: f64,
    pub write_bytes: i64,
    pub cpu_seconds: f64,
    /// 1 is one whole CPU.
    pub cpu_share: f64,
    pub elapsed_seconds: f64,
}

impl Accounts {
    /// For all targets together, since the module was loaded.
    pub fn of_host(module: Module<'_>) -> Result<Self> {
        Ok(Self {
            saved_stall_us: module.counter(Counter::SavedStallUs)?,
            added_stall_us: module.counter(Counter::AddedStallUs)?,
            saved_write_bytes: module.counter(Counter::SavedWriteBytes)?,
            added_write_bytes: module.counter(Counter::AddedWriteBytes)?,
            cpu_us: module.counter(Counter::SampleCpuUs)?
                + module.counter(Counter::MigrateCpuUs)?,
            age_ms: module.gauge(Gauge::AgeMs)?,
        })
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            saved_stall_us: self.saved_stall_us.saturating_sub(earlier.saved_stall_us),
            added_stall_us: self.added_stall_us.saturating_sub(earlier.added_stall_us),
            saved_write_bytes: self.saved_write_bytes.saturating_sub(earlier.saved_write_bytes),
            added_write_bytes: self.added_write_bytes.saturating_sub(earlier.added_write_bytes),
            cpu_us: self.cpu_us.saturating_sub(earlier.cpu_us),
            age_ms: self.age_ms.saturating_sub(earlier.age_ms),
        }
    }

    pub fn savings(self) -> Savings {
        let net = |saved: u64, added: u64| saved as f64 - added as f64;
        Savings {
            stall_seconds: net(self.saved_stall_us, self.added_stall_us) / 1e6,
            write_bytes: net(self.saved_write_bytes, self.added_write_bytes) as i64,
            cpu_seconds: self.cpu_us as f64 / 1e6,
            cpu_share: self.cpu_us as f64 / 1e3 / self.age_ms.max(1) as f64,
            elapsed_seconds: self.age_ms as f64 / 1e3,
        }
    }
}

impl Savings {
    /// The stalls, the writes and the share of a CPU, as text for people.
    pub fn cells(&self) -> [String; 3] {
        let share = format!("{:.2}%", 100.0 * self.cpu_share);
        [seconds(self.stall_seconds), signed_bytes(self.write_bytes), share]
    }

    pub fn elapsed(&self) -> String {
        duration_ms((self.elapsed_seconds * 1e3) as u64)
    }

    /// The stalls saved less the CPU time.
    pub fn net_seconds(&self) -> f64 {
        self.stall_seconds - self.cpu_seconds
    }

    pub fn sentences(&self, whose: &str) -> String {
        format!("For {whose}, memos saved an estimated {}. It cost {}.", self.gain(), self.cost())
    }

    /// The saving alone, as a phrase.
    pub fn gain(&self) -> String {
        let [stalls, writes, _] = self.cells();
        format!("{stalls} of stalls and {writes} of writes to the slow tier")
    }

    /// The cost alone, as a phrase.
    pub fn cost(&self) -> String {
        let ([.., share], time) = (self.cells(), seconds(self.cpu_seconds));
        format!("{time} of CPU time in {}, which is {share} of a CPU", self.elapsed())
    }
}

/// Two lines.
impl fmt::Display for Savings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Saved: an estimated {}.\nCost:  {}.", self.gain(), self.cost())
    }
}
