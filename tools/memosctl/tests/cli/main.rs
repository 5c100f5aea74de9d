// SPDX-License-Identifier: GPL-2.0

//! Host tests of `memosctl`, against a fake `/sys` and `/proc`.

mod apply;
mod browser;
mod config;
mod doctor;
mod fake;
mod limits;
mod manual;
mod perf;
mod recording;
mod report;
mod services;
mod settings;
mod status;
mod top;
mod uapi;

use proptest::test_runner::{Config, RngSeed};

/// A process name with all that HTML, JSON, Prometheus or a terminal could take for syntax.
const AWKWARD_NAME: &str = "<b>&\"'\\\n\x1b[2J\u{9b}\u{202e}é";

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// `text` with one space between its words.
fn words(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

#[track_caller]
fn assert_inert(text: &str) {
    let steers = |c: char| c.is_control() && c != '\n' || c == '\u{202e}';
    assert!(!text.contains(steers), "a control character in {text:?}");
}
