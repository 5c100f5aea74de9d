// SPDX-License-Identifier: GPL-2.0

//! The modelled machine. The defaults are the paper's Table 1, completed where it is silent.

use anyhow::{bail, ensure, Context, Result};
use serde::{Deserialize, Serialize};

/// What a channel is made of.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Medium {
    pub mib: u64,
    pub trcd_ns: f64,
    pub trp_ns: f64,
    pub twr_ns: f64,
    pub tcl_ns: f64,
    pub burst_ns: f64,
    /// The round trip over a link such as CXL.
    pub link_ns: f64,
    pub read_nj: f64,
    pub write_nj: f64,
    pub standby_w_per_gib: f64,
    /// Writes that a cell survives; 0 if it does not wear.
    pub endurance: f64,
}

pub(crate) const DRAM: Medium = Medium {
    mib: 512,
    trcd_ns: 10.0,
    trp_ns: 10.0,
    twr_ns: 10.0,
    tcl_ns: 10.0,
    burst_ns: 5.0,
    link_ns: 0.0,
    read_nj: 51.2,
    write_nj: 51.2,
    standby_w_per_gib: 1.0,
    endurance: 0.0,
};

const NVM: Medium = Medium {
    trcd_ns: 20.0,
    trp_ns: 23.0,
    twr_ns: 160.0,
    read_nj: 102.4,
    write_nj: 512.0,
    standby_w_per_gib: 0.1,
    endurance: 1e6,
    ..DRAM
};

pub(crate) const CXL: Medium = Medium { link_ns: 120.0, ..DRAM };

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parameters {
    pub l1_kib: u64,
    pub l2_kib: u64,
    pub l3_kib: u64,
    pub instruction_ns: f64,
    pub l2_ns: f64,
    pub l3_ns: f64,
    pub tlb_miss_ns: f64,
    pub tlb_flush_ns: f64,
    /// The hardware's share of a fault or an interrupt, there and back.
    pub trap_ns: f64,
    /// The CPU stalls for as long as a write-back would be queued beyond this.
    pub write_queue_ns: f64,
    /// The share of the cells' mean lifetime that wear levelling reaches.
    pub levelling: f64,
    /// Unless 0, each lane is also modelled as a core of its own, which runs beside the others.
    #[serde(default)]
    pub overlap: u8,
    pub fast: Medium,
    pub slow: Medium,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            l1_kib: 32,
            l2_kib: 256,
            l3_kib: 8192,
            instruction_ns: 0.3,
            l2_ns: 3.0,
            l3_ns: 10.0,
            tlb_miss_ns: 10.0,
            tlb_flush_ns: 60.0,
            trap_ns: 200.0,
            write_queue_ns: 1000.0,
            levelling: 0.95,
            overlap: 0,
            fast: DRAM,
            slow: Medium { mib: 2048, ..NVM },
        }
    }
}

impl Parameters {
    /// The defaults, changed by each `NAME=VALUE` in turn.
    pub fn with<S: AsRef<str>>(settings: impl IntoIterator<Item = S>) -> Result<Self> {
        let mut parameters = Self::default();
        for setting in settings {
            let setting = setting.as_ref();
            parameters.set(setting).with_context(|| format!("bad meter setting '{setting}'"))?;
        }
        Ok(parameters)
    }

    fn set(&mut self, setting: &str) -> Result<()> {
        let (name, value) = setting.split_once('=').context("it is not NAME=VALUE")?;
        if name == "profile" {
            let medium = match value {
                "nvm" => NVM,
                "cxl" => CXL,
                "dram" => DRAM,
                _ => bail!("the profiles are nvm, cxl and dram"),
            };
            self.slow = Medium { mib: self.slow.mib, ..medium };
            return Ok(());
        }
        let mut tree = serde_json::to_value(&*self)?;
        let field = tree.pointer_mut(&format!("/{}", name.replace('.', "/")));
        let field = field.context("there is no such parameter")?;
        let number: serde_json::Number = value.parse().ok().context("the value is no number")?;
        ensure!(number.as_f64().is_some_and(|n| n >= 0.0), "the value is negative");
        *field = number.into();
        *self = serde_json::from_value(tree)?;
        self.check()
    }

    pub fn check(&self) -> Result<()> {
        for kib in [self.l1_kib, self.l2_kib, self.l3_kib] {
            ensure!(kib.is_power_of_two() && kib <= 1 << 20, "a cache is a power of two to 1 GiB");
        }
        // QEMU splits a larger fast node, and line numbers must fit a cache's entries.
        ensure!((1..=2048).contains(&self.fast.mib), "the fast node takes 1 to 2048 MiB");
        ensure!((1..=65536).contains(&self.slow.mib), "the slow node takes 1 to 65536 MiB");
        Ok(())
    }
}
