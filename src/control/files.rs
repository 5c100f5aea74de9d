// SPDX-License-Identifier: GPL-2.0

//! `/sys/kernel/mm/memos`.

use super::bulletin::Item;
use super::signal::Clipped;
use crate::abi::counters::Counter;
use crate::abi::gauges::{Activity, ColourFact, Fact, Gauge};
use crate::abi::knobs::Knob;
use crate::bandwidth::Bandwidth;
use crate::buddy_color::geometry::Geometry;
use crate::mover::pool::DmaStatus;
use crate::refuse;
use crate::state::Memos;
use crate::sys::sysfs::{Files, Tree};
use crate::sys::{node, system};
use crate::sysmon::census::imbalance;
use crate::sysmon::reuse::Reuse;
use crate::units::{Channel, NodeSet, TenantId};
use core::fmt::{self, Write};
use kernel::c_str;
use kernel::prelude::*;
use kernel::sync::Arc;

#[derive(Clone, Copy)]
pub(crate) enum File {
    Knob(Knob),
    Counter(Counter),
    Gauge(Gauge),
    Fact(Fact),
    Version,
    Colour(ColourFact),
    Events(Channel),
    AddPid,
    RemovePid,
    AddCgroup,
    RemoveCgroup,
    LimitCgroup,
    Pids,
    Cgroups,
    Tenant(TenantId),
}

pub(crate) fn create(memos: Arc<Memos>) -> Result<Tree<Memos>> {
    let mut tree = Tree::new(memos);
    tree.add_directory(c_str!("memos"))?;
    Knob::ALL.iter().try_for_each(|id| tree.add_file(id.spec().name, 0o644, File::Knob(*id)))?;
    tree.add_directory(c_str!("stats"))?;
    Counter::ALL
        .iter()
        .try_for_each(|id| tree.add_file(id.spec().name, 0o444, File::Counter(*id)))?;
    tree.add_directory(c_str!("state"))?;
    Gauge::ALL.iter().try_for_each(|id| tree.add_file(id.spec().name, 0o444, File::Gauge(*id)))?;
    Fact::ALL.iter().try_for_each(|id| tree.add_file(id.spec().name, 0o444, File::Fact(*id)))?;
    tree.add_file("version", 0o444, File::Version)?;
    // Counts by slab and bank tell of physical addresses.
    tree.add_directory(c_str!("colour"))?;
    ColourFact::ALL
        .iter()
        .try_for_each(|id| tree.add_file(id.spec().name, 0o400, File::Colour(*id)))?;
    tree.add_directory(c_str!("bandwidth"))?;
    tree.add_file("fast_events", 0o600, File::Events(Channel::Fast))?;
    tree.add_file("slow_events", 0o600, File::Events(Channel::Slow))?;
    tree.add_directory(c_str!("targets"))?;
    tree.add_file("add_pid", 0o200, File::AddPid)?;
    tree.add_file("remove_pid", 0o200, File::RemovePid)?;
    tree.add_file("add_cgroup", 0o200, File::AddCgroup)?;
    tree.add_file("remove_cgroup", 0o200, File::RemoveCgroup)?;
    tree.add_file("limit_cgroup", 0o200, File::LimitCgroup)?;
    tree.add_file("pids", 0o400, File::Pids)?;
    tree.add_file("cgroups", 0o400, File::Cgroups)?;
    tree.add_directory(c_str!("tenants"))?;
    (0..TenantId::COUNT as u8)
        .try_for_each(|id| tree.add_file(id, 0o400, File::Tenant(TenantId(id))))?;
    Ok(tree)
}

fn parse_pid(text: &str) -> Result<i32> {
    let pid = crate::abi::parse_decimal(text)
        .and_then(|pid| i32::try_from(pid).ok())
        .filter(|pid| *pid > 0);
    pid.ok_or_else(|| refuse!(EINVAL, "\"{:?}\" is not a pid", Clipped(text)))
}

impl Files for Memos {
    type Id = File;

    fn show(&self, file: File, out: &mut dyn Write) -> fmt::Result {
        match file {
            File::Knob(knob) => self.show_item(Item::Knob(knob), out),
            File::Counter(counter) => writeln!(out, "{}", self.stats.count(counter)),
            File::Gauge(gauge) => self.show_item(Item::Gauge(gauge), out),
            File::Fact(fact) => self.show_item(Item::Fact(fact), out),
            File::Version => writeln!(out, "{}", crate::abi::VERSION),
            File::Colour(fact) => self.show_colour(fact, out),
            File::Events(channel) => writeln!(out, "{}", self.bandwidth.lock().of(channel)),
            File::Cgroups => self.targets.show_cgroups(out),
            File::Tenant(id) => self.targets.show_tenant(id, out),
            File::Pids => {
                let mut result = Ok(());
                self.targets.scan(|_, thread, is_target| {
                    if is_target && thread.process_id() != 0 {
                        result = result.and_then(|()| writeln!(out, "{}", thread.process_id()));
                    }
                });
                result
            }
            File::AddPid
            | File::RemovePid
            | File::AddCgroup
            | File::RemoveCgroup
            | File::LimitCgroup => Ok(()),
        }
    }

