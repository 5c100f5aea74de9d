// SPDX-License-Identifier: GPL-2.0

//! `memosctl report`

use crate::recording::{is_recording, Reader, DEFAULT_FILE};
use crate::report::answer::{self, Comparison};
use crate::report::{html, replay, spell_percent, Report};
use crate::text::{duration_ms, pages, printable};
use anyhow::{ensure, Context, Result};
use std::path::{Path, PathBuf};

/// Say what a recording shows, or how two compare, and write one HTML page
///
/// It starts with the stalls and the writes that memos saved or could save, and the DRAM that this takes.
/// The page goes on with placement, use by address and time, bank imbalance, and a replay through the
/// module's own predictor that suggests wd_thr and k_len. Needs neither the module nor root.
#[derive(clap::Args)]
pub struct Args {
    /// A recording made by `memosctl record` [default: memos.rec, here or else in /tmp]
    file: Option<PathBuf>,
    /// A later recording of the same service, to compare with the first
    after: Option<PathBuf>,
    /// The page to write [default: the last recording's name, with .html as its extension]
    #[arg(short, long, value_name = "PAGE")]
    output: Option<PathBuf>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let defaults = [DEFAULT_FILE.into(), std::env::temp_dir().join(DEFAULT_FILE)];
        let first = self.file.or(defaults.into_iter().find(|file| file.exists()));
        let first = first.unwrap_or(DEFAULT_FILE.into());
        let (before, file) = match self.after {
            Some(after) => (Some(first), after),
            None => (None, first),
        };
        let output = self.output.unwrap_or_else(|| file.with_extension("html"));
        ensure!(
            !is_recording(&output),
            "the page would overwrite the recording {}; name another with --output",
            output.display()
        );
        if let Some(before) = &before {
            let is_page = file.extension().is_some_and(|it| it == "html") && !is_recording(&file);
            ensure!(!is_page, "{} is not a recording; name the page with --output", file.display());
            ensure!(
                !file
                    .canonicalize()
                    .is_ok_and(|file| before.canonicalize().is_ok_and(|it| it == file)),
                "{} is named twice; a comparison needs two recordings",
                file.display()
            );
        }
        let (earlier, report) = (before.as_deref().map(digest).transpose()?, digest(&file)?);
        let service = earlier.as_ref().and_then(|earlier| earlier.header.service());
        if let Some((old, new)) = service.zip(report.header.service()) {
            ensure!(
                old == new,
                "the recordings are of different services, {old} and {new}; report on each alone"
            );
        }
        let comparison = earlier.map(|earlier| Comparison::new(&earlier, &report));
        let name = |file: &PathBuf| file.file_name().unwrap_or_default().display().to_string();
        let page = html::render(
            &report,
            &name(&file),
            before.as_ref().map(name).as_deref().zip(comparison.as_ref()),
        )?;
        std::fs::write(&output, page)
            .with_context(|| format!("cannot write {}", output.display()))?;
        match &comparison {
            Some(comparison) => compare(comparison),
            None => summarise(&report),
        }
        println!("Wrote {}", printable(&output.to_string_lossy()));
        Ok(())
    }
}

fn digest(file: &Path) -> Result<Report> {
    let report = Reader::open(file).and_then(Report::digest);
    let report = report.with_context(|| file.display().to_string())?;
    if let Some(flaw) = report.flaw() {
        eprintln!("memosctl: {}", printable(&format!("{}: {flaw}", file.display())));
    }
    Ok(report)
}

fn compare(Comparison { sentences, rows }: &Comparison) {
    println!("{}\n\n{:<38}{:>14}{:>14}", sentences.join("\n"), "", "Before", "After");
    rows.iter().for_each(|[label, before, after]| println!("{label:<38}{before:>14}{after:>14}"));
}

fn summarise(report: &Report) {
    println!("{}\n", answer::sentences(report).join("\n"));
    let (time, size) = (duration_ms(report.duration_ms()), pages(report.peak_pages()));
    println!("{} frames over {time}; {size} resident at the peak.", report.moments.len());
    if let Some([first, last]) = report.wd_percent_in_dram() {
        println!("Written pages in DRAM: {first:.1}% at first, {last:.1}% at last.");
        let needs =
            report.needs.map(|need| format!("{} for {}%", pages(need.fixed_pages), need.percent));
        println!("DRAM to hold the written pages: {}.", needs.join(", "));
        let (all, active) = (report.score.percent_right(), report.score.percent_right_of_active());
        println!(
            "Right predictions: {} of all pages, {} of active ones.",
            spell_percent(all),
            spell_percent(active)
        );
    }
    // Without rates the replay is all the advice there is. With them it would distract from the saving.
    if report.prices.is_none() {
        let (finding, command) = replay::advice(&report.outcomes, report.thresholds);
        println!("Replay: {finding}");
        command.inspect(|command| println!("  {command}"));
    }
}
