// SPDX-License-Identifier: GPL-2.0

//! Turns perf's names for events into the `TYPE:CONFIG:CPU:BYTES` that the module takes.

use crate::host::Host;
use crate::lists::parse_list;
use crate::sys::try_perf_event;
use anyhow::{bail, ensure, Context, Result};

const DEVICES: &str = "sys/bus/event_source/devices";
const MOST_EVENTS: usize = 32;
/// `PERF_TYPE_MAX`. Types below it need no folder of their own.
const BUILT_IN_TYPES: u32 = 6;
const CACHE_LINE_BYTES: u64 = 64;

/// The line for `bandwidth/fast_events` or `slow_events`.
pub fn resolve(host: &Host, names: &[String]) -> Result<String> {
    let mut events = Vec::new();
    for name in names {
        let counters = resolve_name(host, name).and_then(|counters| {
            counters.iter().try_for_each(|counter| parse_counter(counter).map(drop))?;
            Ok(counters)
        });
        events.extend(counters.with_context(|| format!("event '{name}'"))?);
        ensure!(
            events.len() <= MOST_EVENTS,
            "'{name}' makes more than {MOST_EVENTS} counters for one channel; narrow it with cpu="
        );
    }
    Ok(events.join(" "))
}

/// Refuses what the module would: asks perf itself if we may, and otherwise what sysfs tells.
pub fn check(host: &Host, names: &[String]) -> Result<()> {
    for event in resolve(host, names)?.split_whitespace() {
        let (kind, config, cpu) = parse_counter(event)?;
        let online = parse_list(&host.read("sys/devices/system/cpu/online")?)?;
        ensure!(online.contains(&cpu.into()), "event {event}: CPU {cpu} is not online");
        let has_kind =
            |pmu: &String| host.number(&format!("{DEVICES}/{pmu}/type")) == u64::from(kind);
        ensure!(
            kind < BUILT_IN_TYPES || host.list(DEVICES).iter().any(has_kind),
            "event {event}: no PMU has the type {kind}"
        );
        match host.is_live().then(|| try_perf_event(kind, config, cpu)) {
            Some(Err(error)) if error.kind() != std::io::ErrorKind::PermissionDenied => {
                bail!("perf refuses the event {event}: {error}")
            }
            _ => {}
        }
    }
    Ok(())
}

/// Whether two lists of counters differ in spelling at most.
pub fn are_same(one: &str, other: &str) -> bool {
    let meaning = |list: &str| -> Vec<_> {
        let bytes = |counter: &str| counter.rsplit(':').next().map(str::to_owned);
        list.split_whitespace().map(|it| (parse_counter(it).ok(), bytes(it))).collect()
    };
    meaning(one) == meaning(other)
}

/// The type, config and CPU of a `TYPE:CONFIG:CPU:BYTES`.
fn parse_counter(text: &str) -> Result<(u32, u64, u16)> {
    let fields = text.split(':').map(parse_number).collect::<Result<Vec<_>>>()?;
    let [kind, config, cpu, bytes] = fields[..] else { bail!("write TYPE:CONFIG:CPU:BYTES") };
    ensure!((1..=u32::MAX.into()).contains(&bytes), "a count stands for 1 to {} bytes", u32::MAX);
    let kind = kind.try_into().ok().with_context(|| format!("no PMU has the type {kind}"))?;
    Ok((kind, config, cpu.try_into().ok().with_context(|| format!("there is no CPU {cpu}"))?))
}

fn parse_number(text: &str) -> Result<u64> {
    let number = match text.strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16),
        None => text.parse(),
    };
    number.ok().filter(|_| !text.contains('+')).with_context(|| format!("'{text}' is no number"))
}

fn resolve_name(host: &Host, name: &str) -> Result<Vec<String>> {
    if name.split(':').count() == 4 && !name.contains('/') {
        return Ok(vec![name.to_owned()]);
    }
    let (pmu, terms) = name.strip_suffix('/').and_then(|name| name.split_once('/')).context(
        "write PMU/EVENT/, such as uncore_imc/cas_count_read/, or TYPE:CONFIG:CPU:BYTES",
    )?;
    let mut events = Vec::new();
    for pmu in matching_pmus(host, pmu)? {
        let mut event = Event { host, pmu, config: 0, cpu: None, bytes: None };
        event.add_terms(terms, true)?;
        events.extend(event.counters()?);
    }
    Ok(events)
}

