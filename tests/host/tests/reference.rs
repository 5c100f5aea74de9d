// SPDX-License-Identifier: GPL-2.0

//! The manual's tables of sysfs files are the module's own. `UPDATE_DOCS=1 cargo test` rewrites them.

use memos_policy::abi::counters::Counter;
use memos_policy::abi::gauges::{Activity, ColourFact, Fact, Gauge};
use memos_policy::abi::knobs::{Knob, AUTO};
use memos_policy::abi::tenant::Cause;
use memos_policy::abi::Reading;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/reference.md");

fn readings<'a>(heading: &str, readings: impl Iterator<Item = &'a Reading>) -> String {
    let rows = readings.map(|reading| format!("| `{}` | {} |\n", reading.name, reading.help));
    format!("| {heading} | Meaning |\n| --- | --- |\n{}", rows.collect::<String>())
}

fn knobs() -> String {
    let rows = Knob::ALL.iter().map(|id| {
        let knob = id.spec();
        let (range, default) = match knob.words.get(knob.default as usize) {
            Some(word) => (knob.words.join(", "), word.to_string()),
            None if id.takes_auto() => (format!("{}-{}, {AUTO}", knob.min, knob.max), AUTO.into()),
            None => (format!("{}-{}", knob.min, knob.max), knob.default.to_string()),
        };
        format!("| `{}` | {range} | {default} | {} |\n", knob.name, knob.help)
    });
    format!(
        "| File | Values | Default | Meaning |\n| --- | --- | --- | --- |\n{}",
        rows.collect::<String>()
    )
}

#[test]
fn the_reference_lists_every_file_as_it_is_declared() {
    let state =
        Gauge::ALL.iter().map(|file| file.spec()).chain(Fact::ALL.iter().map(|file| file.spec()));
    let tables = [
        ("knobs", knobs()),
        ("causes", readings("Cause", Cause::ALL.iter().map(|word| word.spec()))),
        ("stats", readings("File", Counter::ALL.iter().map(|file| file.spec()))),
        ("state", readings("File", state)),
        ("activity", readings("Word", Activity::ALL.iter().map(|word| word.spec()))),
        ("colour", readings("File", ColourFact::ALL.iter().map(|file| file.spec()))),
    ];
    let page = std::fs::read_to_string(PAGE).unwrap();
    let wanted = tables.iter().fold(page.clone(), |page, (name, table)| {
        let (before, rest) = page.split_once(&format!("<!-- {name} -->\n")).expect(name);
        let (_, after) = rest.split_once("<!-- end -->").expect(name);
        format!("{before}<!-- {name} -->\n{table}<!-- end -->{after}")
    });
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(PAGE, &wanted).unwrap();
    } else {
        assert!(page == wanted, "docs/reference.md is out of date: run UPDATE_DOCS=1 cargo test");
    }
}
