// SPDX-License-Identifier: GPL-2.0

//! `memosctl run`

use crate::colours::Colours;
use crate::host::{Host, Tier};
use crate::sys::Device;
use crate::text::printable;
use anyhow::{Context, Result};
use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

/// Run a command as a target, with all its children
///
/// With no option, memos places the command's pages as it sees fit. An option binds the command:
/// its new pages come from that channel, those slabs and those banks, and stay there.
#[derive(clap::Args)]
pub struct Args {
    /// Use only this channel: 0, fast or dram; or 1, slow, nvm or cxl
    #[arg(long, value_name = "N", hide_possible_values = true, ignore_case = true)]
    channel: Option<Tier>,
    #[command(flatten)]
    colours: Colours,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Args {
    pub fn run(self, host: &Host) -> Result<ExitCode> {
        let module = host.module()?;
        if self.channel.is_some() || self.colours.given() {
            let device = Device::open(module)?;
            let bound = device.alloc_resource(self.colours.resource(module, self.channel)?);
            bound.map_err(|error| self.colours.explain(error)).context("cannot bind")?;
        }
        let added = module.write("targets/add_pid", &std::process::id().to_string());
        added.context("cannot write targets/add_pid, which needs root")?;

        let error = Command::new(&self.command[0]).args(&self.command[1..]).exec();
        eprintln!(
            "memosctl: cannot run {}: {error}",
            printable(&self.command[0].to_string_lossy())
        );
        Ok(ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }))
    }
}
