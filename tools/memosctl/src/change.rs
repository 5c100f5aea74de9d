// SPDX-License-Identifier: GPL-2.0

//! Changes knobs, perf events, targets and their limits: all of them, or none.

use crate::abi::knobs::{Knob, KnobError, AUTO, ORDERED};
use crate::abi::tenant::Tenant;
use crate::host::{Module, Tier};
use crate::interrupt::Interrupt;
use crate::limits::Limits;
use crate::perf;
use crate::presets::Preset;
use crate::process::Process;
use crate::targets::Processes;
use crate::text::printable;
use crate::uapi::TARGET_PID;
use crate::units::TenantId;
use anyhow::{anyhow, bail, ensure, Context, Result};
use std::{fmt, io};

const LIMIT_FILE: &str = "targets/limit_cgroup";

pub fn knob_named(name: &str) -> Result<Knob> {
    let plain = name.trim().replace('-', "_").to_lowercase();
    let knob = Knob::ALL.iter().find(|knob| knob.spec().name == plain);
    knob.copied().with_context(|| format!("unknown knob '{name}'; `memosctl set` lists them"))
}

/// The value as sysfs spells it.
pub fn spell(knob: Knob, value: u32) -> String {
    knob.spec().words.get(value as usize).map_or_else(|| value.to_string(), |w| (*w).to_owned())
}

/// What a knob is to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wish {
    Value(u32),
    /// Its value in the preset `default` or `paper`. These are older than some of their knobs, which
    /// a module may therefore lack.
    Preset(u32),
    /// For a price: what the machine's own figures make it.
    Auto,
}

impl Wish {
    pub fn default_of(knob: Knob) -> Self {
        if knob.takes_auto() {
            Self::Auto
        } else {
            Self::Preset(knob.spec().default)
        }
    }

    /// `auto` is the value that the machine would give.
    pub fn value_or(self, auto: u32) -> u32 {
        match self {
            Self::Value(value) | Self::Preset(value) => value,
            Self::Auto => auto,
        }
    }

    pub fn spell(self, knob: Knob) -> String {
        match self {
            Self::Value(value) | Self::Preset(value) => spell(knob, value),
            Self::Auto => AUTO.into(),
        }
    }
}

/// The tier whose perf events `name` sets.
pub fn events_named(name: &str) -> Option<Tier> {
    Tier::ALL.into_iter().find(|tier| name.strip_suffix("_events") == Some(tier.name()))
}

/// One thing to change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    Knob(Knob, Wish),
    Events(Tier, Vec<String>),
    AddCgroup(String),
    RemoveCgroup(String),
    /// Sets a cgroup target's floor, ceiling or priority.
    Limit {
        path: String,
        key: String,
        value: String,
    },
    /// Removes each cgroup target that no `AddCgroup` of the same change names.
    RemoveOtherCgroups,
    AddPid(i32),
    RemovePid(i32),
}

impl Edit {
    pub fn knob(name: &str, text: &str) -> Result<Self> {
        let knob = knob_named(name)?;
        let word = text.trim().to_lowercase();
        let plain = match (word.as_str(), knob.spec().max) {
            ("true" | "on" | "yes", 1) => "1",
            ("false" | "off" | "no", 1) => "0",
            (AUTO, _) if knob.takes_auto() => return Ok(Self::Knob(knob, Wish::Auto)),
            (word, _) => word,
        };
        let value = knob.parse(plain).map_err(|error| anyhow!("{error}, not '{text}'"))?;
        Ok(Self::Knob(knob, Wish::Value(value)))
    }

    pub fn limit(path: &str, key: &str, text: &str) -> Result<Self> {
        let value = text.trim().to_lowercase();
        Tenant::default().set(key, &value).map_err(|why| anyhow!("{key}={text}: {why}"))?;
        Ok(Self::Limit { path: path.into(), key: key.into(), value })
    }

    /// The path as `/proc/PID/cgroup` spells it.
    pub fn cgroup_path(text: &str) -> Result<String> {
        if !text.starts_with('/') {
            bail!("the cgroup '{text}' must start with /, as in /proc/PID/cgroup");
        }
        let parts: Vec<_> = text.split('/').filter(|part| !part.is_empty()).collect();
        if text.contains(['\n', '\0']) || parts.iter().any(|part| [".", ".."].contains(part)) {
            bail!("'{}' is no cgroup path", text.escape_debug());
        }
        Ok(format!("/{}", parts.join("/")))
    }
}

