// SPDX-License-Identifier: GPL-2.0

//! `set`, `preset`, `target`, `apply`, and what `run` and `migrate` check by themselves.

use crate::assert_has;
use crate::fake::{Fake, PID};
use memosctl::abi::VERSION;

#[test]
fn knobs_that_depend_on_each_other_are_set_in_any_order() {
    let fake = Fake::loaded();
    fake.ok(&["set", "window_len=2", "k_len=2", "wd_high_thr=2", "wd_thr=1", "engine=dma"]);
    assert_eq!(["window_len", "wd_thr", "engine"].map(|knob| fake.get(knob)), ["2", "1", "dma"]);
    assert_has(&fake.ok(&["set"]), "engine=dma  (auto|cpu|dma, default auto)");
}

#[test]
fn words_of_plain_meaning_are_taken_in_any_case() {
    let fake = Fake::loaded();
    fake.ok(&["set", "enabled=false", "spill-wd=ON", "Migrate_Enabled=no", "engine=CPU"]);
    let knobs = ["enabled", "spill_wd", "migrate_enabled", "engine"];
    assert_eq!(knobs.map(|knob| fake.get(knob)), ["0", "1", "0", "cpu"]);
    fake.refuses(&["set", "k_len=true"], 1, "not 'true'");
    fake.ok(&["preset", "CXL"]);
    fake.put("state/fast_nodes", "");
    fake.refuses(&["run", "--channel", "DRAM", "true"], 1, "there is no fast tier");
    fake.refuses(&["migrate", "--pid", PID, "--to", "Dram", "--engine", "DMA"], 1, "no fast tier");
}

#[test]
fn one_bad_setting_changes_nothing() {
    let fake = Fake::loaded();
    let before = fake.knobs();
    for (setting, cause) in [
        ("wd_thr=9", "wd_thr takes a whole number from 1 to 8, not '9'"),
        ("wd_thr=-1", "not '-1'"),
        ("wd_thr=8", "wd_thr may not exceed wd_high_thr"),
        ("engine=gpu", "auto cpu dma"),
        ("wdthr=1", "unknown knob 'wdthr'"),
        ("wd_thr", "KNOB=VALUE"),
        ("fast_events=nope/x/", "there is no PMU nope"),
    ] {
        fake.refuses(&["set", "enabled=0", setting], 1, cause);
        assert_eq!(fake.knobs(), before);
    }
}

#[test]
fn presets_set_the_papers_values_and_the_defaults() {
    let fake = Fake::loaded();
    let defaults = fake.knobs();
    fake.ok(&["preset", "paper"]);
    let knobs = ["samples_per_pass", "window_len", "migrate_interval_ms"];
    assert_eq!(knobs.map(|knob| fake.get(knob)), ["100", "8", "20000"]);
    assert_eq!(fake.get("policy"), "paper");
    assert_eq!(["bank_placement", "reserve_slabs"].map(|knob| fake.get(knob)), ["1", "1"]);
    for (name, prices) in
        [("nvm", ["25", "250"]), ("cxl", ["157", "5"]), ("optane", ["204", "250"])]
    {
        fake.ok(&["preset", name]);
        assert_eq!(["slow_read_ns", "slow_write_ns"].map(|knob| fake.get(knob)), prices);
        assert_eq!(fake.get("samples_per_pass"), "100");
    }
    fake.ok(&["preset", "default"]);
    assert_eq!(fake.knobs(), defaults);
}

#[test]
fn auto_and_the_default_preset_hand_a_price_back_to_the_machine() {
    for command in [&["preset", "default"][..], &["set", "slow_read_ns=AUTO", "slow_write_ns=auto"]]
    {
        let fake = Fake::loaded();
        fake.put("slow_write_ns", "5");
        fake.put("state/read_price_set", "1");
        fake.ok(command);
        assert_eq!(["slow_read_ns", "slow_write_ns"].map(|knob| fake.get(knob)), ["auto", "5"]);
    }
    let fake = Fake::loaded();
    fake.put("state/move_price_set", "1");
    fake.ok(&["set", "move_ns=auto"]);
    assert_eq!(fake.get("move_ns"), "auto");
    fake.refuses(&["set", "k_len=auto"], 1, "not 'auto'");
    fake.refuses(&["set", "slow_read_ns=fast"], 1, "or auto, not 'fast'");
}

#[test]
fn a_price_that_is_taken_back_follows_the_machine_again() {
    let fake = Fake::loaded();
    fake.put("/c.toml", "preset = 'cxl'\n[targets]\npids = [4242]");
    fake.put("state/write_price_set", "1");
    std::fs::remove_file(fake.path("targets/add_pid")).unwrap();
    fake.refuses(&["apply", "c.toml"], 1, "nothing was changed");
    assert_eq!(["slow_read_ns", "slow_write_ns"].map(|knob| fake.get(knob)), ["auto", "250"]);
}

