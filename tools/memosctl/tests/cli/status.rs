// SPDX-License-Identifier: GPL-2.0

use crate::fake::Fake;
use crate::{assert_has, assert_inert, words, AWKWARD_NAME};
use memosctl::abi::counters::Counter;
use memosctl::abi::gauges::Activity;
use memosctl::status::{plain::Plain, prometheus, Sizes, Status};
use serde_json::{json, Value};
use std::collections::BTreeSet;

#[test]
fn text_gives_sizes_and_the_reason_for_each_skip() {
    let fake = Fake::loaded();
    fake.put("stats/promoted_pages", "768");
    fake.put("stats/skipped_pinned_pages", "3");
    fake.put("state/numa_balancing", "1");
    let [text, ..] = formats_with_sizes(&fake);
    assert_has(&text, "3.0 MiB to DRAM");
    assert_has(&text, "1.0 MiB    6.0 MiB  redis-server");
    assert_has(&text, &format!("12 KiB pinned: {}", Counter::SkippedPinned.spec().help));
    assert_has(&text, "Warning: The kernel's NUMA balancing");
    assert!(!text.contains("no_room"));
}

/// The text, the JSON and the metrics, as if the device had found 1 MiB in DRAM and 6 on the slow tier.
fn formats_with_sizes(fake: &Fake) -> [String; 3] {
    let mut status = Status::read(fake.host().module().unwrap()).unwrap();
    status.targets.as_mut().unwrap().processes[0].sizes =
        Some(Sizes { active_bytes: 0, fast_bytes: 1 << 20, slow_bytes: 6 << 20 });
    let text = Plain { status: &status, all: false }.to_string();
    [text, memosctl::text::json(&status).unwrap(), prometheus::render(&status).unwrap()]
}

#[test]
fn every_format_leads_with_the_net_saving_and_the_cost() {
    let fake = Fake::loaded();
    for (file, value) in [
        ("stats/saved_stall_us", 14_000_000),
        ("stats/added_stall_us", 1_500_000),
        ("stats/saved_write_bytes", 5 << 20),
        ("stats/added_write_bytes", 2 << 20),
        ("stats/sample_cpu_us", 1_000_000),
        ("stats/migrate_cpu_us", 500_000),
        ("state/age_ms", 300_000),
    ] {
        fake.put(file, &value.to_string());
    }
    fake.put_tenant(1, "/a", 0);
    let [text, json, metrics] = formats_with_sizes(&fake);
    let lead = "Saved: an estimated 12.5 s of stalls and 3.0 MiB of writes to the slow tier.\n\
                Cost:  1.5 s of CPU time in 5 min 00 s, which is 0.50% of a CPU.\n";
    assert!(text.starts_with(lead), "{text}");
    assert_has(&words(&text), "Tenant 40 ms -1.0 MiB 25 ms 15 ms 0.25% 10.0 s cgroup /a Activity");
    assert_has(
        &text,
        "Net:   11.0 s, the stalls saved less the CPU time. By that measure memos has paid",
    );
    let savings = json!({
        "stall_seconds": 12.5, "write_bytes": 3 << 20, "cpu_seconds": 1.5, "cpu_share": 0.005,
        "elapsed_seconds": 300.0,
    });
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["savings"], savings);
    let samples: Vec<_> = metrics.lines().filter(|line| !line.starts_with('#')).take(6).collect();
    let expected = [
        "memos_saved_stall_seconds_total 14.0",
        "memos_added_stall_seconds_total 1.5",
        "memos_saved_write_bytes_total 5242880",
        "memos_added_write_bytes_total 2097152",
        "memos_cpu_seconds_total 1.5",
        "memos_tenant_saved_stall_seconds_total{cgroup=\"/a\"} 0.07",
    ];
    assert_eq!(samples, expected);
}

#[test]
fn a_cost_above_the_saving_is_a_net_loss() {
    let fake = Fake::loaded();
    fake.put("stats/sample_cpu_us", "66000");
    fake.put_tenant(1, "/a", 0);
    fake.put("tenants/1", &fake.get("tenants/1").replace("cpu_us 25000", "cpu_us 66000"));
    let text = words(&fake.ok(&["status"]));
    assert_has(
        &text,
        "Net: -66 ms, the stalls saved less the CPU time. By that measure memos has not paid",
    );
    assert_has(&text, "40 ms -1.0 MiB 66 ms -26 ms");
}

#[test]
fn metrics_since_the_last_release_are_in_base_units() {
    let released = [
        include_str!("../../../../tests/released/interface.txt"),
        include_str!("../../../../tests/released/interface-0.2.txt"),
    ];
    let fake = Fake::loaded();
    fake.put_tenant(1, "/a", 0);
    let metrics = fake.ok(&["status", "--format", "prometheus"]);
    let families = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE "));
    let is_new = |family: &&str| !released.concat().contains(&format!("metric {family}\n"));
    let new: Vec<_> = families.filter(is_new).collect();
    assert!(new.contains(&"memos_cpu_seconds_total counter"));
    for family in new {
        let units = ["ns", "us", "ms", "s", "kib", "mib", "percent", "permille", "pages"];
        assert!(!family.split(['_', ' ']).any(|word| units.contains(&word)), "{family}");
    }
}

#[test]
fn field_55_one_screen_has_one_figure_for_the_slow_tiers_traffic() {
    let fake = Fake::loaded();
    fake.put("state/processes", "1");
    fake.put("state/slow_reads_per_s", "100000");
    fake.put("state/slow_writes_per_s", "32768");
    fake.put("state/slow_mib_per_s", "51");
    let text = fake.ok(&["status"]);
    assert_has(&text, "an estimated 20 ms a second, and writes 2.0 MiB/s");
    assert!(!text.contains("51"), "{text}");
    fake.put("state/bandwidth_source", "perf");
    assert_has(&fake.ok(&["status"]), "by perf, 0 MiB/s in DRAM and 51 on the slow tier");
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
    assert_has(
        &text,
        "As of 12.5 s ago, 64-byte lines on the slow tier are read 40 and written 900 times",
    );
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
    let mib = mib.into_iter().chain([("Mapped", 11), ("FilePages", 80)]);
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
    let status: Value = serde_json::from_str(&formats_with_sizes(&fake)[1]).unwrap();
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
    fake.put_process(4242, AWKWARD_NAME);
    fake.put_tenant(1, "/a\"b\x1b[0m", 0);
    let [text, json, prometheus] = formats_with_sizes(&fake);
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
    assert!(!fake.ok(&["status"]).contains("more target processes"));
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

#[test]
fn without_the_device_it_says_that_sizes_are_unknown() {
    let text = Fake::loaded().ok(&["status"]);
    assert_has(&text, "Warning: Without /dev/memos");
    assert_has(&words(&text), "4242 - - - redis-server");
}
