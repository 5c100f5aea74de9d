// SPDX-License-Identifier: GPL-2.0

//! Changes knobs, perf events, targets and their limits: all of them, or none.

mod edit;
mod plan;
mod step;

pub use edit::{events_named, spell, Edit, Wish};

use crate::abi::knobs::{Knob, KnobError, ORDERED};
use crate::abi::tenant::Tenant;
use crate::host::Module;
use crate::interrupt::Interrupt;
use crate::limits::{self, Limits};
use crate::presets::Preset;
use crate::units::TenantId;
use anyhow::{anyhow, ensure, Result};
use step::Step;

const MOST_CGROUPS: usize = TenantId::COUNT - 1;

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
        ensure!(
            after.0.len() <= MOST_CGROUPS,
            "there is room for {MOST_CGROUPS} cgroup targets, not {}",
            after.0.len()
        );
        Ok(after)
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

    /// Refuses what [`Change::apply`] would before it writes, and says what that would change.
    pub fn check(&self, module: Module<'_>) -> Result<Vec<String>> {
        self.plan(module).map(effects)
    }

    /// Makes the change, and says what it has changed. If the module refuses a write, takes back those
    /// before it.
    pub fn apply(&self, module: Module<'_>) -> Result<Vec<String>> {
        let steps = self.plan(module)?;
        let _finish_first = Interrupt::catch()?;
        step::take_all(&steps, module)?;
        Ok(effects(steps))
    }

    /// The knobs and limits that the change leaves as they are, which is not at their defaults.
    pub fn kept(&self, module: Module<'_>) -> Result<Vec<String>> {
        let mut kept = Vec::new();
        for knob in Knob::ALL.iter().copied().filter(|knob| self.wanted(*knob).is_none()) {
            let now = module.wish(knob)?;
            if now != Wish::default_of(knob) {
                kept.push(format!("{} = {}", knob.spec().name, now.spell(knob)));
            }
        }
        for (path, limits) in &self.limits_after(&Limits::read(module)?)?.0 {
            for (key, _, value) in limits::differences(&Tenant::default(), limits) {
                let names = |edit: &Edit| matches!(edit, Edit::Limit { path: p, key: k, .. } if p == path && k == key);
                if !self.0.iter().any(|(edit, _)| names(edit)) {
                    kept.push(format!("cgroup {path}: {key} = {value}"));
                }
            }
        }
        Ok(kept)
    }
}

fn effects(steps: Vec<Step>) -> Vec<String> {
    steps.into_iter().flat_map(|step| step.effects).collect()
}
