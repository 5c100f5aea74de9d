// SPDX-License-Identifier: GPL-2.0

//! The report as one HTML page that runs no script and loads nothing.

use super::answer::{self, Comparison};
use super::chart::{self, Line};
use super::demand::Need;
use super::map::{self, Cell, Map, Rgb, MOST_MAPS};
use super::{replay, spell_percent, Moment, Report};
use crate::text::{duration_ms, html, pages, seconds};
use crate::uapi::PAGE_BYTES;
use anyhow::Result;
use base64::prelude::{Engine, BASE64_STANDARD};
use std::fmt::Write;

const MIB_A_PAGE: f64 = PAGE_BYTES as f64 / 1_048_576.0;
/// The maps' colour for the slow tier is too pale for a line.
const SLOW_LINE: Rgb = [0xc2, 0x85, 0x00];

/// With a `comparison`, and the name of the earlier recording, the page starts with that.
pub fn render(
    report: &Report,
    title: &str,
    comparison: Option<(&str, &Comparison)>,
) -> Result<String> {
    let mut page = Page { report, out: String::new() };
    page.head(&html(title))?;
    if let Some((earlier, comparison)) = comparison {
        page.comparison([earlier, title].map(html), comparison)?;
    }
    page.answer(&answer::sentences(report));
    page.tiles()?;
    page.needs()?;
    page.placement()?;
    page.maps()?;
    page.banks()?;
    page.prediction()?;
    page.replay()?;
    Ok(page.out + "</body></html>\n")
}

struct Page<'a> {
    report: &'a Report,
    out: String,
}

