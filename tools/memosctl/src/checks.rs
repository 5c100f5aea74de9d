// SPDX-License-Identifier: GPL-2.0

//! What `memosctl doctor` looks at.

use crate::abi::gauges::{Activity, ColourFact, Fact, Gauge};
use crate::abi::knobs::Knob;
use crate::abi::prices::LinePrices;
use crate::change::Wish;
use crate::host::{Host, Module, Tier};
use crate::lists::{format_list, parse_list};
use crate::status::{dma_trouble, Status, NUMA_BALANCING_WARNING};
use crate::sys::Device;
use crate::text::bytes;
use serde::Serialize;

const KERNEL_SERIES: [&str; 2] = ["6.12", "7.3"];
/// A function that the patch adds.
const PATCH_SYMBOL: &str = "memos_register";
const BUILD_KERNEL: &str = "Build the patched kernel with `make deb`, install it, and boot it.";
const BUILD_MODULE: &str = "This kernel has no memos.ko: install its memos-module package.";
const MEMORY_TIERS: &str = "sys/devices/virtual/memory_tiering";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// Something optional is not in use, or some memory is out of reach.
    Note,
    /// memos works, but less well.
    Warning,
    /// memos cannot tier.
    Error,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub level: Level,
    pub message: String,
    pub remedy: Option<String>,
}

fn ok(check: &'static str, message: impl Into<String>) -> Finding {
    Finding { check, level: Level::Ok, message: message.into(), remedy: None }
}

fn flag(
    level: Level,
    check: &'static str,
    message: impl Into<String>,
    remedy: impl Into<String>,
) -> Finding {
    Finding { level, remedy: Some(remedy.into()), ..ok(check, message) }
}

pub fn examine(host: &Host) -> Vec<Finding> {
    let mut findings = vec![kernel(host)];
    match host.module() {
        Ok(module) => {
            findings.push(ok("patch", "The kernel has the memos hooks."));
            findings.extend(loaded(module));
        }
        Err(error) if host.has_module() => {
            let remedy = "Until then, `systemctl stop memos` unloads the module.";
            findings.push(flag(Level::Error, "module", format!("{error:#}"), remedy));
        }
        Err(_) => {
            let remedy = load_command(host).map_or(BUILD_MODULE.into(), |load| {
                format!("Run `{load}`; if that fails, dmesg says why.")
            });
            let absent = flag(Level::Error, "module", "memos is not loaded.", remedy);
            findings.extend([patch(host), absent, kernel_tiers(host)]);
        }
    }
    findings.extend(conflicts(host));
    findings
}

/// The command that loads the module, whether it is installed or lies in a build folder beside us.
fn load_command(host: &Host) -> Option<String> {
    let release = host.read("proc/sys/kernel/osrelease").ok()?;
    let installed = host.read(&format!("lib/modules/{release}/modules.dep")).unwrap_or_default();
    if installed.split(['/', '\n']).any(|name| name.starts_with("memos.ko")) {
        return Some("modprobe memos".into());
    }
    let built = std::env::current_exe().ok()?.with_file_name("memos.ko");
    built.exists().then(|| format!("insmod {}", built.display()))
}

fn kernel(host: &Host) -> Finding {
    let release =
        host.read("proc/sys/kernel/osrelease").unwrap_or_else(|_| "of unknown version".into());
    let is_of = |series: &&str| {
        let rest = release.strip_prefix(series);
        rest.is_some_and(|rest| !rest.starts_with(|c: char| c.is_ascii_digit()))
    };
    if KERNEL_SERIES.iter().any(is_of) {
        return ok("kernel", format!("Linux {release}"));
    }
    let message =
        format!("This is Linux {release}, and memos needs {}.", KERNEL_SERIES.join(" or "));
    flag(Level::Error, "kernel", message, BUILD_KERNEL)
}

fn patch(host: &Host) -> Finding {
    match host.read("proc/kallsyms") {
        Ok(symbols) if symbols.split_whitespace().any(|word| word == PATCH_SYMBOL) => {
            ok("patch", "The kernel has the memos hooks.")
        }
        Ok(_) => flag(Level::Error, "patch", "The kernel lacks the memos patch.", BUILD_KERNEL),
        Err(error) => {
            let remedy = "Look for CONFIG_MEMOS_HOOKS=y in the kernel's config.";
            flag(Level::Warning, "patch", format!("{error:#}"), remedy)
        }
    }
}

