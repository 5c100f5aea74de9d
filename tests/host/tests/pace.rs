// SPDX-License-Identifier: GPL-2.0

//! Rests, waking up, and the rate limit.

mod programs;

use memos_policy::abi::counters::Counter;
use memos_policy::abi::knobs::{Knob, Settings};
use memos_policy::cost::{Nanos, Rate};
use memos_policy::migrate::pace::{Alarm, Outlook, Pace};
use memos_policy::migrate::rate::RateLimit;
use memos_policy::seeded;
use programs::{written, Machine, DRAM, IDLE, MIB, NVM};
use proptest::prelude::*;

/// A pass that took `cpu_us`, and left nothing to do.
fn settled(cpu_us: u64) -> Outlook {
    let cost = Nanos::from_us(cpu_us);
    Outlook { cost, left_percent: 100, ..Outlook::default() }
}

/// The pace after many passes with the same `outlook`.
fn after(settings: &Settings, outlook: Outlook) -> Pace {
    let mut pace = Pace::default();
    (0..20).for_each(|_| pace.passed(settings, outlook));
    pace
}

fn calm(settings: &Settings, cpu_us: u64) -> Pace {
    after(settings, settled(cpu_us))
}

/// The alarm after a pass of 1 ms that moved nothing.
fn alarm(alertness_percent: u64) -> Alarm {
    let mut alarm = Alarm::default();
    alarm.set(Nanos::from_us(1000), alertness_percent, 100);
    alarm
}

/// Whether a probe that finds traffic worth `found_us` ends the rest.
fn wakes(alarm: &mut Alarm, found_us: u64) -> bool {
    alarm.rings(Nanos::from_us(found_us))
}

#[test]
fn stable_memory_backs_off_to_the_limit_and_keeps_a_short_last_window() {
    let settings = Settings::default();
    let pace = calm(&settings, 1000);
    let gaps: Vec<u64> =
        (0..settings.get(Knob::SamplesPerPass)).map(|at| pace.gap_ms(&settings, at)).collect();
    assert_eq!(gaps.first(), Some(&settings.get(Knob::MaxBackoffMs).into()));
    assert!(gaps[gaps.len() - 1] <= gaps[0] / 50);
    assert!(gaps.is_sorted_by(|earlier, later| earlier >= later));
}

#[test]
fn costly_passes_rest_until_they_fit_the_cpu_budget() {
    let settings = Settings::default();
    assert_eq!(
        calm(&settings, 100_000).rest_ms(),
        100_000 / u64::from(settings.get(Knob::SampleCpuPermille))
    );
}

#[test]
fn costly_passes_keep_to_max_backoff_while_their_rounds_achieve_much() {
    let settings = Settings::default();
    let pace = after(&settings, Outlook { left_percent: 30, ..settled(100_000) });
    assert_eq!(pace.rest_ms(), settings.get(Knob::MaxBackoffMs).into());
}

#[test]
fn a_max_backoff_of_0_never_rests() {
    let mut settings = Settings::default();
    settings.set(Knob::MaxBackoffMs, "0").unwrap();
    assert_eq!(calm(&settings, 100_000).rest_ms(), 0);
}

#[test]
fn a_probe_wakes_on_a_rise_and_not_on_the_usual_traffic() {
    let (mut pace, mut alarm) = (calm(&Settings::default(), 1000), alarm(100));
    assert!((0..10).all(|_| !wakes(&mut alarm, 1_000)));
    pace.probed(wakes(&mut alarm, 10_000), Nanos::from_us(10));
    assert_eq!(pace.rest_ms(), 0);
}

#[test]
fn alarms_get_harder_to_raise_when_passes_do_not_pay() {
    let woken = [100, 5].map(alarm).map(|mut alarm| {
        wakes(&mut alarm, 0);
        wakes(&mut alarm, 4_000)
    });
    assert_eq!(woken, [true, false]);
}

#[test]
fn traffic_that_a_round_has_ended_is_no_longer_usual() {
    let woken = [100, 0].map(|left_percent| {
        let mut alarm = alarm(100);
        wakes(&mut alarm, 10_000);
        alarm.set(Nanos::from_us(1000), 100, left_percent);
        wakes(&mut alarm, 10_000)
    });
    assert_eq!(woken, [false, true]);
}

