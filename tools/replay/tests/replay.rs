// SPDX-License-Identifier: GPL-2.0

//! The replay and its bound, on traces whose answers can be worked out by hand.

use memos_meter::Parameters;
use memos_policy::abi::knobs::Settings;
use memos_replay::Trace;
use memos_trace::pages::{Header, Record, Tick, Traffic, Use, Writer, USER_WRITE};
use std::process::Command;

/// The frames of each node.
const PAGES: u32 = 1024;
const TICKS: u32 = 2_000;
const LINES_A_TICK: u32 = 4;

fn encode(records: impl IntoIterator<Item = Record>) -> Vec<u8> {
    let parameters = Parameters::with(["fast.mib=4", "slow.mib=4"]).unwrap();
    let header = Header { parameters, tick_us: 4000, ..Header::default() };
    let mut writer = Writer::new(Vec::new(), &header).unwrap();
    records.into_iter().for_each(|record| writer.push(record));
    writer.finish().unwrap()
}

/// Idle pages fill DRAM, and every fourth page of the slow node is written in each tick.
fn quarter_hot() -> Vec<u8> {
    let start = (0..2 * PAGES).flat_map(|frame| {
        let map = Record::Map { frame, owner: 1, virtual_page: frame.into(), huge: false };
        [Record::Allocate { frame, cache: false, shmem: false }, map]
    });
    let traffic = Traffic { reads: LINES_A_TICK, conflicts: 0, writes: LINES_A_TICK };
    let used = move |frame| {
        Record::Use(Use { frame, seen: USER_WRITE, traffic, written: 1, tlb_misses: 0 })
    };
    let tick = Record::Tick(Tick {
        ticks: 1,
        time_ps: 200_000_000,
        time_if_dram_ps: 100_000_000,
        ..Tick::default()
    });
    let run = (0..TICKS).flat_map(|_| (PAGES..2 * PAGES).step_by(4).map(used).chain([tick]));
    encode(start.chain([Record::Tick(Tick::default())]).chain(run))
}

#[test]
fn without_tiering_it_gives_back_what_was_recorded() {
    let bytes = quarter_hot();
    let outcome = Trace::new(&bytes).unwrap().replay(None, |_| ()).unwrap();
    assert_eq!(outcome.slow_writes, u64::from(PAGES / 4 * LINES_A_TICK * TICKS));
    assert!((outcome.time_s - 0.4).abs() < 1e-6, "{outcome:?}");
}

#[test]
fn the_bound_pays_for_one_demotion_for_each_hot_page_and_memos_comes_near() {
    let bytes = quarter_hot();
    let trace = Trace::new(&bytes).unwrap();
    let (bound, demotions) = (trace.least_writes().unwrap(), u64::from(PAGES / 4 * 64));
    assert!((demotions * 97 / 100..=demotions).contains(&bound), "{bound}");
    let outcome = trace.replay(Some(Settings::default()), |_| ()).unwrap();
    assert_eq!(outcome.promoted_pages, u64::from(PAGES / 4));
    assert!((demotions..6 * demotions).contains(&outcome.slow_writes), "{outcome:?}");
}

#[test]
fn with_dram_for_all_nothing_is_demoted() {
    let bytes = quarter_hot();
    let mut trace = Trace::new(&bytes).unwrap();
    trace.dram_pages = (2 * PAGES).into();
    assert_eq!(trace.least_writes().unwrap(), 0);
    assert_eq!(trace.replay(Some(Settings::default()), |_| ()).unwrap().demoted_pages, 0);
}

fn complaint(bytes: &[u8], options: &[&str]) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_memos-replay"))
        .arg(file.path())
        .args(options)
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_bad_trace_or_setting_gets_an_error_that_names_the_cause() {
    let (tick, good) = (Record::Tick(Tick::default()), encode([Record::Tick(Tick::default())]));
    let far = Record::Map { frame: 0, owner: 0, virtual_page: u64::MAX, huge: false };
    let cases: [(&[u8], &[&str], &str); 7] = [
        (b"#!/bin/sh and so on, for a while", &[], "--trace"),
        (&good[..good.len() - 3], &[], "cut off"),
        (&encode([]), &[], "no time"),
        (&encode([Record::Free { frame: 2 * PAGES }, tick]), &[], "frame 2048"),
        (&encode([far, tick]), &[], "address space"),
        (&good, &["--set", "colour=red"], "no such knob"),
        (&good, &["--set", "wd_thr=9"], "from 1 to 8"),
    ];
    for (bytes, options, cause) in cases {
        let complaint = complaint(bytes, options);
        assert!(complaint.contains(cause), "{complaint}");
    }
}

#[test]
fn no_order_of_records_makes_it_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..40 {
        let mut records = vec![Record::Tick(Tick::default())];
        for _ in 0..600 {
            let (frame, page) = (random.u32(..4) * 512 + random.u32(..3), random.u64(..3) * 512);
            let (owner, huge) = (random.u32(..2), random.bool());
            let mapped = |frame: u32| Record::Map {
                frame,
                owner,
                virtual_page: page + u64::from(frame % 512),
                huge,
            };
            match random.u8(..7) {
                0 => records.push(Record::Allocate {
                    frame,
                    cache: random.bool(),
                    shmem: random.bool(),
                }),
                1 => records.push(Record::Free { frame }),
                2 => records.push(mapped(frame)),
                3 => records.extend((frame..frame / 512 * 512 + 512).map(mapped)),
                4 => records.push(Record::Unmap { frame }),
                5 => records.push(Record::Use(Use {
                    frame,
                    seen: random.u8(..16),
                    ..Use::default()
                })),
                _ => {
                    records.push(Record::Tick(Tick { ticks: random.u32(..20), ..Tick::default() }))
                }
            }
        }
        let bytes = encode(records);
        let trace = Trace::new(&bytes).unwrap();
        assert_eq!(trace.least_writes().unwrap(), 0);
        trace.replay(Some(Settings::default()), |_| ()).unwrap();
    }
}