fn no_slow_tier(host: &Host) -> Finding {
    let nodes = host.read("sys/devices/system/node/has_memory").and_then(|list| parse_list(&list));
    match nodes.unwrap_or_default().as_slice() {
        [] | [_] => flag(
            Level::Error,
            "tiers",
            "There is no slow tier: only one node has memory. Monitoring and colouring still work.",
            "Bring persistent or CXL memory online as a node: `daxctl reconfigure-device --mode=system-ram DEVICE`.",
        ),
        nodes => flag(
            Level::Error,
            "tiers",
            format!("There is no slow tier: nodes {} are all in one.", format_list(nodes)),
            format!(
                "Name the tiers when loading: `{} fast_nodes=LIST slow_nodes=LIST`.",
                load_command(host).unwrap_or("modprobe memos".into())
            ),
        ),
    }
}

/// The tiers that the module would take from the kernel.
fn kernel_tiers(host: &Host) -> Finding {
    let nodes = |tier: &String| host.read(&format!("{MEMORY_TIERS}/{tier}/nodelist")).ok();
    let tiers: Vec<_> = host.list(MEMORY_TIERS).iter().filter_map(nodes).collect();
    if tiers.len() < 2 {
        return no_slow_tier(host);
    }
    ok("tiers", format!("The kernel's memory tiers hold nodes {}.", tiers.join(" and ")))
}

fn loaded(module: Module<'_>) -> Vec<Finding> {
    let status = match Status::read(module) {
        Ok(status) => status,
        Err(error) => {
            let remedy = "Install memosctl and the module from the same release.";
            return vec![flag(Level::Error, "module", format!("{error:#}"), remedy)];
        }
    };
    let device = match Device::open(module) {
        Ok(_) => ok("module", "memos is loaded, and /dev/memos opens."),
        Err(error) => flag(
            Level::Warning,
            "module",
            format!("{error:#}"),
            "Run as root, with devtmpfs on /dev.",
        ),
    };
    let mut findings = vec![device, tiers(module.host, &status)];
    if status.tiers[Tier::Slow as usize].total_bytes > 0 {
        findings.extend(prices(module, &status));
    }
    findings.push(dma(&status));
    findings.extend(geometry(&status));
    findings.extend(settings(module, &status));
    findings.extend(status.unmanaged.iter().map(|memory| {
        let (fast, slow) = (bytes(memory.fast_bytes), bytes(memory.slow_bytes));
        let message =
            format!("{fast} in DRAM and {slow} on the slow tier are left where they are.");
        flag(Level::Note, memory.kind, message, memory.reason)
    }));
    findings
}

fn tiers(host: &Host, status: &Status) -> Finding {
    let [fast, slow] = Tier::ALL.map(|tier| &status.tiers[tier as usize]);
    if slow.total_bytes == 0 {
        return no_slow_tier(host);
    }
    if fast.total_bytes == 0 {
        let remedy = "Load again with fast_nodes= naming a node that has memory.";
        return flag(Level::Error, "tiers", Activity::NoFastTier.spec().help, remedy);
    }
    let [fast, slow] = [fast, slow].map(|tier| {
        format!(
            "{} of {} on node {}",
            bytes(tier.total_bytes),
            ["DRAM", "slow memory"][tier.tier as usize],
            format_list(&tier.nodes)
        )
    });
    ok("tiers", format!("{fast}; {slow}."))
}

fn prices(module: Module<'_>, status: &Status) -> Option<Finding> {
    let [read_ns, write_ns] = LinePrices::KNOBS.map(|knob| module.knob(knob).ok());
    let costs = format!(
        "A line costs {} ns more to read on the slow tier, and {} to write",
        read_ns?, write_ns?
    );
    let set: Vec<_> = LinePrices::KNOBS
        .into_iter()
        .filter(|knob| module.wish(*knob).is_ok_and(|wish| wish != Wish::Auto))
        .collect();
    let list = |suffix, joint| {
        set.iter()
            .map(|knob| format!("{}{suffix}", knob.spec().name))
            .collect::<Vec<_>>()
            .join(joint)
    };
    let by_hand = format!(" A knob or preset has set {}.", list("", " and "));
    let by_hand = if set.is_empty() { "" } else { &by_hand };
    let medium = if status.gauge(Gauge::SlowPersistent) == 1 { "persistent" } else { "volatile" };
    Some(match (status.gauge(Gauge::FirmwarePrices) == 1, set.len()) {
        (true, 0) => {
            ok("prices", format!("{costs}, by the firmware's figures for {medium} memory."))
        }
        (true, _) => flag(
            Level::Note,
            "prices",
            format!("{costs}.{by_hand}"),
            format!("`memosctl set {}` goes back to the firmware's figures.", list("=auto", " ")),
        ),
        (false, 2) => ok("prices", format!("{costs}.{by_hand}")),
        (false, _) => flag(
            Level::Warning,
            "prices",
            format!("{costs}. The firmware gives no figures, so the default is Optane's.{by_hand}"),
            "Name the kind of memory with `memosctl preset optane` or `memosctl preset cxl`.",
        ),
    })
}

