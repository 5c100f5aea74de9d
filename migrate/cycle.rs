// SPDX-License-Identifier: GPL-2.0

//! The loop: rest, sample, review, decide and move. The module, the tests and the replay all run this.

use super::agenda::{rotation, Agenda};
use super::balance::Balancer;
use super::cost::Prices;
use super::demand::Demand;
use super::destination::Reserves;
use super::huge::Shapes;
use super::machine::Machine;
use super::pace::{Outlook, Pace};
use super::rate::RateLimit;
use super::report::Report;
use super::review::{Owners, Terms};
use super::round::{Done, Orders};
use super::watch::Watch;
use crate::abi::counters::Counter;
use crate::abi::gauges::Activity;
use crate::abi::knobs::{Knob, Settings};
use crate::abi::tenant::{Tenant, NO_CEILING};
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::census::ChannelCensus;
use crate::sysmon::page::Stamp;
use crate::sysmon::pass::Pass;
use crate::sysmon::table::{Reuse, Sweeps};
use crate::sysmon::usage::{Estimator, Usage, LINE, PAGE_LINES};
use crate::tuning::PASS_NS;
use crate::units::{Channel, TenantId, PAGES_PER_MIB};
use core::mem::replace;

/// A pass's samples.
struct Samples<P> {
    processes: Array<P>,
    sweeps: Array<Sweeps>,
    /// Each sample's window, and then the glance's.
    windows_us: Array<u64>,
    last: Stamp,
    harvested: u64,
}

/// What the loop remembers from one pass to the next.
pub struct Cycle {
    settings: Settings,
    prices: Prices,
    /// The last pass, or the one under way.
    pass: Pass,
    agenda: Agenda,
    pace: Pace,
    demand: Demand,
    rate: RateLimit,
    balancer: Balancer,
    reserves: Reserves,
    shapes: Shapes,
    activity: Activity,
    span_ms: u64,
    /// The hooks' counts at the last probe.
    probed: [u64; 2],
    /// When these last happened.
    sampled_us: u64,
    turned_us: Option<u64>,
    round_ms: u64,
}

impl Cycle {
    /// A loop that has seen nothing yet, and is to [`Cycle::resume`].
    pub fn new(machine: &impl Machine, settings: Settings) -> Result<Self, NoMemory> {
        Ok(Self {
            settings,
            prices: Prices::new(&settings),
            pass: Pass::default(),
            agenda: Agenda::default(),
            pace: Pace::default(),
            demand: Demand::new()?,
            rate: RateLimit::default(),
            balancer: Balancer::default(),
            reserves: Reserves::new(machine.geometry().map_or(1, |geometry| geometry.slabs())),
            shapes: Shapes::new()?,
            activity: Activity::Learning,
            span_ms: 0,
            probed: [0; 2],
            sampled_us: 0,
            turned_us: None,
            round_ms: 0,
        })
    }

    /// Starts again after standing still.
    pub fn resume(&mut self, machine: &impl Machine) {
        (self.round_ms, self.turned_us, self.span_ms) = (machine.now_us() / 1000, None, 0);
        (self.balancer, self.activity) = (Balancer::default(), Activity::Learning);
        self.agenda.resume(self.round_ms);
        self.demand.resume(machine);
        self.reserves.review([0; 3]);
        self.restart();
    }

    fn restart(&mut self) {
        self.pace.restart();
        self.agenda.restart(&self.settings);
    }

    /// The rest before the next pass.
    pub fn rest_ms(&self) -> u64 {
        self.pace.rest_ms()
    }

    /// The reserved slabs.
    pub fn reserves(&self) -> Reserves {
        self.reserves
    }

    /// The hot pages that bandwidth balancing keeps on the slow tier.
    pub fn spilled(&self) -> u64 {
        self.balancer.spilled()
    }

    /// Waits until sample number `sample` of a pass is due, and probes meanwhile.
    fn rest<M: Machine>(&mut self, machine: &M, sample: u32) -> Result<(), M::Error> {
        let mut probed_us = machine.now_us();
        self.probed = machine.marks().counts();
        loop {
            if let Some(settings) = machine.changes()? {
                (self.settings, self.prices) = (settings, Prices::new(&settings));
                self.restart();
            }
            // A rest begins after the round, which may have kept the targets from running. Before
            // the first pass there is none: its first sample only arms the pages.
            let since_us = if sample == 0 { self.turned_us } else { Some(self.sampled_us) };
            let due_us =
                since_us.map_or(0, |us| us + 1000 * self.pace.gap_ms(&self.settings, sample));
            let (now_us, gap_us) =
                (machine.now_us(), 1000 * self.pace.probe_gap_ms(&self.settings));
            if now_us >= due_us {
                return Ok(());
            } else if probed_us + 2 * gap_us > due_us || self.pace.rest_ms() == 0 {
                machine.rest(due_us);
            } else if now_us < probed_us + gap_us {
                machine.rest(probed_us + gap_us);
            } else {
                self.probe(machine)?;
                probed_us = machine.now_us();
            }
        }
    }

