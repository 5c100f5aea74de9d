// SPDX-License-Identifier: GPL-2.0

//! The rules of the policy `auto`: what a move must save, and the accounts that show whether it did.

mod programs;

use memos_policy::abi::counters::Counter;
use memos_policy::abi::knobs::Knob;
use memos_policy::abi::knobs::Settings;
use memos_policy::cost::Nanos;
use memos_policy::heap::NoMemory;
use memos_policy::migrate::auto::Auto;
use memos_policy::migrate::policy::{Facts, Plan, Policy, Spending};
use memos_policy::migrate::prices::Prices;
use memos_policy::model::{Owner, World};
use memos_policy::sysmon::class::Shape;
use memos_policy::sysmon::memory::Access;
use memos_policy::sysmon::usage::{Usage, TOUCH};
use memos_policy::tuning::OPTIMISM;
use memos_policy::units::{Channel, TenantId};
use programs::{read, written, Machine, DRAM, MIB, NVM, TIMING};
use std::ops::Range;

const FIRST: Range<u32> = 0..4 * MIB;
const SECOND: Range<u32> = 4 * MIB..8 * MIB;

/// What so many `writes` cost more on the slow tier, at the default prices.
fn cost_of(writes: u64) -> Nanos {
    let usage = Usage { touches: TOUCH * writes, writes: TOUCH * writes };
    usage.cost(Prices::new(&Settings::default()).lines)
}

/// Runs for a minute, and returns the time at which half of `pages` were first in DRAM.
fn ms_to_enter(machine: &Machine, pages: Range<u32>) -> Option<u64> {
    let mut entered_ms = None;
    machine.watch(60.0, |_| {
        if machine.in_dram(pages.clone()) >= 50 {
            entered_ms.get_or_insert(machine.0.ran_us() / 1000);
        }
    });
    entered_ms
}

#[test]
fn a_page_enters_free_dram_once_it_has_lost_about_what_the_move_costs() {
    for (writes, move_ns) in [(2, 100_000), (10, 100_000), (10, 1_000_000)] {
        let machine = Machine::with(&[FIRST.end.into()], &[(Knob::MoveNs, move_ns)]);
        machine.map(FIRST, NVM).use_at(FIRST, |_| written(writes as f64));
        let lost = cost_of(writes) * ms_to_enter(&machine, FIRST).unwrap() / 1000;
        let move_ns = u64::from(move_ns);
        assert!(
            (move_ns / (2 * OPTIMISM)..4 * move_ns).contains(&lost.0),
            "{lost:?} for {move_ns}"
        );
    }
}

#[test]
fn a_page_that_could_never_repay_its_move_stays_although_dram_is_free() {
    let machine = Machine::with(&[FIRST.end.into()], &[(Knob::MoveNs, 100_000)]);
    assert_eq!(machine.map(FIRST, NVM).use_at(FIRST, |_| read(1.0)).run(120.0).moves(), (0, 0));
}

#[test]
fn use_that_only_one_pass_sees_is_no_trend_however_cheap_a_move_is() {
    for move_ns in [100, 1_000] {
        let machine = Machine::with(&[FIRST.end.into()], &[(Knob::MoveNs, move_ns)]);
        machine.map(FIRST, NVM);
        // The first write only arms the pages.
        for _ in 0..2 {
            FIRST.for_each(|id| machine.world().touch(id, Access::Write));
            assert_eq!(machine.run(20.0).moves(), (0, 0));
        }
    }
}

#[test]
fn of_two_pages_that_lose_as_much_the_one_that_is_predicted_wd_enters_sooner() {
    // With writes at no price, only the predictor tells a written page from a read one.
    for move_ns in [250_000, 400_000] {
        let knobs = [(Knob::SlowWriteNs, 0), (Knob::MoveNs, move_ns), (Knob::MaxBackoffMs, 100)];
        let [written_ms, read_ms] = [written(100.0), read(100.0)].map(|rates| {
            let machine = Machine::with(&[MIB.into()], &knobs);
            ms_to_enter(machine.map(0..MIB, NVM).use_at(0..MIB, |_| rates), 0..MIB).unwrap()
        });
        assert!(3 * written_ms < 2 * read_ms, "{written_ms} ms against {read_ms}");
    }
}