#[test]
fn traffic_that_has_died_down_is_no_longer_usual() {
    let mut alarm = alarm(100);
    wakes(&mut alarm, 10_000);
    assert!((0..30).all(|_| !wakes(&mut alarm, 0)));
    assert!(wakes(&mut alarm, 10_000));
}

#[test]
fn costly_probes_are_further_apart() {
    let gap_ms = |cpu_us| {
        let mut pace = Pace::default();
        pace.probed(false, Nanos::from_us(cpu_us));
        pace.probe_gap_ms(&Settings::default())
    };
    assert!(gap_ms(0) >= 10);
    assert!(gap_ms(10_000) >= 1_000);
}

#[test]
fn the_more_is_at_stake_the_sooner_the_next_pass_comes() {
    let rests_ms = [0, 10_000_000, 100_000_000].map(|stake| {
        after(&Settings::default(), Outlook { stake: Rate(stake), ..settled(1000) }).rest_ms()
    });
    assert!(rests_ms.is_sorted_by(|more, less| more > less), "{rests_ms:?}");
}

#[test]
fn waiting_work_undecided_colours_and_the_idle_clock_each_cut_a_long_rest_short() {
    let (mut settings, costly) = (Settings::default(), settled(100_000));
    assert!(after(&settings, Outlook { busy: true, ..costly }).rest_ms() <= 1_000);
    assert_eq!(
        after(&settings, Outlook { undecided: true, ..costly }).rest_ms(),
        settings.get(Knob::MaxBackoffMs).into()
    );
    settings.set(Knob::IdleDemoteMs, "10000").unwrap();
    assert_eq!(after(&settings, costly).rest_ms(), 10_000);
}

#[test]
fn idle_memory_adds_next_to_nothing_to_the_work() {
    let instructions = |idle_mib: u32| {
        let machine = Machine::new(16 * MIB);
        machine.map(0..16 * MIB, DRAM).map(16 * MIB..(16 + idle_mib) * MIB, NVM);
        machine
            .use_at(
                0..(16 + idle_mib) * MIB,
                |id| if id < 16 * MIB { written(100.0) } else { IDLE },
            )
            .run(30.0);
        let (before, passes) =
            (machine.world().work.instructions(), machine.counted(Counter::Passes));
        let work = machine.run(100.0).world().work.instructions() - before;
        work / (machine.counted(Counter::Passes) - passes)
    };
    assert!(instructions(160) < 2 * instructions(16));
}

#[test]
fn a_new_hot_set_costs_the_same_however_much_is_hot_in_dram() {
    let instructions = |settled_mib: u32| {
        let (settled, new) = (0..settled_mib * MIB, 256 * MIB..260 * MIB);
        let machine = Machine::new(settled.end + 8 * MIB);
        machine.map(settled.clone(), DRAM).map(new.clone(), NVM);
        machine.use_at(settled, |_| written(100.0)).run(3.0);
        let before = machine.world().work.instructions();
        assert_eq!(machine.use_at(new.clone(), |_| written(100.0)).run(2.0).in_dram(new), 100);
        let work = machine.world().work.instructions() - before;
        work
    };
    assert!(instructions(200) < 2 * instructions(20));
}

proptest! {
    #![proptest_config(seeded!(256))]

    #[test]
    fn the_rate_limit_holds_over_any_stretch(mib_per_s in 1..500u32, gaps in prop::collection::vec(0..3000u64, 1..40)) {
        let (mut limit, mut now_ms, mut moved) = (RateLimit::default(), 0, 0);
        let pages_per_s = u64::from(mib_per_s) * 256;
        for gap in gaps {
            now_ms += gap;
            let budget = limit.budget(mib_per_s, now_ms);
            prop_assert!(budget >= pages_per_s * gap / 1000 || moved == 0);
            limit.spend(budget, true);
            moved += budget;
            prop_assert!(moved <= pages_per_s * (now_ms + 1000) / 1000);
        }
    }
}
