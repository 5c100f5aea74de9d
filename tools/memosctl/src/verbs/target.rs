// SPDX-License-Identifier: GPL-2.0

//! `memosctl target`

use super::apply::print_effects;
use super::migrate;
use crate::abi::tenant::encloses;
use crate::cgroups;
use crate::change::{Change, Edit};
use crate::colours::Colours;
use crate::host::{Host, Module, Tier};
use crate::process::pid_parser;
use crate::service::Service;
use crate::sys::Device;
use crate::tenants::TenantStatus;
use crate::text::printable;
use anyhow::{ensure, Result};
use std::process::ExitCode;

/// Add or remove running processes and cgroups as targets
///
/// A pid covers the process and the children that it has from now on. A cgroup covers every
/// process in it or below it. If one of them is refused, none is changed.
/// `--cgroup /` manages the whole machine. Adding a target again changes the limits given.
/// `remove --cgroup PATH --to fast` backs a service out.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("targets").required(true).multiple(true))]
pub struct Args {
    /// What to do with them
    action: Action,
    /// A process; may be repeated
    #[arg(long, group = "targets", value_delimiter = ',', value_parser = pid_parser())]
    pid: Vec<i32>,
    /// A cgroup, spelt as in /proc/PID/cgroup; may be repeated
    #[arg(long, group = "targets", value_name = "PATH", value_parser = cgroups::parse_path)]
    cgroup: Vec<String>,
    /// The DRAM that each cgroup keeps against other targets, such as 512M or 2G
    #[arg(long, value_name = "SIZE", requires = "cgroup", conflicts_with = "pid")]
    floor: Option<String>,
    /// The most DRAM that each cgroup may hold, or max
    #[arg(long, value_name = "SIZE", requires = "cgroup", conflicts_with = "pid")]
    ceiling: Option<String>,
    /// The weight of each cgroup's pages against others', from 1 to 10000; 100 at first
    #[arg(long, value_name = "PERCENT", requires = "cgroup", conflicts_with = "pid")]
    priority: Option<String>,
    /// With remove: then move their pages to this tier, as far as it has room
    #[arg(long, value_name = "TIER", ignore_case = true)]
    to: Option<Tier>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Action {
    Add,
    Remove,
}

impl Args {
    pub fn run(self, host: &Host) -> Result<ExitCode> {
        let mut limits = Vec::new();
        for (key, text) in
            [("floor", &self.floor), ("ceiling", &self.ceiling), ("priority", &self.priority)]
        {
            let Some(text) = text else { continue };
            ensure!(matches!(self.action, Action::Add), "--{key} goes with `memosctl target add`");
            for path in &self.cgroup {
                limits.push(Edit::limit(path, key, text)?);
            }
        }
        let is_removal = matches!(self.action, Action::Remove);
        ensure!(is_removal || self.to.is_none(), "--to goes with `memosctl target remove`");
        let (cgroups, pids) = (self.cgroup.iter().cloned(), self.pid.iter().copied());
        let change: Change = match self.action {
            Action::Add => {
                cgroups.map(Edit::AddCgroup).chain(limits).chain(pids.map(Edit::AddPid)).collect()
            }
            Action::Remove => {
                cgroups.map(Edit::RemoveCgroup).chain(pids.map(Edit::RemovePid)).collect()
            }
        };
        let module = host.module()?;
        if self.to.is_some() {
            // A move that cannot start must leave the targets as they are.
            Device::open(module)?;
            Colours::default().resource(module, self.to)?;
        }
        let leaving = if is_removal { self.tenants(module) } else { Vec::new() };
        let effects = change.apply(module)?;
        if is_removal {
            self.warn_of_enclosing_targets(module)?;
        }
        if self.to.is_some() {
            print_effects("changed", &effects);
        }
        leaving.iter().for_each(|tenant| println!("{}", tenant.savings.sentences(&tenant.name())));
        self.to.map_or(Ok(ExitCode::SUCCESS), |to| self.move_all(host, to))
    }

    /// Their accounts end with their removal. Unreadable ones must not keep anyone from backing out.
    fn tenants(&self, module: Module<'_>) -> Vec<TenantStatus> {
        let mut tenants = TenantStatus::read_all(module).unwrap_or_default();
        tenants.retain(|it| it.cgroup.as_ref().is_some_and(|path| self.cgroup.contains(path)));
        tenants
    }

    fn warn_of_enclosing_targets(&self, module: Module<'_>) -> Result<()> {
        for outer in module.target_cgroups()? {
            for path in self.cgroup.iter().filter(|it| encloses(outer.as_bytes(), it.as_bytes())) {
                let warning = format!("{path} stays managed, as a part of the target {outer}");
                eprintln!("memosctl: warning: {}", printable(&warning));
            }
        }
        Ok(())
    }

    fn move_all(self, host: &Host, to: Tier) -> Result<ExitCode> {
        let cgroups = self.cgroup.into_iter().map(|path| Service { pid: None, cgroup: Some(path) });
        let pids = self.pid.into_iter().map(|pid| Service { pid: Some(pid), cgroup: None });
        // A service that has stopped has nothing to move.
        for service in cgroups.chain(pids).filter(|service| service.pids(host).is_ok()) {
            println!("Moving the {service} to the {} tier", to.name());
            let status = migrate::Args::whole(service, to).run(host)?;
            if status != ExitCode::SUCCESS {
                return Ok(status);
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
