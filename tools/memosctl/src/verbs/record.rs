// SPDX-License-Identifier: GPL-2.0

//! `memosctl record`

use crate::abi::counters::Counter;
use crate::abi::gauges::{ColourFact, Gauge};
use crate::abi::knobs::Knob;
use crate::cgroups;
use crate::host::{Host, Module};
use crate::interrupt::Interrupt;
use crate::process::{pid_parser, Process};
use crate::recording::{Frame, Header, Prices, ProcessPages, Thresholds, Writer};
use crate::recording::{DEFAULT_FILE, MAX_FRAME_PAGES, MAX_FRAME_PROCESSES};
use crate::sampler::{stride_for, Sampler, DEFAULT_PAGES};
use crate::savings::Accounts;
use crate::sys::Device;
use crate::targets::Processes;
use crate::tenants::TenantStatus;
use crate::text::{bytes, duration_ms, printable};
use crate::uapi::{WATCH_NO_MIGRATE, WATCH_PROCESS};
use anyhow::{bail, ensure, Context, Result};
use rustix::fs::Access;
use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

/// Record the targets' pages over time, for `memosctl report`
///
/// It ends after --duration, on Ctrl-C, or when the last recorded process exits, unless a cgroup
/// may get another. However it ends,
/// it leaves the targets and knobs as they were. The file is readable after every frame.
#[derive(clap::Args)]
pub struct Args {
    /// The recording to write [default: memos.rec, in /tmp if this folder is read-only]
    file: Option<PathBuf>,
    /// Record only this process, making it a target meanwhile; may be repeated
    #[arg(long, value_delimiter = ',', value_parser = pid_parser())]
    pid: Vec<i32>,
    /// Record only the processes in this cgroup or below it, making them targets meanwhile
    #[arg(long, value_name = "PATH", value_parser = cgroups::parse_path, conflicts_with = "pid")]
    cgroup: Option<String>,
    /// Stop after this long
    #[arg(long, value_name = "SECONDS", value_parser = super::seconds)]
    duration: Option<Duration>,
    /// The time between two frames
    #[arg(long, value_name = "SECONDS", value_parser = super::seconds, default_value = "1")]
    interval: Duration,
    /// Sample about this many pages in a frame, evenly spread
    #[arg(long, value_name = "N", default_value_t = DEFAULT_PAGES)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MOST_PAGES as i64))]
    pages: u32,
    /// Only watch: pause migration meanwhile, for all targets
    #[arg(long)]
    no_migrate: bool,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

/// Leaves room in a frame for pages that appear while it is read.
const MOST_PAGES: u64 = MAX_FRAME_PAGES as u64 / 4 * 3;

impl Args {
    pub fn run(mut self, host: &Host) -> Result<()> {
        self.pid.sort_unstable();
        self.pid.dedup();
        let module = host.module()?;
        let mut sampler = Sampler::new(module)?;
        ensure!(
            module.knob(Knob::Enabled)? == 1,
            "memos samples nothing while enabled is 0; for a baseline, set it to 1 and use --no-migrate"
        );
        if let Some(path) = &self.cgroup {
            // No refusal, since a recording may begin before its service does.
            if cgroups::pids(host, path)?.is_empty() {
                eprintln!(
                    "memosctl: warning: the cgroup {} has no process, so the frames are empty until it gets one",
                    printable(path)
                );
            }
        }
        let has_targets = !self.services(module)?.is_empty() || self.awaits_cgroups(module)?;
        ensure!(has_targets, "there is no target to record; name one with --cgroup or --pid");

        let interrupt = Interrupt::catch()?;
        let _watch = self.watch(module)?;
        let header = Header {
            started_unix_s: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            interval_ms: self.interval.as_millis() as u64,
            kernel: host.read("proc/sys/kernel/osrelease")?,
            banks: module.colour(ColourFact::Banks)?,
            tenant: module
                .target_cgroups()?
                .into_iter()
                .find(|it| Some(it) == self.cgroup.as_ref()),
            cgroup: self.cgroup.clone(),
        };
        let (file, path) = self.create()?;
        let path = path.display();
        let mut writer =
            Writer::new(file, &header).with_context(|| format!("cannot write {path}"))?;
        eprintln!("Recording to {path}; Ctrl-C ends it.");

        let (start, mut stride, mut has_seen_any) = (Instant::now(), 0, false);
        let end = self.duration.map(|duration| start + duration);
        let mut members = Members::new(module)?;
        while !interrupt.raised() {
            let (now, services) = (Instant::now(), self.services(module)?);
            if self.cgroup.is_some() {
                members.watch(module, &services.concat())?;
            }
            stride = self.next_stride(stride, sampler.resident_pages(services.iter().flatten()));
            let mut frame = frame_without_pages(module, &header, now - start, stride)?;
            for pids in &services {
                frame.processes.extend(sampler.read(pids, stride)?);
            }
            if frame.processes.len() > MAX_FRAME_PROCESSES {
                frame.processes.sort_by_cached_key(ProcessPages::rank);
                frame.processes.truncate(MAX_FRAME_PROCESSES);
            }
            frame.processes.iter_mut().try_for_each(|it| sampler.add_rates(it, stride))?;
            if has_seen_any && frame.processes.is_empty() && !self.awaits_cgroups(module)? {
                break;
            }
            has_seen_any = true;
            writer.frame(&frame).with_context(|| format!("cannot write {path}"))?;
            if writer.is_full() {
                eprintln!("The recording has reached its size limit.");
                break;
            }
            if end.is_some_and(|end| now >= end) {
                break;
            }
            let next = now + self.interval;
            interrupt.sleep_until(end.map_or(next, |end| end.min(next)));
        }
        writer.finish().with_context(|| format!("cannot write {path}"))?;
        let (time, size) =
            (duration_ms(start.elapsed().as_millis() as u64), bytes(writer.file_bytes));
        eprintln!(
            "Recorded {} frames over {time} in {size}. Next: memosctl report {path}",
            writer.frames
        );
        Ok(())
    }

