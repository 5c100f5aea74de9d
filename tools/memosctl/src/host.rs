// SPDX-License-Identifier: GPL-2.0

//! The machine's `/sys`, `/proc` and `/dev`, and the module's files in them.

use crate::abi::counters::Counter;
use crate::abi::gauges::{ColourFact, Fact, Gauge};
use crate::abi::knobs::Knob;
use crate::abi::VERSION;
use crate::change::Wish;
use crate::lists::parse_list;
use anyhow::{anyhow, ensure, Context, Result};
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::PathBuf;

const MODULE_DIR: &str = "sys/kernel/mm/memos";

/// A channel, by the word that sysfs uses for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    /// Channel 0, DRAM
    #[value(aliases = ["0", "dram"])]
    Fast,
    /// Channel 1, the slow tier
    #[value(aliases = ["1", "nvm", "cxl"])]
    Slow,
}

impl Tier {
    pub const ALL: [Self; 2] = [Self::Fast, Self::Slow];

    pub fn name(self) -> &'static str {
        ["fast", "slow"][self as usize]
    }

    pub fn label(self) -> &'static str {
        ["DRAM", "slow"][self as usize]
    }
}

/// The files under one root directory, which is `/` except in containers and tests.
pub struct Host {
    root: PathBuf,
}

impl Host {
    pub fn new(root: PathBuf) -> Self {
        Self { root }
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.root.join(relative)
    }

    /// A file's text without its last line end.
    pub fn read(&self, relative: &str) -> Result<String> {
        let path = self.path(relative);
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let text = String::from_utf8_lossy(&bytes);
        Ok(text.strip_suffix('\n').unwrap_or(&text).to_owned())
    }

    /// The number in a file; 0 if there is none.
    pub fn number(&self, relative: &str) -> u64 {
        self.read(relative).ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0)
    }

    /// Whether its `/sys` is that of the running kernel, and no copy.
    pub fn is_live(&self) -> bool {
        rustix::fs::statfs(self.path("sys")).is_ok_and(|fs| fs.f_type == libc::SYSFS_MAGIC)
    }

    /// The sorted names in a directory; none if it cannot be read.
    pub fn list(&self, relative: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(relative)).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.filter_map(|e| e.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    pub fn has_module(&self) -> bool {
        self.path(MODULE_DIR).is_dir()
    }

    /// The module's files, if it is loaded and of our own version.
    pub fn module(&self) -> Result<Module<'_>> {
        ensure!(
            self.has_module(),
            "the memos module is not loaded (no {}); try `memosctl doctor`",
            self.path(MODULE_DIR).display()
        );
        let module = Module { host: self };
        let version = module.read("state/version").unwrap_or_else(|_| "0.2 or earlier".into());
        ensure!(
            version == VERSION,
            "the loaded module is version {version}, and this memosctl is {VERSION}; install both \
             from one release, and boot its kernel"
        );
        Ok(module)
    }
}

/// The files of the loaded module.
#[derive(Clone, Copy)]
pub struct Module<'a> {
    pub host: &'a Host,
}

impl Module<'_> {
    pub fn read(&self, file: &str) -> Result<String> {
        self.host.read(&format!("{MODULE_DIR}/{file}"))
    }

    pub fn list(&self, folder: &str) -> Vec<String> {
        self.host.list(&format!("{MODULE_DIR}/{folder}"))
    }

    pub fn number(&self, file: &str) -> Result<u64> {
        let text = self.read(file)?;
        text.trim().parse().map_err(|_| anyhow!("{file} holds '{text}', which is no number"))
    }

    /// Writes the value in one call, as sysfs needs.
    pub fn write(&self, file: &str, value: &str) -> io::Result<()> {
        let path = self.host.path(MODULE_DIR).join(file);
        let mut file = OpenOptions::new().write(true).truncate(true).open(path)?;
        file.write_all(format!("{value}\n").as_bytes())
    }

    pub fn knob(&self, knob: Knob) -> Result<u32> {
        let text = self.read(knob.spec().name)?;
        knob.parse(&text).map_err(|error| anyhow!("the module says '{text}', but {error}"))
    }

    /// What would set the knob as it is now: a price that nobody has written follows the machine.
    pub fn wish(&self, knob: Knob) -> Result<Wish> {
        let is_set = match knob {
            Knob::SlowReadNs => Some(Gauge::ReadPriceSet),
            Knob::SlowWriteNs => Some(Gauge::WritePriceSet),
            Knob::MoveNs => Some(Gauge::MovePriceSet),
            _ => None,
        };
        match is_set.map(|gauge| self.gauge(gauge)).transpose()? {
            Some(0) => Ok(Wish::Auto),
            _ => self.knob(knob).map(Wish::Value),
        }
    }

    pub fn counter(&self, counter: Counter) -> Result<u64> {
        self.number(&format!("stats/{}", counter.spec().name))
    }

    pub fn gauge(&self, gauge: Gauge) -> Result<u64> {
        self.number(&format!("state/{}", gauge.spec().name))
    }

    pub fn fact(&self, fact: Fact) -> Result<String> {
        self.read(&format!("state/{}", fact.spec().name))
    }

    pub fn colour(&self, fact: ColourFact) -> Result<u64> {
        self.number(&format!("colour/{}", fact.spec().name))
    }

    pub fn nodes(&self, tier: Tier) -> Result<Vec<u32>> {
        parse_list(&self.fact([Fact::FastNodes, Fact::SlowNodes][tier as usize])?)
    }

    pub fn target_cgroups(&self) -> Result<Vec<String>> {
        Ok(self.read("targets/cgroups")?.lines().map(str::to_owned).collect())
    }
}

/// Whether the error comes from a file that only root may use.
pub fn is_denied(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::PermissionDenied)
}
