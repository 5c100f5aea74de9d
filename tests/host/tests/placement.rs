// SPDX-License-Identifier: GPL-2.0

//! The whole loop on base pages, with workloads of known truth.

mod programs;

use memos_policy::abi::counters::Counter;
use memos_policy::abi::knobs::Knob;
use memos_policy::abi::prices::LinePrices;
use memos_policy::model::Owner;
use memos_policy::sysmon::memory::Access;
use memos_policy::units::{Channel, NodeSet};
use programs::{fault, read, written, Machine, Rates, DRAM, IDLE, MIB, NVM};

const PAGES: u32 = 4096;
const HOT: f64 = 500.0;

/// All pages start on NVM.
fn cold_start(dram_pages: u32, rates: impl Fn(u32) -> Rates) -> Machine {
    let machine = Machine::new(dram_pages);
    machine.map(0..PAGES, NVM).use_at(0..PAGES, rates);
    machine
}

/// The first half of the pages fills DRAM.
fn full_start(knobs: &[(Knob, u32)], rates: impl Fn(u32) -> Rates) -> Machine {
    let machine = Machine::with(&[(PAGES / 2).into()], knobs);
    machine.map(0..PAGES / 2, DRAM).map(PAGES / 2..PAGES, NVM).use_at(0..PAGES, rates);
    machine
}

fn every(step: usize, first: u32) -> impl Iterator<Item = u32> {
    (first..PAGES).step_by(step)
}

#[test]
fn scattered_written_pages_are_promoted_and_no_others() {
    let machine = cold_start(PAGES, |page| if page % 7 == 0 { written(HOT) } else { IDLE });
    assert_eq!(machine.run(0.5).in_dram(every(7, 0)), 100);
    assert_eq!(machine.run(30.0).moves(), (PAGES.div_ceil(7), 0));
}

#[test]
fn written_pages_get_the_room_before_read_ones() {
    let machine =
        cold_start(PAGES / 8 * 3, |page| [written(HOT), read(HOT), IDLE, IDLE][page as usize % 4]);
    machine.run(20.0);
    assert_eq!([0, 1].map(|first| machine.in_dram(every(4, first))), [100, 50]);
    assert!(machine.moves().1 < PAGES / 64);
}

#[test]
fn written_pages_evict_equally_hot_read_ones_at_the_prices_of_nvm_but_not_of_cxl() {
    let rates = |page| if page < PAGES / 2 { read(HOT) } else { written(HOT) };
    assert!(full_start(&LinePrices::NVM.knobs(), rates).run(2.0).in_dram(PAGES / 2..PAGES) >= 95);
    assert!(full_start(&LinePrices::CXL.knobs(), rates).run(30.0).moves().1 < PAGES / 40);
}

#[test]
fn placement_follows_a_hot_set_that_moves() {
    let machine = cold_start(PAGES / 4, |_| IDLE);
    for phase in 0..4 {
        machine.use_at(0..PAGES, |page| if page % 4 == phase { written(HOT) } else { IDLE });
        assert!(machine.run(2.0).in_dram(every(4, phase)) >= 90, "phase {phase}");
        assert_eq!(machine.run(18.0).in_dram(every(4, phase)), 100);
    }
    assert!(machine.moves().1 <= 3 * PAGES / 4 + PAGES / 20, "{:?}", machine.moves());
}

#[test]
fn equal_pages_are_not_swapped_whatever_their_rate() {
    for rate in [0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0] {
        for rates in [written(rate), read(rate), Rates { reads: rate, writes: rate / 3.0 }] {
            let (_, swaps) = full_start(&[], |_| rates).run(60.0).moves();
            assert!(swaps <= PAGES / 32, "{swaps} swaps at {rates:?}");
        }
    }
}

#[test]
fn seldom_written_pages_reach_free_dram_in_time() {
    let machine = cold_start(PAGES, |page| if page % 5 == 0 { written(1.0) } else { IDLE });
    assert!(machine.run(30.0).in_dram(every(5, 0)) >= 95);
    assert!(machine.moves().0 <= PAGES.div_ceil(5));
}

#[test]
fn a_skewed_load_leaves_few_more_writes_on_nvm_than_the_best_placement() {
    let rate = |page: u32| 20_000.0 / f64::from(page * 4099 % PAGES + 1);
    let machine = full_start(&[], |page| written(rate(page)));
    machine.run(60.0);
    let on_nvm = |page: &u32| machine.world().channel(*page) == Some(Channel::Slow);
    let left: f64 = (0..PAGES).filter(on_nvm).map(rate).sum();
    let best: f64 = (PAGES / 2..PAGES).map(|place| 20_000.0 / f64::from(place + 1)).sum();
    assert!(left < 1.3 * best, "{left} writes a second on NVM, where {best} is the least");
    assert!(machine.moves().1 < PAGES / 4, "{:?}", machine.moves());
}

#[test]
fn pages_that_are_written_once_stay_where_they_are() {
    let machine = cold_start(PAGES, |_| IDLE);
    let mut pages = 0..PAGES;
    machine.every(250, move |world| {
        pages.by_ref().take(64).for_each(|page| world.touch(page, Access::Write))
    });
    // It takes the first few to learn that.
    assert!(machine.run(30.0).moves().0 <= PAGES / 16, "{:?}", machine.moves());
    assert!(machine.counted(Counter::Passes) > 3);
}