/// As in perf, `uncore_imc` stands for `uncore_imc_0`, `uncore_imc_1` and so on.
fn matching_pmus(host: &Host, wanted: &str) -> Result<Vec<String>> {
    let mut pmus = host.list(DEVICES);
    let known = pmus.join(" ");
    let stem = wanted.strip_suffix("_*").unwrap_or(wanted);
    pmus.retain(|pmu| {
        let numbered = pmu.rsplit_once('_').filter(|(_, index)| index.parse::<u32>().is_ok());
        pmu == wanted || numbered.is_some_and(|(name, _)| name == stem)
    });
    ensure!(!pmus.is_empty(), "there is no PMU {wanted}; this machine has: {known}");
    Ok(pmus)
}

struct Event<'a> {
    host: &'a Host,
    pmu: String,
    config: u64,
    cpu: Option<u32>,
    bytes: Option<u64>,
}

impl Event<'_> {
    fn read(&self, file: &str) -> Result<String> {
        self.host.read(&format!("{DEVICES}/{}/{file}", self.pmu))
    }

    fn add_terms(&mut self, terms: &str, may_name_events: bool) -> Result<()> {
        for term in terms.split(',').map(str::trim) {
            ensure!(!term.is_empty() && !term.contains('/'), "'{term}' is no term");
            let (key, value) = term.split_once('=').unwrap_or((term, "1"));
            match (key, self.read(&format!("events/{term}"))) {
                (_, Ok(named)) if may_name_events => {
                    self.add_terms(&named, false)?;
                    self.bytes = self.bytes.or(self.declared_bytes(term));
                }
                ("config", _) => self.config = parse_number(value)?,
                ("cpu", _) => self.cpu = Some(parse_number(value)?.try_into()?),
                ("bytes", _) => self.bytes = Some(parse_number(value)?),
                _ => self.set_field(key, parse_number(value)?)?,
            }
        }
        Ok(())
    }

    /// Spreads the value over the bits that the PMU's `format/` gives to the field.
    fn set_field(&mut self, key: &str, mut value: u64) -> Result<()> {
        let Ok(format) = self.read(&format!("format/{key}")) else {
            let mut known = self.host.list(&format!("{DEVICES}/{}/events", self.pmu));
            known.retain(|name| !name.contains('.'));
            bail!("{} has no event or field {key}; its events are: {}", self.pmu, known.join(" "));
        };
        let Some(bits) = format.strip_prefix("config:") else {
            ensure!(value == 0, "{key} goes in {format}, and the module takes only config");
            return Ok(());
        };
        for bit in parse_list(bits)?.into_iter().filter(|bit| *bit < u64::BITS) {
            self.config = self.config & !(1 << bit) | (value & 1) << bit;
            value >>= 1;
        }
        ensure!(value == 0, "the value of {key} does not fit its bits ({bits})");
        Ok(())
    }

    fn declared_bytes(&self, event: &str) -> Option<u64> {
        let scale: f64 = self.read(&format!("events/{event}.scale")).ok()?.parse().ok()?;
        let unit = match self.read(&format!("events/{event}.unit")).ok()?.as_str() {
            "MiB" => 1_048_576.0,
            "MB" => 1e6,
            "B" | "Bytes" | "bytes" => 1.0,
            _ => return None,
        };
        Some((scale * unit).round() as u64)
    }

    /// An uncore PMU is counted on one CPU of each socket, any other on all CPUs.
    fn counters(&self) -> Result<Vec<String>> {
        let kind = parse_number(&self.read("type")?)?;
        let bytes = self.bytes.unwrap_or(CACHE_LINE_BYTES);
        let cpus = match (self.cpu, self.read("cpumask")) {
            (Some(cpu), _) => vec![cpu],
            (None, Ok(mask)) => parse_list(&mask)?,
            (None, Err(_)) => parse_list(&self.host.read("sys/devices/system/cpu/online")?)?,
        };
        Ok(cpus.iter().map(|cpu| format!("{kind}:{:#x}:{cpu}:{bytes}", self.config)).collect())
    }
}
