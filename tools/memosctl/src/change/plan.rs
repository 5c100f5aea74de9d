// SPDX-License-Identifier: GPL-2.0

//! Turns a change into writes, in an order in which those before a refusal can be taken back:
//!
//! 1. Knobs and perf events.
//! 2. New cgroup targets, and limits.
//! 3. Pid targets. A process may fork at any time, and its children stay targets.
//! 4. The removal of cgroup targets, which loses their numbers and counters.
//! 5. The switches that are turned on, so that no page moves for a change that fails.

use super::step::{Step, REMOVE_CGROUP};
use super::{at_line, contradiction, Change, Edit, Wish, MOST_CGROUPS};
use crate::abi::knobs::{Knob, ORDERED};
use crate::abi::tenant::{encloses, Tenant};
use crate::host::{Module, Tier};
use crate::limits::{self, Limits};
use crate::perf;
use crate::process::Process;
use crate::targets::Processes;
use crate::uapi::TARGET_PID;
use anyhow::{anyhow, Context, Result};

const ADD_CGROUP: &str = "targets/add_cgroup";
const LIMIT_CGROUP: &str = "targets/limit_cgroup";
const SWITCHES: [Knob; 3] = [Knob::Enabled, Knob::MigrateEnabled, Knob::ChannelPlacement];

#[derive(Default)]
struct CgroupSteps {
    /// In the place of step 2.
    early: Vec<Step>,
    /// In the place of step 4.
    late: Vec<Step>,
}

impl Change {
    /// Checks all that can be checked without writing, and returns the writes.
    pub(super) fn plan(&self, module: Module<'_>) -> Result<Vec<Step>> {
        let is_turned_on = |step: &Step| {
            let on = |knob: &&Knob| matches!(self.wanted(**knob), Some((Wish::Value(1), _)));
            SWITCHES.iter().filter(on).any(|knob| knob.spec().name == step.file)
        };
        let (switches, mut steps): (Vec<_>, _) =
            self.knob_steps(module)?.into_iter().partition(is_turned_on);
        let mut pids = Vec::new();
        for (edit, line) in self.distinct() {
            let (list, step) = match edit {
                Edit::Events(tier, names) => (&mut steps, events(module, *tier, names, line)),
                Edit::AddPid(pid) => (&mut pids, add_pid(module, *pid, line)),
                Edit::RemovePid(pid) => (&mut steps, Ok(remove_pid(*pid, line))),
                _ => continue,
            };
            list.push(step.map_err(|error| at_line(line, error))?);
        }
        let CgroupSteps { early, late } = self.cgroup_steps(module)?;
        Ok([steps, early, pids, late, switches].into_iter().flatten().collect())
    }

    /// Each edit once, with its first line.
    fn distinct(&self) -> impl Iterator<Item = (&Edit, Option<usize>)> {
        let is_first = |at: &usize| self.0[..*at].iter().all(|(edit, _)| *edit != self.0[*at].0);
        (0..self.0.len()).filter(is_first).map(|at| (&self.0[at].0, self.0[at].1))
    }

    /// In an order in which no two knobs contradict each other.
    fn knob_steps(&self, module: Module<'_>) -> Result<Vec<Step>> {
        let mut now = [0; Knob::COUNT];
        for knob in ORDERED.into_iter().flat_map(<[Knob; 2]>::from) {
            now[knob as usize] = module.knob(knob)?;
        }
        self.check_knobs(&now)?;
        let mut pending = Vec::new();
        for &knob in Knob::ALL {
            if let Some((new, line)) = self.wanted(knob) {
                pending.push((knob, module.wish(knob)?, new, line));
            }
        }
        let mut steps = Vec::new();
        while !pending.is_empty() {
            let with = |knob: Knob, new: Wish| {
                let mut then = now;
                then[knob as usize] = new.value_or(now[knob as usize]);
                then
            };
            let next = pending.iter().position(|it| contradiction(&with(it.0, it.2)).is_none());
            let (knob, old, new, line) = pending.remove(next.context("the knobs contradict")?);
            now = with(knob, new);
            if (old, new) == (Wish::Auto, Wish::Auto) {
                continue;
            }
            // An equal value is written too, since writing dma_channels retries a failed engine.
            let (name, old, new) = (knob.spec().name, old.spell(knob), new.spell(knob));
            let effect = (old != new).then(|| format!("{name} from {old} to {new}"));
            steps.push(Step::new(name, &new, line).undone_by(name, &old).with_effects(effect));
        }
        Ok(steps)
    }

