// SPDX-License-Identifier: GPL-2.0

//! The status as text for people.

use super::{Status, Targets};
use crate::abi::counters::Counter;
use crate::abi::gauges::{ColourFact, Fact, Gauge};
use crate::lists::format_list;
use crate::text::{bytes, duration_ms, pages, printable};
use crate::uapi::skip_reason;
use std::fmt::{self, Display, Formatter};

/// The processes that are listed by default.
const BUSIEST: usize = 20;

pub struct Plain<'a> {
    pub status: &'a Status,
    /// Whether to list every process.
    pub all: bool,
}

impl Display for Plain<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let status = self.status;
        writeln!(f, "Activity: {}. {}", printable(&status.activity), status.explanation)?;
        view(f, status)?;
        status.advice.iter().try_for_each(|advice| writeln!(f, "To change that: {advice}"))?;
        status.warnings.iter().try_for_each(|warning| writeln!(f, "Warning: {warning}"))?;
        tiers(f, status)?;
        match &status.targets {
            Some(targets) => processes(f, targets, self.all).and_then(|()| tenants(f, targets)),
            None => writeln!(f, "Only root may list the targets.\n"),
        }?;
        unmanaged(f, status)?;
        work(f, status)?;
        skips(f, status)
    }
}

fn view(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    if status.gauge(Gauge::Processes) == 0 {
        return Ok(());
    }
    writeln!(
        f,
        "As of {} ago, pages on the slow tier are read {} and written {} times a second.",
        duration_ms(status.gauge(Gauge::ViewAgeMs)),
        status.gauge(Gauge::SlowReads),
        status.gauge(Gauge::SlowWrites),
    )
}

fn tiers(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    let row = |f: &mut Formatter<'_>, [tier, nodes, size, free, wd, rd, bandwidth]: [&str; 7]| {
        writeln!(f, "{tier:<12}{nodes:<7}{size:>11}{free:>11}{wd:>11}{rd:>11}{bandwidth:>14}")
    };
    writeln!(f)?;
    row(f, ["Tier", "Nodes", "Size", "Free", "Hot WD", "Hot RD", "Bandwidth"])?;
    let gauges = [
        [Gauge::FastHotWd, Gauge::FastHotRd, Gauge::FastBandwidth],
        [Gauge::SlowHotWd, Gauge::SlowHotRd, Gauge::SlowBandwidth],
    ];
    for (tier, gauges) in status.tiers.iter().zip(gauges) {
        let [wd, rd, bandwidth] = gauges.map(|gauge| status.gauge(gauge));
        let nodes = if tier.nodes.is_empty() { "none".into() } else { format_list(&tier.nodes) };
        let name = ["fast (DRAM)", "slow"][tier.tier as usize];
        let (size, free) = (bytes(tier.total_bytes), bytes(tier.free_bytes));
        row(
            f,
            [name, &nodes, &size, &free, &pages(wd), &pages(rd), &format!("{bandwidth} MiB/s")],
        )?;
    }
    writeln!(f)
}

fn processes(f: &mut Formatter<'_>, targets: &Targets, all: bool) -> fmt::Result {
    if targets.processes.is_empty() {
        return writeln!(
            f,
            "No target process. Add one with `memosctl run` or `memosctl target add`.\n"
        );
    }
    writeln!(f, "{:<8}{:>11}{:>11}{:>11}  Name", "Pid", "Active", "In DRAM", "On slow")?;
    let shown = if all { usize::MAX } else { BUSIEST };
    for process in targets.processes.iter().take(shown) {
        let [active, fast, slow] =
            [process.active_bytes, process.fast_bytes, process.slow_bytes].map(bytes);
        writeln!(
            f,
            "{:<8}{active:>11}{fast:>11}{slow:>11}  {}",
            process.pid,
            printable(&process.name)
        )?;
    }
    if let more @ 1.. = targets.processes.len().saturating_sub(shown) {
        writeln!(f, "and {more} less active ones, which --all lists")?;
    }
    writeln!(f)
}

