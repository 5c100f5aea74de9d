// SPDX-License-Identifier: GPL-2.0

//! kmemosd: runs the loop of `migrate::cycle` on the running kernel, and publishes what it reports.

mod bystanders;
mod crew;
mod live;
mod round_mover;

use crate::abi::counters::Counter;
use crate::abi::gauges::{Activity, Gauge};
use crate::abi::knobs::Knob;
use crate::abi::prices::LINE_BYTES;
use crate::cost::Nanos;
use crate::migrate::cycle::Cycle;
use crate::migrate::limits::Standing;
use crate::migrate::policy::{ByKnob, Left};
use crate::migrate::report::Report;
use crate::state::Memos;
use crate::sys::kthread::Worker;
use crate::sys::system::{self, GFP_OPTIONAL};
use crate::sys::task::TaskRef;
use crate::sysmon::census::Census;
use crate::sysmon::usage::Usage;
use crate::units::{Channel, TenantId};
use crate::{bound, machine};
use core::mem::{replace, swap};
use kernel::prelude::*;
use live::Live;

/// How often to look for processes in cgroups that are empty, or for the end of hung copies, or to try
/// again when out of memory.
const POLL_MS: u64 = 250;

/// In the order of [`crate::targets::Targets::count_results`].
const RESULTS: [Counter; 4] = [
    Counter::SavedStallUs,
    Counter::AddedStallUs,
    Counter::SavedWriteBytes,
    Counter::AddedWriteBytes,
];

/// On the slow tier. The CPU waits for the lines that it reads, and not for those that it writes back.
fn stall_us_and_written_bytes(touches: Usage, read_ns: u32) -> [u64; 2] {
    let [reads, writes] = touches.lines();
    [(Nanos(read_ns.into()) * reads).to_us(), writes.saturating_mul(LINE_BYTES.into())]
}

struct Daemon<'a> {
    memos: &'a Memos,
    live: Live<'a>,
    /// Whether threads may still hold a share of the banks.
    partitioned: bool,
    warned_of_numa_balancing: bool,
}

impl Worker for Memos {
    fn run(&self) {
        let task = TaskRef::current().to_owned();
        task.get().set_nice(crew::NICE);
        system::set_freezable();
        let mut daemon = Daemon {
            memos: self,
            live: Live::new(self, &task),
            partitioned: false,
            warned_of_numa_balancing: system::numa_balancing(),
        };
        let mut cycle = None;
        while !self.control.is_stopping() {
            // It ends with ESRCH when there is nothing to do, and with ENOMEM.
            let cause = daemon.work(&mut cycle).err().unwrap_or(ESRCH);
            daemon.idle(cause);
        }
    }

    fn stop(&self) {
        self.control.stop();
    }
}

#[inline(never)]
fn new_report() -> Result<KBox<Report>> {
    Ok(KBox::new(Report::new()?, GFP_OPTIONAL)?)
}

