// SPDX-License-Identifier: GPL-2.0

use memosctl::abi::gauges::Reason;
use memosctl::abi::knobs::Knob;
use memosctl::host::Tier;
use memosctl::uapi::*;
use std::mem::offset_of;
use std::process::Command;

macro_rules! layout {
    ($c:literal, $rust:ty: $($field:ident)*) => {
        [
            (format!("sizeof(struct {})", $c), size_of::<$rust>() as i64),
            $((format!("offsetof(struct {}, {})", $c, stringify!($field)), offset_of!($rust, $field) as i64),)*
        ]
    };
}

macro_rules! constants {
    ($($name:ident)*) => { [$((format!("MEMOS_{}", stringify!($name)), $name as i64),)*] };
}

#[test]
fn the_rust_structs_match_the_c_header() {
    let mut facts = Vec::new();
    facts.extend(layout!("memos_resource_set", ResourceSet: channel_id cache_slabs banks));
    facts.extend(
        layout!("memos_migrate", Migrate: pid channel_id cache_slabs banks engine flags start
        end max_pages cpu_copied dma_copied dma_discarded skipped),
    );
    facts.extend(layout!("memos_page", Page: address pages channel_id history domain flags));
    facts.extend(layout!("memos_read_pages", ReadPages: pid stride start end pages capacity count));
    facts.extend(layout!("memos_target", Target: pid tenant flags));
    facts.extend(layout!("memos_read_targets", ReadTargets: targets capacity count));
    facts.extend(layout!("memos_explanation", Explanation: address read_millilines_per_s
        written_millilines_per_s saving_ns cost_ns pages node channel_id reason));
    facts.extend(layout!("memos_watch", Watch: pid flags));
    facts.extend(constants!(TARGET_PID WATCH_PROCESS WATCH_NO_MIGRATE IOC_READ_TARGETS IOC_WATCH IOC_EXPLAIN));
    facts.extend(
        constants!(ANY MIGRATE_WHOLE DOMAIN_UNSEEN DOMAIN_COLD DOMAIN_RD DOMAIN_WD PAGE_HOT PAGE_SHARED
        IOC_ALLOC_RESOURCE_SET IOC_MIGRATE IOC_READ_PAGES),
    );
    let numbered = |prefix: &str, words: &[&str]| -> Vec<_> {
        words
            .iter()
            .map(|word| format!("MEMOS_{prefix}_{}", word.to_uppercase()))
            .zip(0..)
            .collect()
    };
    facts.extend(numbered("SKIP", &SKIP_REASONS.map(|counter| skip_reason(counter).unwrap())));
    facts
        .extend(numbered("REASON", &Reason::ALL.iter().map(|r| r.spec().name).collect::<Vec<_>>()));
    facts.extend(numbered("ENGINE", Knob::Engine.spec().words));
    facts.extend(numbered(
        "CHANNEL",
        &Tier::ALL.map(|tier| if tier == Tier::Fast { "DRAM" } else { "NVM" }),
    ));

    let asserts: Vec<_> =
        facts.iter().map(|(c, rust)| format!("_Static_assert({c} == {rust}, \"{c}\");")).collect();
    let dir = tempfile::tempdir().unwrap();
    let source = dir.path().join("uapi.c");
    std::fs::write(&source, format!("#include <stddef.h>\n{}", asserts.join("\n"))).unwrap();
    let header = concat!(env!("CARGO_MANIFEST_DIR"), "/../../src/uapi/memos.h");
    let output = Command::new("cc")
        .args(["-fsyntax-only", "-include", header])
        .arg(source)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