#[test]
fn a_refused_write_takes_back_those_before_it() {
    let fake = Fake::loaded();
    let before = fake.knobs();
    fake.put("/c.toml", "[knobs]\nk_len = 1\n[targets]\npids = [4242]\ncgroups = ['/a']");
    std::fs::remove_file(fake.path("targets/add_pid")).unwrap();
    fake.refuses(&["apply", "c.toml"], 1, "c.toml: line 4: cannot set targets/add_pid");
    assert_eq!(fake.knobs(), before);
    assert_eq!(
        ["targets/add_cgroup", "targets/remove_cgroup"].map(|file| fake.get(file)),
        ["/a", "/a"]
    );
}

#[test]
fn a_config_files_cgroups_are_the_whole_list() {
    let fake = Fake::loaded();
    fake.put("targets/cgroups", "/old\n/kept\n/../outside");
    fake.put("/c.toml", "[targets]\ncgroups = ['/kept/', '/new']");
    fake.ok(&["apply", "--wait", "0.01", "c.toml"]);
    assert_eq!(
        ["targets/add_cgroup", "targets/remove_cgroup"].map(|file| fake.get(file)),
        ["/new", "/old"]
    );
}

#[test]
fn an_absent_pid_is_named_and_no_target_is_added() {
    let fake = Fake::loaded();
    fake.refuses(
        &["target", "add", "--pid", "4242,77", "--cgroup", "/a"],
        1,
        "there is no process 77",
    );
    assert_eq!(fake.get("targets/add_pid") + &fake.get("targets/add_cgroup"), "");
    fake.refuses(&["target", "add", "--cgroup", "a"], 2, "must start with /");
    fake.refuses(&["target", "add"], 2, "--pid");
}

#[test]
fn run_becomes_the_command_as_a_target() {
    let fake = Fake::loaded();
    assert_eq!(fake.ok(&["run", "--", "sh", "-c", "echo $$"]).trim(), fake.get("targets/add_pid"));
    fake.refuses(&["run", "sh", "-c", "echo gone >&2; exit 7"], 7, "gone");
    fake.refuses(&["run", "/no/such"], 127, "/no/such");
    fake.refuses(&["run", "/"], 126, "cannot run /");
}

#[test]
fn bad_colours_and_ranges_are_named() {
    let fake = Fake::loaded();
    fake.put("colour/slabs", "16");
    fake.refuses(&["run", "--slab", "3,16", "true"], 1, "there is no slab 16");
    fake.refuses(&["run", "--bank", "0", "true"], 1, "--bank needs a geometry");
    fake.refuses(&["run", "--slab", "3-1", "true"], 2, "runs backwards");
    fake.refuses(&["run", "--slab", "64", "true"], 2, "too large");
    fake.refuses(&["run", "--channel", "2", "true"], 2, "fast, slow");
    assert_eq!(fake.get("targets/add_pid"), "");
    fake.refuses(&["migrate", "--pid", PID], 2, "--to");
    fake.refuses(&["migrate", "--pid", "77", "--to", "fast"], 1, "there is no process 77");
    fake.refuses(
        &["migrate", "--pid", PID, "--to", "fast", "--range", "1001-3000"],
        2,
        "4 KiB page",
    );
    fake.refuses(
        &["migrate", "--pid", PID, "--to", "fast", "--range", "3000-1000"],
        2,
        "above the start",
    );
    fake.put("state/slow_nodes", "");
    fake.refuses(&["migrate", "--pid", PID, "--to", "slow"], 1, "there is no slow tier");
}

#[test]
fn a_module_of_another_version_is_refused_with_both_versions() {
    assert_eq!(VERSION, env!("CARGO_PKG_VERSION"));
    let fake = Fake::loaded();
    fake.put("state/version", "9.0.0");
    fake.refuses(
        &["status"],
        1,
        &format!("module is version 9.0.0, and this memosctl is {VERSION}"),
    );
    std::fs::remove_file(fake.path("state/version")).unwrap();
    let message = format!("module is version 0.2 or earlier, and this memosctl is {VERSION}");
    for verb in [&["status"][..], &["set", "wd_thr=3"], &["why", PID], &["run", "true"]] {
        fake.refuses(verb, 1, &message);
    }
    assert_eq!(fake.get("wd_thr"), "4");
    let doctor = fake.run(&["doctor"]);
    assert_eq!(doctor.status.code(), Some(1));
    assert_has(&String::from_utf8_lossy(&doctor.stdout), &message);
}