    fn probe<M: Machine>(&mut self, machine: &M) -> Result<(), M::Error> {
        let began_us = machine.cpu_us();
        let mut usage = Watch { pass: &self.pass, processes: &machine.processes()? }.probe(machine);
        let [births, revivals] = machine.marks().counts();
        let [old_births, old_revivals] = replace(&mut self.probed, [births, revivals]);
        let (writes, reads) = (births - old_births, revivals - old_revivals);
        usage.add(Usage { touches: reads, writes }, PAGE_LINES * LINE);
        let cpu_us = machine.cpu_us() - began_us;
        machine.count(Counter::SampleCpuUs, cpu_us);
        machine
            .count(Counter::PhaseWakeups, self.pace.probed(self.prices.of(usage), cpu_us).into());
        Ok(())
    }

    /// Rests, then takes a pass's samples. Adds their CPU time to `cpu_us`.
    #[inline(never)]
    fn sample<M: Machine>(
        &mut self,
        machine: &M,
        cpu_us: &mut u64,
    ) -> Result<Samples<M::Process>, M::Error> {
        self.rest(machine, 0)?;
        self.pass = self.agenda.begin(machine, &self.settings, &self.demand.quotes);
        let count = self.pass.samples as usize;
        let (mut windows_us, mut harvested, mut sample) = (filled(0, count + 1)?, 0, 0);
        loop {
            let (began_us, began_cpu_us, last) =
                (machine.now_us(), machine.cpu_us(), machine.marks().stamp());
            let (processes, all) = (machine.processes()?, sample == 0 && self.turned_us.is_none());
            windows_us[sample] = if all {
                1000 * self.pace.gap_ms(&self.settings, 0)
            } else {
                began_us - self.sampled_us
            };
            let sharpness = (sample + 1 == count).then(|| self.pace.sharpness());
            let harvest = Watch { pass: &self.pass, processes: &processes }
                .sample(machine, all, sharpness)?;
            harvested += harvest.entries;
            machine.marks().advance();
            self.sampled_us = machine.now_us();
            *cpu_us += machine.cpu_us() - began_cpu_us;
            machine.count(Counter::Samples, 1);
            if sharpness.is_some() {
                windows_us[count] = harvest.glance_us();
                return Ok(Samples {
                    processes,
                    sweeps: harvest.sweeps,
                    windows_us,
                    last,
                    harvested,
                });
            }
            sample += 1;
            self.rest(machine, sample as u32)?;
        }
    }

    /// One pass, and the round that follows it. The `report` is filled in place, to spare the stack.
    pub fn turn<M: Machine>(&mut self, machine: &M, report: &mut Report) -> Result<(), M::Error> {
        let mut cpu_us = 0;
        let mut samples = self.sample(machine, &mut cpu_us)?;
        let began_us = machine.cpu_us();
        let owners = Owners::new(&samples.processes)?;
        let reviewed = self.review(machine, &mut samples, &owners, report)?;
        let reviewed_us = machine.cpu_us();
        report.cpu_us = cpu_us + reviewed_us - began_us;
        machine.count(Counter::SampleCpuUs, report.cpu_us);
        machine.count(Counter::Passes, 1);

        let pass_ns = PASS_NS[0] + PASS_NS[1] * samples.harvested + PASS_NS[2] * reviewed;
        let outlook = self.act(machine, &samples.processes, &owners, report, pass_ns);
        machine.count(Counter::MigrateCpuUs, machine.cpu_us() - reviewed_us);
        self.turned_us = Some(machine.now_us());
        self.pace.passed(&self.settings, outlook?);
        Ok(())
    }

