// SPDX-License-Identifier: GPL-2.0

//! A config file does nothing that it does not say.

use crate::assert_has;
use crate::fake::Fake;

const SHIPPED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/memos.toml");

#[test]
fn field_51_the_shipped_file_keeps_what_was_set_by_hand_and_says_so() {
    let fake = Fake::loaded();
    assert_eq!(fake.ok(&["apply", SHIPPED]), "changed nothing\n");
    assert_has(&fake.ok(&["preset", "cxl"]), "changed slow_read_ns from auto to 157\n");
    fake.put("state/read_price_set", "1");
    fake.ok(&["set", "enabled=0"]);
    let before = fake.knobs();
    assert_eq!(
        fake.ok(&["apply", SHIPPED]),
        "changed nothing\n\
         kept enabled = 0, which the file does not name\n\
         kept slow_read_ns = 157, which the file does not name\n"
    );
    assert_eq!(fake.knobs(), before);
}

#[test]
fn it_prints_each_change_and_each_limit_that_the_file_does_not_name() {
    let fake = Fake::loaded();
    fake.put_tenant(1, "/kept", 8);
    fake.put_tenant(2, "/old", 4);
    fake.put("enabled", "0");
    fake.put("bandwidth/slow_events", "1:0x2:0:64");
    fake.put("/sys/devices/system/cpu/online", "0");
    fake.put(
        "/c.toml",
        "preset = 'default'\n[targets]\ncgroups = ['/new']\n[limits.'/kept']\nceiling = '1G'\n\
         [bandwidth]\nslow_events = ['1:2:0:64']",
    );
    let changes = [
        "cgroup /new: now a target",
        "cgroup /kept: ceiling from max to 1.0 GiB",
        "cgroup /old: no longer a target",
        "enabled from 0 to 1",
    ];
    let lines = |verb| changes.map(|change| format!("{verb} {change}\n")).concat();
    assert_eq!(fake.ok(&["apply", "--check", "c.toml"]), lines("would change"));
    assert_eq!(fake.get("enabled"), "0");
    assert_eq!(
        fake.ok(&["apply", "c.toml"]),
        lines("changed") + "kept cgroup /kept: floor = 8.0 MiB, which the file does not name\n"
    );
}

#[test]
fn field_52_a_change_that_fails_has_removed_no_target() {
    let fake = Fake::loaded();
    fake.put_tenant(1, "/a", 1);
    fake.put("/c.toml", "[targets]\npids = [4242]\ncgroups = []\n[limits.'/b']\nfloor = '1G'");
    std::fs::remove_file(fake.path("targets/add_pid")).unwrap();
    fake.refuses(&["apply", "c.toml"], 1, "nothing was changed");
    assert_eq!(fake.get("targets/limit_cgroup"), "floor=1048576 ceiling=max priority=100 /a");
    // The one that was added and removed again.
    assert_eq!(
        ["add", "remove"].map(|verb| fake.get(&format!("targets/{verb}_cgroup"))),
        ["/b"; 2]
    );

    fake.put("targets/remove_cgroup", "");
    fake.refuses(&["target", "remove", "--cgroup", "/a", "--cgroup", "/c"], 1, "/c is no target");
    std::fs::remove_file(fake.path("targets/remove_pid")).unwrap();
    fake.refuses(&["target", "remove", "--cgroup", "/a", "--pid", "77"], 1, "remove_pid");
    assert_eq!(fake.get("targets/remove_cgroup"), "");
}

#[test]
fn a_target_that_had_to_make_room_for_a_change_that_fails_is_named() {
    let fake = Fake::loaded();
    (1..=64).for_each(|number| fake.put_tenant(number, &format!("/{number:02}"), 0));
    fake.put("/c.toml", "[targets]\npids = [4242]\ncgroups = ['/new']");
    std::fs::remove_file(fake.path("targets/add_pid")).unwrap();
    fake.refuses(&["apply", "c.toml"], 1, "are targets again, but count from 0: /01\n");
}

#[test]
fn field_54_a_name_with_systemds_escapes_is_managed_or_the_error_says_how() {
    let (fake, name) = (Fake::loaded(), r"/machine.slice/machine-qemu\x2d1\x2ddb.scope");
    for file in ["targets.cgroups = [QUOTED]", "[limits.QUOTED]"] {
        for quoted in [format!("'{name}'"), format!("\"{}\"", name.replace('\\', r"\\"))] {
            fake.put("targets/add_cgroup", "");
            fake.put("/c.toml", &file.replace("QUOTED", &quoted));
            fake.ok(&["apply", "c.toml"]);
            assert_eq!(fake.get("targets/add_cgroup"), name);
        }
        fake.put("/c.toml", &file.replace("QUOTED", &format!("\"{name}\"")));
        fake.refuses(&["apply", "c.toml"], 1, &format!("use single quotes: '{name}'"));
    }
    fake.refuses(&["why", "--cgroup", &name.replace('\\', "")], 1, "a shell drops the backslash");
    fake.refuses(&["why", "--cgroup", "/sys/fs/cgroup/a"], 1, "leave out the mount point: /a");
}

#[test]
fn without_the_module_a_check_prints_the_settings() {
    let fake = Fake::bare();
    fake.put("/c.toml", "knobs.k_len = 2");
    assert_eq!(fake.ok(&["apply", "--check", "c.toml"]), "set k_len=2\n");
}