    /// The processes to record now, service by service.
    fn services(&self, module: Module<'_>) -> Result<Vec<Vec<i32>>> {
        Ok(match (&self.cgroup, self.pid.as_slice()) {
            // While its service restarts, a cgroup is gone.
            (Some(path), _) => vec![cgroups::pids(module.host, path).unwrap_or_default()],
            (None, []) => Processes::read(module)?.by_tenant().into_values().collect(),
            (None, pids) => vec![pids.to_vec()],
        })
    }

    /// An empty cgroup may get processes again.
    fn awaits_cgroups(&self, module: Module<'_>) -> Result<bool> {
        Ok(self.cgroup.is_some() || self.pid.is_empty() && !module.target_cgroups()?.is_empty())
    }

    /// The module takes these changes back when the device is closed, so even after SIGKILL.
    fn watch(&self, module: Module<'_>) -> Result<Device> {
        let device = Device::open(module)?;
        if self.no_migrate {
            device.watch(0, WATCH_NO_MIGRATE).context("cannot pause migration")?;
        }
        for &pid in &self.pid {
            Process::new(module.host, pid).check_is_program()?;
            device
                .watch(pid, WATCH_PROCESS)
                .with_context(|| format!("cannot watch process {pid}"))?;
        }
        Ok(device)
    }

    fn create(&self) -> Result<(File, PathBuf)> {
        let mut path = self.file.clone().unwrap_or(DEFAULT_FILE.into());
        let mut replace = self.force;
        if self.file.is_none() && rustix::fs::access(".", Access::WRITE_OK).is_err() {
            path = std::env::temp_dir().join(DEFAULT_FILE);
            // Anyone may have left a link there, so it is never opened.
            if std::mem::take(&mut replace) {
                std::fs::remove_file(&path).ok();
            }
        } else if !path.is_file() {
            // It may be a pipe or a device.
            replace = true;
        }
        match if replace { File::create(&path) } else { File::create_new(&path) } {
            Ok(file) => Ok((file, path)),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!("{} exists; --force replaces it", path.display())
            }
            Err(error) => bail!("cannot create {}: {error}", path.display()),
        }
    }

    /// As the processes grow the stride is multiplied, so that the pages left keep their past.
    fn next_stride(&self, stride: u32, resident_pages: u64) -> u32 {
        if stride == 0 {
            return stride_for(resident_pages, self.pages);
        }
        let sampled = resident_pages / u64::from(stride);
        if sampled <= (2 * u64::from(self.pages)).min(MOST_PAGES) {
            return stride;
        }
        stride.saturating_mul(stride_for(sampled, self.pages))
    }
}

/// Keeps the processes of a cgroup targets, as they come and go.
struct Members {
    device: Device,
    watched: usize,
}

impl Members {
    /// A watch takes one of the module's 4,096 places until its file is closed, even if its process exits.
    const MOST_DEPARTED: usize = 512;

    fn new(module: Module<'_>) -> Result<Self> {
        Ok(Self { device: Device::open(module)?, watched: 0 })
    }

    fn watch(&mut self, module: Module<'_>, pids: &[i32]) -> Result<()> {
        if self.watched > pids.len() + Self::MOST_DEPARTED {
            let mut fresh = Self::new(module)?;
            pids.iter().try_for_each(|pid| fresh.add(*pid))?;
            *self = fresh;
        }
        let targets = Processes::read(module)?;
        pids.iter().filter(|pid| targets.get(**pid).is_none()).try_for_each(|pid| self.add(*pid))
    }

    fn add(&mut self, pid: i32) -> Result<()> {
        self.watched += 1;
        match self.device.watch(pid, WATCH_PROCESS) {
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(()),
            result => result.with_context(|| format!("cannot watch process {pid}")),
        }
    }
}

fn frame_without_pages(
    module: Module<'_>,
    header: &Header,
    time: Duration,
    stride: u32,
) -> Result<Frame> {
    let pauses = module.gauge(Gauge::MigrationPauses)?;
    let accounts = match header.tenant {
        Some(_) => {
            let mut tenants = TenantStatus::read_all(module)?.into_iter();
            tenants.find(|tenant| tenant.cgroup == header.tenant).map(|tenant| tenant.accounts)
        }
        None => Some(Accounts::of_host(module)?),
    };
    Ok(Frame {
        time_ms: time.as_millis() as u64,
        passes: module.counter(Counter::Passes)?,
        promoted_pages: module.counter(Counter::Promoted)?,
        demoted_pages: module.counter(Counter::Demoted)?,
        bank_imbalance_pages: [
            module.colour(ColourFact::FastBankImbalance)?,
            module.colour(ColourFact::SlowBankImbalance)?,
        ],
        migrate_enabled: module.knob(Knob::MigrateEnabled)? == 1 && pauses == 0,
        thresholds: Thresholds {
            window_len: module.knob(Knob::WindowLen)?,
            wd_thr: module.knob(Knob::WdThr)?,
            wd_high_thr: module.knob(Knob::WdHighThr)?,
            k_len: module.knob(Knob::KLen)?,
        },
        stride,
        processes: Vec::new(),
        accounts,
        prices: Some(Prices {
            read_ns: module.knob(Knob::SlowReadNs)?,
            write_ns: module.knob(Knob::SlowWriteNs)?,
        }),
    })
}
