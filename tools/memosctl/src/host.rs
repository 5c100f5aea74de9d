// SPDX-License-Identifier: GPL-2.0

//! The machine's `/sys`, `/proc` and `/dev`, and the module's files in them.

use crate::abi::gauges::{ColourFact, Fact, Gauge};
use crate::abi::knobs::Knob;
use crate::lists::parse_list;
use anyhow::{anyhow, ensure, Context, Result};
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::PathBuf;

/// After a package upgrade, the old module stays loaded until the next boot.
pub const OLDER_MODULE: &str = "the loaded module is older than this memosctl; boot the new kernel";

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

    /// The module's files, if it is loaded.
    pub fn module(&self) -> Result<Module<'_>> {
        let dir = self.path(MODULE_DIR);
        ensure!(
            dir.is_dir(),
            "the memos module is not loaded (no {}); try `memosctl doctor`",
            dir.display()
        );
        Ok(Module { host: self })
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

    /// As an older module may.
    pub fn lacks(&self, file: &str) -> bool {
        let folder = self.host.path(MODULE_DIR);
        folder.join(file).try_exists().is_ok_and(|exists| !exists) && folder.is_dir()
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
        let name = knob.spec().name;
        ensure!(!self.lacks(name), "there is no knob {name}: {OLDER_MODULE}");
        let text = self.read(name)?;
        knob.parse(&text).map_err(|error| anyhow!("the module says '{text}', but {error}"))
    }

    /// Whether the price was written, and so does not follow the machine. `None` if the module has
    /// no prices from the machine, or the knob is no price.
    pub fn is_price_set(&self, knob: Knob) -> Option<bool> {
        let gauge = match knob {
            Knob::SlowReadNs => Gauge::ReadPriceSet,
            Knob::MoveNs => Gauge::MovePriceSet,
            Knob::SlowWriteNs => Gauge::WritePriceSet,
            _ => return None,
        };
        self.number(&format!("state/{}", gauge.spec().name)).ok().map(|set| set != 0)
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
