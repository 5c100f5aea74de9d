// SPDX-License-Identifier: GPL-2.0

use crate::assert_has;
use crate::fake::Fake;
use serde_json::Value;

/// The exit status, and each warning or error as `check: remedy`.
fn complaints(fake: &Fake) -> (i32, Vec<String>) {
    let output = fake.run(&["doctor", "--json"]);
    let document: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(document["version"], 1);
    let findings = document["findings"].as_array().unwrap().iter();
    let bad =
        findings.filter(|finding| finding["level"] == "warning" || finding["level"] == "error");
    let line =
        |f: &Value| format!("{}: {}", f["check"].as_str().unwrap(), f["remedy"].as_str().unwrap());
    (output.status.code().unwrap(), bad.map(line).collect())
}

#[test]
fn a_sound_machine_has_no_complaint() {
    assert_eq!(complaints(&Fake::loaded()), (0, vec![]));
    assert_has(
        &Fake::loaded().ok(&["doctor"]),
        "1.0 GiB of DRAM on node 0; 4.0 GiB of slow memory on node 1",
    );
}

#[test]
fn linux_7_3_is_no_fault() {
    let fake = Fake::loaded();
    fake.put("/proc/sys/kernel/osrelease", "7.3.8-memos20260101");
    assert_eq!(complaints(&fake), (0, vec![]));
}

#[test]
fn each_fault_gets_its_remedy() {
    for (file, text, status, complaint) in [
        ("/proc/sys/kernel/osrelease", "6.120.1", 1, "kernel: Build"),
        ("/proc/sys/kernel/osrelease", "7.2.9", 1, "kernel: Build"),
        ("state/slow_nodes", "", 1, "slow_nodes=LIST"),
        ("state/fast_nodes", "5", 1, "fast_nodes="),
        ("state/firmware_prices", "0", 0, "prices: Name the kind of memory"),
        ("state/dma", "failed", 0, "dma: See dmesg"),
        ("state/migration_pauses", "1", 0, "record --no-migrate"),
        ("migrate_enabled", "0", 0, "migrate_enabled=1"),
        ("/proc/sys/kernel/numa_balancing", "2", 0, "kernel.numa_balancing=0"),
        ("/proc/sys/vm/zone_reclaim_mode", "1", 0, "vm.zone_reclaim_mode=0"),
        ("/sys/kernel/mm/numa/demotion_enabled", "true", 0, "demotion: Write 0"),
        ("/sys/kernel/mm/damon/admin/kdamonds/0/state", "on", 0, "damon: Stop"),
    ] {
        let fake = Fake::loaded();
        fake.put(file, text);
        let (found_status, found) = complaints(&fake);
        assert_eq!((found_status, found.len()), (status, 1), "{file}: {found:?}");
        assert_has(&found[0], complaint);
    }
}

#[test]
fn it_says_where_the_prices_come_from() {
    let fake = Fake::loaded();
    assert_has(&fake.ok(&["doctor"]), "204 ns more to read on the slow tier, and 250 to write, by the firmware's figures for volatile memory");
    fake.put("state/read_price_set", "1");
    assert_has(&fake.ok(&["doctor"]), "`memosctl set slow_read_ns=auto` goes back");
    fake.put("state/firmware_prices", "0");
    assert_has(&fake.ok(&["doctor"]), "The firmware gives no figures");
    fake.put("state/write_price_set", "1");
    assert_has(&fake.ok(&["doctor"]), "has set slow_read_ns and slow_write_ns");
    assert_eq!(complaints(&fake), (0, vec![]));
}

#[test]
fn without_the_module_it_checks_the_patch_and_the_kernels_tiers() {
    let fake = Fake::bare();
    fake.put("/proc/kallsyms", "0 T memos_register_not");
    fake.put("/sys/devices/system/node/has_memory", "0");
    let found = complaints(&fake).1.join("\n");
    ["patch: Build", "memos-module package", "daxctl"]
        .iter()
        .for_each(|part| assert_has(&found, part));

    fake.put("/proc/kallsyms", "0 T memos_register");
    fake.put("/sys/devices/virtual/memory_tiering/memory_tier4/nodelist", "0");
    fake.put("/sys/devices/virtual/memory_tiering/memory_tier22/nodelist", "1");
    fake.put("/lib/modules/6.12.1/modules.dep", "extra/memos.ko.xz:");
    let (status, found) = complaints(&fake);
    assert_eq!((status, found.len()), (1, 1), "{found:?}");
    assert_has(&found[0], "`modprobe memos`");
}
