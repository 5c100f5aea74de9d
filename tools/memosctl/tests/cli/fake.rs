// SPDX-License-Identifier: GPL-2.0

//! A directory that looks like a machine with memos loaded, built from the module's own tables.

use memosctl::abi::counters::Counter;
use memosctl::abi::gauges::{ColourFact, Gauge};
use memosctl::abi::knobs::Knob;
use memosctl::change::spell;
use memosctl::host::Host;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

pub const PID: &str = "4242";

pub struct Fake(tempfile::TempDir);

impl Fake {
    /// Two nodes, and no module.
    pub fn bare() -> Self {
        let fake = Self(tempfile::tempdir().unwrap());
        fake.put("/proc/sys/kernel/osrelease", "6.12.1");
        fake.put("/sys/devices/system/node/has_memory", "0-1");
        for (node, kib) in [(0, 1 << 20), (1, 4 << 20)] {
            let meminfo =
                format!("Node {node} MemTotal: {kib} kB\nNode {node} MemFree: {} kB", kib / 4);
            fake.put(&format!("/sys/devices/system/node/node{node}/meminfo"), &meminfo);
        }
        fake
    }

    /// With the module, and one target with 1 MiB in DRAM and 6 MiB on the slow tier.
    pub fn loaded() -> Self {
        let fake = Self::bare();
        Knob::ALL
            .iter()
            .for_each(|knob| fake.put(knob.spec().name, &spell(*knob, knob.spec().default)));
        Counter::ALL
            .iter()
            .for_each(|counter| fake.put(&format!("stats/{}", counter.spec().name), "0"));
        Gauge::ALL.iter().for_each(|gauge| fake.put(&format!("state/{}", gauge.spec().name), "0"));
        ColourFact::ALL
            .iter()
            .for_each(|fact| fake.put(&format!("colour/{}", fact.spec().name), "1"));
        for file in
            ["add_pid", "remove_pid", "add_cgroup", "remove_cgroup", "limit_cgroup", "cgroups"]
        {
            fake.put(&format!("targets/{file}"), "");
        }
        let numa_maps = "1000 default file=/a\\075b anon=768 N0=256 N1=512 kernelpagesize_kB=4\n\
                         200000 default huge N1=2 kernelpagesize_kB=2048";
        for (file, text) in [
            ("state/fast_nodes", "0"),
            ("state/slow_nodes", "1"),
            ("state/activity", "settled"),
            ("state/dma", "ready"),
            ("state/firmware_prices", "1"),
            ("state/bandwidth_source", "estimate"),
            ("state/numa_balancing", "0"),
            ("bandwidth/fast_events", ""),
            ("bandwidth/slow_events", ""),
            ("targets/pids", PID),
            ("/dev/memos", ""),
            ("/proc/4242/comm", "redis-server"),
            ("/proc/4242/numa_maps", numa_maps),
        ] {
            fake.put(file, text);
        }
        fake
    }

    /// The same with only the knobs, counters and gauges of release 0.1.
    pub fn released() -> Self {
        let (fake, kept) =
            (Self::loaded(), include_str!("../../../../tests/released/interface.txt"));
        let knobs = Knob::ALL.iter().map(|knob| knob.spec().name.to_owned());
        let counters = Counter::ALL.iter().map(|counter| format!("stats/{}", counter.spec().name));
        let gauges = Gauge::ALL.iter().map(|gauge| format!("state/{}", gauge.spec().name));
        for file in knobs.chain(counters).chain(gauges) {
            if !kept.contains(&format!("\nsysfs {file}\n")) {
                fs::remove_file(fake.path(&file)).unwrap();
            }
        }
        fake
    }

    /// Makes a cgroup target, with 2 MiB in DRAM, 3 MiB on the slow tier, and 5 and 7 pages moved.
    pub fn put_tenant(&self, number: u8, path: &str, floor_mib: u64) {
        let floor = floor_mib << 20;
        let lines = format!(
            "floor_bytes {floor}\neffective_floor_bytes {floor}\nceiling_bytes max\npriority 100\n\
             fast_bytes 2097152\nslow_bytes 3145728\npromoted_pages 5\ndemoted_pages 7\n\
             saved_us 70\ncost_us 30\ncgroup {path}"
        );
        self.put(&format!("tenants/{number}"), &lines);
        self.put("targets/cgroups", format!("{}\n{path}", self.get("targets/cgroups")).trim());
    }

    /// A relative path is one of the module's files.
    pub fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(Path::new("/sys/kernel/mm/memos").join(file).strip_prefix("/").unwrap())
    }

    pub fn put(&self, file: &str, text: &str) {
        let path = self.path(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, if text.is_empty() { String::new() } else { format!("{text}\n") }).unwrap();
    }

    pub fn get(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap().trim_end().to_owned()
    }

    pub fn knobs(&self) -> BTreeMap<&str, String> {
        Knob::ALL.iter().map(|knob| (knob.spec().name, self.get(knob.spec().name))).collect()
    }

    pub fn host(&self) -> Host {
        Host::new(self.0.path().into())
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_memosctl"));
        command.current_dir(self.0.path()).args(["--root", "."]).args(arguments).output().unwrap()
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "{arguments:?}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn refuses(&self, arguments: &[&str], status: i32, cause: &str) {
        let output = self.run(arguments);
        assert_eq!(output.status.code(), Some(status), "{arguments:?}: {output:?}");
        crate::assert_has(&String::from_utf8(output.stderr).unwrap(), cause);
    }
}