    fn store(&self, file: File, text: &[u8]) -> Result {
        // A file mode alone would let a container's root, or a passed descriptor, take over.
        if !system::is_admin() {
            return Err(EPERM);
        }
        let text =
            core::str::from_utf8(text).map_err(|_| refuse!(EINVAL, "a value is not UTF-8 text"))?;
        let line = text.trim_end_matches(['\r', '\n']);
        match file {
            File::Knob(knob) => {
                self.control.set(knob, text)?;
                if knob == Knob::DmaChannels {
                    self.dma.reset(&self.control.settings());
                }
            }
            File::Events(channel) => {
                Bandwidth::set(&self.bandwidth, channel, text)?;
                self.control.nudge();
            }
            File::AddPid => {
                self.targets.add_pid(parse_pid(text)?).map(|()| self.control.nudge())?
            }
            File::RemovePid => {
                self.targets.remove_pid(parse_pid(text)?).map(|()| self.control.halt())?
            }
            File::AddCgroup => self.targets.add_cgroup(line).map(|()| self.control.nudge())?,
            File::RemoveCgroup => self.targets.remove_cgroup(line).map(|()| self.control.halt())?,
            File::LimitCgroup => {
                let fast = self.machine.tiers().fast.nodes();
                let dram_pages = fast.map(|node| node::capacity(node).total).sum();
                self.targets.limit_cgroup(line, dram_pages).map(|()| self.control.nudge())?
            }
            _ => return Err(EACCES),
        }
        self.post();
        Ok(())
    }
}

impl Memos {
    fn show_item(&self, item: Item, out: &mut dyn Write) -> fmt::Result {
        let value = self.read(item);
        let word = match item {
            Item::Fact(Fact::FastNodes | Fact::SlowNodes) => {
                return writeln!(out, "{}", NodeSet(value))
            }
            Item::Knob(knob) => knob.spec().words.get(value as usize).copied(),
            Item::Fact(Fact::Activity) => {
                Activity::ALL.get(value as usize).map(|it| it.spec().name)
            }
            Item::Fact(Fact::Dma) => DmaStatus::WORDS.get(value as usize).copied(),
            Item::Fact(Fact::BandwidthSource) => Some(if value == 0 { "estimate" } else { "perf" }),
            Item::Fact(Fact::NumaBalancing) | Item::Gauge(_) => None,
        };
        match word {
            Some(word) => writeln!(out, "{word}"),
            None => writeln!(out, "{value}"),
        }
    }

    fn show_colour(&self, fact: ColourFact, out: &mut dyn Write) -> fmt::Result {
        let geometry = self.machine.geometry();
        let (slabs, banks) =
            geometry.map_or((1, 1), |geometry| (geometry.slabs(), geometry.banks()));
        let view = self.view.lock();
        let [fast, slow] = &view.census.channels;
        let mut table = |counts: &[u32]| {
            counts.iter().enumerate().try_for_each(|(at, count)| {
                write!(out, "{}{count}", if at == 0 { "" } else { " " })
            })
        };
        match fact {
            ColourFact::CacheFreq => table(&view.census.cache_freq[..slabs]),
            ColourFact::FastBankFreq => table(&fast.bank_freq[..banks]),
            ColourFact::SlowBankFreq => table(&slow.bank_freq[..banks]),
            ColourFact::CacheMasks => {
                geometry.map(Geometry::cache_masks).map_or(Ok(()), |masks| write!(out, "{masks}"))
            }
            ColourFact::BankMasks => {
                geometry.map(Geometry::bank_masks).map_or(Ok(()), |masks| write!(out, "{masks}"))
            }
            ColourFact::Slabs => write!(out, "{slabs}"),
            ColourFact::Banks => write!(out, "{banks}"),
            ColourFact::FastBankImbalance => write!(out, "{}", imbalance(&fast.bank_hot[..banks])),
            ColourFact::SlowBankImbalance => write!(out, "{}", imbalance(&slow.bank_hot[..banks])),
            ColourFact::ThrashingSlabs => {
                write!(out, "{}", view.reserves.count(Reuse::Thrashing))
            }
            ColourFact::RareSlabs => write!(out, "{}", view.reserves.count(Reuse::Rare)),
        }?;
        writeln!(out)
    }
}
