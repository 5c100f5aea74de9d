// SPDX-License-Identifier: GPL-2.0

//! The replay and its bound, on traces whose answers can be worked out by hand.

#[allow(dead_code)] // Its `main`.
#[path = "../examples/hottest_first.rs"]
mod example;

use memos_meter::Parameters;
use memos_replay::{Pass, Trace};
use memos_trace::pages::{Header, Record, Tick, Traffic, Use, Writer, USER_WRITE};
use serde_json::Value;
use std::process::{Command, Output};

/// The frames of each node.
const PAGES: u32 = 1024;
const TICKS: u32 = 2_000;
/// With all in DRAM.
const TICK_PS: u64 = 4_000_000_000;
/// What a lone read takes longer on Optane than in its host's DRAM.
const OPTANE_PS: u64 = 204_000;
const LINES: u64 = (PAGES / 4 * LINES_A_TICK * TICKS) as u64;
const LINES_A_TICK: u32 = 4;

fn encode(records: impl IntoIterator<Item = Record>) -> Vec<u8> {
    let parameters = Parameters::with(["fast.mib=4", "slow.mib=4"]).unwrap();
    let header = Header { parameters, ..Header::default() };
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
    let traffic = Traffic {
        reads: LINES_A_TICK,
        writes: LINES_A_TICK,
        blocks: LINES_A_TICK,
        ..Traffic::default()
    };
    let used = move |frame| Record::Use(Use { frame, seen: USER_WRITE, traffic, tlb_misses: 0 });
    let tick = Record::Tick(Tick {
        time_ps: TICK_PS + OPTANE_PS * LINES / u64::from(TICKS),
        time_if_dram_ps: TICK_PS,
        ..Tick::default()
    });
    let run = (0..TICKS).flat_map(|_| (PAGES..2 * PAGES).step_by(4).map(used).chain([tick]));
    encode(start.chain([Record::Tick(Tick::default())]).chain(run))
}

#[test]
fn without_tiering_it_gives_back_what_was_recorded() {
    let bytes = quarter_hot();
    let outcome = Trace::new(&bytes).unwrap().replay(None, |_| ()).unwrap();
    assert_eq!([outcome.slow_writes, outcome.slow_written_bytes], [LINES, 256 * LINES]);
    assert!((outcome.time_s - 8.0 - LINES as f64 * 204e-9).abs() < 1e-6, "{outcome:?}");
}

fn run(bytes: &[u8], options: &[&str]) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Command::new(env!("CARGO_BIN_EXE_memos-replay"))
        .arg(file.path())
        .args(options)
        .output()
        .unwrap()
}

