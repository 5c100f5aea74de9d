// SPDX-License-Identifier: GPL-2.0

//! The loop: rest, sample, review, decide and move. The module, the tests and the replay all run this.

use super::balance::{Balancer, Load};
use super::cost::Prices;
use super::decide::{decide, Left, Plan, Quote};
use super::destination::Reserves;
use super::facts::{Facts, Room};
use super::gather::Gather;
use super::huge::Shapes;
use super::ledger::{Arena, Ledger};
use super::machine::{Machine, Mover};
use super::pace::{idle_period_ms, Outlook, Pace};
use super::rate::RateLimit;
use super::report::Report;
use super::review::{Owners, Review, Run, Tallies};
use super::round::{Done, Round};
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
use crate::tuning::{PASS_NS, REFRESH_MS, SHORT_REFRESH_MS};
use crate::units::{Channel, TenantId, PAGES_PER_MIB};
use core::mem::{replace, take};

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
    pace: Pace,
    rate: RateLimit,
    balancer: Balancer,
    reserves: Reserves,
    shapes: Shapes,
    quotes: Array<Quote>,
    activity: Activity,
    span_ms: u64,
    /// The hooks' counts at the last probe, and their count of births at the last pass.
    probed: [u64; 2],
    births: u64,
    span_births: u64,
    /// The targets' pages at the last pass, and how many more they are than a span ago.
    resident: Option<u64>,
    growth: u64,
    /// Passes that are still to look at every table, and to tick the idle clock.
    thorough_passes: u32,
    ticking_passes: u32,
    /// When these last happened.
    sampled_us: u64,
    turned_us: Option<u64>,
    round_ms: u64,
    ticked_ms: u64,
    refreshed_ms: u64,
}

impl Cycle {
    /// A loop that has seen nothing yet.
    pub fn new(machine: &impl Machine, settings: Settings) -> Result<Self, NoMemory> {
        let now_ms = machine.now_us() / 1000;
        Ok(Self {
            settings,
            prices: Prices::new(&settings),
            pass: Pass::default(),
            pace: Pace::default(),
            rate: RateLimit::default(),
            balancer: Balancer::default(),
            reserves: Reserves::new(machine.geometry().map_or(1, |geometry| geometry.slabs())),
            shapes: Shapes::new()?,
            quotes: filled(Quote::default(), Arena::COUNT)?,
            activity: Activity::Learning,
            span_ms: 0,
            probed: [0; 2],
            births: 0,
            span_births: 0,
            resident: None,
            growth: 0,
            thorough_passes: 0,
            ticking_passes: 0,
            sampled_us: 0,
            turned_us: None,
            round_ms: now_ms,
            ticked_ms: now_ms,
            refreshed_ms: now_ms,
        })
    }

    /// Starts again after standing still.
    pub fn resume(&mut self, machine: &impl Machine) {
        let now_ms = machine.now_us() / 1000;
        (self.round_ms, self.ticked_ms, self.turned_us, self.span_ms) = (now_ms, now_ms, None, 0);
        (self.balancer, self.activity) = (Balancer::default(), Activity::Learning);
        self.births = machine.marks().counts()[0];
        self.reserves.review([0; 3]);
        self.restart();
    }

    fn restart(&mut self) {
        self.pace.restart();
        self.thorough_passes = self.rotation();
    }

