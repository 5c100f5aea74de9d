// SPDX-License-Identifier: GPL-2.0

//! Reads a TOML config file into a [`Change`].

use crate::cgroups;
use crate::change::{events_named, Change, Edit};
use crate::presets::Preset;
use anyhow::{anyhow, ensure, Context, Result};
use clap::ValueEnum;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use toml::de::{DeString, DeTable, DeValue};
use toml::Spanned;

pub const VERSION: i64 = 1;
pub const MAX_BYTES: usize = 64 << 10;

pub fn load(path: &Path) -> Result<Change> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    parse(&bytes)
}

pub fn parse(bytes: &[u8]) -> Result<Change> {
    ensure!(bytes.len() <= MAX_BYTES, "a config file may hold at most {} KiB", MAX_BYTES >> 10);
    let text = tidy(&encoding_rs::UTF_8.decode(bytes).0);
    let mut reader = Reader { text: &text, change: Change::default() };
    let table = DeTable::parse(&text).map_err(|error| {
        let line = reader.line(error.span().map_or(0, |span| span.start));
        let quoted: String = text.lines().nth(line - 1).unwrap_or("").chars().take(80).collect();
        anyhow!("line {line}: {}, in '{quoted}'", error.message())
    })?;
    reader.document(table.get_ref())?;
    Ok(reader.change)
}

/// Drops what editors and web pages leave unseen, and keeps the line numbers.
fn tidy(text: &str) -> String {
    let text =
        text.trim_end_matches('\x1a').replace('\0', "").replace("\r\n", "\n").replace('\r', "\n");
    let unseen = |c: char| c.is_whitespace() || ['\u{feff}', '\u{200b}'].contains(&c);
    let lines = text.lines().map(|line| {
        let mut quoted = false;
        let plain_spaces = line.trim_matches(unseen).chars().map(|c| {
            quoted ^= c == '"' || c == '\'';
            if unseen(c) && !quoted {
                ' '
            } else {
                c
            }
        });
        plain_spaces.chain(['\n']).collect::<String>()
    });
    lines.collect()
}

type Key<'a> = Spanned<DeString<'a>>;
type Value<'a> = Spanned<DeValue<'a>>;

struct Reader<'a> {
    text: &'a str,
    change: Change,
}