    /// Returns the pages that it looked at.
    #[inline(never)]
    fn review<M: Machine>(
        &mut self,
        machine: &M,
        samples: &mut Samples<M::Process>,
        owners: &Owners,
        report: &mut Report,
    ) -> Result<u64, NoMemory> {
        let (pass, settings) = (&self.pass, &self.settings);
        let last_window_us = samples.windows_us[pass.samples as usize - 1].max(1);
        // A region's first window began when it last had its turn.
        samples.windows_us[0] +=
            samples.windows_us.iter().sum::<u64>() * u64::from(rotation(settings) - 1);
        let estimator = Estimator::new(pass.number, &mut samples.windows_us, self.span_ms)?;
        let may_zoom =
            pass.tiering && u64::from(settings.get(Knob::MigrateIntervalMs)) <= estimator.pass_ms;
        self.shapes.begin(may_zoom, settings.on(Knob::SplitHuge), &self.demand.quotes, &estimator);
        let terms = Terms {
            pass,
            prices: &self.prices,
            estimator: &estimator,
            shapes: &self.shapes,
            last_sample: samples.last,
        };
        let books = terms.review(machine, &samples.processes, &samples.sweeps, owners)?;
        (report.census, report.ledger, self.shapes) = (books.census, books.ledger, books.shapes);
        let Report { census, ledger, .. } = report;
        let whole = |pages: u64| pages * 100 / u64::from(pass.percent.max(1));
        ledger.resident.iter_mut().flatten().for_each(|pages| *pages = whole(*pages));
        // Without counters, each page that the last sample found counts as read or written once, whole.
        report.mib_per_s = Channel::BOTH.map(|channel| {
            let pages = whole(census.channels[channel as usize].just_accessed);
            machine.bandwidth(channel).unwrap_or(pages * 1_000_000 / PAGES_PER_MIB / last_window_us)
        });

        self.span_ms = estimator.span_ms;
        (report.pass, report.pass_ms, report.span_ms) = (*pass, estimator.pass_ms, self.span_ms);
        (report.processes, report.zoomed) = (samples.processes.len(), self.shapes.zoomed);
        (report.activity, report.left) = (self.activity, Default::default());
        Ok(books.reviewed)
    }

    /// Decides, and runs a round if one is due.
    #[inline(never)]
    fn act<M: Machine>(
        &mut self,
        machine: &M,
        processes: &[M::Process],
        owners: &Owners,
        report: &mut Report,
        pass_ns: u64,
    ) -> Result<Outlook, M::Error> {
        let (settings, now_ms) = (self.settings, machine.now_us() / 1000);
        let due = settings.on(Knob::MigrateEnabled)
            && now_ms - self.round_ms >= settings.get(Knob::MigrateIntervalMs).into();
        let budget =
            if due { self.rate.budget(settings.get(Knob::RateLimitMibPerS), now_ms) } else { 0 };
        let mut tenants = filled(Tenant::default(), TenantId::COUNT)?;
        machine.tenants(&mut tenants);
        let mut plan =
            self.demand.plan(machine, (&settings, &self.prices), report, &tenants, budget)?;
        if self.pass.deep {
            self.reserves.review(report.census.reuse);
        }
        self.reserves.stand(settings.on(Knob::ReserveSlabs));
        let mut done = Done::default();
        if due {
            self.round_ms = now_ms;
            let (prices, shapes) = (&self.prices, &self.shapes);
            let orders = Orders {
                settings: &settings,
                prices,
                processes,
                owners,
                report,
                plan: &plan,
                shapes,
                budget,
            };
            done = machine.round(&settings, || {
                orders.carry_out(machine, &mut self.balancer, &mut self.reserves)
            })?;
            plan.left.over_budget += done.over_budget;
            self.rate.spend(done.moved, plan.left.over_budget > 0);
            self.activity = done.activity(report, &plan);
            (report.activity, report.left) = (self.activity, plan.left);
            report.zoomed += done.still_zoomed;
            self.shapes.still_zoomed = done.still_zoomed;
            machine.count(Counter::Split, done.split);
            machine.count(Counter::Spilled, done.spilled);
        }
        (report.quotes, report.worths) = (plan.quotes, plan.worths);

        let (census, colouring) =
            (&report.census, machine.geometry().is_some() && settings.on(Knob::CachePlacement));
        let [fast, slow] = &census.channels;
        let sixteenths = |channel: &ChannelCensus| channel.glanced * 16 / channel.active.max(1);
        let contested = plan.left.no_gain > 0 && slow.glanced > 0;
        let streams_undecided = colouring && census.undecided >= 2 * self.pass.cache_pages;
        let streams_wait =
            colouring && done.put_off_colours && census.reuse[Reuse::Thrashing as usize] > 0;
        let paid_ms = now_ms + report.cpu_us / settings.divisor(Knob::SampleCpuPermille);
        self.agenda.end(
            &self.pass,
            paid_ms,
            plan.lacking || streams_undecided || streams_wait || done.over_budget > 0,
        );
        Ok(Outlook {
            pass_ms: report.pass_ms,
            pass_ns,
            cpu_us: report.cpu_us,
            pending_ns: plan.pending_ns.saturating_add(self.shapes.pending_ns),
            slow_ns: self.prices.of(report.ledger.slow_use),
            saved_ns: plan.saved_ns,
            newborn_ns: report.ledger.newborn().saturating_mul(self.prices.fill_ns()),
            undecided: !self.shapes.orders.is_empty()
                || self.shapes.zoomed > 0
                || streams_undecided,
            blurred: match sixteenths(fast).max(sixteenths(slow)) {
                3.. if contested => Some(true),
                0 => Some(false),
                _ => None,
            },
            busy: plan.left.over_budget > 0
                || settings.on(Knob::FastBoundMibPerS)
                || tenants.iter().any(|tenant| tenant.ceiling_pages != NO_CEILING)
                || streams_wait,
        })
    }
}