#[test]
fn the_highest_rate_gets_the_room_first() {
    for rates in [[20.0, 1000.0], [1000.0, 20.0]] {
        // No round comes before both have earned their move, and none evicts.
        let knobs = [(Knob::MigrateIntervalMs, 5_000), (Knob::SwapGainPercent, 10_000)];
        let machine = Machine::with(&[FIRST.end.into()], &knobs);
        machine.map(0..SECOND.end, NVM).use_at(0..SECOND.end, |id| written(rates[id as usize % 2]));
        let hotter = (0..SECOND.end).filter(|id| rates[*id as usize % 2] > 100.0);
        assert!(machine.run(9.0).in_dram(hotter) >= 95);
        assert!(machine.moves().1 <= FIRST.end / 20);
    }
}

#[test]
fn the_lowest_rate_makes_way_first() {
    for rates in [[1.0, 20.0], [20.0, 1.0]] {
        let (resident, newcomer) = (0..SECOND.end, SECOND.end..SECOND.end + FIRST.end / 2);
        let machine = Machine::new(resident.end);
        machine.map(resident.clone(), DRAM).map(newcomer.clone(), NVM);
        machine.use_at(resident.clone(), |id| written(rates[id as usize % 2])).run(10.0);
        machine.use_at(newcomer.clone(), |_| written(2_000.0)).run(10.0);
        assert_eq!(machine.in_dram(newcomer), 100);
        assert!(machine.in_dram(resident.filter(|id| rates[*id as usize % 2] > 10.0)) >= 95);
    }
}

#[test]
fn a_page_that_repays_a_free_frame_may_not_repay_an_eviction() {
    // Writing the victim to the slow tier is dear.
    let knobs = [(Knob::SlowWriteNs, 100_000)];
    let percents = [2 * FIRST.end, FIRST.end].map(|dram_pages| {
        let machine = Machine::with(&[dram_pages.into()], &knobs);
        machine.map(FIRST, DRAM).map(SECOND, NVM).use_at(SECOND, |_| read(100.0));
        machine.run(30.0).in_dram(SECOND)
    });
    assert_eq!(percents, [100, 0]);
}

#[test]
fn swap_gain_percent_sets_how_much_hotter_a_page_must_be_than_its_victim() {
    let [eager, reluctant] = [100, 10_000].map(|percent| {
        let machine = Machine::with(&[FIRST.end.into()], &[(Knob::SwapGainPercent, percent)]);
        machine.map(FIRST, DRAM).use_at(FIRST, |_| written(10.0));
        machine.map(SECOND, NVM).use_at(SECOND, |_| written(100.0)).run(30.0).in_dram(SECOND)
    });
    assert!(eager >= 90 && reluctant <= 5, "{eager}% and {reluctant}%");
}

/// A tenant's sums, as the policy's accounts take them.
#[derive(Clone, Copy, Debug, Default)]
struct Sums {
    saved: Nanos,
    scans: Nanos,
    moves: Nanos,
    lost: Nanos,
}

/// Runs, and returns the sums of the first three tenants.
fn sums(machine: &Machine, seconds: f64) -> [Sums; 3] {
    let mut all = [Sums::default(); 3];
    machine.watch(seconds, |report| {
        for (id, sums) in all.iter_mut().enumerate() {
            let [saved, lost] = report.survey.tenants[id].moved_use;
            sums.saved += saved;
            sums.lost += lost;
            sums.scans += report.spending[id].scans;
            sums.moves += report.spending[id].moves;
        }
    });
    all
}

fn is_near(estimate: Nanos, truth: Nanos, factor: u64) -> bool {
    (truth / factor..=truth * factor).contains(&estimate)
}