    fn cgroup_steps(&self, module: Module<'_>) -> Result<CgroupSteps> {
        let concerns_cgroups = |edit: &Edit| {
            matches!(edit, Edit::AddCgroup(_) | Edit::RemoveCgroup(_) | Edit::RemoveOtherCgroups)
        };
        if !self.0.iter().any(|(edit, _)| concerns_cgroups(edit)) {
            return Ok(CgroupSteps::default());
        }
        let before = Limits::read(module)?;
        let after = self.limits_after(&before)?;
        let mut additions = Vec::new();
        for (edit, line) in self.distinct() {
            match edit {
                Edit::AddCgroup(path) => additions.push(add_cgroup(path, &before, line)),
                Edit::RemoveCgroup(path) if !before.0.contains_key(path) => {
                    // In the order of paths, the innermost comes last.
                    let outer =
                        before.0.keys().rfind(|it| encloses(it.as_bytes(), path.as_bytes()));
                    let hint =
                        outer.map(|it| format!("; it is managed as a part of the target {it}"));
                    let hint = hint.unwrap_or_default();
                    return Err(at_line(line, anyhow!("the cgroup {path} is no target{hint}")));
                }
                _ => {}
            }
        }
        let limited =
            after.changed_from(&before, module).map_err(|e| at_line(self.limit_line(None), e))?;
        let leaving: Vec<_> = before.0.keys().filter(|path| !after.0.contains_key(*path)).collect();
        // The module has room for only so many, so some may have to go before the new ones come.
        let (first, last) =
            leaving.split_at((after.0.len() + leaving.len()).saturating_sub(MOST_CGROUPS));
        let remove = |path: &&String| remove_cgroup(path, &before);
        // Those that go last give up their DRAM before others claim it.
        let releases = last
            .iter()
            .filter(|path| !limited.is_empty() && before.of(path) != Tenant::default())
            .map(|path| limit(path, &before, &after, None));
        let limits = limited.iter().map(|path| {
            let differences = limits::differences(&before.of(path), &after.of(path)).into_iter();
            limit(path, &before, &after, self.limit_line(Some(path))).with_effects(
                differences
                    .map(|(key, old, new)| format!("cgroup {path}: {key} from {old} to {new}")),
            )
        });
        Ok(CgroupSteps {
            early: first
                .iter()
                .map(remove)
                .chain(additions)
                .chain(releases)
                .chain(limits)
                .collect(),
            late: last.iter().map(remove).collect(),
        })
    }
}

fn events(module: Module<'_>, tier: Tier, names: &[String], line: Option<usize>) -> Result<Step> {
    let file = format!("bandwidth/{}_events", tier.name());
    let (new, old) = (perf::resolve(module.host, names)?, module.read(&file)?);
    let effect = (!perf::are_same(&old, &new))
        .then(|| format!("{}_events from '{old}' to '{new}'", tier.name()));
    Ok(Step::new(&file, &new, line).undone_by(&file, &old).with_effects(effect))
}

fn add_pid(module: Module<'_>, pid: i32, line: Option<usize>) -> Result<Step> {
    let process = Process::new(module.host, pid);
    process.check_is_program()?;
    let step = Step::new("targets/add_pid", &pid.to_string(), line);
    if Processes::read(module)?.get(process.leader()).is_some_and(|t| t.flags & TARGET_PID != 0) {
        return Ok(step);
    }
    let effect = format!("pid {pid}: now a target");
    Ok(step.undone_by("targets/remove_pid", &pid.to_string()).with_effects([effect]))
}

fn remove_pid(pid: i32, line: Option<usize>) -> Step {
    Step::new("targets/remove_pid", &pid.to_string(), line)
        .undone_by("targets/add_pid", &pid.to_string())
        .with_effects([format!("pid {pid}: no longer a target")])
}

fn add_cgroup(path: &str, before: &Limits, line: Option<usize>) -> Step {
    let step = Step::new(ADD_CGROUP, path, line);
    if before.0.contains_key(path) {
        return step;
    }
    step.undone_by(REMOVE_CGROUP, path).with_effects([format!("cgroup {path}: now a target")])
}

fn remove_cgroup(path: &str, before: &Limits) -> Step {
    Step::new(REMOVE_CGROUP, path, None)
        .undone_by(ADD_CGROUP, path)
        .undone_by(LIMIT_CGROUP, &before.line(path))
        .with_effects([format!("cgroup {path}: no longer a target")])
}

fn limit(path: &str, before: &Limits, after: &Limits, line: Option<usize>) -> Step {
    Step::new(LIMIT_CGROUP, &after.line(path), line).undone_by(LIMIT_CGROUP, &before.line(path))
}