impl fmt::Display for Edit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&match self {
            Self::Knob(knob, value) => format!("set {}={}", knob.spec().name, value.spell(*knob)),
            Self::Events(tier, names) => format!("set {}_events={}", tier.name(), names.join(" ")),
            Self::AddCgroup(path) => format!("add cgroup {path}"),
            Self::RemoveCgroup(path) => format!("remove cgroup {path}"),
            Self::Limit { path, key, value } => format!("set {key}={value} for cgroup {path}"),
            Self::RemoveOtherCgroups => "remove the cgroups not named here".into(),
            Self::AddPid(pid) => format!("add pid {pid}"),
            Self::RemovePid(pid) => format!("remove pid {pid}"),
        }))
    }
}

/// Edits, each with its line if it comes from a file. Of two values for a knob the later wins.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Change(pub Vec<(Edit, Option<usize>)>);

impl FromIterator<Edit> for Change {
    fn from_iter<T: IntoIterator<Item = Edit>>(edits: T) -> Self {
        Self(edits.into_iter().map(|edit| (edit, None)).collect())
    }
}

impl From<Preset> for Change {
    fn from(preset: Preset) -> Self {
        preset.knobs().into_iter().map(|(knob, value)| Edit::Knob(knob, value)).collect()
    }
}

/// A write to sysfs, and the writes that take it back.
struct Step {
    file: String,
    value: String,
    undo: Vec<(String, String)>,
    line: Option<usize>,
}

impl Step {
    fn replace(file: String, old: String, value: String, line: Option<usize>) -> Self {
        Self { undo: vec![(file.clone(), old)], file, value, line }
    }

    fn target(verb: &str, undo: Option<&str>, value: String, line: Option<usize>) -> Self {
        let undo = undo.map(|verb| (format!("targets/{verb}"), value.clone()));
        Self { file: format!("targets/{verb}"), value, undo: undo.into_iter().collect(), line }
    }

    fn refusal(&self, error: &io::Error) -> anyhow::Error {
        let Self { file, value, .. } = self;
        let message = match (file.strip_prefix("targets/"), error.raw_os_error().unwrap_or(0)) {
            (None, libc::ENOENT | libc::ENODEV | libc::EOPNOTSUPP)
                if file.starts_with("bandwidth/") =>
            {
                format!("perf refuses the events {value}: {error}")
            }
            (Some("limit_cgroup"), libc::ENOSPC) => {
                format!("DRAM cannot meet the floors on the way to {value}; dmesg has the sums")
            }
            (_, libc::EACCES | libc::EPERM) => format!("only root may write {file}"),
            (Some("add_pid"), libc::ESRCH) => format!("there is no process {value}"),
            (Some("add_pid"), libc::EINVAL) => format!("{value} is a kernel thread"),
            (Some("remove_pid"), libc::ESRCH) => format!("process {value} is no pid target"),
            (Some("add_cgroup"), libc::ENOENT) => format!("there is no cgroup {value}"),
            (Some("add_cgroup"), libc::ENOSPC) => format!("no room for the cgroup target {value}"),
            (Some("remove_cgroup"), libc::ENOENT) => format!("the cgroup {value} is no target"),
            _ => format!("cannot set {file} to '{value}': {error}"),
        };
        at_line(self.line, anyhow!(message))
    }
}

pub fn at_line(line: Option<usize>, error: anyhow::Error) -> anyhow::Error {
    match line {
        Some(line) => error.context(format!("line {line}")),
        None => error,
    }
}

type Values = [u32; Knob::COUNT];

fn contradiction(values: &Values) -> Option<(Knob, Knob)> {
    ORDERED.into_iter().find(|(low, high)| values[*low as usize] > values[*high as usize])
}

impl Change {
    /// The last value given to the knob, and its line.
    fn wanted(&self, knob: Knob) -> Option<(Wish, Option<usize>)> {
        self.0.iter().rev().find_map(|(edit, line)| match edit {
            Edit::Knob(named, value) if *named == knob => Some((*value, *line)),
            _ => None,
        })
    }

    pub fn added_cgroups(&self) -> impl Iterator<Item = &String> {
        self.0.iter().filter_map(|(edit, _)| match edit {
            Edit::AddCgroup(path) => Some(path),
            _ => None,
        })
    }