fn dma(status: &Status) -> Finding {
    let word = status.fact(Fact::Dma);
    let Some(trouble) = dma_trouble(word) else { return ok("dma", "A DMA engine is ready.") };
    let (level, remedy) = match word {
        "off" => (Level::Note, "Run `memosctl set dma_channels=4 engine=auto`."),
        "failed" => (
            Level::Warning,
            "See dmesg. Setting dma_channels tries again at once, and 0 gives DMA up.",
        ),
        _ => {
            (Level::Note, "If the machine has an engine, load its driver: ioatdma, idxd or ptdma.")
        }
    };
    flag(level, "dma", trouble, remedy)
}

fn geometry(status: &Status) -> Option<Finding> {
    match [ColourFact::Slabs, ColourFact::Banks].map(|fact| status.colour_number(fact)) {
        [0, 0] => None,
        [1, 1] => Some(flag(
            Level::Note,
            "geometry",
            "There is no geometry, so pages are tiered but not coloured.",
            "If you know this machine's, load with geometry=, or cache_masks= and bank_masks=.",
        )),
        [slabs, banks] => Some(ok("geometry", format!("{slabs} cache slabs and {banks} banks."))),
    }
}

fn settings(module: Module<'_>, status: &Status) -> Vec<Finding> {
    let switches = [
        (Knob::Enabled, "Run `memosctl set enabled=1`."),
        (Knob::MigrateEnabled, "Run `memosctl set migrate_enabled=1`."),
        (Knob::ChannelPlacement, "Run `memosctl set channel_placement=1`."),
    ];
    let mut findings = Vec::new();
    for (knob, remedy) in switches {
        if module.knob(knob).is_ok_and(|value| value == 0) {
            let message = format!("{} is 0, so no page changes its tier.", knob.spec().name);
            findings.push(flag(Level::Warning, "knobs", message, remedy));
        }
    }
    if status.gauge(Gauge::MigrationPauses) > 0 {
        let remedy = "End the `memosctl record --no-migrate` that is running.";
        findings.push(flag(Level::Warning, "knobs", "Migration is paused.", remedy));
    }
    if status.activity == Activity::NoTarget.spec().name {
        let remedy = "Add one with `memosctl run` or `memosctl target add`.";
        findings.push(flag(Level::Note, "targets", status.explanation, remedy));
    }
    findings
}

/// Other parts of the kernel that move pages, or take the accessed bits that SysMon reads.
fn conflicts(host: &Host) -> Vec<Finding> {
    let reads = |file: &str, values: &[&str]| {
        host.read(file).is_ok_and(|text| values.contains(&text.as_str()))
    };
    let kdamonds = "sys/kernel/mm/damon/admin/kdamonds";
    let has_kdamond =
        host.list(kdamonds).iter().any(|n| reads(&format!("{kdamonds}/{n}/state"), &["on"]));
    let has_damon_module = ["damon_reclaim", "damon_lru_sort"]
        .iter()
        .any(|name| reads(&format!("sys/module/{name}/parameters/enabled"), &["Y"]));
    let conflicts = [
        (
            reads("proc/sys/kernel/numa_balancing", &["1", "2", "3"]),
            "numa_balancing",
            NUMA_BALANCING_WARNING,
            "Run `sysctl kernel.numa_balancing=0`.",
        ),
        (
            reads("sys/kernel/mm/numa/demotion_enabled", &["true", "1"]),
            "demotion",
            "Reclaim demotes pages too, without regard to writes or colours.",
            "Write 0 to /sys/kernel/mm/numa/demotion_enabled.",
        ),
        (
            host.read("proc/sys/vm/zone_reclaim_mode").is_ok_and(|mode| mode != "0"),
            "zone_reclaim",
            "A full DRAM node reclaims its pages instead of overflowing to the slow tier.",
            "Run `sysctl vm.zone_reclaim_mode=0`.",
        ),
        (
            has_kdamond || has_damon_module,
            "damon",
            "DAMON is running, and its schemes may move or page out what memos has placed.",
            "Stop it, or keep it away from memos's targets.",
        ),
    ];
    let found = conflicts.into_iter().filter(|conflict| conflict.0);
    let mut findings: Vec<_> = found
        .map(|(_, check, message, remedy)| flag(Level::Warning, check, message, remedy))
        .collect();
    if findings.is_empty() {
        findings.push(ok("conflicts", "NUMA balancing, demotion, zone reclaim and DAMON are off."));
    }
    findings
}