impl Reader<'_> {
    fn line(&self, offset: usize) -> usize {
        let before = &self.text.as_bytes()[..offset.min(self.text.len().saturating_sub(1))];
        1 + before.iter().filter(|byte| **byte == b'\n').count()
    }

    fn located<T>(&self, value: &Value<'_>, result: Result<T>) -> Result<T> {
        result.with_context(|| format!("line {}", self.line(value.span().start)))
    }

    fn push(&mut self, value: &Value<'_>, edit: Result<Edit>) -> Result<()> {
        let edit = self.located(value, edit)?;
        self.change.0.push((edit, Some(self.line(value.span().start))));
        Ok(())
    }

    /// A number, word or switch as sysfs would take it; anything else as it was written.
    fn scalar(&self, value: &Value<'_>) -> String {
        let written = || self.text.get(value.span()).unwrap_or_default().to_owned();
        match value.get_ref() {
            DeValue::String(text) => text.trim().to_owned(),
            DeValue::Boolean(on) => u8::from(*on).to_string(),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| written(), |number| number.to_string()),
            _ => written(),
        }
    }

    fn document(&mut self, table: &DeTable<'_>) -> Result<()> {
        // The version comes first, since it explains unknown keys, and the preset before knobs.
        let mut entries = in_file_order(table);
        entries.sort_by_key(|(key, _)| (key.get_ref() != "version", key.get_ref() != "preset"));
        for (key, value) in entries {
            let key = key.get_ref().as_ref();
            match (key, value.get_ref()) {
                ("version", _) => self.located(value, check_version(&self.scalar(value)))?,
                ("preset", _) => self.preset(value)?,
                ("knobs" | "targets" | "bandwidth", DeValue::Table(section)) => {
                    for (name, value) in in_file_order(section) {
                        self.entry(key, name.get_ref(), value)?;
                    }
                }
                ("limits", DeValue::Table(cgroups)) => {
                    for (path, limits) in in_file_order(cgroups) {
                        self.limits(path, limits)?;
                    }
                }
                _ => self.located(
                    value,
                    Err(anyhow!(
                        "unknown key '{key}'; the top of the file takes version, preset, [knobs], \
                         [targets], [limits.\"CGROUP\"] and [bandwidth]"
                    )),
                )?,
            }
        }
        Ok(())
    }

    fn preset(&mut self, value: &Value<'_>) -> Result<()> {
        let name = self.scalar(value);
        let preset = Preset::from_str(&name, true)
            .map_err(|_| anyhow!("preset takes optane, cxl, nvm, paper or default, not '{name}'"));
        let knobs = self.located(value, preset)?.knobs();
        knobs.into_iter().try_for_each(|(knob, wish)| self.push(value, Ok(Edit::Knob(knob, wish))))
    }

    /// A cgroup that has limits is a target.
    fn limits(&mut self, key: &Key<'_>, table: &Value<'_>) -> Result<()> {
        let path = key.get_ref();
        let DeValue::Table(limits) = table.get_ref() else {
            return self.push(table, Err(anyhow!("'{path}' belongs under [limits.\"CGROUP\"]")));
        };
        let path = self.located(table, self.cgroup(path, key.span()))?;
        self.push(table, Ok(Edit::AddCgroup(path.clone())))?;
        in_file_order(limits).into_iter().try_for_each(|(key, value)| {
            let text =
                value.get_ref().as_bool().map_or_else(|| self.scalar(value), |b| b.to_string());
            self.push(value, Edit::limit(&path, key.get_ref(), &text))
        })
    }

    fn entry(&mut self, section: &str, key: &str, value: &Value<'_>) -> Result<()> {
        let items = match value.get_ref() {
            DeValue::Array(items) => &items[..],
            _ => std::slice::from_ref(value),
        };
        match (section, key, events_named(key)) {
            ("knobs", ..) => self.push(value, self.knob(key, value)),
            ("targets", "cgroups", _) => {
                self.push(value, Ok(Edit::RemoveOtherCgroups))?;
                items.iter().try_for_each(|item| {
                    self.push(
                        item,
                        self.cgroup(&self.scalar(item), item.span()).map(Edit::AddCgroup),
                    )
                })
            }
            ("targets", "pids", _) => {
                items.iter().try_for_each(|item| self.push(item, self.pid(item)))
            }
            ("bandwidth", _, Some(tier)) => {
                let names = items.iter().map(|item| self.scalar(item)).collect();
                self.push(value, Ok(Edit::Events(tier, names)))
            }
            _ => {
                let known = match section {
                    "targets" => "cgroups and pids",
                    _ => "fast_events and slow_events",
                };
                self.push(value, Err(anyhow!("unknown key '{key}'; [{section}] takes {known}")))
            }
        }
    }

    fn knob(&self, name: &str, value: &Value<'_>) -> Result<Edit> {
        let edit = Edit::knob(name, &self.scalar(value))?;
        let is_switch = matches!(edit, Edit::Knob(knob, _) if knob.spec().max == 1);
        ensure!(
            is_switch || !value.get_ref().is_bool(),
            "{name} takes a number, not true or false"
        );
        Ok(edit)
    }

    /// The path that TOML has made of the text at `span`.
    fn cgroup(&self, decoded: &str, span: Range<usize>) -> Result<String> {
        let written = self.text.get(span).unwrap_or_default();
        ensure!(
            !decoded.contains(char::REPLACEMENT_CHARACTER),
            "this is not UTF-8; save the file as UTF-8"
        );
        // systemd spells a dash in a cgroup's name as \x2d.
        ensure!(
            !(written.starts_with('"') && written.replace(r"\\", "").contains(r"\x")),
            "between double quotes TOML decodes the \\x in {written}; use single quotes: '{}'",
            written.trim_matches('"')
        );
        cgroups::parse_path(decoded.trim())
    }

    fn pid(&self, value: &Value<'_>) -> Result<Edit> {
        let text = self.scalar(value);
        let pid = text.parse().ok().filter(|pid| *pid > 0 && !value.get_ref().is_bool());
        let written = self.text.get(value.span()).unwrap_or_default();
        pid.map(Edit::AddPid).with_context(|| format!("{written} is no pid"))
    }
}

fn in_file_order<'t, 'a>(table: &'t DeTable<'a>) -> Vec<(&'t Key<'a>, &'t Value<'a>)> {
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    entries
}

fn check_version(text: &str) -> Result<()> {
    ensure!(text.parse() == Ok(VERSION), "this memosctl reads version {VERSION}, not '{text}'");
    Ok(())
}
