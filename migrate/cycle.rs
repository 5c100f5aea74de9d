// SPDX-License-Identifier: GPL-2.0

//! The loop: rest, scan, plan, round. The module, the tests and the replay all run this.

use super::agenda::Agenda;
use super::balance::Balancer;
use super::destination::Reserves;
use super::machine::Machine;
use super::pace::{affordable_ms, Outlook, Pace};
use super::policy::{Facts, Move, Policy, Spending};
use super::prices::{MoveTimer, Prices};
use super::rate::RateLimit;
use super::report::Report;
use super::round::{Done, Orders};
use crate::abi::counters::Counter;
use crate::abi::knobs::{Knob, Settings};
use crate::abi::tenant::Tenant;
use crate::cost::{Nanos, Rate};
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::class::Shape;
use crate::sysmon::pass::Pass;
use crate::sysmon::predictor::Predictor;
use crate::sysmon::reuse::Reuse;
use crate::sysmon::scan::{Scanner, Scene};
use crate::sysmon::survey::Holdings;
use crate::sysmon::usage::Decay;
use crate::units::{Arena, Channel, TenantId, PAGES_PER_MIB};
use core::mem::take;

/// What the loop remembers from one pass to the next.
pub struct Cycle<P> {
    policy: P,
    settings: Settings,
    /// The last pass, or the one under way.
    pass: Pass,
    scanner: Scanner,
    agenda: Agenda,
    pace: Pace,
    rate: RateLimit,
    timer: MoveTimer,
    balancer: Balancer,
    reserves: Reserves,
    /// What probes have cost since the last survey.
    probes_cost: Nanos,
    /// By tenant: what the last round has cost.
    round_costs: Array<Nanos>,
    /// When the last sample or round ended.
    looked_us: Option<u64>,
    /// When the last round began.
    round_ms: u64,
}

/// Runs `work`, and also returns the loop's CPU time for it.
fn timed<T>(machine: &impl Machine, counter: Counter, work: impl FnOnce() -> T) -> (T, Nanos) {
    let began_us = machine.cpu_us();
    let result = work();
    let us = machine.cpu_us() - began_us;
    machine.count(counter, us);
    (result, Nanos::from_us(us))
}

/// The traffic on `channel`. Without counters, each page that the last sample found counts as read or
/// written once, whole.
fn mib_per_s(machine: &impl Machine, report: &Report, channel: Channel) -> u64 {
    let Report { pass, survey, .. } = report;
    let pages = pass.whole(survey.census.channels[channel as usize].just_accessed);
    let estimate = pages * 1_000_000 / PAGES_PER_MIB / survey.last_window_us.max(1);
    machine.bandwidth(channel).unwrap_or(estimate)
}

/// The share of the slow tier's traffic that the plan leaves there.
fn left_percent(Report { survey, plan, .. }: &Report) -> u64 {
    let slow = survey.lots.iter().filter(|lot| lot.class.channel() == Channel::Slow);
    let traffic: Rate = slow.map(|lot| lot.least_rate * lot.pages).sum();
    let promotions = plan.quotas.iter().filter(|quota| quota.how == Move::Promote);
    let ended: Rate = promotions.map(|quota| survey.lots[quota.lot].least_rate * quota.pages).sum();
    100 - (ended * 100 / traffic.0).0.min(100)
}

impl<P: Policy> Cycle<P> {
    /// A loop that has seen nothing yet, and is to [`Cycle::resume`].
    pub fn new(machine: &impl Machine, settings: Settings, policy: P) -> Result<Self, NoMemory> {
        Ok(Self {
            policy,
            settings,
            pass: Pass::default(),
            scanner: Scanner::new(machine.marks())?,
            agenda: Agenda::default(),
            pace: Pace::default(),
            rate: RateLimit::default(),
            timer: MoveTimer::default(),
            balancer: Balancer::default(),
            reserves: Reserves::new(machine.geometry().map_or(1, |geometry| geometry.slabs())),
            probes_cost: Nanos(0),
            round_costs: filled(Nanos(0), TenantId::COUNT)?,
            looked_us: None,
            round_ms: 0,
        })
    }

    /// Starts again after standing still.
    pub fn resume(&mut self, machine: &impl Machine) -> Result<(), NoMemory> {
        self.round_ms = machine.now_us() / 1000;
        self.looked_us = None;
        self.scanner = Scanner::new(machine.marks())?;
        self.balancer = Balancer::default();
        self.reserves.review([0; 3]);
        self.restart(machine);
        Ok(())
    }