#[test]
fn idle_pages_beside_used_ones_are_the_last_to_be_evicted() {
    let hot = |page| if page < PAGES / 4 { page % 8 == 0 } else { page >= PAGES / 8 * 7 };
    let machine = full_start(&[], |page| if hot(page) { written(HOT) } else { IDLE });
    machine.run(2.0);
    assert_eq!([machine.in_dram(0..PAGES / 4), machine.in_dram(PAGES / 4..PAGES / 2)], [100, 50]);
}

#[test]
fn the_predictor_has_a_say_in_what_moves() {
    // With `k_len` at 1, one WD pass is enough for WD_Freq_H. At 8 it takes four for WD_Freq_L.
    let passes_to_promote = |k_len| {
        let machine = Machine::with(
            &[PAGES.into()],
            &[(Knob::KLen, k_len), (Knob::MoveNs, 1_000_000), (Knob::MaxBackoffMs, 0)],
        );
        let mut passes = 0;
        machine.map(0..PAGES, NVM).use_at(0..PAGES, |_| written(100.0));
        machine.0.run(5_000_000, |model, _, _| {
            passes += u32::from(model.world.borrow().work.promoted < (PAGES / 2).into())
        });
        passes
    };
    assert!(passes_to_promote(1) < passes_to_promote(8));
}

#[test]
fn a_policy_holds_pages_and_so_does_a_pin() {
    let machine = cold_start(PAGES, |_| written(HOT));
    machine.world().describe(Owner { allowed: NodeSet::of(NVM), ..Owner::new(0) });
    assert_eq!(machine.run(5.0).moves(), (0, 0));
    machine.world().describe(Owner::new(0));
    machine.world().pin(7);
    assert_eq!(machine.run(10.0).moves(), (PAGES - 1, 0));
}

#[test]
fn case_17_a_small_tenant_beats_a_hog_that_saturates_the_accessed_bit() {
    let (hog, tenant) = (0..60 * MIB, 60 * MIB..64 * MIB);
    for hog_rate in [20.0, 200.0] {
        let machine = Machine::new(40 * MIB);
        machine
            .map(0..40 * MIB, DRAM)
            .map(40 * MIB..hog.end, NVM)
            .use_at(hog.clone(), |_| written(hog_rate));
        machine
            .run(20.0)
            .map_folios(1, tenant.clone(), 1, NVM)
            .use_at(tenant.clone(), |_| written(15.0 * hog_rate));
        let percent = machine.run(40.0).in_dram(tenant.clone());
        assert!(percent >= 90, "{percent}% beside {hog_rate} writes a second");
    }
}

#[test]
fn case_17_the_same_holds_for_a_tenant_that_sleeps_between_its_sweeps() {
    let (hog, tenant) = (0..24 * MIB, 24 * MIB..28 * MIB);
    for sleep_ms in [2, 7, 16] {
        let machine = Machine::new(16 * MIB);
        machine.map(0..16 * MIB, DRAM).map(16 * MIB..hog.end, NVM);
        machine.use_at(hog.clone(), |_| written(1000.0 / 15.0 / sleep_ms as f64)).run(20.0);
        let pages = tenant.clone();
        machine.map_folios(1, tenant.clone(), 1, NVM).every(sleep_ms, move |world| {
            pages.clone().for_each(|id| world.touch(id, Access::Write))
        });
        let percent = machine.run(40.0).in_dram(tenant.clone());
        assert!(percent >= 90, "{percent}% with {sleep_ms} ms of sleep");
    }
}

#[test]
fn case_18_a_heap_that_grows_after_a_calm_minute_gets_dram_within_two_seconds() {
    let (old, young) = (0..50 * MIB, 50 * MIB..75 * MIB);
    let machine = Machine::new(old.end);
    machine.map(old.clone(), DRAM).use_at(old, |_| read(0.2)).run(60.0);
    fault(&mut machine.world(), young.clone());
    assert!(machine.use_at(young.clone(), |_| written(50.0)).run(2.0).in_dram(young) >= 90);
}

#[test]
fn case_19_an_idle_target_that_fits_is_not_demoted_unless_the_user_asks() {
    for (idle_demote_ms, demoted) in [(0, 0), (10_000, PAGES)] {
        let machine = Machine::with(&[(2 * PAGES).into()], &[(Knob::IdleDemoteMs, idle_demote_ms)]);
        assert_eq!(machine.map(0..PAGES, DRAM).run(120.0).moves(), (0, demoted));
    }
}

#[test]
fn memory_that_comes_and_goes_is_soon_born_in_dram() {
    let (idle, scratch) = (0..PAGES, PAGES..PAGES + PAGES / 4);
    let machine = Machine::new(PAGES);
    machine.map(idle, DRAM);
    let pages = scratch.clone();
    machine.every(500, move |world| fault(world, pages.clone()));
    assert_eq!(machine.run(0.01).in_dram(scratch.clone()), 0);
    assert!(machine.run(15.0).in_dram(scratch) >= 90);
    assert!(machine.moves().0 <= PAGES / 2, "{:?}", machine.moves());
    assert!(machine.moves().1 <= PAGES / 2, "{:?}", machine.moves());
}
