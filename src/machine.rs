// SPDX-License-Identifier: GPL-2.0

//! The machine as the module's parameters describe it: its tiers and its geometry.

use crate::abi::knobs::{Knob, Settings};
use crate::buddy_color::geometry::Geometry;
use crate::buddy_color::masks::{Masks, Preset, PRESETS};
use crate::refuse;
use crate::sys::{node, system};
use crate::units::{Channel, NodeSet, Tiers, PAGE_SIZE};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use kernel::prelude::*;
use kernel::sync::Arc;

pub(crate) struct Machine {
    pub(crate) geometry: Option<Arc<Geometry>>,
    fast_nodes: Option<NodeSet>,
    slow_nodes: Option<NodeSet>,
    llc_kib: u32,
    /// The nodes of each channel, which are too slow to work out in each fault.
    channels: [AtomicU64; 2],
}

fn text(name: &str, value: Option<&'static CStr>) -> Result<Option<&'static str>> {
    value
        .map(|value| value.to_str().map_err(|_| refuse!(EINVAL, "{name}= is not text")))
        .transpose()
}

fn parse_nodes(name: &str, value: Option<&'static CStr>) -> Result<Option<NodeSet>> {
    let Some(list) = text(name, value)? else { return Ok(None) };
    let nodes = NodeSet::parse(list).ok_or_else(|| {
        refuse!(
            EINVAL,
            "{name}={list:.64}: expected a list such as 0,2-3 of nodes below {}",
            NodeSet::LIMIT
        )
    })?;
    match nodes.without(node::possible()).nodes().next() {
        Some(absent) => Err(refuse!(EINVAL, "{name}={list:.64}: node {} does not exist", absent.0)),
        None => Ok(Some(nodes)),
    }
}

fn parse_preset(value: Option<&'static CStr>) -> Result<Option<&'static Preset>> {
    let find = |name: &str| {
        let preset = PRESETS.iter().find(|preset| preset.name == name);
        preset.ok_or_else(|| {
            refuse!(EINVAL, "geometry={name:.64}: expected paper, haswell, sandybridge or rpi4")
        })
    };
    text("geometry", value)?.map(find).transpose()
}

fn parse_masks(
    name: &str,
    value: Option<&'static CStr>,
    preset: Option<&str>,
) -> Result<Option<Masks>> {
    let list = match (text(name, value)?, preset) {
        (Some(_), Some(_)) => {
            return Err(refuse!(EINVAL, "{name}= contradicts geometry=, which sets those masks"))
        }
        (given, preset) => given.or(preset),
    };
    let parse = |list| {
        Masks::parse(list, system::physical_bits())
            .map_err(|why| refuse!(EINVAL, "{name}={list:.128}: {why}"))
    };
    list.map(parse).transpose()
}

impl Machine {
    pub(crate) fn from_parameters() -> Result<Self> {
        let given = system::parameters();
        let fast_nodes = parse_nodes("fast_nodes", given.fast_nodes)?;
        let slow_nodes = parse_nodes("slow_nodes", given.slow_nodes)?;
        if let Some(both) =
            fast_nodes.zip(slow_nodes).and_then(|(fast, slow)| fast.and(slow).nodes().next())
        {
            return Err(refuse!(EINVAL, "node {} is in both fast_nodes= and slow_nodes=", both.0));
        }
        let preset = parse_preset(given.geometry)?;
        let cache_masks = parse_masks(
            "cache_masks",
            given.cache_masks,
            preset.and_then(|preset| preset.cache_masks),
        )?;
        let bank_masks =
            parse_masks("bank_masks", given.bank_masks, preset.map(|preset| preset.bank_masks))?;
        let geometry = match (cache_masks, bank_masks) {
            (None, None) => None,
            (cache, bank) => Some(Arc::new(
                Geometry::new(cache.unwrap_or_default(), bank.unwrap_or_default())?,
                GFP_KERNEL,
            )?),
        };
        let machine = Self {
            geometry,
            fast_nodes,
            slow_nodes,
            llc_kib: preset.and_then(|preset| preset.llc_kib).unwrap_or_else(system::cache_kib),
            channels: Default::default(),
        };
        machine.refresh();
        Ok(machine)
    }

    pub(crate) fn geometry(&self) -> Option<&Geometry> {
        self.geometry.as_deref()
    }

    /// Asks the kernel for its tiers again.
    pub(crate) fn refresh(&self) {
        let fast = match (self.fast_nodes, self.slow_nodes) {
            (Some(fast), _) => fast,
            (None, Some(slow)) => NodeSet::ALL.without(slow),
            (None, None) => node::top_tier(),
        };
        let slow = self.slow_nodes.unwrap_or(NodeSet::ALL).without(fast);
        self.channels
            .iter()
            .zip([fast, slow])
            .for_each(|(word, nodes)| word.store(nodes.0, Relaxed));
    }

    /// The nodes that belong to `channel` when they have memory.
    #[inline]
    pub(crate) fn nodes_of(&self, channel: Channel) -> NodeSet {
        NodeSet(self.channels[channel as usize].load(Relaxed))
    }

    pub(crate) fn tiers(&self) -> Tiers {
        let [fast, slow] =
            Channel::BOTH.map(|channel| self.nodes_of(channel).and(node::with_memory()));
        // A refresh may fall between the two loads.
        Tiers { fast, slow: slow.without(fast) }
    }

    /// The size of the last-level cache, and at least a MiB if the CPU does not tell.
    pub(crate) fn cache_pages(&self, settings: &Settings) -> u64 {
        let kib = if settings.on(Knob::LlcKib) {
            settings.get(Knob::LlcKib)
        } else {
            self.llc_kib.max(1024)
        };
        u64::from(kib) * 1024 / PAGE_SIZE as u64
    }

    pub(crate) fn announce(&self) {
        let Tiers { fast, slow } = self.tiers();
        let (slabs, banks) =
            self.geometry().map_or((1, 1), |geometry| (geometry.slabs(), geometry.banks()));
        pr_info!(
            "{}\n",
            format_args!(
                "fast nodes [{fast}], slow nodes [{slow}], {slabs} cache slabs, {banks} banks"
            )
        );
        pr_info!("the last-level cache has {} KiB\n", self.llc_kib);
        if slow.is_empty() {
            pr_warn!("no slow tier: check /sys/devices/virtual/memory_tiering, or load with fast_nodes= and slow_nodes=; monitoring and colouring still work\n");
        }
        if system::numa_balancing() {
            warn_of_numa_balancing();
        }
    }
}

pub(crate) fn warn_of_numa_balancing() {
    pr_warn!("NUMA balancing is on too; it may not move targets' pages, but its faults slow them: set kernel.numa_balancing=0\n");
}
