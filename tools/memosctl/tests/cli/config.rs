// SPDX-License-Identifier: GPL-2.0

use crate::fake::Fake;
use crate::{assert_has, seeded};
use memosctl::abi::knobs::Knob;
use memosctl::change::{spell, Edit, Wish};
use memosctl::config::{parse, MAX_BYTES};
use memosctl::host::Tier;
use proptest::prelude::*;
use proptest::sample::{select, Index};

const CLEAN: &str = "\
version = 1
# für Redis
[knobs]
wd_thr = 3
rate_limit_mib_per_s = 1_024
spill_wd = true
engine = \"cpu\"
[targets]
cgroups = [\"/größe\"]
pids = [12]
[bandwidth]
slow_events = [\"1:2:0:64\"]
";

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    format!("{:#}", parse(bytes.as_ref()).unwrap_err())
}

#[test]
fn a_clean_file_gives_its_edits_with_their_lines() {
    let expected = [
        (Edit::Knob(Knob::WdThr, Wish::Value(3)), 4),
        (Edit::Knob(Knob::RateLimitMibPerS, Wish::Value(1024)), 5),
        (Edit::Knob(Knob::SpillWd, Wish::Value(1)), 6),
        (Edit::Knob(Knob::Engine, Wish::Value(1)), 7),
        (Edit::RemoveOtherCgroups, 9),
        (Edit::AddCgroup("/größe".into()), 9),
        (Edit::AddPid(12), 10),
        (Edit::Events(Tier::Slow, vec!["1:2:0:64".into()]), 12),
    ];
    assert_eq!(parse(CLEAN.as_bytes()).unwrap().0, expected.map(|(edit, line)| (edit, Some(line))));
}

#[test]
fn files_as_people_save_them_read_like_the_clean_one() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let windows = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let (before, after) = CLEAN.split_once('ü').unwrap();
    let variants: [Vec<u8>; 9] = [
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        CLEAN.replace("[12]", "[12] # ü").replace('ü', "\u{fffd}").into(),
        windows.into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace('\n', " \t\n  ").replace(" = ", "\u{a0}=\t").into(),
        CLEAN.replace("\"cpu\"", "\" cpu \"").into(),
        CLEAN.trim_end().into(),
        [before.as_bytes(), b"\xfc", after.as_bytes()].concat(),
    ];
    for variant in variants {
        assert_eq!(parse(&variant).unwrap(), parse(CLEAN.as_bytes()).unwrap(), "{variant:?}");
    }
    let ascii = CLEAN.replace("größe", "size");
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        let unmarked: [Vec<u8>; 2] = [&ascii, CLEAN].map(|text| utf16(text, unit));
        assert_eq!(parse(&unmarked[0]).unwrap(), parse(ascii.as_bytes()).unwrap());
        assert_has(&refusal(&unmarked[1]), "line 9: this is not UTF-8");
    }
}

#[test]
fn each_fault_is_named_with_its_line() {
    for (old, new, message) in [
        ("version = 1", "version = 2", "line 1: this memosctl reads version 1, not '2'"),
        (
            "version = 1",
            "preset = 'fast'",
            "line 1: preset takes optane, cxl, nvm, paper or default",
        ),
        ("[knobs]", "[knob]", "line 3: unknown key 'knob'"),
        ("wd_thr", "wd_the", "line 4: unknown knob 'wd_the'"),
        ("= 3", "= 3.5", "line 4: wd_thr takes a whole number from 1 to 8, not '3.5'"),
        ("= 3", "= true", "line 4: wd_thr takes a number"),
        ("= 3", "= 4294967299", "line 4: wd_thr takes"),
        ("spill_wd = true", "wd_thr = 2", "line 6: duplicate key"),
        ("\"cpu\"", "cpu", "line 7: "),
        ("\"/größe\"", "\n\"größe\"", "line 10: the cgroup 'größe' must start with /"),
        ("[12]", "[0]", "line 10: 0 is no pid"),
        ("pids", "pid", "line 10: unknown key 'pid'"),
        ("slow_events", "events", "line 12: unknown key 'events'"),
    ] {
        assert_has(&refusal(CLEAN.replace(old, new)), message);
    }
    assert_has(&refusal(b"[targets]\ncgroups = ['/gr\xf6']"), "line 2: this is not UTF-8");
}

