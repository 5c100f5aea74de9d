// SPDX-License-Identifier: GPL-2.0

//! `memosctl why`

use crate::abi::gauges::{Gauge, Reason};
use crate::abi::knobs::Knob;
use crate::host::Host;
use crate::pages::{SharedPages, Walker, ALL_ADDRESSES};
use crate::process::pid_parser;
use crate::service::Service;
use crate::status::JSON_VERSION;
use crate::targets::Processes;
use crate::uapi::{Explanation, PAGE_BYTES};
use crate::{cgroups, text};
use anyhow::{ensure, Context, Result};
use roaring::RoaringTreemap;
use serde::Serialize;
use std::collections::BTreeMap;
use std::ops::Range;

const LEGEND: &str = "\
Rates are estimated 64-byte lines a second, over all the pages of a row. Saving is what DRAM is
expected to save one page of 4 KiB. Cost is the saving that it needs to enter DRAM, or to stay there.";

/// Say why the pages of a service or a process, or one page, move or stay
#[derive(clap::Args)]
pub struct Args {
    /// A process
    #[arg(value_parser = pid_parser(), required_unless_present = "cgroup")]
    pid: Option<i32>,
    /// Every process in this cgroup or below it, spelt as in /proc/PID/cgroup
    #[arg(long, value_name = "PATH", value_parser = cgroups::parse_path, conflicts_with = "pid")]
    cgroup: Option<String>,
    /// One page of the process, by an address in hex as in /proc/PID/maps
    #[arg(value_parser = address)]
    address: Option<u64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn address(text: &str) -> Result<u64> {
    u64::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16)
        .context("give an address in hex")
}

/// The pages of one node that have one reason.
#[derive(Default, Serialize)]
struct Group {
    node: u16,
    tier: &'static str,
    reason: &'static str,
    #[serde(skip)]
    meaning: &'static str,
    pages: u64,
    read_lines_per_s: f64,
    written_lines_per_s: f64,
    /// Means over its pages.
    saving_ns: f64,
    cost_ns: f64,
}

impl Group {
    fn add(&mut self, page: &Explanation) {
        let reason = Reason::ALL.get(usize::from(page.reason)).unwrap_or(&Reason::Unseen).spec();
        (self.reason, self.meaning) = (reason.name, reason.help);
        (self.node, self.tier) =
            (page.node, ["fast", "slow"].get(usize::from(page.channel_id)).unwrap_or(&"none"));
        self.pages += u64::from(page.pages);
        let (pages, share) = (f64::from(page.pages), f64::from(page.pages) / self.pages as f64);
        let [reads, writes] = page.lines_per_s();
        self.read_lines_per_s += pages * reads;
        self.written_lines_per_s += pages * writes;
        self.saving_ns += share * (page.saving_ns as f64 - self.saving_ns);
        self.cost_ns += share * (page.cost_ns as f64 - self.cost_ns);
    }
}

/// A page that several of the processes share counts once.
fn groups(walker: &mut Walker, pids: &[i32], range: Range<u64>) -> Result<Vec<Group>> {
    let (mut groups, mut shared) = (BTreeMap::<_, Group>::new(), SharedPages::default());
    for &pid in pids {
        let mut repeated = RoaringTreemap::new();
        if pids.len() > 1 {
            walker.states(pid, 1, |page| {
                if !shared.is_first(page) {
                    repeated.insert(page.address / PAGE_BYTES);
                }
            })?;
        }
        walker.explanations(pid, 1, range.clone(), |page| {
            if !repeated.contains(page.address / PAGE_BYTES) {
                groups.entry((page.node, page.reason)).or_default().add(page);
            }
        })?;
    }
    Ok(groups.into_values().collect())
}

impl Args {
    pub fn run(self, host: &Host) -> Result<()> {
        let (module, service) = (host.module()?, Service { pid: self.pid, cgroup: self.cgroup });
        let pids = service.pids(host)?;
        let range = match self.address.map(|address| address / PAGE_BYTES * PAGE_BYTES) {
            Some(start) => start..start.saturating_add(PAGE_BYTES),
            None => ALL_ADDRESSES,
        };
        let groups = groups(&mut Walker::new(module)?, &pids, range)?;
        let place = self.address.map(|address| format!(" at {address:#x}")).unwrap_or_default();
        ensure!(!groups.is_empty(), "{service} has no page of its own in memory{place}");
        let targets = Processes::read(module)?;
        let is_target = pids.iter().any(|pid| targets.get(*pid).is_some());
        let view_age_ms = module.gauge(Gauge::ViewAgeMs)?;
        if self.json {
            let all = serde_json::json!({
                "version": JSON_VERSION,
                "pid": service.pid,
                "cgroup": service.cgroup,
                "target": is_target,
                "view_age_ms": view_age_ms,
                "groups": groups,
            });
            println!("{}", text::json(&all)?);
            return Ok(());
        }
        if !is_target {
            println!("The {service} is no target; `memosctl target add` makes it one.\n");
        } else if module.knob(Knob::Enabled)? == 0 {
            println!("The {service}, as it was before enabled was set to 0\n");
        } else {
            let age = text::duration_ms(view_age_ms);
            println!("The {service}, as of the pass that ended {age} ago\n");
        }
        println!("Node  Tier        Size     Reads/s    Writes/s  Saving, us    Cost, us  Reason");
        for Group {
            node,
            tier,
            reason,
            pages,
            read_lines_per_s,
            written_lines_per_s,
            saving_ns,
            cost_ns,
            ..
        } in &groups
        {
            let (size, saving, cost) = (text::pages(*pages), saving_ns / 1000.0, cost_ns / 1000.0);
            println!("{node:4}  {tier}{size:>12}{read_lines_per_s:12.0}{written_lines_per_s:12.0}{saving:12.1}{cost:12.1}  {reason}");
        }
        println!();
        let meanings: BTreeMap<_, _> =
            groups.iter().map(|group| (group.reason, group.meaning)).collect();
        meanings.iter().for_each(|(reason, meaning)| println!("{reason}: {meaning}"));
        println!("\n{LEGEND}");
        Ok(())
    }
}