#[test]
fn the_accounts_hold_what_moves_saved_and_all_that_the_loop_spent() {
    for (seed, writes) in [(1, 30), (2, 300)] {
        let machine = Machine::new(FIRST.end).seeded(seed);
        for id in [1, 2] {
            machine.world().describe(Owner { tenant: Some(TenantId(id)), ..Owner::new(id.into()) });
        }
        machine.map_folios(1, FIRST, 1, DRAM).use_at(FIRST, |_| written(1.0));
        machine.map_folios(2, SECOND, 1, NVM).use_at(SECOND, |_| written(writes as f64));
        let [nobody, victim, winner] = sums(&machine, 60.0);
        let page_seconds = 60 * u64::from(FIRST.end);
        assert!(is_near(winner.saved, cost_of(writes) * page_seconds, 3), "{winner:?}");
        assert!(is_near(victim.lost, cost_of(1) * page_seconds, 3), "{victim:?}");
        assert!(
            victim.moves < winner.moves / 20,
            "an eviction is charged to whoever needs the frame"
        );
        assert_eq!([victim.saved, winner.lost, nobody.scans], [Nanos(0); 3]);

        let cpu = |counter| Nanos::from_us(machine.counted(counter));
        let prices = Prices::new(&Settings::default());
        let fills = (prices.demotion(Shape::Fine) - prices.base_move) * machine.moves().1.into();
        let percent = |part: Nanos, whole: Nanos| 100 * part.0 / whole.0;
        let scans = percent(victim.scans + winner.scans, cpu(Counter::SampleCpuUs));
        let moves = percent(winner.moves, cpu(Counter::MigrateCpuUs) + fills);
        assert!((90..=100).contains(&scans) && (90..=100).contains(&moves), "{scans}%, {moves}%");
    }
}

/// Has the first process write `width` of these `pages` 100 times a second. It turns from a page to the
/// next on the slow tier as soon as that page is in DRAM, so no promotion saves anything.
fn fickle(machine: &Machine<impl Policy>, pages: Range<u32>, width: usize) {
    let (mut next, mut in_use) = (pages.cycle(), Vec::new());
    machine.every(10, move |world| {
        let is_slow = |id: &u32| world.channel(*id) == Some(Channel::Slow);
        in_use.retain(is_slow);
        in_use.extend(next.by_ref().filter(is_slow).take(width - in_use.len()));
        in_use.iter().for_each(|id| world.touch(*id, Access::Write));
    });
}

/// `auto`, but told that its scans and moves cost nothing.
struct Uncharged(Auto);

impl Policy for Uncharged {
    fn plan(&mut self, facts: &Facts<'_>) -> Result<Plan, NoMemory> {
        self.0.plan(&Facts { spending: &[Spending::default(); TenantId::COUNT], ..*facts })
    }
}

/// The promotions and the passes that a fickle tenant gets from its 10th second to its 40th.
fn spent_on_fickle(policy: impl Policy, width: usize) -> (u32, u64) {
    let (fast, slow) = (0..128 * MIB, 128 * MIB..512 * MIB);
    let world = World::new(&[fast.end.into()], slow.end.into());
    let machine = Machine::under(policy, world, &[], TIMING);
    fickle(machine.map(fast, DRAM).map(slow.clone(), NVM), slow, width);
    let (before, _) = machine.run(10.0).moves();
    let passes = machine.growth(Counter::Passes, 30.0);
    (machine.moves().0 - before, passes)
}

#[test]
fn a_tenant_whose_moves_do_not_pay_gets_fewer_moves_and_fewer_scans() {
    for width in [512, 2048] {
        let Ok(charged) = Auto::new().map(|auto| spent_on_fickle(auto, width));
        let Ok(free) = Auto::new().map(|auto| spent_on_fickle(Uncharged(auto), width));
        assert!(2 * charged.0 < free.0 && 2 * charged.1 < free.1, "{charged:?} against {free:?}");
    }
}

#[test]
fn a_tenant_whose_moves_did_not_pay_recovers_and_costs_its_neighbour_nothing() {
    let (own, other) = (256 * MIB..260 * MIB, 260 * MIB..264 * MIB);
    let machine = Machine::new(32 * MIB);
    machine.world().describe(Owner { tenant: Some(TenantId(1)), ..Owner::new(1) });
    machine.map(0..32 * MIB, DRAM).map(32 * MIB..own.end, NVM).map_folios(1, other.clone(), 1, NVM);
    fickle(&machine, 32 * MIB..own.start, 2048);
    machine.run(30.0).use_at(other.clone(), |_| written(200.0));
    assert!(machine.run(5.0).in_dram(other) >= 90);
    machine.every(1_000, |_| ()).use_at(own.clone(), |_| written(200.0));
    assert!(machine.run(30.0).in_dram(own) >= 90);
}
