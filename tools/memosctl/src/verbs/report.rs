// SPDX-License-Identifier: GPL-2.0

//! `memosctl report`

use crate::recording::{Reader, DEFAULT_FILE};
use crate::report::{html, replay, spell_percent, Report};
use crate::text::{duration_ms, pages, printable};
use anyhow::{ensure, Context, Result};
use std::path::PathBuf;

/// Turn a recording into one HTML page, and suggest wd_thr and k_len
///
/// The page shows reads and writes by address and time, placement, bank imbalance, prediction
/// accuracy, and how much DRAM the written pages need. The suggestion comes from replaying the
/// recording through the module's own predictor. Needs neither the module nor root.
#[derive(clap::Args)]
pub struct Args {
    /// A recording made by `memosctl record` [default: memos.rec, here or else in /tmp]
    file: Option<PathBuf>,
    /// The page to write [default: FILE with .html as its extension]
    #[arg(short, long, value_name = "PAGE")]
    output: Option<PathBuf>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let defaults = [DEFAULT_FILE.into(), std::env::temp_dir().join(DEFAULT_FILE)];
        let file = self.file.or(defaults.into_iter().find(|file| file.exists()));
        let file = file.unwrap_or(DEFAULT_FILE.into());
        let output = self.output.unwrap_or_else(|| file.with_extension("html"));
        let same = output.canonicalize().is_ok_and(|o| file.canonicalize().is_ok_and(|f| f == o));
        ensure!(!same, "the page would overwrite the recording; name another with --output");
        let report = Reader::open(&file).and_then(Report::digest);
        let report = report.with_context(|| file.display().to_string())?;
        if let Some(flaw) = report.flaw() {
            eprintln!("memosctl: {}", printable(&flaw));
        }
        let title = file.file_name().unwrap_or_default().to_string_lossy();
        let written = std::fs::write(&output, html::render(&report, &title)?);
        written.with_context(|| format!("cannot write {}", output.display()))?;
        summarise(&report);
        println!("Wrote {}", printable(&output.to_string_lossy()));
        Ok(())
    }
}

fn summarise(report: &Report) {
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
    let (finding, command) = replay::advice(&report.outcomes, report.thresholds);
    println!("Replay: {finding}");
    command.inspect(|command| println!("  {command}"));
}
