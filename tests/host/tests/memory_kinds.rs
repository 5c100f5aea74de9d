// SPDX-License-Identifier: GPL-2.0

//! The whole loop on page cache, huge pages and shared memory.

mod programs;

use memos_policy::abi::counters::Counter;
use memos_policy::abi::knobs::Knob;
use memos_policy::model::Owner;
use memos_policy::sysmon::marks::Use;
use memos_policy::sysmon::memory::{Access, Kind};
use memos_policy::units::Node;
use programs::{read, written, Machine, Path, DRAM, IDLE, MIB, NVM};
use std::ops::Range;

const HUGE: usize = 512;
const STRANGER: u32 = 9;

/// Has `owner` read these pages of a file into `node`.
fn cache(machine: &Machine, owner: u32, pages: Range<u32>, kind: Kind, node: Node) {
    let mut world = machine.world();
    world.describe(Owner { tenant: None, ..Owner::new(STRANGER) });
    for id in pages {
        assert!(world.create(id, 1, kind, node));
        world.use_unmapped(id, owner, Access::Read, Use::Cache);
    }
}

#[test]
fn case_20_idle_page_cache_makes_way_unless_the_knob_forbids_it() {
    let (file, service) = (0..32 * MIB, 32 * MIB..40 * MIB);
    for (kind, makes_way, share, demoted) in
        [(Kind::File, 1, 100, 0), (Kind::Shmem, 1, 100, 8 * MIB), (Kind::File, 0, 0, 0)]
    {
        let machine = Machine::with(&[file.end.into()], &[(Knob::CacheMakesWay, makes_way)]);
        cache(&machine, STRANGER, file.clone(), kind, DRAM);
        machine.map(service.clone(), NVM).use_at(service.clone(), |_| written(200.0));
        assert_eq!(
            (machine.run(10.0).in_dram(service.clone()), machine.moves().1),
            (share, demoted),
            "{kind:?}"
        );
    }
}

#[test]
fn page_cache_that_others_use_and_memory_that_they_map_stay() {
    let (file, mapped, service) = (0..4 * MIB, 4 * MIB..8 * MIB, 8 * MIB..12 * MIB);
    let machine = Machine::new(mapped.end);
    cache(&machine, STRANGER, file.clone(), Kind::File, DRAM);
    machine.map_folios(STRANGER, mapped, 1, DRAM).use_by(
        Path::Hook(STRANGER, Use::Cache),
        file,
        |_| read(200.0),
    );
    machine.map(service.clone(), NVM).use_at(service, |_| written(200.0));
    assert_eq!(machine.run(20.0).in_dram(0..8 * MIB), 100);
}

#[test]
fn case_21_a_file_that_a_target_reads_is_promoted_and_a_strangers_is_not() {
    let (own, other) = (MIB..9 * MIB, 9 * MIB..17 * MIB);
    let machine = Machine::new(32 * MIB);
    machine.map(0..1, DRAM).run(30.0);
    for (owner, pages) in [(0, own.clone()), (STRANGER, other.clone())] {
        cache(&machine, owner, pages.clone(), Kind::File, NVM);
        machine.use_by(Path::Hook(owner, Use::Cache), pages, |_| read(100.0));
    }
    machine.run(10.0);
    assert_eq!([machine.in_dram(own), machine.in_dram(other)], [100, 0]);
}

#[test]
fn case_22_pages_that_are_written_behind_the_page_tables_count_as_used() {
    let (idle, written_to) = (0..4 * MIB, 4 * MIB..8 * MIB);
    let machine = Machine::new(idle.end);
    machine.map(idle, DRAM).map(written_to.clone(), NVM).run(10.0);
    machine.use_by(Path::Hook(STRANGER, Use::Pin), written_to.clone(), |_| written(7.0));
    assert!(machine.run(20.0).in_dram(written_to) >= 95);
}

/// Sparse huge pages fill DRAM, and `dense` ones wait on the slow tier.
fn sparse_make_way_for(dense: Range<u32>) {
    let sparse = 0..60 * MIB;
    let machine = Machine::new(sparse.end);
    machine.map_folios(0, sparse.clone(), HUGE, DRAM).map_folios(0, dense.clone(), HUGE, NVM);
    machine.use_at(sparse.clone(), |id| if id % 512 == 77 { written(5_000.0) } else { IDLE });
    machine.use_at(dense.clone(), |_| written(200.0)).run(20.0);
    assert_eq!(
        [machine.in_dram(dense.clone()), machine.in_dram(sparse.skip(77).step_by(HUGE))],
        [100, 100]
    );
    // One is split to measure the others.
    assert!(dense.step_by(HUGE).filter(|id| !machine.world().is_huge(*id)).count() <= 1);
}

