// SPDX-License-Identifier: GPL-2.0

//! Reads each channel's bandwidth from the perf events that the user names.

use crate::refuse;
use crate::sys::perf::{self, PerfCounter, Pmu};
use crate::sys::system;
use crate::units::Channel;
use core::fmt;
use core::mem::replace;
use kernel::prelude::*;
use kernel::sync::Mutex;

const MOST_EVENTS: usize = 32;

/// An event as the user spells it: `TYPE:CONFIG:CPU:BYTES`.
#[derive(Clone, Copy)]
struct Spec {
    kind: u32,
    config: u64,
    cpu: u16,
    bytes_per_count: u32,
}

impl Spec {
    fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split(':').map(|field| match field.strip_prefix("0x") {
            Some(digits) => {
                u64::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'))
            }
            None => crate::abi::parse_decimal(field),
        });
        let spec = Self {
            kind: fields.next()??.try_into().ok()?,
            config: fields.next()??,
            cpu: fields.next()??.try_into().ok()?,
            bytes_per_count: fields.next()??.try_into().ok()?,
        };
        (fields.next().is_none() && spec.bytes_per_count > 0).then_some(spec)
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{:#x}:{}:{}", self.kind, self.config, self.cpu, self.bytes_per_count)
    }
}

struct Event {
    spec: Spec,
    /// From its opening until its PMU is removed.
    counter: Option<PerfCounter>,
    last: [u64; 3],
    /// Whether the log has said that it is off.
    said_off: bool,
}

impl Event {
    fn is_removable(&self) -> bool {
        perf::is_removable(self.spec.kind)
    }

    /// May sleep.
    fn open(&mut self) -> Result {
        let counter = PerfCounter::open(self.spec.kind, self.spec.config, self.spec.cpu)?;
        (self.last, self.said_off) = (counter.read(), false);
        self.counter = Some(counter);
        Ok(())
    }

    /// May sleep.
    fn open_or_refuse(&mut self) -> Result {
        let spec = self.spec;
        self.open().map_err(|error| refuse!(error, "perf cannot open event \"{spec}\": {error:?}"))
    }

    /// perf turns an event off for good when its CPU goes offline, as in a suspend. May sleep.
    fn reopen(&mut self) {
        // The others take the CPU hotplug lock: see `Bandwidth::set`.
        let removable = self.is_removable();
        // On a CPU that is half up, an event opens but never counts.
        let reopened = removable && system::unless_cpus_change(|| self.open()) == Some(Ok(()));
        if !reopened && !replace(&mut self.said_off, true) {
            let until = if removable { "that is back" } else { "it is set again" };
            let spec = &self.spec;
            pr_warn!(
                "{}\n",
                format_args!("event {spec} has lost its CPU: it counts 0 until {until}")
            );
        }
    }

    /// The KiB/s since the last call, over the time in which perf gave the event hardware.
    fn take_kib_per_s(&mut self) -> u64 {
        let Some(now) = self.counter.as_ref().map(PerfCounter::read) else { return 0 };
        let last = replace(&mut self.last, now);
        let [count, on_ns, running_ns] =
            core::array::from_fn(|at| now[at].saturating_sub(last[at]));
        if on_ns == 0 {
            self.reopen();
        }
        let kib = count.saturating_mul(self.spec.bytes_per_count.into()) >> 10;
        kib.saturating_mul(1_000_000) / (running_ns / 1000).max(1)
    }
}

/// One channel's events.
pub(crate) struct Events {
    events: KVec<Event>,
}

impl Events {
    fn none() -> Self {
        Self { events: KVec::new() }
    }

    /// The events in `list`, not yet opened.
    fn parse(list: &str) -> Result<Self> {
        if list.split_ascii_whitespace().count() > MOST_EVENTS {
            return Err(refuse!(EINVAL, "a channel takes at most {MOST_EVENTS} events"));
        }
        let mut parsed = Self::none();
        for text in list.split_ascii_whitespace() {
            let spec = Spec::parse(text)
                .ok_or_else(|| refuse!(EINVAL, "event {text:?}: expected TYPE:CONFIG:CPU:BYTES"))?;
            let event = Event { spec, counter: None, last: [0; 3], said_off: false };
            parsed.events.push(event, GFP_KERNEL)?;
        }
        Ok(parsed)
    }

    fn removable(&mut self) -> impl Iterator<Item = &mut Event> {
        self.events.iter_mut().filter(|event| event.is_removable())
    }

    /// The bandwidth since the last call, if there are events. May sleep.
    pub(crate) fn take_mib_per_s(&mut self) -> Option<u64> {
        Some(self.events.iter_mut().map(Event::take_kib_per_s).reduce(u64::saturating_add)? >> 10)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.events.is_empty()
    }
}

impl fmt::Display for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.events.iter().enumerate().try_for_each(|(at, Event { spec, .. })| {
            let gap = if at == 0 { "" } else { " " };
            write!(f, "{gap}{spec}")
        })
    }
}

/// Both channels' events.
pub(crate) struct Bandwidth([Events; 2]);

impl Bandwidth {
    pub(crate) fn new() -> Self {
        Self([Events::none(), Events::none()])
    }

    /// Replaces a channel's events with those in `list`, or changes nothing. May sleep.
    ///
    /// Events that are removable open and close under the lock, so that [`Self::close_on`] misses none.
    /// The others do so outside it: they take the CPU hotplug lock, which a PMU's remover may hold.
    pub(crate) fn set(all: &Mutex<Self>, channel: Channel, list: &str) -> Result {
        let mut ours = Events::parse(list)?;
        let mut others = ours.events.iter_mut().filter(|event| !event.is_removable());
        others.try_for_each(Event::open_or_refuse)?;
        let mut all = all.lock();
        let opened = ours.removable().try_for_each(Event::open_or_refuse);
        if opened.is_ok() {
            core::mem::swap(all.of(channel), &mut ours);
        }
        ours.removable().for_each(|event| event.counter = None);
        drop(all);
        opened
    }

    /// Closes the events on `pmu`. They stay listed, and count 0. May sleep.
    pub(crate) fn close_on(&mut self, pmu: Pmu) {
        for event in self.0.iter_mut().flat_map(|channel| channel.events.iter_mut()) {
            if event.counter.as_ref().is_some_and(|counter| counter.pmu() == pmu) {
                event.counter = None;
                pr_warn!(
                    "PMU {} has gone: its event counts 0 until it is set again\n",
                    event.spec.kind
                );
            }
        }
    }

    pub(crate) fn of(&mut self, channel: Channel) -> &mut Events {
        &mut self.0[channel as usize]
    }
}