#[test]
fn check_finds_contradictions_without_the_module() {
    let fake = Fake::bare();
    fake.put("/c.toml", "[knobs]\nk_len = 1\nwindow_len = 2");
    fake.refuses(
        &["apply", "--check", "c.toml"],
        1,
        "line 3: wd_high_thr may not exceed window_len",
    );
    fake.ok(&["apply", "--check", concat!(env!("CARGO_MANIFEST_DIR"), "/memos.toml")]);
}

#[test]
fn check_refuses_the_events_that_apply_would_and_warns_of_absent_targets() {
    for fake in [Fake::bare(), Fake::loaded()] {
        fake.put("/sys/devices/system/cpu/online", "0-1");
        for (event, cause) in [
            ("nope/x/", "there is no PMU nope"),
            ("99:0:0:64", "no PMU has the type 99"),
            ("1:2:2:64", "CPU 2 is not online"),
            ("1:2:0:0", "a count stands for 1 to"),
            ("1:+2:0:64", "'+2' is no number"),
        ] {
            fake.put("/c.toml", &format!("[bandwidth]\nfast_events = ['{event}']"));
            fake.refuses(&["apply", "--check", "c.toml"], 1, cause);
            fake.refuses(&["apply", "--check", "c.toml"], 1, "line 2");
        }
        fake.put("/c.toml", "[targets]\npids = [77]\ncgroups = ['/later']");
        fake.refuses(&["apply", "--check", "c.toml"], 0, "line 2: apply cannot add pid 77 until");
        fake.refuses(&["apply", "--check", "c.toml"], 0, "line 3: apply cannot add cgroup /later");
    }
}

#[test]
fn check_judges_knobs_beside_those_of_the_loaded_module_and_writes_none() {
    let fake = Fake::loaded();
    fake.put("/c.toml", "knobs.k_len = 7");
    fake.ok(&["apply", "--check", "c.toml"]);
    assert_eq!(fake.get("k_len"), "3");
    fake.put("window_len", "6");
    fake.refuses(&["apply", "--check", "c.toml"], 1, "k_len may not exceed window_len");
}

#[test]
fn knobs_override_the_preset() {
    let fake = Fake::loaded();
    fake.put("/c.toml", "knobs.samples_per_pass = 9\npreset = 'paper'");
    fake.ok(&["apply", "c.toml"]);
    assert_eq!(
        ["samples_per_pass", "migrate_interval_ms"].map(|knob| fake.get(knob)),
        ["9", "20000"]
    );
}

#[test]
fn endless_and_deep_files_are_refused() {
    assert!(parse(&vec![b'\n'; MAX_BYTES]).is_ok());
    Fake::bare().refuses(&["apply", "/dev/zero"], 1, "at most 64 KiB");
    for nesting in ["[", "{a="] {
        assert_has(&refusal(format!("a = {}", nesting.repeat(20_000))), "line 1");
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_knob_takes_exactly_its_range(knob in select(Knob::ALL), value in prop_oneof![0..20_u32, any::<u32>()]) {
        let spec = knob.spec();
        let parsed = parse(format!("knobs.{} = '{}'", spec.name, spell(knob, value)).as_bytes());
        let expected = (spec.min..=spec.max).contains(&value).then(|| vec![(Edit::Knob(knob, Wish::Value(value)), Some(1))]);
        prop_assert_eq!(parsed.ok().map(|change| change.0), expected);
    }

    #[test]
    fn a_mangled_file_is_refused_or_in_range(edits in any::<[(Index, u8, bool); 3]>(), count in 1..=3_usize) {
        let mut bytes = CLEAN.as_bytes().to_vec();
        for (at, byte, insert) in &edits[..count] {
            let at = at.index(bytes.len());
            bytes.splice(at..at + usize::from(!insert), [*byte]);
        }
        match parse(&bytes) {
            Ok(change) => for (edit, _) in change.0 {
                if let Edit::Knob(knob, Wish::Value(value)) = edit {
                    prop_assert_eq!(knob.parse(&spell(knob, value)), Ok(value));
                }
            },
            Err(error) => {
                let message = error.to_string();
                prop_assert!(message.starts_with("line "), "{}", message);
            }
        }
    }
}