    fn restart(&mut self, machine: &impl Machine) {
        self.pace = Pace::default();
        self.agenda.restart(machine.now_us() / 1000);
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

    /// One pass, and the round that follows it. The `report` is filled in place, to spare the stack.
    pub fn turn<M: Machine>(&mut self, machine: &M, report: &mut Report) -> Result<(), M::Error> {
        let processes = self.scan(machine, report)?;
        let now_ms = machine.now_us() / 1000;
        report.had_round = self.settings.on(Knob::MigrateEnabled)
            && now_ms - self.round_ms >= self.settings.get(Knob::MigrateIntervalMs).into();
        let limit = self.settings.get(Knob::RateLimitMibPerS);
        let budget = if report.had_round { self.rate.budget(limit, now_ms) } else { 0 };
        let (near_ceiling, _) =
            timed(machine, Counter::MigrateCpuUs, || self.plan(machine, report, budget));
        let near_ceiling = near_ceiling?;
        let mut done = Done::default();
        if report.had_round {
            self.round_ms = now_ms;
            done = self.round(machine, &processes, report, budget)?;
        }
        self.looked_us = Some(machine.now_us());
        self.look_ahead(machine, report, &done, near_ceiling);
        Ok(())
    }

    /// Waits until sample number `sample` of a pass is due, and probes meanwhile.
    fn rest<M: Machine>(&mut self, machine: &M, sample: u32) -> Result<(), M::Error> {
        let (mut probed_us, mut births) = (machine.now_us(), machine.marks().births().sum());
        machine.marks().take_revivals();
        loop {
            if let Some(settings) = machine.changes()? {
                self.settings = settings;
                self.restart(machine);
            }
            // Before the first pass there is no rest: its first sample only arms the pages.
            let gap_us = 1000 * self.pace.gap_ms(&self.settings, sample);
            let (now_us, due_us) = (machine.now_us(), self.looked_us.map_or(0, |us| us + gap_us));
            let probe_gap_us = 1000 * self.pace.probe_gap_ms(&self.settings);
            if now_us >= due_us {
                return Ok(());
            }
            // A probe just before a sample would tell nothing in time.
            if probed_us + 2 * probe_gap_us > due_us || self.pace.rest_ms() == 0 {
                machine.rest(due_us);
            } else if now_us < probed_us + probe_gap_us {
                machine.rest(probed_us + probe_gap_us);
            } else {
                self.probe(machine, &mut births)?;
                probed_us = machine.now_us();
            }
        }
    }

    /// `births` is the hooks' count at the last probe.
    #[inline(never)]
    fn probe<M: Machine>(&mut self, machine: &M, births: &mut u64) -> Result<(), M::Error> {
        let (marks, prices) = (machine.marks(), Prices::new(&self.settings));
        let (usage, cost) = timed(machine, Counter::SampleCpuUs, || {
            let processes = machine.processes();
            processes.map(|all| Scene { pass: &self.pass, processes: &all, marks }.probe(machine))
        });
        let born = marks.births().sum::<u64>() - *births;
        *births += born;
        let found = usage?.cost(prices.lines)
            + marks.take_revivals().cost(prices.lines)
            + prices.demotion(Shape::Fine) * born;
        machine.count(Counter::PhaseWakeups, self.pace.probed(found, cost).into());
        self.probes_cost += cost;
        Ok(())
    }

    /// Rests, takes a pass's samples, and surveys what they found. Returns the pass's processes.
    #[inline(never)]
    fn scan<M: Machine>(
        &mut self,
        machine: &M,
        report: &mut Report,
    ) -> Result<Array<M::Process>, M::Error> {
        self.rest(machine, 0)?;
        let (marks, prices) = (machine.marks(), Prices::new(&self.settings));
        let sizes = (machine.tiers(), machine.cache_pages(&self.settings));
        let hidden = marks.take_hidden().cost(prices.lines);
        self.pass = self.agenda.begin(&self.settings, sizes, machine.now_us() / 1000, hidden);
        self.scanner.begin(&Predictor::new(&self.settings));
        let (mut sample, mut cost) = (1, Nanos(0));
        loop {
            let (processes, part) =
                timed(machine, Counter::SampleCpuUs, || self.sample(machine, sample, report));
            let processes = processes?;
            self.looked_us = Some(machine.now_us());
            cost += part;
            machine.count(Counter::Samples, 1);
            if sample >= self.pass.samples {
                machine.count(Counter::Passes, 1);
                report.pass = self.pass;
                report.processes = processes.len();
                report.cost = cost;
                report.mib_per_s = Channel::BOTH.map(|channel| mib_per_s(machine, report, channel));
                self.charge_scan(report);
                return Ok(processes);
            }
            drop(processes);
            self.rest(machine, sample)?;
            sample += 1;
        }
    }

    /// Takes the pass's sample of this `number`, from 1. The last fills in the survey of the `report`.
    fn sample<M: Machine>(
        &mut self,
        machine: &M,
        number: u32,
        report: &mut Report,
    ) -> Result<Array<M::Process>, M::Error> {
        let processes = machine.processes()?;
        let scene = Scene { pass: &self.pass, processes: &processes, marks: machine.marks() };
        if number < self.pass.samples {
            self.scanner.sample(machine, &scene)?;
        } else {
            let prices = Prices::new(&self.settings);
            self.scanner.close(
                machine,
                &scene,
                (prices.lines, prices.moves()),
                &mut report.survey,
            )?;
        }
        Ok(processes)
    }

    /// Shares the cost of a scan and its probes among the tenants, and adds that of the round before.
    fn charge_scan(&mut self, report: &mut Report) {
        let cost = report.cost + take(&mut self.probes_cost);
        // Even a tenant that was not looked at has made the pass walk its processes.
        let weight = |it: &Holdings| it.looked_at + u64::from(it.resident != [0; 2]);
        let weights = report.survey.tenants.iter().take(TenantId::COUNT).map(weight);
        let total = weights.clone().sum();
        let shares = weights.zip(self.round_costs.iter_mut());
        for (spending, (weight, moves)) in report.spending.iter_mut().zip(shares) {
            *spending = Spending { scans: cost * weight / total, moves: take(moves) };
        }
    }

    /// Has the policy plan, and says whether a tenant could reach its ceiling before the next pass.
    #[inline(never)]
    fn plan(
        &mut self,
        machine: &impl Machine,
        report: &mut Report,
        budget: u64,
    ) -> Result<bool, NoMemory> {
        let mut tenants = filled(Tenant::default(), TenantId::COUNT)?;
        machine.tenants(&mut tenants);
        let mut free = filled(0, Arena::COUNT)?;
        let mut free_pages = 0;
        for node in self.pass.tiers.fast.nodes() {
            let capacity = machine.capacity(node);
            let headroom = self.settings.headroom(capacity.total);
            free[Arena::ordinary(node).index()] = capacity.free as i64 - headroom as i64;
            free[Arena { node, hugetlb: true }.index()] = capacity.free_hugetlb as i64;
            free_pages += capacity.free;
        }
        let Report { pass, survey, spending, .. } = &*report;
        let (settings, prices) = (&self.settings, Prices::new(&self.settings));
        let facts = Facts {
            pass,
            survey,
            settings,
            prices,
            free: &free,
            tenants: &tenants,
            spending,
            budget,
        };
        let near_ceiling = facts.is_near_ceiling(free_pages)?;
        report.plan = self.policy.plan(&facts)?;
        if self.pass.deep {
            self.reserves.review(report.survey.census.reuse);
        }
        self.reserves.stand(self.settings.on(Knob::ReserveSlabs));
        Ok(near_ceiling)
    }

    #[inline(never)]
    fn round<M: Machine>(
        &mut self,
        machine: &M,
        processes: &[M::Process],
        report: &mut Report,
        budget: u64,
    ) -> Result<Done, M::Error> {
        let orders = Orders { settings: &self.settings, processes, report, budget };
        let (done, time) = timed(machine, Counter::MigrateCpuUs, || {
            let carry_out = || orders.carry_out(machine, &mut self.balancer, &mut self.reserves);
            machine.round(orders.settings, carry_out)
        });
        let done = done?;
        report.plan.left.over_budget += done.over_budget;
        report.activity = done.activity(report);
        self.rate.spend(done.moved, report.plan.left.over_budget > 0);
        machine.count(Counter::Split, done.split);
        machine.count(Counter::Spilled, done.spilled);

        self.charge_round(report, time + Prices::new(&self.settings).fill() * done.demoted);
        let decay = Decay::over(report.survey.elapsed_ms);
        let measured = self.timer.timed(decay, time, done.base_moves());
        self.settings.set_move_price(machine.price_move(measured).0);
        Ok(done)
    }

    /// Shares the `cost` of a round among the tenants. Evictions count for those that needed the frames.
    fn charge_round(&mut self, Report { survey, plan, .. }: &Report, cost: Nanos) {
        let caused = plan.quotas.iter().filter(|quota| quota.how != Move::Evict);
        let page_cost = cost / caused.clone().map(|quota| quota.pages).sum();
        for quota in caused {
            let tenant = survey.lots[quota.lot].class.tenant();
            if let Some(sum) = self.round_costs.get_mut(tenant.index()) {
                *sum += page_cost * quota.pages;
            }
        }
    }

    /// Sets the depth of the next pass, and the rest before it.
    #[inline(never)]
    fn look_ahead(
        &mut self,
        machine: &impl Machine,
        report: &Report,
        done: &Done,
        near_ceiling: bool,
    ) {
        let Report { pass, survey, plan, cost, .. } = report;
        let (settings, census) = (&self.settings, &survey.census);
        let colouring = machine.geometry().is_some() && settings.on(Knob::CachePlacement);
        let undecided = colouring && census.undecided >= 2 * pass.cache_pages;
        let streams_wait =
            colouring && done.put_off_colours && census.reuse[Reuse::Thrashing as usize] > 0;
        let paid_ms = machine.now_us() / 1000 + affordable_ms(settings, *cost);
        let needed = near_ceiling || undecided || streams_wait || done.over_budget > 0;
        self.agenda.end((pass, survey, plan), (*cost, paid_ms), needed);

        let outlook = Outlook {
            cost: *cost,
            stake: plan.stake,
            alertness_percent: plan.alertness_percent,
            left_percent: left_percent(report),
            undecided,
            busy: (report.had_round && plan.left.over_budget > 0)
                || settings.on(Knob::FastBoundMibPerS)
                || near_ceiling
                || streams_wait,
        };
        self.pace.passed(settings, outlook);
    }
}