fn tenants(f: &mut Formatter<'_>, targets: &Targets) -> fmt::Result {
    if targets.cgroups.is_empty() {
        return Ok(());
    }
    let row = |f: &mut Formatter<'_>, cells: [&str; 7], name: &str| {
        cells.iter().try_for_each(|cell| write!(f, "{cell:>11}"))?;
        writeln!(f, "  {name}")
    };
    row(
        f,
        ["In DRAM", "On slow", "Promoted", "Demoted", "Floor", "Ceiling", "Priority"],
        "Target",
    )?;
    for tenant in &targets.tenants {
        let cells = [
            bytes(tenant.fast_bytes),
            bytes(tenant.slow_bytes),
            pages(tenant.promoted_pages),
            pages(tenant.demoted_pages),
            bytes(tenant.effective_floor_bytes),
            tenant.ceiling_bytes.map_or("max".into(), bytes),
            tenant.priority.to_string(),
        ];
        let mut name = tenant
            .cgroup
            .as_ref()
            .map_or("pid targets".into(), |path| format!("cgroup {}", printable(path)));
        if tenant.effective_floor_bytes < tenant.floor_bytes {
            name += &format!(
                " (its floor of {} exceeds what its parent has)",
                bytes(tenant.floor_bytes)
            );
        }
        row(f, cells.each_ref().map(String::as_str), &name)?;
    }
    writeln!(f)
}

fn unmanaged(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    writeln!(f, "{:>11}{:>11}  What memos cannot see or move", "In DRAM", "On slow")?;
    for kind in &status.unmanaged {
        writeln!(
            f,
            "{:>11}{:>11}  {}",
            bytes(kind.fast_bytes),
            bytes(kind.slow_bytes),
            kind.reason
        )?;
    }
    writeln!(f)
}

fn work(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    let size = |counter| pages(status.counter(counter));
    let time = |counter| duration_ms(status.counter(counter) / 1000);
    writeln!(
        f,
        "Moved      {} to DRAM, {} to slow ({} for bandwidth), {} recoloured",
        size(Counter::Promoted),
        size(Counter::Demoted),
        size(Counter::Spilled),
        size(Counter::Recoloured),
    )?;
    writeln!(
        f,
        "Copied     {} by CPU, {} by DMA ({} more discarded)",
        size(Counter::CpuCopied),
        size(Counter::DmaCopied),
        size(Counter::DmaDiscarded),
    )?;
    writeln!(
        f,
        "DMA        {}; {} channels, {} errors, {} time-outs",
        printable(status.fact(Fact::Dma)),
        status.gauge(Gauge::DmaChannels),
        status.counter(Counter::DmaErrors),
        status.counter(Counter::DmaTimeouts),
    )?;
    writeln!(
        f,
        "Sampling   {} passes, with rests of {}; CPU time {}, and {} on moving",
        status.counter(Counter::Passes),
        duration_ms(status.gauge(Gauge::BackoffMs)),
        time(Counter::SampleCpuUs),
        time(Counter::MigrateCpuUs),
    )?;
    writeln!(f, "Bandwidth  source: {}", printable(status.fact(Fact::BandwidthSource)))?;
    match [ColourFact::Slabs, ColourFact::Banks].map(|fact| status.colour_number(fact)) {
        [0, 0] => Ok(()),
        [1, 1] => writeln!(f, "Colours    no geometry"),
        [slabs, banks] => writeln!(
            f,
            "Colours    {slabs} slabs, {banks} banks; imbalance {} pages in DRAM, {} on slow; {} fell back",
            status.colour_number(ColourFact::FastBankImbalance),
            status.colour_number(ColourFact::SlowBankImbalance),
            size(Counter::ColourFallback),
        ),
    }
}

fn skips(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    let mut label = "Skipped";
    for counter in Counter::ALL.iter().copied().filter(|counter| status.counter(*counter) > 0) {
        if let Some(reason) = skip_reason(counter) {
            let size = pages(status.counter(counter));
            writeln!(f, "{label:<11}{size} {reason}: {}", counter.spec().help)?;
            label = "";
        }
    }
    Ok(())
}
