// SPDX-License-Identifier: GPL-2.0

//! The status as text for people.

use super::{Status, Targets};
use crate::abi::counters::Counter;
use crate::abi::gauges::{ColourFact, Fact, Gauge};
use crate::abi::knobs::Knob;
use crate::lists::format_list;
use crate::tenants::TenantStatus;
use crate::text::{bytes, duration_ms, pages, printable, seconds};
use crate::uapi::{skip_reason, LINE_BYTES};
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
        writeln!(f, "{}", status.savings)?;
        let net = status.savings.net_seconds();
        let verdict = if net > 0.0 { "has paid" } else { "has not paid" };
        writeln!(f, "Net:   {}, the stalls saved less the CPU time. By that measure memos {verdict} so far.", seconds(net))?;
        let tenants = status.targets.iter().flat_map(|targets| &targets.tenants);
        let tenants: Vec<_> = tenants.filter(|tenant| !tenant.is_unused()).collect();
        savings(f, &tenants)?;
        writeln!(f, "\nActivity: {}. {}", printable(&status.activity), status.explanation)?;
        view(f, status)?;
        status.advice.iter().try_for_each(|advice| writeln!(f, "To change that: {advice}"))?;
        status.warnings.iter().try_for_each(|warning| writeln!(f, "Warning: {warning}"))?;
        for tenant in &tenants {
            for unmet in &tenant.unmet_limits {
                writeln!(f, "Limit not met: {} is {unmet}", tenant.name())?;
            }
        }
        tiers(f, status)?;
        memory(f, &tenants)?;
        match &status.targets {
            Some(targets) => processes(f, targets, self.all),
            None => writeln!(f, "Only root may list the targets.\n"),
        }?;
        unmanaged(f, status)?;
        work(f, status)?;
        skips(f, status)
    }
}

/// Cells of one width, and a name after them.
fn row(f: &mut Formatter<'_>, width: usize, cells: &[impl Display], name: &str) -> fmt::Result {
    cells.iter().try_for_each(|cell| write!(f, "{cell:>width$}"))?;
    writeln!(f, "  {name}")
}

fn savings(f: &mut Formatter<'_>, tenants: &[&TenantStatus]) -> fmt::Result {
    if tenants.is_empty() {
        return Ok(());
    }
    writeln!(f)?;
    row(f, 13, &["Stalls saved", "Writes saved", "CPU time", "Net", "Of a CPU", "Over"], "Tenant")?;
    tenants.iter().try_for_each(|tenant| {
        let ([stalls, writes, share], time) = (tenant.savings.cells(), tenant.savings.cpu_seconds);
        row(
            f,
            13,
            &[
                stalls,
                writes,
                seconds(time),
                seconds(tenant.savings.net_seconds()),
                share,
                tenant.savings.elapsed(),
            ],
            &tenant.name(),
        )
    })
}

fn view(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    if status.gauge(Gauge::Processes) == 0 {
        return Ok(());
    }
    let [reads, writes] = [Gauge::SlowReads, Gauge::SlowWrites].map(|gauge| status.gauge(gauge));
    writeln!(
        f,
        "As of {} ago, 64-byte lines on the slow tier are read {reads} and written {writes} times a \
         second.\nThat still stalls the targets for an estimated {} a second, and writes {}/s.",
        duration_ms(status.gauge(Gauge::ViewAgeMs)),
        seconds(reads as f64 * status.knob(Knob::SlowReadNs) as f64 / 1e9),
        bytes(writes.saturating_mul(LINE_BYTES)),
    )
}

fn tiers(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    let row = |f: &mut Formatter<'_>, [tier, nodes, size, free, wd, rd]: [&str; 6]| {
        writeln!(f, "{tier:<12}{nodes:<7}{size:>11}{free:>11}{wd:>14}{rd:>14}")
    };
    writeln!(f)?;
    row(f, ["Tier", "Nodes", "Size", "Free", "Hot, written", "Hot, read"])?;
    let gauges = [[Gauge::FastHotWd, Gauge::FastHotRd], [Gauge::SlowHotWd, Gauge::SlowHotRd]];
    for (tier, gauges) in status.tiers.iter().zip(gauges) {
        let [wd, rd] = gauges.map(|gauge| pages(status.gauge(gauge)));
        let nodes = if tier.nodes.is_empty() { "none".into() } else { format_list(&tier.nodes) };
        let name = ["fast (DRAM)", "slow"][tier.tier as usize];
        row(f, [name, &nodes, &bytes(tier.total_bytes), &bytes(tier.free_bytes), &wd, &rd])?;
    }
    writeln!(f)
}

fn memory(f: &mut Formatter<'_>, tenants: &[&TenantStatus]) -> fmt::Result {
    let has_row = |it: &&&TenantStatus| it.cgroup.is_some() || it.fast_bytes + it.slow_bytes > 0;
    let tenants: Vec<_> = tenants.iter().filter(has_row).collect();
    if tenants.is_empty() {
        return Ok(());
    }
    let header = ["In DRAM", "On slow", "Promoted", "Demoted", "Floor", "Ceiling", "Priority"];
    row(f, 11, &header, "Tenant")?;
    for tenant in tenants {
        let cells = [
            bytes(tenant.fast_bytes),
            bytes(tenant.slow_bytes),
            pages(tenant.promoted_pages),
            pages(tenant.demoted_pages),
            bytes(tenant.effective_floor_bytes),
            tenant.ceiling(),
            tenant.priority.to_string(),
        ];
        let mut name = tenant.name();
        if tenant.effective_floor_bytes < tenant.floor_bytes {
            name += &format!(
                " (its floor of {} exceeds what its parent has)",
                bytes(tenant.floor_bytes)
            );
        }
        row(f, 11, &cells, &name)?;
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
        let sizes =
            process.sizes.map(|it| [it.active_bytes, it.fast_bytes, it.slow_bytes].map(bytes));
        let [active, fast, slow] = sizes.unwrap_or(["-"; 3].map(String::from));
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
    bandwidth(f, status)?;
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

/// Without perf events the gauges are a bound for bandwidth balancing, far above the traffic in [`view`].
fn bandwidth(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    let [fast, slow] = [Gauge::FastBandwidth, Gauge::SlowBandwidth].map(|it| status.gauge(it));
    match (status.fact(Fact::BandwidthSource), status.knob(Knob::FastBoundMibPerS)) {
        ("perf", _) => {
            writeln!(f, "Bandwidth  by perf, {fast} MiB/s in DRAM and {slow} on the slow tier")
        }
        (_, 0) => Ok(()),
        (_, bound) => {
            writeln!(f, "Bandwidth  up to {fast} MiB/s in DRAM, against a bound of {bound}")
        }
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
