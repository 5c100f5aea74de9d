// SPDX-License-Identifier: GPL-2.0

//! `--cgroup`, and what `assess` makes of its measurements.

use crate::assert_has;
use crate::fake::{Fake, PID};
use memosctl::assess::verdict::{Stalls, Verdict};
use memosctl::assess::Window;
use memosctl::cgroups;
use memosctl::host::Tier;
use memosctl::moving::no_room_advice;
use memosctl::recording::Reader;
use memosctl::service::Service;

#[test]
fn a_service_is_the_living_processes_of_its_subtree() {
    let fake = Fake::loaded();
    [7, 8, 9].into_iter().for_each(|pid| fake.put_process(pid, "worker"));
    fake.put("/sys/fs/cgroup/a/cgroup.procs", "9\n0\n77");
    fake.put("/sys/fs/cgroup/a/b/c/cgroup.procs", "7");
    fake.put("/sys/fs/cgroup/ab/cgroup.procs", "8");
    assert_eq!(cgroups::pids(&fake.host(), "/a").unwrap(), [7, 9]);
}

#[test]
fn bad_input_is_named_and_changes_nothing() {
    let fake = Fake::loaded();
    fake.put_tenant(1, "/a", 0);
    fake.put("/sys/fs/cgroup/empty/cgroup.procs", "");
    fake.put("state/slow_nodes", "");
    let refuses = |words: &str, status, cause| {
        fake.refuses(&words.split(' ').collect::<Vec<_>>(), status, cause);
    };
    for verb in ["assess", "why", "record", "migrate --to fast"] {
        refuses(&format!("{verb} --cgroup /absent"), 1, "there is no cgroup /absent");
        refuses(&format!("{verb} --cgroup db.service"), 2, "must start with /");
        refuses(&format!("{verb} --cgroup /a/../b"), 2, "is no cgroup path");
        let pid = if verb == "why" { PID.into() } else { format!("--pid {PID}") };
        refuses(&format!("{verb} --cgroup /a {pid}"), 2, "cannot be used with");
    }
    for (words, status, cause) in [
        ("assess --cgroup /empty", 1, "the cgroup /empty has no process"),
        ("why --cgroup /empty", 1, "has no process"),
        ("migrate --to fast --cgroup /empty", 1, "has no process"),
        ("migrate --to fast --cgroup /a --range 1000-2000", 2, "cannot be used with"),
        ("assess", 2, "--cgroup"),
        ("why", 2, "required"),
        ("assess --pid 77", 1, "there is no process 77"),
        ("assess --pid 4242 --duration 0.5", 2, "from 1 to 86400"),
        ("assess --pid 4242 --duration 1m", 2, "number of seconds"),
        ("target add --cgroup /b --to fast", 1, "--to goes with `memosctl target remove`"),
        ("target remove --cgroup /a --to tape", 2, "fast, slow"),
        ("target remove --cgroup /a --to slow", 1, "there is no slow tier"),
    ] {
        refuses(words, status, cause);
    }
    assert_eq!(fake.get("targets/add_cgroup") + &fake.get("targets/remove_cgroup"), "");
    assert!(!fake.path("/memos.rec").exists());
}

#[test]
fn removing_a_part_of_another_target_gets_a_warning() {
    let fake = Fake::loaded();
    fake.put_tenant(1, "/", 0);
    fake.put_tenant(2, "/a", 0);
    fake.refuses(&["target", "remove", "--cgroup", "/a"], 0, "as a part of the target /\n");
}

#[test]
fn a_part_of_a_target_cannot_be_removed_and_the_error_names_the_whole() {
    let fake = Fake::loaded();
    fake.put_tenant(1, "/", 0);
    fake.put_tenant(2, "/app", 0);
    for (path, outer) in [("/app/cart", "/app"), ("/apple", "/")] {
        let cause = format!("{path} is no target; it is managed as a part of the target {outer}\n");
        fake.refuses(&["target", "remove", "--cgroup", path], 1, &cause);
    }
}

#[test]
fn a_removal_gives_the_final_saving_and_cost() {
    let fake = Fake::loaded();
    fake.put_tenant(1, "/a", 0);
    fake.put_tenant(2, "/b", 0);
    let last =
        "For cgroup /a, memos saved an estimated 40 ms of stalls and -1.0 MiB of writes to the \
                slow tier. It cost 25 ms of CPU time in 10.0 s, which is 0.25% of a CPU.\n";
    assert_eq!(fake.ok(&["target", "remove", "--cgroup", "/a"]), last);
    assert_has(&fake.ok(&["target", "remove", "--cgroup", "/a", "--to", "fast"]), last);
    assert_eq!(fake.ok(&["target", "add", "--cgroup", "/a"]), "");
}

#[test]
fn pages_without_room_get_the_command_that_moves_them_later() {
    let cgroup = |path: &str| Service { pid: None, cgroup: Some(path.into()) };
    let advice = |service, to| no_room_advice(41139, Some((&service, to)));
    assert_eq!(
        advice(cgroup("/catalog"), Tier::Fast),
        "160.7 MiB stays on the slow tier, since DRAM is full. Free some, then run \
         `memosctl migrate --cgroup /catalog --to fast`."
    );
    assert_has(&advice(cgroup(r"/a\x2d'b"), Tier::Fast), r"--cgroup '/a\x2d'\''b' --to");
    assert_has(
        &advice(Service { pid: Some(7), cgroup: None }, Tier::Slow),
        "in DRAM, since the slow tier is full. Free some, then run `memosctl migrate --pid 7 --to slow`",
    );
    assert_has(&no_room_advice(1, None), "4 KiB has not moved");
}

#[test]
fn a_recording_names_its_cgroup_and_warns_if_that_is_empty() {
    let fake = Fake::loaded();
    fake.put("/sys/fs/cgroup/empty/cgroup.procs", "");
    let record = ["record", "--cgroup", "/empty", "--duration", "0.01"];
    fake.refuses(&record, 0, "warning: the cgroup /empty has no process");
    let header = Reader::open(&fake.path("/memos.rec")).unwrap().header;
    assert_eq!((header.service(), &header.tenant), (Some("/empty"), &None));
}

fn windows(used_mib: [u64; 3]) -> Vec<Window> {
    let window = |(seconds, mib)| Window { seconds, used_bytes: mib << 20, written_bytes: None };
    [0.5, 30.0, 60.0].into_iter().zip(used_mib).map(window).collect()
}

#[test]
fn the_verdict_follows_how_much_is_idle_and_whether_it_stays_so() {
    let verdict = |used_mib| Verdict::of(1000 << 20, 0, &windows(used_mib));
    assert_eq!(verdict([50, 200, 220]), Verdict::Likely);
    assert_eq!(verdict([5, 200, 400]), Verdict::Unclear);
    assert_eq!(verdict([50, 850, 850]), Verdict::Unlikely);
    assert_eq!(Verdict::of(1000 << 20, 100 << 20, &windows([150, 850, 850])), Verdict::Unclear);
}

#[test]
fn stalls_follow_the_window_with_the_most_touches_a_second() {
    // 51,200 touches a second, each of 4 lines.
    let Stalls { cxl, optane } = Stalls::of(50 << 20, &windows([150, 250, 270]));
    assert_eq!([cxl, optane].map(|share| (share * 1e4).round()), [322.0, 418.0]);
}
