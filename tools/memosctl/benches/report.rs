// SPDX-License-Identifier: GPL-2.0

//! Times `memosctl report` on synthetic recordings of a 10 GiB process over an hour.

use anyhow::{ensure, Result};
use memosctl::recording::{
    Frame, Header, Prices, ProcessPages, Rate, Sample, State, Thresholds, Writer,
};
use memosctl::sampler::{stride_for, DEFAULT_PAGES};
use memosctl::text::bytes;
use memosctl::uapi::{DOMAIN_COLD, DOMAIN_RD, DOMAIN_WD};
use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

const PAGES: u64 = 10 << 18;
const FIRST_PAGE: u64 = 0x7_f000_0000;
const HOUR_S: u64 = 3600;
const PASSES_A_SECOND: u64 = 8;

/// A written tenth that moves every ten minutes, a read fifth, and stray accesses elsewhere.
/// Every busy page gets a random history, which compresses and predicts badly.
fn sample(number: u64, second: u64, random: &mut fastrand::Rng) -> Sample {
    let [a, b, c, d, ..] = random.u64(..).to_le_bytes();
    let tenth = (number - FIRST_PAGE) * 10 / PAGES;
    let (history, domain, channel) = match tenth {
        _ if tenth == second / 600 => (a | b, DOMAIN_RD, u8::from(u64::from(c) > second % 600 * 8)),
        8.. => (a & b & c, DOMAIN_RD, u8::from(tenth == 9)),
        _ if d < 8 => (a & b & c, DOMAIN_RD, 1),
        _ => (0, DOMAIN_COLD, 1),
    };
    let domain = if history & 1 == 1 { DOMAIN_WD } else { domain };
    let rates =
        [domain != DOMAIN_COLD, history != 0].map(|used| Rate(u8::from(used) * (64 + d % 32)));
    Sample { number, history, state: State::new(domain, channel, domain != DOMAIN_COLD), rates }
}

fn write(path: &Path, stride: u32, interval_s: u64) -> Result<u64> {
    let header = Header {
        interval_ms: interval_s * 1000,
        kernel: "6.12".into(),
        banks: 32,
        ..Header::default()
    };
    let mut writer = Writer::new(File::create(path)?, &header)?;
    let mut random = fastrand::Rng::with_seed(1);
    for second in (0..HOUR_S).step_by(interval_s as usize) {
        let numbers = (FIRST_PAGE.next_multiple_of(stride.into())..FIRST_PAGE + PAGES)
            .step_by(stride as usize);
        let pages = numbers.map(|number| sample(number, second, &mut random)).collect();
        let moved_pages = (second / 600 * 32 + (second % 600).min(32)) * PAGES / 320;
        writer.frame(&Frame {
            time_ms: second * 1000,
            passes: second * PASSES_A_SECOND,
            promoted_pages: moved_pages,
            demoted_pages: moved_pages.saturating_sub(PAGES / 10),
            bank_imbalance_pages: [random.u64(80..100), random.u64(30..50)],
            migrate_enabled: true,
            thresholds: Thresholds { window_len: 8, wd_thr: 4, wd_high_thr: 6, k_len: 3 },
            stride,
            accounts: None,
            prices: Some(Prices { read_ns: 157, write_ns: 5 }),
            processes: vec![ProcessPages {
                pid: 1,
                start_ticks: 1,
                name: "synthetic".into(),
                pages,
            }],
        })?;
    }
    writer.finish()?;
    Ok(writer.file_bytes)
}

/// The CPU seconds of all children so far, and the peak resident bytes of the largest.
fn children_usage() -> (f64, u64) {
    // SAFETY: Zeros are a valid `rusage`, and the call only writes to it.
    let usage = unsafe {
        let mut usage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        usage
    };
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    (seconds(usage.ru_utime) + seconds(usage.ru_stime), usage.ru_maxrss as u64 * 1024)
}

fn main() -> Result<()> {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("hour.rec");
    println!("{:<34}{:>12}{:>9}{:>9}{:>13}", "recording", "file", "wall", "CPU", "peak memory");
    // By rising memory, since the kernel keeps one peak for all children.
    for (stride, interval_s) in [(stride_for(PAGES, DEFAULT_PAGES), 1), (1, 60)] {
        let size = bytes(write(&path, stride, interval_s)?);
        let (start, (cpu_before, _)) = (Instant::now(), children_usage());
        let mut report = Command::new(env!("CARGO_BIN_EXE_memosctl"));
        ensure!(
            report.arg("report").arg(&path).stdout(Stdio::null()).status()?.success(),
            "report failed"
        );
        let (wall, (cpu, peak)) = (start.elapsed().as_secs_f64(), children_usage());
        let name = format!("1 page in {stride}, every {interval_s} s");
        println!("{name:<34}{size:>12}{wall:>7.1} s{:>7.1} s{:>13}", cpu - cpu_before, bytes(peak));
    }
    Ok(std::fs::remove_file(path)?)
}
