// SPDX-License-Identifier: GPL-2.0

//! `memosctl why`

use crate::abi::gauges::Reason;
use crate::host::Host;
use crate::sys::Device;
use crate::targets::Processes;
use crate::text;
use crate::uapi::{Explanation, PAGE_BYTES};
use anyhow::{ensure, Context, Result};
use serde::Serialize;
use std::collections::BTreeMap;

const PAGES_A_CALL: usize = 4096;
const LEGEND: &str = "\
Rates are estimated 64-byte lines a second, over all the pages of a row. Saving is what DRAM is
expected to save one page of 4 KiB. Cost is the saving that it needs to enter DRAM, or to stay there.";

/// Say why the pages of a process, or one of them, move or stay
#[derive(clap::Args)]
pub struct Args {
    #[arg(value_parser = clap::value_parser!(i32).range(1..))]
    pid: i32,
    /// In hex, as in /proc/PID/maps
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
        let reason = Reason::ALL.get(usize::from(page.reason)).map(|reason| reason.spec());
        (self.reason, self.meaning) = reason
            .map_or(("unknown", "The module is newer than memosctl."), |spec| {
                (spec.name, spec.help)
            });
        (self.node, self.tier) =
            (page.node, ["fast", "slow"].get(usize::from(page.channel_id)).unwrap_or(&"none"));
        self.pages += u64::from(page.pages);
        let (pages, share) = (f64::from(page.pages), f64::from(page.pages) / self.pages as f64);
        self.read_lines_per_s += pages * page.read_millilines_per_s as f64 / 1000.0;
        self.written_lines_per_s += pages * page.written_millilines_per_s as f64 / 1000.0;
        self.saving_ns += share * (page.saving_ns as f64 - self.saving_ns);
        self.cost_ns += share * (page.cost_ns as f64 - self.cost_ns);
    }
}

impl Args {
    fn groups(&self, device: &Device) -> Result<Vec<Group>> {
        let mut range = match self.address.map(|address| address / PAGE_BYTES * PAGE_BYTES) {
            Some(start) => start..start.saturating_add(PAGE_BYTES),
            None => 0..u64::MAX,
        };
        let (mut groups, mut buffer) =
            (BTreeMap::<_, Group>::new(), vec![Explanation::default(); PAGES_A_CALL]);
        while !range.is_empty() {
            let call = device.explain(self.pid, range.clone(), &mut buffer);
            let call =
                call.with_context(|| format!("cannot read the pages of process {}", self.pid))?;
            for page in buffer.iter().take(call.count as usize) {
                groups.entry((page.node, page.reason)).or_default().add(page);
            }
            range.start = call.start;
        }
        Ok(groups.into_values().collect())
    }

    pub fn run(self, host: &Host) -> Result<()> {
        let module = host.module()?;
        let groups = self.groups(&Device::open(module)?)?;
        if let Some(address) = self.address {
            ensure!(
                !groups.is_empty(),
                "process {} has no page of its own in memory at {address:#x}",
                self.pid
            );
        }
        let (is_target, view_age_ms) = (
            Processes::read(module)?.get(self.pid).is_some(),
            module.read("state/view_age_ms")?.trim().parse()?,
        );
        if self.json {
            let all = serde_json::json!({ "version": crate::status::JSON_VERSION, "pid": self.pid, "target": is_target, "view_age_ms": view_age_ms, "groups": groups });
            println!("{}", text::json(&all)?);
            return Ok(());
        }
        match is_target {
            true => println!(
                "Process {}, as of the pass that ended {} ago\n",
                self.pid,
                text::duration_ms(view_age_ms)
            ),
            false => println!(
                "Process {0} is no target: run `memosctl target add --pid {0}`\n",
                self.pid
            ),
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
