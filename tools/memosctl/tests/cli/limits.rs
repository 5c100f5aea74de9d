// SPDX-License-Identifier: GPL-2.0

//! Floors, ceilings and priorities, on a machine with 1 GiB of DRAM.

use crate::fake::Fake;
use crate::{assert_has, words};
use memosctl::abi::tenant::Cause;
use serde_json::{json, Value};

#[test]
fn target_add_sets_the_limits_given_and_keeps_the_others() {
    let fake = Fake::loaded();
    fake.put_tenant(1, "/a", 1);
    fake.ok(&["target", "add", "--cgroup", "/a/", "--ceiling", "2m", "--priority", "300"]);
    assert_eq!(fake.get("targets/limit_cgroup"), "floor=1048576 ceiling=2097152 priority=300 /a");
}

#[test]
fn what_cannot_be_met_is_refused_with_the_numbers_before_any_write() {
    let fake = Fake::loaded();
    fake.put_tenant(1, "/a", 600);
    for (arguments, status, cause) in [
        (
            "add --cgroup /b --floor 600M",
            1,
            "1228800 KiB, but the targets can have only 1048576 KiB",
        ),
        (
            "add --cgroup /a --ceiling 1M",
            1,
            "/a: a floor of 614400 KiB exceeds its ceiling of 1024",
        ),
        ("add --cgroup /b --floor 600", 1, "floor=600: a size is"),
        ("add --cgroup /b --priority 0", 1, "from 1 to 10000"),
        ("remove --cgroup /a --floor 1M", 1, "goes with `memosctl target add`"),
        ("add --pid 4242 --floor 1M", 2, "--floor"),
    ] {
        let words: Vec<_> = ["target"].into_iter().chain(arguments.split(' ')).collect();
        fake.refuses(&words, status, cause);
        assert_eq!(fake.get("targets/add_cgroup") + &fake.get("targets/limit_cgroup"), "");
    }
}

#[test]
fn a_config_file_gives_dram_up_before_it_claims_it() {
    let fake = Fake::loaded();
    fake.put_tenant(1, "/b", 600);
    fake.put("/c.toml", "[limits.'/a']\nfloor = '600 MiB'\n[limits.'/b']\nfloor = 0");
    fake.ok(&["apply", "c.toml"]);
    assert_eq!(fake.get("targets/limit_cgroup"), "floor=629145600 ceiling=max priority=100 /a");
}

#[test]
fn a_config_files_bad_limits_are_named_with_their_line() {
    let fake = Fake::bare();
    for (text, cause) in [
        ("[limits.'/a']\nweight = 1", "line 2: weight=1: the limits are floor, ceiling"),
        ("[limits.'/a']\npriority = true", "line 2: priority=true"),
        ("[limits.'/a']\nfloor = '2G'\nceiling = '1G'", "line 3: /a: a floor of"),
        ("[limits]\nfloor = '2G'", "line 2: 'floor' belongs under"),
        ("[limits.a]\nfloor = '2G'", "line 1: the cgroup 'a' must start with /"),
    ] {
        fake.put("/c.toml", text);
        fake.refuses(&["apply", "--check", "c.toml"], 1, cause);
    }
}

#[test]
fn every_format_reports_each_tenant() {
    let fake = Fake::loaded();
    fake.put_tenant(9, "/a b", 1);
    fake.put("tenants/10", "");
    assert_has(
        &words(&fake.ok(&["status"])),
        "2.0 MiB 3.0 MiB 20 KiB 28 KiB 1.0 MiB max 100 cgroup /a b",
    );
    let status: Value = serde_json::from_str(&fake.ok(&["status", "--json"])).unwrap();
    let tenant = json!({
        "cgroup": "/a b", "floor_bytes": 1 << 20, "effective_floor_bytes": 1 << 20,
        "ceiling_bytes": null, "priority": 100, "fast_bytes": 2 << 20, "slow_bytes": 3 << 20,
        "promoted_pages": 5, "demoted_pages": 7, "unmet_limits": [],
        "saved_stall_us": 70_000, "added_stall_us": 30_000, "saved_write_bytes": 1 << 20,
        "added_write_bytes": 2 << 20, "cpu_us": 25_000, "age_ms": 10_000,
        "savings": {
            "stall_seconds": 0.04, "write_bytes": -(1 << 20), "cpu_seconds": 0.025,
            "cpu_share": 0.0025, "elapsed_seconds": 10.0,
        },
    });
    assert_eq!(status["targets"]["tenants"], json!([tenant]));
    let metrics = fake.ok(&["status", "--format", "prometheus"]);
    assert_has(&metrics, "memos_tenant_bytes{cgroup=\"/a b\",tier=\"slow\"} 3145728\n");
    assert_has(&metrics, "memos_tenant_demoted_pages_total{cgroup=\"/a b\"} 7\n");
}

#[test]
fn every_format_names_a_limit_that_is_not_met_with_its_cause() {
    let fake = Fake::loaded();
    fake.put_tenant(1, "/a", 0);
    assert!(!fake.ok(&["status"]).contains("not met"));
    fake.miss_ceiling(1, "cpuset");
    let waiting = "below_floor_bytes 4096\nfloor_cause no_room";
    fake.put(
        "tenants/1",
        &fake.get("tenants/1").replace("below_floor_bytes 0\nfloor_cause met", waiting),
    );
    let [text, json, metrics] =
        ["text", "json", "prometheus"].map(|format| fake.ok(&["status", "--format", format]));
    let why = Cause::Cpuset.spec().help;
    assert_has(&text, &format!("not met: cgroup /a is 1.0 MiB above its ceiling (cpuset). {why}"));
    assert_has(&text, "not met: cgroup /a is 4 KiB below its floor (no_room).");
    assert_eq!(
        serde_json::from_str::<Value>(&json).unwrap()["targets"]["tenants"][0]["unmet_limits"][1],
        json!({"limit": "ceiling", "bytes": 1 << 20, "cause": "cpuset", "explanation": why})
    );
    for sample in
        [r#"limit="ceiling",cause="cpuset"} 1048576"#, r#"limit="floor",cause="no_room"} 4096"#]
    {
        assert_has(&metrics, &format!("memos_tenant_unmet_limit_bytes{{cgroup=\"/a\",{sample}\n"));
    }
}
