// SPDX-License-Identifier: GPL-2.0

use crate::fake::Fake;
use crate::{assert_has, assert_inert, AWKWARD_NAME};
use memosctl::abi::counters::Counter;
use memosctl::abi::gauges::Activity;
use serde_json::{json, Value};
use std::collections::BTreeSet;

#[test]
fn text_gives_sizes_and_the_reason_for_each_skip() {
    let fake = Fake::loaded();
    fake.put("stats/promoted_pages", "768");
    fake.put("stats/skipped_pinned_pages", "3");
    fake.put("state/numa_balancing", "1");
    let text = fake.ok(&["status"]);
    assert_has(&text, "3.0 MiB to DRAM");
    assert_has(&text, "1.0 MiB    6.0 MiB  redis-server");
    assert_has(&text, &format!("12 KiB pinned: {}", Counter::SkippedPinned.spec().help));
    assert_has(&text, "Warning: The kernel's NUMA balancing");
    assert!(!text.contains("no_room"));
}

#[test]
fn accounts_are_shown_in_all_and_for_the_tenants_that_have_them() {
    let fake = Fake::loaded();
    fake.put("stats/saved_us", "12500000");
    fake.put("stats/cost_us", "1500000");
    fake.put_tenant(1, "/new", 0);
    fake.put_tenant(2, "/old", 0);
    fake.put("tenants/2", &fake.get("tenants/2").replace("saved_us 70\ncost_us 30\n", ""));
    assert_has(&fake.ok(&["status"]), "12.5 s saved, at a cost of 1.5 s");
    let metrics = fake.ok(&["status", "--format", "prometheus"]);
    assert_has(&metrics, "memos_tenant_saved_us_total{cgroup=\"/new\"} 70\n# HELP");
    assert_has(&metrics, "memos_tenant_cost_us_total{cgroup=\"/new\"} 30\n# HELP");
}

#[test]
fn every_activity_is_explained() {
    let fake = Fake::loaded();
    for activity in Activity::ALL {
        fake.put("state/activity", activity.spec().name);
        assert_has(&fake.ok(&["status"]), activity.spec().help);
    }
}

#[test]
fn it_dates_its_view_and_says_what_would_lessen_slow_traffic() {
    let fake = Fake::loaded();
    fake.put("state/processes", "1");
    fake.put("state/view_age_ms", "12500");
    assert!(!fake.ok(&["status"]).contains("To change that"));
    fake.put("state/slow_reads_per_s", "40");
    fake.put("state/slow_writes_per_s", "900");
    let text = fake.ok(&["status"]);
    assert_has(&text, "As of 12.5 s ago, pages on the slow tier are read 40 and written 900 times");
    assert_has(&text, "slow_write_ns");
    fake.put("state/activity", "no_gain");
    assert_has(&fake.ok(&["status", "--json"]), "\"advice\": \"Only more DRAM");
    fake.put("engine", "dma");
    fake.put("state/dma", "no_channel");
    assert_has(&fake.ok(&["status"]), "Warning: There is no DMA channel");
}

#[test]
fn memory_out_of_reach_has_a_size_and_a_reason() {
    let fake = Fake::loaded();
    let node = "/sys/devices/system/node/node0";
    let mib = [
        ("MemTotal", 4096),
        ("MemFree", 800),
        ("Active", 100),
        ("Inactive", 70),
        ("Active(anon)", 9),
    ];
    let mib = mib.into_iter().chain([("AnonPages", 90), ("Mapped", 11), ("FilePages", 80)]);
    let meminfo: String =
        mib.map(|(key, mib)| format!("Node 0 {key}: {} kB\n", mib << 10)).collect();
    fake.put(&format!("{node}/meminfo"), &meminfo);
    fake.put(&format!("{node}/hugepages/hugepages-1048576kB/nr_hugepages"), "3");
    fake.put(&format!("{node}/hugepages/hugepages-1048576kB/free_hugepages"), "1");
    fake.put("/sys/bus/dax/drivers/device_dax/dax0.0/size", "4194304");
    fake.put("/sys/block/pmem1/size", "2048");
    fake.put("/sys/block/sda/size", "2048");
    fake.put("state/held_pool_pages", "512");
    fake.put("cache_makes_way", "0");
    let status: Value = serde_json::from_str(&fake.ok(&["status", "--json"])).unwrap();
    let kinds = status["unmanaged"].as_array().unwrap();
    let mib =
        |kind: &Value| ["fast_bytes", "slow_bytes"].map(|key| kind[key].as_u64().unwrap() >> 20);
    let found: Vec<_> =
        kinds.iter().map(|kind| (kind["kind"].as_str().unwrap(), mib(kind))).collect();
    let expected = [
        ("held_pool", [0, 2]),
        ("other_processes", [100, 0]),
        ("page_cache", [69, 0]),
        ("kernel", [54, 3072]),
        ("hugetlb_1g", [2048, 0]),
        ("hugetlb_free", [1024, 0]),
        ("dax", [0, 5]),
    ];
    assert_eq!(found, expected);
    for text in [fake.ok(&["status"]), fake.ok(&["doctor"])] {
        kinds.iter().for_each(|kind| assert_has(&text, kind["reason"].as_str().unwrap()));
        assert_has(&text, "54.0 MiB");
    }
}