#[test]
fn case_23_sparse_huge_pages_are_split_to_make_room_for_dense_ones() {
    sparse_make_way_for(60 * MIB..76 * MIB);
}

#[test]
fn case_23_the_same_holds_for_dense_ones_of_another_mapping() {
    sparse_make_way_for(1024 * MIB..1040 * MIB);
}

#[test]
fn huge_pages_that_are_used_evenly_count_for_what_each_of_their_pages_loses() {
    let (base, huge) = (0..16 * MIB, 16 * MIB..32 * MIB);
    // Either way, the one bit of each huge page is always set.
    for (base_rate, huge_rate, winner) in [(50.0, 5.0, &base), (5.0, 200.0, &huge)] {
        for (base_node, huge_node) in [(DRAM, NVM), (NVM, DRAM)] {
            let machine = Machine::new(base.end);
            machine.map(base.clone(), base_node).use_at(base.clone(), |_| written(base_rate));
            machine.map_folios(0, huge.clone(), HUGE, huge_node);
            machine.use_at(huge.clone(), |_| written(huge_rate)).run(30.0);
            let percent = machine.in_dram(winner.clone());
            assert!(
                percent >= 85,
                "{percent}% of {winner:?}, with the huge pages on {huge_node:?}"
            );
        }
    }
}

#[test]
fn dense_huge_pages_and_those_that_nobody_needs_the_frames_of_stay_huge() {
    let machine = Machine::new(32 * MIB);
    machine.map_folios(0, 0..16 * MIB, HUGE, DRAM).map_folios(0, 16 * MIB..32 * MIB, HUGE, NVM);
    machine.use_at(0..32 * MIB, |id| {
        if id >= 16 * MIB || id % 512 == 0 {
            written(300.0)
        } else {
            IDLE
        }
    });
    assert_eq!((machine.run(30.0).in_dram(0..32 * MIB), machine.counted(Counter::Split)), (100, 0));
    assert!((0..32 * MIB).step_by(HUGE).all(|id| machine.world().is_huge(id)));
}

#[test]
fn a_huge_page_that_is_too_busy_to_split_stays_whole_and_is_not_tried_in_every_pass() {
    let (sparse, dense) = (0..16 * MIB, 16 * MIB..32 * MIB);
    let machine = Machine::new(sparse.end);
    machine.world().splits_fail = true;
    machine.map_folios(0, sparse.clone(), HUGE, DRAM).map_folios(0, dense.clone(), HUGE, NVM);
    machine.use_at(sparse, |id| if id % 512 == 77 { written(5_000.0) } else { IDLE });
    machine.use_at(dense.clone(), |_| written(200.0)).run(10.0);
    assert!(machine.growth(Counter::Passes, 20.0) < 20);
    assert!((0..dense.end).step_by(HUGE).all(|id| machine.world().is_huge(id)));
    assert_eq!(machine.counted(Counter::Split), 0);
}

#[test]
fn a_hot_huge_page_enters_a_fragmented_dram_in_pieces_if_it_may_be_split() {
    for (split_huge, share) in [(1, 100), (0, 0)] {
        let machine = Machine::with(&[8192], &[(Knob::SplitHuge, split_huge)]);
        machine.world().fragmented = true;
        machine.map_folios(0, 0..8 * MIB, HUGE, NVM).use_at(0..8 * MIB, |_| written(300.0));
        assert_eq!(machine.run(10.0).in_dram(0..8 * MIB), share);
    }
}

#[test]
fn case_26_a_shared_page_is_judged_once_by_all_its_mappings() {
    let pages = 0..16 * MIB;
    let machine = Machine::new(pages.end);
    machine.map(pages.clone(), NVM);
    (1..4).for_each(|owner| {
        pages.clone().for_each(|id| machine.world().alias(id, owner, id as usize))
    });
    machine.use_at(pages.clone(), |id| if id % 16 == 0 { written(300.0) } else { IDLE });
    let mut active = 0;
    machine.watch(5.0, |report| active = report.survey.census.active());
    assert_eq!(
        (machine.in_dram(pages.step_by(16)), machine.moves(), active),
        (100, (MIB, 0), MIB.into())
    );
}