    /// Checks what needs no module, as if it had just been loaded.
    pub fn check_alone(&self) -> Result<()> {
        self.check_knobs(&std::array::from_fn(|at| Knob::ALL[at].spec().default))?;
        self.limits_after(&Limits::default()).map(drop)
    }

    /// Whether the edit ends the cgroup's being a target. A container leaves those outside it alone.
    fn removes(&self, edit: &Edit, path: &String) -> bool {
        let is_outside = path == "/.." || path.starts_with("/../");
        match edit {
            Edit::RemoveCgroup(removed) => removed == path,
            Edit::RemoveOtherCgroups => {
                !is_outside && !self.added_cgroups().any(|kept| kept == path)
            }
            _ => false,
        }
    }

    /// The last line that sets a limit, of `only` that cgroup or of any.
    fn limit_line(&self, only: Option<&str>) -> Option<usize> {
        let is_meant = |edit: &Edit| matches!(edit, Edit::Limit { path, .. } if only.is_none_or(|only| only == path));
        self.0.iter().rev().find(|(edit, _)| is_meant(edit))?.1
    }

    fn limits_after(&self, before: &Limits) -> Result<Limits> {
        let mut after = before.clone();
        after.0.retain(|path, _| !self.0.iter().any(|(edit, _)| self.removes(edit, path)));
        for path in self.added_cgroups() {
            after.0.entry(path.clone()).or_default();
        }
        for (edit, _) in &self.0 {
            if let Edit::Limit { path, key, value } = edit {
                let limits = after.0.entry(path.clone()).or_default();
                limits.set(key, value).map_err(|why| anyhow!("{why}"))?;
            }
        }
        for (path, limits) in &after.0 {
            let refusal = |why| at_line(self.limit_line(Some(path)), anyhow!("{path}: {why}"));
            limits.check().map_err(refusal)?;
        }
        let most = TenantId::COUNT - 1;
        ensure!(
            after.0.len() <= most,
            "there is room for {most} cgroup targets, not {}",
            after.0.len()
        );
        Ok(after)
    }

    fn limit_steps(&self, module: Module<'_>) -> Result<Vec<Step>> {
        if self.added_cgroups().next().is_none() {
            return Ok(Vec::new());
        }
        let before = Limits::read(module)?;
        let after = self.limits_after(&before)?;
        let paths =
            after.changed_from(&before, module).map_err(|e| at_line(self.limit_line(None), e))?;
        let step = |path| {
            let line = self.limit_line(Some(path));
            Step::replace(LIMIT_FILE.into(), before.line(path), after.line(path), line)
        };
        Ok(paths.into_iter().map(step).collect())
    }

    /// Checks that the knobs would agree with each other, if they are now as `now` says.
    fn check_knobs(&self, now: &Values) -> Result<()> {
        let after: Values = std::array::from_fn(|at| {
            self.wanted(Knob::ALL[at]).map_or(now[at], |new| new.0.value_or(now[at]))
        });
        let Some((low, high)) = contradiction(&after) else { return Ok(()) };
        let line = [low, high].iter().filter_map(|knob| self.wanted(*knob)?.1).max();
        let (above, limit) = (after[low as usize], after[high as usize]);
        Err(at_line(line, anyhow!("{} ({above} > {limit})", KnobError::Exceeds(low, high))))
    }

    /// The knobs' writes, ordered so that the module accepts every state on the way.
    fn knob_steps(&self, module: Module<'_>) -> Result<Vec<Step>> {
        let mut pending: Vec<_> =
            Knob::ALL.iter().filter_map(|knob| Some((*knob, self.wanted(*knob)?))).collect();
        pending.retain(|(knob, (value, _))| {
            let is_done = *value == Wish::Auto && module.is_price_set(*knob) == Some(false);
            !(is_done || module.lacks(knob.spec().name) && !matches!(value, Wish::Value(_)))
        });
        let mut now = [0; Knob::COUNT];
        let ordered = ORDERED.into_iter().flat_map(<[Knob; 2]>::from);
        for knob in ordered.chain(pending.iter().map(|(knob, _)| *knob)) {
            now[knob as usize] = module.knob(knob)?;
        }
        self.check_knobs(&now)?;
        let mut steps = Vec::new();
        while !pending.is_empty() {
            let next = pending.iter().position(|(knob, (value, _))| {
                let mut then = now;
                then[*knob as usize] = value.value_or(now[*knob as usize]);
                contradiction(&then).is_none()
            });
            let (knob, (value, line)) = pending.remove(next.context("the knobs contradict")?);
            let (old, value) = match module.is_price_set(knob) {
                Some(false) => (Wish::Auto, value),
                Some(true) => (Wish::Value(now[knob as usize]), value),
                None => (
                    Wish::Value(now[knob as usize]),
                    Wish::Value(value.value_or(knob.spec().default)),
                ),
            };
            now[knob as usize] = value.value_or(now[knob as usize]);
            steps.push(Step::replace(
                knob.spec().name.into(),
                old.spell(knob),
                value.spell(knob),
                line,
            ));
        }
        Ok(steps)
    }

