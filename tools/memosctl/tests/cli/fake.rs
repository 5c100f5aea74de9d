// SPDX-License-Identifier: GPL-2.0

//! A directory that looks like a machine with memos loaded, built from the module's own tables.

use memosctl::abi::counters::Counter;
use memosctl::abi::gauges::{ColourFact, Gauge};
use memosctl::abi::knobs::Knob;
use memosctl::abi::VERSION;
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

    /// With the module, and one target. The device opens, but takes no ioctl.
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
            ("state/version", VERSION),
        ] {
            fake.put(file, text);
        }
        fake.put_process(4242, "redis-server");
        fake
    }

    pub fn put_process(&self, pid: i32, name: &str) {
        let stat = format!("{pid} ({name}) S {}", ["1"; 49].join(" "));
        self.put(&format!("/proc/{pid}/stat"), &stat);
        self.put(&format!("/proc/{pid}/statm"), "9 9 0 0 0 0 0");
    }

    /// Makes a cgroup target, with 2 MiB in DRAM, 3 MiB on the slow tier, and 5 and 7 pages moved.
    pub fn put_tenant(&self, number: u8, path: &str, floor_mib: u64) {
        let floor = floor_mib << 20;
        let lines = format!(
            "floor_bytes {floor}\neffective_floor_bytes {floor}\nceiling_bytes max\npriority 100\n\
             fast_bytes 2097152\nslow_bytes 3145728\npromoted_pages 5\ndemoted_pages 7\n\
             saved_stall_us 70000\nadded_stall_us 30000\nsaved_write_bytes 1048576\n\
             added_write_bytes 2097152\ncpu_us 25000\nage_ms 10000\nabove_ceiling_bytes 0\n\
             ceiling_cause met\nbelow_floor_bytes 0\nfloor_cause met\ncgroup {path}"
        );
        self.put(&format!("tenants/{number}"), &lines);
        self.put("targets/cgroups", format!("{}\n{path}", self.get("targets/cgroups")).trim());
    }

    /// Gives the tenant a ceiling of 8 KiB, which it misses by 1 MiB.
    pub fn miss_ceiling(&self, number: u8, cause: &str) {
        let file = format!("tenants/{number}");
        let lines = self.get(&file).replace("ceiling_bytes max", "ceiling_bytes 8192");
        let unmet = format!("above_ceiling_bytes 1048576\nceiling_cause {cause}");
        self.put(&file, &lines.replace("above_ceiling_bytes 0\nceiling_cause met", &unmet));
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