impl Daemon<'_> {
    #[inline(never)]
    fn new_cycle(&self) -> Result<KBox<Cycle<ByKnob>>> {
        let cycle = Cycle::new(&self.live, self.memos.control.settings(), ByKnob::new()?)?;
        Ok(KBox::new(cycle, GFP_OPTIONAL)?)
    }

    fn work(&mut self, cycle: &mut Option<KBox<Cycle<ByKnob>>>) -> Result {
        self.live.begin()?;
        let cycle = match cycle {
            Some(cycle) => cycle,
            None => cycle.insert(self.new_cycle()?),
        };
        cycle.resume(&self.live)?;
        let mut report = new_report()?;
        loop {
            self.partition_banks();
            self.memos.machine.refresh();
            self.live.crew.recruit();
            self.memos.dma.reap();
            cycle.turn(&self.live, &mut report)?;
            self.publish(cycle, &mut report);
            self.memos.post();
            let balancing = system::numa_balancing();
            if !replace(&mut self.warned_of_numa_balancing, balancing) && balancing {
                machine::warn_of_numa_balancing();
            }
        }
    }

    #[inline(never)]
    fn idle(&mut self, cause: Error) {
        let memos = self.memos;
        self.partition_banks();
        for gauge in Gauge::ALL.iter().filter(|gauge| **gauge != Gauge::ColourListBytes) {
            memos.stats.set(*gauge, 0);
        }
        for id in (0..TenantId::COUNT as u8).map(TenantId) {
            memos.targets.report(id, 0, 0);
            memos.targets.report_limits(id, Standing::default());
        }
        let mut view = memos.view.lock();
        if let Ok(census) = Census::new() {
            view.census = census;
        }
        view.reserves.review([0; 3]);
        view.ended_ms = None;
        view.activity = if cause == ESRCH { Activity::NoTarget } else { Activity::OutOfMemory };
        drop(view);
        memos.post();
        let enabled = memos.control.settings().on(Knob::Enabled);
        let polls =
            memos.dma.reap() > 0 || cause != ESRCH || (enabled && memos.targets.has_cgroups());
        memos.control.sleep(self.live.changes_seen(), polls.then(|| system::now_ms() + POLL_MS));
    }

    /// Hands out or takes back the threads' shares of the banks.
    #[inline(never)]
    fn partition_banks(&mut self) {
        let settings = self.memos.control.settings();
        let wanted = settings.on(Knob::Enabled)
            && settings.on(Knob::BankPartition)
            && self.memos.machine.geometry().is_some_and(|geometry| geometry.banks() > 1);
        if wanted || self.partitioned {
            self.memos.targets.scan(|rcu, process, is_target| {
                process
                    .threads(rcu)
                    .for_each(|thread| bound::set_partitioned(thread, wanted && is_target));
            });
            self.partitioned = wanted;
        }
    }

    #[inline(never)]
    fn publish(&self, cycle: &Cycle<ByKnob>, report: &mut Report) {
        let (memos, held, left) = (self.memos, report.survey.held, report.plan.left);
        let left = if report.had_round { left } else { Left::default() };
        let [slow_reads, slow_writes] = report.survey.slow_lines_per_s();
        let processes = report.processes as u64;
        let gauges = [
            (Gauge::Processes, processes),
            (Gauge::BackoffMs, cycle.rest_ms()),
            (Gauge::Spilled, cycle.spilled()),
            (Gauge::FastBandwidth, report.mib_per_s[0]),
            (Gauge::SlowBandwidth, report.mib_per_s[1]),
            (Gauge::SlowReads, slow_reads),
            (Gauge::SlowWrites, slow_writes),
            (Gauge::HeldPolicy, held.policy),
            (Gauge::HeldBound, held.bound),
            (Gauge::HeldPinned, held.pinned),
            (Gauge::HeldPool, left.no_pool),
            (Gauge::HeldCeiling, left.at_ceiling),
        ];
        gauges.into_iter().for_each(|(gauge, value)| memos.stats.set(gauge, value));
        let counters = [
            (Counter::SkippedBound, held.bound),
            (Counter::SkippedPolicy, held.policy),
            (Counter::SkippedPinned, held.pinned),
            (Counter::SkippedNoRoom, left.no_room + left.no_pool),
            (Counter::SkippedRateLimit, left.over_budget),
            (Counter::SkippedNoGain, left.no_gain),
        ];
        counters.into_iter().for_each(|(counter, pages)| memos.stats.add(counter, pages));
        let read_ns = memos.control.settings().get(Knob::SlowReadNs);
        let tenants = report.survey.tenants.iter().zip(report.spending.iter());
        for (id, (holdings, spending)) in (0..).map(TenantId).zip(tenants) {
            let [fast, slow] = holdings.resident;
            memos.targets.report(id, fast, slow);
            memos.targets.report_limits(id, report.limits[id.index()]);
            let [[saved_stall, saved_writes], [added_stall, added_writes]] =
                holdings.moved_touches.map(|touches| stall_us_and_written_bytes(touches, read_ns));
            let results = [saved_stall, added_stall, saved_writes, added_writes];
            memos.targets.count_results(id, results, spending.cpu.to_us());
            RESULTS.into_iter().zip(results).for_each(|(it, amount)| memos.stats.add(it, amount));
        }
        system::trace_pass(
            report.pass.number - 1,
            processes,
            report.survey.census.active(),
            report.cost.to_us(),
        );

        let mut view = memos.view.lock();
        (view.activity, view.reserves) = (report.activity, cycle.reserves());
        (view.span_ms, view.ended_ms) = (report.survey.span_ms, Some(system::now_ms()));
        if report.pass.deep {
            swap(&mut view.census, &mut report.survey.census);
        } else {
            let slow = Channel::Slow as usize;
            swap(&mut view.census.channels[slow], &mut report.survey.census.channels[slow]);
        }
        swap(&mut view.quotes, &mut report.plan.quotes);
    }
}