fn json(bytes: &[u8], options: &[&str]) -> Value {
    let output = run(bytes, &[options, &["--json"]].concat());
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn prices_change_the_machine_as_well_and_a_preset_only_the_knobs() {
    let bytes = quarter_hot();
    let (own, cxl) = (json(&bytes, &[]), json(&bytes, &["--prices", "CXL"]));
    // CXL's 271 ns, against the 101 of the DRAM that the trace was recorded on.
    assert!(
        (cxl["none"]["time_s"].as_f64().unwrap() - 8.0 - LINES as f64 * 170e-9).abs() < 1e-6,
        "{cxl}"
    );
    assert_eq!(cxl["none"]["slow_written_bytes"], 64 * LINES);
    assert_eq!(json(&bytes, &["--prices", "optane"]), own);
    // The paper's first migration is due only after 20 s.
    let paper = json(&bytes, &["--preset", "paper"]);
    assert_eq!((&paper["none"], &paper["memos"]["promoted_pages"]), (&own["none"], &0.into()));
    assert_eq!(json(&bytes, &["--preset", "paper", "--preset", "default"]), own);
}

#[test]
fn knobs_are_taken_as_memosctl_takes_them() {
    let bytes = quarter_hot();
    let in_any_order =
        ["window_len=2", "k-len=2", "wd_high_thr=2", "wd_thr=1", "Migrate_Enabled=off"];
    let options: Vec<_> = in_any_order.into_iter().flat_map(|setting| ["--set", setting]).collect();
    assert_eq!(json(&bytes, &options)["memos"]["promoted_pages"], 0);
    let back_to_auto = ["--set", "slow_read_ns=0", "--set", "slow_read_ns=auto"];
    assert_eq!(json(&bytes, &back_to_auto), json(&bytes, &[]));
}

#[test]
fn the_programs_run_on_through_the_scans_of_a_large_host() {
    let bytes = quarter_hot();
    let first_pass = |stretch| {
        let (mut trace, mut passes) = (Trace::new(&bytes).unwrap(), Vec::new());
        trace.stretch = stretch;
        let note = |pass: Pass<'_>| passes.push((pass.ran_us, pass.so_far.sample_cpu_us));
        let outcome = trace.replay(Some(trace.settings()), note).unwrap();
        // Only the scans of the recorded memory are paid for.
        assert!(outcome.time_s < 8.5, "{outcome:?}");
        passes[0]
    };
    let ((small_us, cpu_us), (large_us, _)) = (first_pass(1), first_pass(1024));
    // Half of the loop's CPU time is its own work, and half that of the programs beside it.
    assert!(small_us < 200_000 && large_us > 1000 * cpu_us / 2, "{large_us} for {cpu_us}");
    assert_eq!(json(&bytes, &["--host", "1T"])["stretch"], (1 << 40) / (8 << 20_u64) as u64);
}

#[test]
fn a_trace_of_version_1_gives_what_it_gave_when_it_was_released() {
    let bytes = include_bytes!("../../../tests/released/trace-1.trace");
    let released: Value =
        serde_json::from_str(include_str!("../../../tests/released/trace-1.json")).unwrap();
    let now = json(bytes, &["--bound"]);
    for figure in ["/dram_mib", "/none/slow_reads", "/none/slow_writes", "/least_slow_writes"] {
        assert_eq!(now.pointer(figure).unwrap(), released.pointer(figure).unwrap(), "{figure}");
    }
    let time_s = |all: &Value| all["none"]["time_s"].as_f64().unwrap();
    // Its sleep now counts.
    assert!(time_s(&now) > time_s(&released) + 0.04);
    assert!(time_s(&json(bytes, &["--prices", "optane"])) > time_s(&now));
}

#[test]
fn the_bound_pays_for_one_demotion_for_each_hot_page_and_memos_comes_near() {
    let bytes = quarter_hot();
    let trace = Trace::new(&bytes).unwrap();
    let (bound, demotions) = (trace.least_writes().unwrap(), u64::from(PAGES / 4 * 64));
    assert!((demotions * 97 / 100..=demotions).contains(&bound), "{bound}");
    let outcome = trace.replay(Some(trace.settings()), |_| ()).unwrap();
    assert_eq!(outcome.promoted_pages, u64::from(PAGES / 4));
    assert!((demotions..6 * demotions).contains(&outcome.slow_writes), "{outcome:?}");
}

#[test]
fn the_example_policy_promotes_the_hot_pages_and_no_others() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, quarter_hot()).unwrap();
    let [none, _, own] = example::compare(file.path()).unwrap().map(|(_, outcome)| outcome);
    assert_eq!([own.promoted_pages, own.returned_pages], [u64::from(PAGES / 4), 0]);
    assert!(own.slow_writes < none.slow_writes / 10 && own.time_s < none.time_s, "{own:?}");
    assert!(include_str!("../examples/hottest_first.rs").lines().count() < 60);
}

#[test]
fn with_dram_for_all_nothing_is_demoted() {
    let bytes = quarter_hot();
    let mut trace = Trace::new(&bytes).unwrap();
    trace.dram_pages = (2 * PAGES).into();
    assert_eq!(trace.least_writes().unwrap(), 0);
    assert_eq!(trace.replay(Some(trace.settings()), |_| ()).unwrap().demoted_pages, 0);
}

fn complaint(bytes: &[u8], options: &[&str]) -> String {
    let output = run(bytes, options);
    assert!(matches!(output.status.code(), Some(1 | 2)), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_bad_trace_or_setting_gets_an_error_that_names_the_cause() {
    let (tick, good) = (Record::Tick(Tick::default()), encode([Record::Tick(Tick::default())]));
    let far = Record::Map { frame: 0, owner: 0, virtual_page: u64::MAX, huge: false };
    let lasting = |time_ps, idle_ps| {
        Record::Tick(Tick { time_ps, time_if_dram_ps: time_ps, idle_ps, ..Tick::default() })
    };
    let cases: [(&[u8], &[&str], &str); 12] = [
        (b"#!/bin/sh and so on, for a while", &[], "--trace"),
        (&good[..good.len() - 3], &[], "cut off"),
        (&encode([]), &[], "no time"),
        (&encode([Record::Free { frame: 2 * PAGES }, tick]), &[], "frame 2048"),
        (&encode([far, tick]), &[], "address space"),
        (&good, &["--set", "colour=red"], "unknown knob 'colour'"),
        (&encode([lasting(u64::MAX, 0)]), &[], "longer than a day"),
        (&encode([lasting(1, 2)]), &[], "idle for longer"),
        (&good, &["--prices", "paper"], "optane, cxl and nvm"),
        (&good, &["--host", "100"], "no size"),
        (&good, &["--set", "wd_thr=7"], "may not exceed"),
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
                    let time_ps = random.u64(..20) * TICK_PS;
                    records.push(Record::Tick(Tick {
                        time_ps,
                        time_if_dram_ps: time_ps,
                        ..Tick::default()
                    }))
                }
            }
        }
        let bytes = encode(records);
        let trace = Trace::new(&bytes).unwrap();
        assert_eq!(trace.least_writes().unwrap(), 0);
        trace.replay(Some(trace.settings()), |_| ()).unwrap();
    }
}