    /// The passes that it takes to cover every region once.
    fn rotation(&self) -> u32 {
        100_u32.div_ceil(self.settings.get(Knob::SamplePercent).max(1))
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
        let mut usage =
            Watch { machine, pass: &self.pass, processes: &machine.processes()? }.probe();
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

    fn begin_pass(&mut self, machine: &impl Machine) {
        let (settings, tiers, now_ms) = (self.settings, machine.tiers(), machine.now_us() / 1000);
        let quote = |node| self.quotes[Arena::ordinary(node).index()];
        let short = tiers.fast.nodes().any(|node| quote(node).short);
        let crowded = tiers.fast.filter(|node| quote(node).outbid > 0);
        if self.ticking_passes == 0 && now_ms - self.ticked_ms >= idle_period_ms(&settings) {
            self.ticking_passes = 100 / settings.get(Knob::SamplePercent).max(1);
        }
        let stale = now_ms - self.refreshed_ms >= if short { SHORT_REFRESH_MS } else { REFRESH_MS };
        if machine.marks().take_stirred() || stale {
            self.thorough_passes = self.rotation();
        }
        let (tick, thorough) = (self.ticking_passes > 0, self.thorough_passes > 0);
        self.ticking_passes -= u32::from(tick);
        self.thorough_passes -= u32::from(thorough);
        self.ticked_ms = if tick { now_ms } else { self.ticked_ms };
        self.refreshed_ms = if thorough { now_ms } else { self.refreshed_ms };
        self.pass = Pass {
            number: self.pass.number + 1,
            samples: settings.get(Knob::SamplesPerPass),
            percent: settings.get(Knob::SamplePercent),
            tick,
            thorough: thorough || tick,
            seeking: short && settings.on(Knob::CacheMakesWay),
            tiering: settings.is_tiering() && tiers.are_both_present(),
            tiers,
            crowded,
            cache_pages: machine.cache_pages(&settings),
        };
    }

    /// Rests, then takes a pass's samples. Adds their CPU time to `cpu_us`.
    #[inline(never)]
    fn sample<M: Machine>(
        &mut self,
        machine: &M,
        cpu_us: &mut u64,
    ) -> Result<Samples<M::Process>, M::Error> {
        self.rest(machine, 0)?;
        self.begin_pass(machine);
        let count = self.pass.samples as usize;
        let (mut windows_us, mut harvested, mut sample) = (filled(0, count + 1)?, 0, 0);
        loop {
            let (began_us, began_cpu_us, last) =
                (machine.now_us(), machine.cpu_us(), machine.marks().stamp());
            let (processes, all) = (machine.processes()?, sample == 0 && self.turned_us.is_none());
            let (watch, mut sweeps) =
                (Watch { machine, pass: &self.pass, processes: &processes }, None);
            windows_us[sample] = if all {
                1000 * self.pace.gap_ms(&self.settings, 0)
            } else {
                began_us - self.sampled_us
            };
            if sample + 1 < count {
                harvested += watch.sample(all);
            } else {
                let sweeps = sweeps.insert(filled(Sweeps::default(), processes.len())?);
                let (found, window_us) =
                    watch.sample_and_glance(all, self.pace.sharpness(), sweeps);
                (harvested, windows_us[count]) = (harvested + found, window_us.max(1));
            }
            machine.marks().advance();
            self.sampled_us = machine.now_us();
            *cpu_us += machine.cpu_us() - began_cpu_us;
            machine.count(Counter::Samples, 1);
            if let Some(sweeps) = sweeps {
                return Ok(Samples { processes, sweeps, windows_us, last, harvested });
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
        report.clear()?;
        let reviewed = self.review(machine, &mut samples, &owners, report)?;
        let reviewed_us = machine.cpu_us();
        report.cpu_us = cpu_us + reviewed_us - began_us;
        machine.count(Counter::SampleCpuUs, report.cpu_us);
        machine.count(Counter::Passes, 1);

        let outlook = self.act(machine, &samples.processes, &owners, report);
        machine.count(Counter::MigrateCpuUs, machine.cpu_us() - reviewed_us);
        self.turned_us = Some(machine.now_us());
        let pass_ns = PASS_NS[0] + PASS_NS[1] * samples.harvested + PASS_NS[2] * reviewed;
        self.pace.passed(&self.settings, Outlook { pass_ns, ..outlook? });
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
            samples.windows_us.iter().sum::<u64>() * u64::from(self.rotation() - 1);
        let estimator = Estimator::new(pass.number, &mut samples.windows_us, self.span_ms)?;
        let may_zoom =
            pass.tiering && u64::from(settings.get(Knob::MigrateIntervalMs)) <= estimator.pass_ms;
        self.shapes.begin(may_zoom, settings.on(Knob::SplitHuge), &self.quotes, &estimator);
        let Report { census, ledger, .. } = report;
        let mut review = Review {
            memory: machine,
            pass,
            prices: &self.prices,
            estimator: &estimator,
            tallies: Tallies {
                census,
                ledger,
                geometry: machine.geometry(),
                last_sample: samples.last,
                promotion_ns: self.prices.promotion_ns,
            },
            runs: Run::table()?,
            shapes: &mut self.shapes,
            reviewed: 0,
        };
        for (index, (process, sweeps)) in
            samples.processes.iter().zip(samples.sweeps.iter()).enumerate()
        {
            review.process(index, process, *sweeps);
        }
        review.page_cache(owners);
        let reviewed = review.reviewed;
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
        report.activity = self.activity;
        Ok(reviewed)
    }

    /// Gathers the facts for the decision, and makes it.
    #[inline(never)]
    fn plan(
        &mut self,
        machine: &impl Machine,
        report: &Report,
        tenants: &[Tenant],
        budget: u64,
    ) -> Result<Plan, NoMemory> {
        let faded = |count: u64| {
            count.saturating_mul(report.span_ms - report.pass_ms) / report.span_ms.max(1)
        };
        let total = machine.marks().counts()[0];
        let births = total - replace(&mut self.births, total);
        self.span_births = faded(self.span_births) + births;
        let resident = report.ledger.resident.iter().take(TenantId::COUNT).flatten().sum();
        let before = self.resident.replace(resident).unwrap_or(resident);
        self.growth = (faded(self.growth) + resident).saturating_sub(before);
        let mut rooms = filled(Room::default(), Arena::COUNT)?;
        for node in self.pass.tiers.fast.nodes() {
            let (capacity, at) = (machine.capacity(node), Arena::ordinary(node).index());
            let free = capacity.free as i64 - self.settings.headroom(capacity.total) as i64;
            rooms[at] = Room { free, kept: faded(self.quotes[at].kept) };
            rooms[Arena { node, hugetlb: true }.index()].free = capacity.free_hugetlb as i64;
        }
        let (prices, ledger, pass_ms, span_ms) =
            (&self.prices, &report.ledger, report.pass_ms, report.span_ms);
        decide(&Facts {
            prices,
            ledger,
            rooms: &rooms,
            tenants,
            budget,
            growth: self.growth,
            pass_ms,
            span_ms,
            births: [births, self.span_births],
        })
    }

    /// Decides, and runs a round if one is due.
    #[inline(never)]
    fn act<M: Machine>(
        &mut self,
        machine: &M,
        processes: &[M::Process],
        owners: &Owners,
        report: &mut Report,
    ) -> Result<Outlook, M::Error> {
        let (settings, now_ms) = (self.settings, machine.now_us() / 1000);
        let due = settings.on(Knob::MigrateEnabled)
            && now_ms - self.round_ms >= settings.get(Knob::MigrateIntervalMs).into();
        let budget =
            if due { self.rate.budget(settings.get(Knob::RateLimitMibPerS), now_ms) } else { 0 };
        let mut tenants = filled(Tenant::default(), TenantId::COUNT)?;
        machine.tenants(&mut tenants);
        let mut plan = self.plan(machine, report, &tenants, budget)?;
        self.reserves.review(report.census.reuse);
        self.reserves.stand(settings.on(Knob::ReserveSlabs));
        let mut put_off_colours = false;
        if due {
            self.round_ms = now_ms;
            let done = self.round(
                machine,
                (processes, owners),
                report,
                &mut plan,
                budget,
                &mut put_off_colours,
            )?;
            self.rate.spend(done.moved, plan.left.over_budget > 0);
            self.activity = activity(&report.ledger, &plan.left, &done);
            (report.activity, report.left) = (self.activity, plan.left);
            machine.count(Counter::Split, done.split);
            machine.count(Counter::Spilled, done.spilled);
        }
        self.quotes.copy_from_slice(&plan.quotes);
        (report.quotes, report.worths) = (plan.quotes, plan.worths);

        let (census, colouring) =
            (&report.census, machine.geometry().is_some() && settings.on(Knob::CachePlacement));
        let [fast, slow] = &census.channels;
        let sixteenths = |channel: &ChannelCensus| channel.glanced * 16 / channel.active.max(1);
        let contested = plan.left.no_gain > 0 && slow.glanced > 0;
        Ok(Outlook {
            pass_ms: report.pass_ms,
            pass_ns: 0,
            cpu_us: report.cpu_us,
            pending_ns: plan.pending_ns.saturating_add(self.shapes.pending_ns),
            slow_ns: self.prices.of(report.ledger.slow_use),
            saved_ns: plan.saved_ns,
            newborn_ns: report.ledger.newborn().saturating_mul(self.prices.fill_ns()),
            undecided: !self.shapes.orders.is_empty()
                || self.shapes.zoomed > 0
                || (colouring && census.undecided >= 2 * self.pass.cache_pages),
            blurred: match sixteenths(fast).max(sixteenths(slow)) {
                3.. if contested => Some(true),
                0 => Some(false),
                _ => None,
            },
            busy: plan.left.over_budget > 0
                || settings.on(Knob::FastBoundMibPerS)
                || tenants.iter().any(|tenant| tenant.ceiling_pages != NO_CEILING)
                || (colouring && put_off_colours && census.reuse[Reuse::Thrashing as usize] > 0),
        })
    }

    #[inline(never)]
    fn round<M: Machine>(
        &mut self,
        machine: &M,
        (processes, owners): (&[M::Process], &Owners),
        report: &Report,
        plan: &mut Plan,
        budget: u64,
        put_off_colours: &mut bool,
    ) -> Result<Done, M::Error> {
        let (settings, census) = (&self.settings, &report.census);
        let mut round = Round {
            gather: Gather {
                memory: machine,
                pass: &self.pass,
                prices: &self.prices,
                processes,
                owners,
            },
            settings,
            mover: machine.mover(settings, processes, census, self.reserves)?,
            done: Done::default(),
        };
        if self.pass.tiering {
            let ([fast, slow], in_dram) =
                (report.mib_per_s, &census.channels[Channel::Fast as usize]);
            let load = Load { fast, slow, hot_fast_pages: in_dram.hot_rd + in_dram.hot_wd };
            let directive = self.balancer.direct(settings.get(Knob::FastBoundMibPerS).into(), load);
            round.tier(&report.ledger, plan, directive)?;
            self.balancer.moved(round.done.spilled, round.done.throttled);
        }
        round.done.split += self.shapes.apply(machine.shadow(), &mut round.mover);
        // Tiering comes first, and has made the census stale if it moved much.
        *put_off_colours = round.done.moved > census.active() / 32;
        if !*put_off_colours {
            plan.left.over_budget +=
                round.recolour(census, budget.saturating_sub(round.done.moved))?;
        }
        self.reserves = *round.mover.reserves();
        Ok(take(&mut round.done))
    }
}

/// Sums up a round in a word.
fn activity(ledger: &Ledger, left: &Left, done: &Done) -> Activity {
    let causes = [
        (Activity::NoRoom, left.no_room + left.no_pool + done.no_room),
        (Activity::NoGain, left.no_gain),
        (Activity::BandwidthBound, done.throttled),
        (Activity::Held, ledger.held.bound + ledger.held.policy + left.at_ceiling),
        (Activity::Busy, ledger.held.pinned + done.busy),
    ];
    match causes.into_iter().filter(|(_, pages)| *pages > 0).max_by_key(|(_, pages)| *pages) {
        _ if left.over_budget > 0 => Activity::RateLimited,
        _ if done.moved + done.split > 0 => Activity::Migrating,
        Some((cause, _)) => cause,
        None => Activity::Settled,
    }
}