#[test]
fn json_has_a_version_and_steady_types() {
    let fake = Fake::loaded();
    fake.put("stats/demoted_pages", "7");
    let status: Value = serde_json::from_str(&fake.ok(&["status", "--json"])).unwrap();
    assert_eq!(status["version"], 1);
    assert_eq!(status["stats"]["demoted_pages"], 7);
    assert_eq!(status["knobs"]["engine"], "auto");
    assert_eq!(status["state"]["fast_nodes"], "0");
    assert_eq!(status["colour"]["cache_freq"], json!([1]));
    let slow =
        json!({"tier": "slow", "nodes": [1], "total_bytes": 4_u64 << 30, "free_bytes": 1 << 30});
    assert_eq!(status["tiers"][1], slow);
    let process = json!({"pid": 4242, "name": "redis-server", "cgroup": null, "active_bytes": 0, "fast_bytes": 1 << 20, "slow_bytes": 6 << 20});
    assert_eq!(status["targets"]["processes"], json!([process]));
}

#[test]
fn prometheus_declares_each_family_once() {
    let fake = Fake::loaded();
    fake.put("stats/passes", "9");
    let text = fake.ok(&["status", "--format", "prometheus"]);
    assert_has(&text, "# TYPE memos_passes_total counter\nmemos_passes_total 9\n");
    assert_has(&text, "memos_activity{activity=\"settled\"} 1\n");
    let mut families = BTreeSet::new();
    for family in text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(families.insert(family.trim_end_matches("_total")), "{family} twice");
    }
}

#[test]
fn names_stay_text() {
    let fake = Fake::loaded();
    fake.put("/proc/4242/comm", AWKWARD_NAME);
    fake.put_tenant(1, "/a\"b\x1b[0m", 0);
    let [text, json, prometheus] =
        ["text", "json", "prometheus"].map(|format| fake.ok(&["status", "--format", format]));
    [&text, &json, &prometheus].into_iter().for_each(|output| assert_inert(output));
    assert_has(&text, r#"<b>&"'\\n\u{1b}[2J\u{9b}\u{202e}é"#);
    let json: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(json["targets"]["processes"][0]["name"], AWKWARD_NAME);
    assert_has(
        &prometheus,
        r#"name="<b>&\"'\\\\n\\u{1b}[2J\\u{9b}\\u{202e}é",tier="fast"} 1048576"#,
    );
    assert_has(&prometheus, r#"memos_cgroup_target{cgroup="/a\"b\\u{1b}[0m"} 1"#);
}

#[test]
fn a_process_that_has_exited_is_left_out() {
    let fake = Fake::loaded();
    fake.put("targets/pids", "77");
    assert_has(&fake.ok(&["status"]), "No target process");
}

#[test]
fn a_full_list_of_pids_gets_a_warning() {
    let fake = Fake::loaded();
    assert!(!fake.ok(&["status"]).contains("Warning"));
    fake.put("targets/pids", &["1234567"; 511].join("\n"));
    assert_has(&fake.ok(&["status"]), "more target processes than sysfs can list");
}

#[test]
fn without_the_module_verbs_point_to_doctor() {
    for verb in
        [&["status"][..], &["run", "true"], &["set", "k_len=2"], &["record"], &["top", "--once"]]
    {
        Fake::bare().refuses(verb, 1, "memosctl doctor");
    }
}
