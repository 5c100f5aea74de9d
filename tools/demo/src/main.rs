// SPDX-License-Identifier: GPL-2.0

//! Loads a Redis server, hands it to memos, and shows where its values go.

mod census;
mod client;
mod keys;
mod redis;

use anyhow::{bail, ensure, Context, Result};
use census::{Census, Surveyor};
use client::Client;
use keys::{Class, HOT_EVERY, KEYS};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_secs(1);
/// Long enough to show that the pages stay where they are.
const TICKS_TO_STAY: u32 = 6;
const WARM_UP: Duration = Duration::from_secs(3);
const LONGEST_WATCH: Duration = Duration::from_secs(60);
/// The share of a hot class that counts as having arrived.
const ARRIVED_PERCENT: f64 = 95.0;
/// Emulated Redis is many times slower than a real one. A sample spans this many requests, so
/// that it sees a hot key about twice at any speed.
const REQUESTS_A_SAMPLE: u64 = 5 * (KEYS / HOT_EVERY) as u64;

fn main() -> Result<()> {
    let [pid, port] = &std::env::args().skip(1).collect::<Vec<_>>()[..] else {
        bail!("usage: memos-demo REDIS_PID PORT (in the guest; see `make demo`)");
    };
    let pid = pid.parse().context("bad pid")?;
    println!("Storing {KEYS} values of one page each. 99% of the requests will go to 3% of them.");
    let mut client = Client::fill(port.parse().context("bad port")?)?;

    let (requests, stop) = (AtomicU64::new(0), AtomicBool::new(false));
    let (before, after) = thread::scope(|scope| {
        let load =
            scope.spawn(|| client.run(&requests, &stop).inspect_err(|_| stop.store(true, Relaxed)));
        let censuses = tier(pid, &requests, &stop);
        stop.store(true, Relaxed);
        load.join().expect("the load does not panic").and(censuses)
    })?;

    println!("\nPages that hold Redis's values, and their nodes according to move_pages(2):\n");
    print_table(&before, &after);
    client.verify()?;
    println!("\nAll {KEYS} values are as stored, and so was every reply to {requests:?} requests.");
    let [written, _, cold] = after.map(census::Count::percent_in_dram);
    ensure!(
        before[Class::Written as usize].percent_in_dram() < 10.0,
        "the data did not start on NVM"
    );
    ensure!(written >= ARRIVED_PERCENT, "only {written:.0}% of the written pages reached DRAM");
    ensure!(cold <= 100.0 - ARRIVED_PERCENT, "{cold:.0}% of the cold pages left NVM");
    Ok(())
}

fn memosctl(arguments: &[&str]) -> Result<()> {
    println!("$ memosctl {}", arguments.join(" "));
    let status =
        Command::new("memosctl").args(arguments).status().context("cannot run memosctl")?;
    ensure!(status.success(), "memosctl failed");
    Ok(())
}

/// Returns the census from before memos took charge, and the one from after.
fn tier(pid: i32, requests: &AtomicU64, stop: &AtomicBool) -> Result<(Census, Census)> {
    thread::sleep(WARM_UP);
    let rate = (requests.load(Relaxed) / WARM_UP.as_secs()).max(1);
    census::move_to_nvm(pid)?;
    let mut surveyor = Surveyor::new(pid);
    let before = surveyor.take()?;
    println!("All of Redis is now on NVM. It serves {rate} requests a second here, so sample to match:\n");
    let interval_ms = (REQUESTS_A_SAMPLE * 1000 / rate).clamp(10, 1500);
    memosctl(&["set", &format!("sample_interval_ms={interval_ms}")])?;
    memosctl(&["target", "add", "--pid", &pid.to_string()])?;

    let [written, read, cold] = Class::ALL.map(Class::label);
    println!("\nShare in DRAM\n{:>6}  {written:<27}{read:<27}{cold}", "time");
    print_progress(Duration::ZERO, &before);
    let (start, mut after, mut ticks_arrived) = (Instant::now(), before, 0);
    while ticks_arrived < TICKS_TO_STAY && start.elapsed() < LONGEST_WATCH && !stop.load(Relaxed) {
        thread::sleep(TICK);
        after = surveyor.take()?;
        print_progress(start.elapsed(), &after);
        let arrived = after[..2].iter().all(|hot| hot.percent_in_dram() >= ARRIVED_PERCENT);
        ticks_arrived = if arrived { ticks_arrived + 1 } else { 0 };
    }
    println!();
    memosctl(&["status"])?;
    Ok((before, after))
}

fn print_progress(time: Duration, census: &Census) {
    let bars = census.map(|count| {
        let percent = count.percent_in_dram();
        format!("{:.<20}{percent:>4.0}%", "#".repeat((percent / 5.0).round() as usize))
    });
    println!("{:>4} s  {}", time.as_secs(), bars.join("  "));
}

fn print_table(before: &Census, after: &Census) {
    println!("{:<18}{:>16}{:>16}", "", "before", "after");
    println!("{:<18}{:>8}{:>8}{:>8}{:>8}", "keys", "DRAM", "NVM", "DRAM", "NVM");
    for class in Class::ALL {
        print!("{:<18}", class.label());
        for count in [before[class as usize], after[class as usize]] {
            print!("{:>8}{:>8}", count.in_dram, count.pages - count.in_dram);
        }
        println!();
    }
}
