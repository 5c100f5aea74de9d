// SPDX-License-Identifier: GPL-2.0

//! A program of a mix, which is stopped between its turns.

use crate::{sys, Running};
use anyhow::{ensure, Context, Result};
use memos_workload::Endless;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

const TICK_MS: u64 = 10;

pub struct Turns {
    group: Child,
    turn: Duration,
}

/// The guest's CPU time outside the kernel.
fn user_ms() -> Result<u64> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    Ok(TICK_MS * stat.split_whitespace().nth(1).context("/proc/stat is short")?.parse::<u64>()?)
}

impl Turns {
    pub fn spawn(job: &Endless) -> Result<Self> {
        let mut words = vec!["bash", "-c", &job.command];
        if !job.binding.is_empty() {
            let options = job.binding.iter().map(String::as_str);
            words.splice(..0, ["memosctl", "run"].into_iter().chain(options).chain(["--"]));
        }
        let (mut command, began_ms) = (Command::new(words[0]), user_ms()?);
        let mut group = command.args(&words[1..]).stdout(Stdio::null()).process_group(0).spawn()?;
        while user_ms()? < began_ms + job.warm_up_ms {
            ensure!(group.try_wait()?.is_none(), "{} ended early", job.name);
            std::thread::sleep(Duration::from_millis(5 * TICK_MS));
        }
        sys::signal_group(&group, libc::SIGSTOP)?;
        Ok(Self { group, turn: Duration::from_micros(job.turn_us) })
    }
}

impl Running for Turns {
    fn step(&mut self, _: u64) -> Result<()> {
        sys::signal_group(&self.group, libc::SIGCONT)?;
        std::thread::sleep(self.turn);
        Ok(sys::signal_group(&self.group, libc::SIGSTOP)?)
    }

    fn finish(&mut self) -> Result<Option<memos_workload::Truth>> {
        ensure!(self.group.try_wait()?.is_none(), "a program of the mix ended early");
        Ok(None)
    }
}