    fn other_steps(
        &self,
        module: Module<'_>,
        edit: &Edit,
        line: Option<usize>,
    ) -> Result<Vec<Step>> {
        let remove_cgroup = |path: &String, limits: &Limits| {
            let mut step = Step::target("remove_cgroup", Some("add_cgroup"), path.clone(), line);
            if limits.of(path) != Tenant::default() {
                step.undo.push((LIMIT_FILE.into(), limits.line(path)));
            }
            step
        };
        Ok(match edit {
            Edit::Knob(..) | Edit::Limit { .. } => Vec::new(),
            Edit::Events(tier, names) => {
                let file = format!("bandwidth/{}_events", tier.name());
                let (new, old) = (perf::resolve(module.host, names)?, module.read(&file)?);
                vec![Step::replace(file, old, new, line)]
            }
            Edit::AddCgroup(path) => {
                let undo = (!module.target_cgroups()?.contains(path)).then_some("remove_cgroup");
                vec![Step::target("add_cgroup", undo, path.clone(), line)]
            }
            Edit::RemoveCgroup(path) => vec![remove_cgroup(path, &Limits::read(module)?)],
            Edit::RemoveOtherCgroups => {
                let limits = Limits::read(module)?;
                let others = limits.0.keys().filter(|path| self.removes(edit, path));
                others.map(|path| remove_cgroup(path, &limits)).collect()
            }
            Edit::AddPid(pid) => {
                let process = Process::new(module.host, *pid);
                process.name()?;
                let flags = Processes::read(module)?.get(process.leader()).map_or(0, |t| t.flags);
                let undo = (flags & TARGET_PID == 0).then_some("remove_pid");
                vec![Step::target("add_pid", undo, pid.to_string(), line)]
            }
            Edit::RemovePid(pid) => {
                vec![Step::target("remove_pid", Some("add_pid"), pid.to_string(), line)]
            }
        })
    }

    /// Checks all that can be checked without writing, and returns the writes.
    fn plan(&self, module: Module<'_>) -> Result<Vec<Step>> {
        let mut steps = self.knob_steps(module)?;
        let mut others: Vec<_> = self.0.iter().collect();
        others.sort_by_key(|(edit, _)| *edit != Edit::RemoveOtherCgroups);
        for (at, (edit, line)) in others.iter().enumerate() {
            if !others[..at].iter().any(|(earlier, _)| earlier == edit) {
                steps.extend(self.other_steps(module, edit, *line).map_err(|e| at_line(*line, e))?);
            }
        }
        steps.extend(self.limit_steps(module)?);
        // A pid may fork at any time, and its children cannot be taken back: add it last.
        steps.sort_by_key(|step| step.file == "targets/add_pid");
        Ok(steps)
    }

    /// Refuses what [`Change::apply`] would before it writes.
    pub fn check(&self, module: Module<'_>) -> Result<()> {
        self.plan(module).map(drop)
    }

    /// Makes the change. If the module refuses a write, takes back those before it.
    pub fn apply(&self, module: Module<'_>) -> Result<()> {
        let steps = self.plan(module)?;
        let _finish_first = Interrupt::catch()?;
        for (done, step) in steps.iter().enumerate() {
            let Err(error) = module.write(&step.file, &step.value) else { continue };
            let undos = steps[..done].iter().rev().flat_map(|step| &step.undo);
            let stuck: Vec<_> = undos
                .filter(|(file, value)| module.write(file, value).is_err())
                .map(|(file, value)| format!("{file}={value}"))
                .collect();
            let refusal = step.refusal(&error);
            if stuck.is_empty() {
                bail!("{refusal:#}; nothing was changed");
            }
            bail!("{refusal:#}; and these could not be put back: {}", stuck.join(", "));
        }
        Ok(())
    }
}