fn caption(title: &str, keys: &[(&str, Rgb)]) -> String {
    let keys = keys.iter().map(|(label, [red, green, blue])| {
        format!(r#"<span class="key"><i style="background:rgb({red},{green},{blue})"></i>{label}</span> "#)
    });
    format!("<figcaption><b>{title}</b> {}</figcaption>", keys.collect::<String>())
}

fn spans(labels: impl Iterator<Item = String>) -> String {
    labels.map(|label| format!("<span>{label}</span>")).collect()
}

impl Page<'_> {
    fn head(&mut self, title: &str) -> Result<()> {
        let report = self.report;
        let migration = match report.frames_with_migration {
            0 => "off",
            frames if frames == report.moments.len() => "on",
            _ => "on for part of the time",
        };
        let sample = match report.stride {
            1 => "Every page was recorded.".into(),
            stride => format!("One page in {stride} was recorded, so sizes are estimates."),
        };
        writeln!(
            self.out,
            r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>memos report: {title}</title>
<style>{}</style></head><body>
<h1>memos report</h1>
<p class="note">{title}: {} frames and {} passes over {}, on Linux {}, with migration {migration}. {sample}</p>"#,
            include_str!("style.css"),
            report.moments.len(),
            report.passes,
            duration_ms(report.duration_ms()),
            html(&report.header.kernel),
        )?;
        if let Some(flaw) = report.flaw() {
            writeln!(self.out, r#"<p class="flaw">{}</p>"#, html(&flaw))?;
        }
        Ok(())
    }

    fn answer(&mut self, sentences: &[String]) {
        self.out
            .extend(sentences.iter().map(|it| format!(r#"<p class="answer">{}</p>"#, html(it))));
    }

    fn comparison(&mut self, [earlier, later]: [String; 2], comparison: &Comparison) -> Result<()> {
        self.answer(&comparison.sentences);
        write!(self.out, "<table><tr><th><th>{earlier}<th>{later}")?;
        for [label, before, after] in &comparison.rows {
            write!(self.out, "<tr><td>{label}<td>{before}<td>{after}")?;
        }
        Ok(writeln!(self.out, "</table><h2>{later} alone</h2>")?)
    }

    fn tiles(&mut self) -> Result<()> {
        let report = self.report;
        let tile = |figure: String, label: &str| (figure, label.to_owned());
        let holds = |need: Need, what| {
            (pages(need.fixed_pages), format!("of DRAM would hold {}% of the {what}", need.percent))
        };
        let mut tiles = Vec::new();
        if let Some(savings) = report.savings.filter(|_| report.frames_with_migration > 0) {
            let labels = ["of stalls saved", "of slow-tier writes saved", "of a CPU spent"];
            tiles
                .extend(savings.cells().into_iter().zip(labels).map(|(it, label)| tile(it, label)));
        }
        if let Some((traffic, prices)) = report.traffic.zip(report.prices) {
            tiles.push(tile(
                seconds(traffic.stall_share(prices)),
                "of stalls on the slow tier, a second",
            ));
            tiles.push(holds(report.use_needs[1], "use"));
        } else {
            let [first, last] =
                [0, 1].map(|at| spell_percent(report.wd_percent_in_dram().map(|p| p[at])));
            tiles.push(tile(
                format!("{first} → {last}"),
                "of written pages in DRAM, first and last",
            ));
            tiles.push(holds(report.needs[1], "written pages"));
        }
        tiles.push(tile(pages(report.peak_pages()), "resident at the peak"));
        let tiles =
            tiles.iter().map(|(figure, label)| format!("<div><b>{figure}</b>{label}</div>"));
        Ok(writeln!(self.out, r#"<div class="tiles">{}</div>"#, tiles.collect::<String>())?)
    }

    fn line(
        &self,
        label: &'static str,
        colour: Rgb,
        value: impl Fn(&Moment) -> Option<f64>,
    ) -> Line {
        let point = |moment: &Moment| Some((moment.time_ms as f64, value(moment)?));
        Line { label, colour, points: self.report.moments.iter().filter_map(point).collect() }
    }

    fn tier_lines(&self, scale: f64, values: fn(&Moment) -> [u64; 2]) -> [Line; 2] {
        [("DRAM", map::DRAM, 0), ("Slow", SLOW_LINE, 1)].map(|(label, colour, tier)| {
            self.line(label, colour, |moment| Some(values(moment)[tier] as f64 * scale))
        })
    }

    fn chart(&mut self, title: &str, lines: &[Line], top: Option<f64>) -> Result<()> {
        let keys: Vec<_> = lines.iter().map(|line| (line.label, line.colour)).collect();
        let svg = chart::svg(lines, self.report.duration_ms(), top)?;
        Ok(writeln!(self.out, "<figure>{}{svg}</figure>", caption(title, &keys))?)
    }

    fn placement(&mut self) -> Result<()> {
        self.out += r#"<h2>Placement over time</h2><div class="pair">"#;
        if let Some(prices) = self.report.prices {
            let stalls =
                self.line("slow tier", SLOW_LINE, |it| Some(1e3 * it.traffic?.stall_share(prices)));
            self.chart("Stalls, ms a second", &[stalls], None)?;
            let served =
                self.line("by the prices", map::DRAM, |it| it.traffic?.percent_in_dram(prices));
            self.chart("Use that DRAM served, %", &[served], Some(100.0))?;
        }
        self.chart("Resident, MiB", &self.tier_lines(MIB_A_PAGE, |moment| moment.pages), None)?;
        self.chart(
            "Written (WD), MiB",
            &self.tier_lines(MIB_A_PAGE, |moment| moment.wd_pages),
            None,
        )?;
        let share = self.line("WD pages", map::WD, Moment::wd_percent_in_dram);
        self.chart("Share in DRAM, %", &[share], Some(100.0))?;
        let start = self.report.moments[0].moved_pages;
        let moved =
            [("to DRAM", map::DRAM, 0), ("to slow", SLOW_LINE, 1)].map(|(label, colour, way)| {
                self.line(label, colour, |m| {
                    Some(m.moved_pages[way].saturating_sub(start[way]) as f64 * MIB_A_PAGE)
                })
            });
        self.chart("Moved so far for all targets, MiB", &moved, None)?;
        self.out += "</div>\n";
        Ok(())
    }

    fn maps(&mut self) -> Result<()> {
        self.out += r#"<h2>Address by time</h2><p class="note">Addresses with no page are left out,
            and white is not resident. The deeper the colour, the more pages of that kind.</p>"#;
        let maps = &self.report.maps;
        if maps.left_some_out {
            writeln!(
                self.out,
                r#"<p class="note">Only {MOST_MAPS} of the largest processes are drawn.</p>"#
            )?;
        }
        for (pid, map) in maps.by_size() {
            let (name, size) = (html(&map.name), pages(map.peak_pages));
            writeln!(
                self.out,
                r#"<h3>{name} <span class="note">pid {pid}, {size}</span></h3><div class="pair">"#
            )?;
            let access = [("WD", map::WD), ("RD", map::RD), ("cold", map::COLD)];
            self.map(map, "Access", &access, Cell::access_colour)?;
            self.map(map, "Tier", &[("DRAM", map::DRAM), ("Slow", map::SLOW)], Cell::tier_colour)?;
            self.out += "</div>\n";
        }
        Ok(())
    }

    fn map(
        &mut self,
        map: &Map,
        title: &str,
        keys: &[(&str, Rgb)],
        colour: fn(&Cell) -> Rgb,
    ) -> Result<()> {
        let (end_ms, rows) = (self.report.duration_ms(), map.row_addresses());
        let png = BASE64_STANDARD.encode(self.report.maps.png(map, end_ms, colour)?);
        let addresses = spans((0..=6).map(|at| format!("{:x}", rows[(rows.len() - 1) * at / 6])));
        let times =
            spans((0..=4).map(|at| duration_ms((end_ms as f64 * f64::from(at) / 4.0) as u64)));
        Ok(writeln!(
            self.out,
            r#"<figure>{}<div class="map"><div class="addresses">{addresses}</div>
<img alt="{title} by address and time" src="data:image/png;base64,{png}">
<div class="times">{times}</div></div></figure>"#,
            caption(title, keys),
        )?)
    }

    fn needs(&mut self) -> Result<()> {
        self.out += r#"<h2>How much DRAM</h2><p class="note">The least DRAM that holds a share of the
            use, in which reads and writes are weighed by the prices. Of the written pages, each counts once
            for each pass in which it was mostly written (WD).</p>
            <table><tr><th>Share<th>Placed once<th>Placed anew each minute"#;
        let of_use = self.report.prices.map(|_| ("use", self.report.use_needs));
        for (what, needs) in of_use.into_iter().chain([("written pages", self.report.needs)]) {
            for Need { percent, fixed_pages, following_pages } in needs {
                let [fixed, following] = [fixed_pages, following_pages].map(pages);
                write!(self.out, "<tr><td>{percent}% of the {what}<td>{fixed}<td>{following}")?;
            }
        }
        self.out += "</table>\n";
        Ok(())
    }

    fn banks(&mut self) -> Result<()> {
        self.out += "<h2>Bank imbalance</h2>";
        if self.report.header.banks <= 1 {
            self.out += "<p>The module had no bank geometry.</p>\n";
            return Ok(());
        }
        self.out += r#"<div class="pair">"#;
        let lines = self.tier_lines(1.0, |moment| moment.bank_imbalance_pages);
        self.chart("Imbalance, pages", &lines, None)?;
        Ok(writeln!(
            self.out,
            r#"<p class="note">The standard deviation of hot pages over the {} banks of each channel,
            for all targets. Lower is better.</p></div>"#,
            self.report.header.banks,
        )?)
    }

    fn prediction(&mut self) -> Result<()> {
        self.out += r#"<h2>Prediction accuracy</h2><div class="pair">"#;
        let line = self.line("active pages", map::RD, |moment| moment.percent_right);
        self.chart("Right, %", &[line], Some(100.0))?;
        let score = self.report.score;
        let rows = [
            ("Right, of all pages", score.percent_right()),
            ("Right, of active pages", score.percent_right_of_active()),
            ("Written, but predicted Un_WD", score.percent_of_active(score.missed)),
            ("Predicted WD, but not written", score.percent_of_active(score.false_alarms)),
        ];
        let rows =
            rows.map(|(label, share)| format!("<tr><td>{label}<td>{}", spell_percent(share)));
        Ok(writeln!(
            self.out,
            r#"<div><p class="note">Each frame's verdict on a page is held against the newest pass of
            the next frame. A page is active if it was WD in that pass or in its history.</p>
            <table>{}</table></div></div>"#,
            rows.concat(),
        )?)
    }

    fn replay(&mut self) -> Result<()> {
        let (outcomes, now) = (&self.report.outcomes, self.report.thresholds);
        let (finding, command) = replay::advice(outcomes, now);
        let command = command.map(|command| format!(" <code>{command}</code>")).unwrap_or_default();
        writeln!(self.out, "<h2>Replay</h2><p>{finding}{command}</p>")?;
        let Some(best) = outcomes.suggest(now) else { return Ok(()) };
        self.out += r#"<p class="note">Right predictions for active pages, with the recording replayed
            through the module's predictor. The setting in use is framed, and the suggested one green.</p>
            <table><tr><th>wd_thr \ k_len"#;
        (1..=now.window_len).try_for_each(|k_len| write!(self.out, "<th>{k_len}"))?;
        for (wd_thr, row) in (1..).zip(replay::candidates(now)) {
            write!(self.out, "\n<tr><th>{wd_thr}")?;
            for tried in row {
                let mark = |thresholds, class| if tried == thresholds { class } else { "" };
                let right = spell_percent(outcomes.score(tried).percent_right_of_active());
                write!(
                    self.out,
                    r#"<td class="{} {}">{right}"#,
                    mark(now, "now"),
                    mark(best, "best")
                )?;
            }
        }
        self.out += "</table>\n";
        Ok(())
    }
}
