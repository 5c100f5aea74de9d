// SPDX-License-Identifier: GPL-2.0

//! The policy `paper`.

mod programs;

use memos_policy::abi::knobs::Knob;
use memos_policy::migrate::policy::Choice;
use memos_policy::sysmon::memory::Access;
use programs::{read, written, Machine, DRAM, IDLE, MIB, NVM};

/// It never rests, as in the paper.
fn paper(dram_pages: u32, knobs: &[(Knob, u32)]) -> Machine {
    let own = [
        (Knob::Policy, Choice::Paper as u32),
        (Knob::MaxBackoffMs, 0),
        (Knob::SampleIntervalMs, 100),
    ];
    Machine::with(&[dram_pages.into()], &[&own, knobs].concat())
}

/// Puts a MiB on the slow tier for each of the `histories`, and writes it in the passes that have a
/// `1`. Returns the percentage of each that was in DRAM after the last of those passes.
fn after<const N: usize>(machine: &Machine, histories: [&str; N]) -> [usize; N] {
    let pages = |at: usize| at as u32 * MIB..(at as u32 + 1) * MIB;
    // The first touch of a page only arms it.
    machine.map(0..N as u32 * MIB, NVM);
    (0..N as u32 * MIB).for_each(|id| machine.world().touch(id, Access::Read));
    let (mut pass, mut percents) = (0, None);
    machine.watch(5.0, |_| {
        if pass == histories[0].len() {
            percents = Some(std::array::from_fn(|at| machine.in_dram(pages(at))));
        }
        for at in (0..N).filter(|at| histories[*at].as_bytes().get(pass) == Some(&b'1')) {
            pages(at).for_each(|id| machine.world().touch(id, Access::Write));
        }
        pass += 1;
    });
    percents.expect("the run has enough passes")
}

#[test]
fn written_pages_enter_dram_read_ones_stay_where_they_are_and_cold_ones_leave() {
    for (seed, mib, rate) in [(1, 3, 100.0), (2, 24, 1000.0)] {
        let (fast, slow) = (0..mib * MIB, mib * MIB..2 * mib * MIB);
        let machine = paper(slow.end, &[]).seeded(seed);
        machine.map(fast.clone(), DRAM).map(slow.clone(), NVM);
        machine.use_at(0..slow.end, |id| [written(rate), read(rate), IDLE][id as usize % 3]);
        machine.run(10.0);
        let percents = [fast, slow].map(|pages| {
            [0, 1, 2].map(|kind| machine.in_dram(pages.clone().skip(kind).step_by(3)))
        });
        assert_eq!(percents, [[100, 100, 0], [100, 0, 0]]);
    }
}

#[test]
fn read_pages_make_way_in_a_full_dram_and_written_ones_do_not() {
    for (resident, percent) in [(read(1000.0), 100), (written(100.0), 0)] {
        let (fast, slow) = (0..4 * MIB, 4 * MIB..8 * MIB);
        let machine = paper(fast.end, &[]);
        machine.map(fast.clone(), DRAM).use_at(fast, |_| resident);
        machine.map(slow.clone(), NVM).use_at(slow.clone(), |_| written(1000.0));
        assert_eq!(machine.run(5.0).in_dram(slow), percent, "beside {resident:?}");
    }
}

#[test]
fn wd_thr_sets_how_many_wd_passes_bring_a_page_in() {
    let histories = ["00010001", "01010101", "01101101"];
    for (wd_thr, percents) in [(2, [100; 3]), (4, [0, 100, 100]), (5, [0, 0, 100]), (6, [0; 3])] {
        let machine = paper(4 * MIB, &[(Knob::WdThr, wd_thr)]);
        assert_eq!(after(&machine, histories), percents, "wd_thr {wd_thr}");
    }
}

#[test]
fn k_len_sets_how_many_wd_passes_in_a_row_overrule_the_window() {
    let histories = ["0001", "0011", "0111"];
    for (k_len, percents) in [(1, [100; 3]), (2, [0, 100, 100]), (3, [0, 0, 100]), (4, [0; 3])] {
        let machine = paper(4 * MIB, &[(Knob::KLen, k_len)]);
        assert_eq!(after(&machine, histories), percents, "k_len {k_len}");
    }
}

#[test]
fn wd_freq_h_gets_the_room_before_wd_freq_l() {
    let (low, high) = ("01010101", "00000111");
    assert_eq!(after(&paper(MIB, &[]), [low, high]), [0, 100]);
    assert_eq!(after(&paper(MIB, &[]), [high, low]), [100, 0]);
}
