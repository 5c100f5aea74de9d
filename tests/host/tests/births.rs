// SPDX-License-Identifier: GPL-2.0

//! New memory is born in DRAM, and memory that dies young is not chased.

mod programs;

use memos_policy::abi::knobs::Knob;
use memos_policy::sysmon::usage::PAGE_LINES;
use memos_policy::units::Channel;
use programs::{fault, written, Machine, DRAM, MIB};
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

/// The pages that an allocator has filled.
#[derive(Default)]
struct Births {
    all: Cell<u32>,
    in_dram: Cell<u32>,
}

impl Births {
    /// The percentage that was born in DRAM since the last call.
    fn take_percent(&self) -> u32 {
        100 * self.in_dram.take() / self.all.take()
    }
}

/// Fills `pages` once in each period, and gives them back half way through it.
fn allocator(machine: &Machine, pages: Range<u32>, period_ms: u64) -> Rc<Births> {
    let births = Rc::new(Births::default());
    let counts = births.clone();
    machine.every(period_ms / 2, move |world| {
        if world.node(pages.start).is_some() {
            return pages.clone().for_each(|id| world.free(id));
        }
        fault(world, pages.clone());
        let in_dram = pages.clone().filter(|id| world.channel(*id) == Some(Channel::Fast));
        counts.in_dram.set(counts.in_dram.get() + in_dram.count() as u32);
        counts.all.set(counts.all.get() + pages.len() as u32);
    });
    births
}

#[test]
fn case_35_memory_that_is_filled_and_given_back_comes_to_be_born_in_dram() {
    for (mib, period_ms) in [(16, 200), (2, 200), (4, 40), (8, 1000)] {
        let (idle, scratch) = (0..64 * MIB, 64 * MIB..(64 + mib) * MIB);
        let machine = Machine::new(idle.end);
        let births = allocator(machine.map(idle, DRAM), scratch, period_ms);
        machine.run(50.0);
        births.take_percent();
        machine.run(10.0);
        let (percent, (_, demoted)) = (births.take_percent(), machine.moves());
        assert!(percent >= 90, "{percent}% of {mib} MiB every {period_ms} ms");
        assert!(demoted <= 3 * mib * MIB, "{demoted} for {mib} MiB every {period_ms} ms");
    }
}

#[test]
fn case_35_the_status_counts_births_on_the_slow_tier_as_writes() {
    for mib in [2, 16] {
        let machine = Machine::with(&[MIB.into()], &[(Knob::MigrateEnabled, 0)]);
        allocator(machine.map(0..MIB, DRAM), MIB..(1 + mib) * MIB, 200);
        let (mut lines, mut ms) = (0, 0);
        machine.watch(20.0, |report| {
            lines += report.survey.slow_lines_per_s()[1] * report.survey.elapsed_ms;
            ms += report.survey.elapsed_ms;
        });
        let (estimate, truth) = (lines / ms, 5 * u64::from(mib * MIB) * PAGE_LINES);
        assert!((truth / 2..2 * truth).contains(&estimate), "{estimate} for {truth}");
    }
}

#[test]
fn memory_that_dies_young_is_not_chased() {
    for (seed, (mib, period_ms)) in (1..).zip([(2, 40), (8, 100), (4, 400)]) {
        let (idle, scratch) = (0..32 * MIB, 32 * MIB..(32 + mib) * MIB);
        let machine = Machine::new(idle.end).seeded(seed);
        machine.map(idle, DRAM).use_at(scratch.clone(), |_| written(100.0));
        let births = allocator(&machine, scratch, period_ms);
        let (promoted, _) = machine.run(20.0).moves();
        assert!(promoted <= births.all.get() / 20, "{promoted} of {}", births.all.get());
    }
}

#[test]
fn hot_pages_do_not_make_way_for_births() {
    for (mib, period_ms) in [(2, 200), (8, 1000)] {
        let (hot, scratch) = (0..8 * MIB, 8 * MIB..(8 + mib) * MIB);
        let machine = Machine::new(hot.end);
        machine.map(hot.clone(), DRAM).use_at(hot.clone(), |_| written(500.0));
        allocator(&machine, scratch, period_ms);
        let percent = machine.run(20.0).in_dram(hot);
        assert!(percent >= 98, "{percent}% beside {mib} MiB every {period_ms} ms");
    }
}

#[test]
fn one_allocation_that_is_never_used_again_frees_no_frames() {
    for mib in [4, 32] {
        let machine = Machine::new(32 * MIB);
        machine.map(0..32 * MIB, DRAM).run(10.0);
        fault(&mut machine.world(), 32 * MIB..(32 + mib) * MIB);
        assert_eq!(machine.run(20.0).moves(), (0, 0));
    }
}
