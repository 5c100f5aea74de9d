// SPDX-License-Identifier: GPL-2.0

//! Draws a [`Snapshot`].

use super::{sum, Classes, Group, Snapshot, Target, CLASSES, RATES};
use crate::abi::gauges::ColourFact;
use crate::host::Tier;
use crate::status::{Status, TierStatus};
use crate::tenants::TenantStatus;
use crate::text::{bytes, pages, printable};
use ratatui::buffer::Buffer;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, Sparkline, Widget, Wrap};

const TIER_COLOURS: [Color; 2] = [Color::Green, Color::Yellow];
const CLASS_COLOURS: [Color; CLASSES.len()] =
    [Color::LightRed, Color::LightBlue, Color::Red, Color::Blue, Color::Reset];
const BAR_CELLS: u64 = 30;
const HEAT_LINES: u16 = 2;
/// Unless all are asked for, a tenant's other processes share a row.
const BUSIEST: usize = 3;
/// All of a row but the process's name.
const FIXED_CELLS: usize = 13 + 10 * CLASSES.len();

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub snapshot: &'a Snapshot,
    /// Scrolling leaves out this many lines of the tenants.
    pub first_line: usize,
    /// Whether to list every process.
    pub all: bool,
    pub footer: &'a str,
}

/// The lines of a row, one for each tier.
fn row(pid: &str, name: &str, counts: &Classes, width: u16) -> [Line<'static>; 2] {
    let room = usize::from(width).saturating_sub(FIXED_CELLS);
    Tier::ALL.map(|tier| {
        let (pid, name) = if tier == Tier::Fast { (pid, name) } else { ("", "") };
        let label = format!("{:<4}", tier.label()).fg(TIER_COLOURS[tier as usize]);
        let sizes = counts[tier as usize].into_iter().zip(CLASS_COLOURS).map(|(count, colour)| {
            format!("{:>10}", if count == 0 { "-".into() } else { pages(count) }).fg(colour)
        });
        [format!("{pid:<8}{name:<room$.room$} ").into(), label].into_iter().chain(sizes).collect()
    })
}

fn heading(tenant: &TenantStatus) -> Vec<Line<'static>> {
    let [fast, slow, floor] =
        [tenant.fast_bytes, tenant.slow_bytes, tenant.effective_floor_bytes].map(bytes);
    let [stalls, writes, share] = tenant.savings.cells();
    let mut lines = vec![
        Line::from(tenant.name().bold()),
        format!("  saved {stalls} of stalls and {writes} of writes, for {share} of a CPU").into(),
        format!("  {fast} in DRAM, {slow} on slow; floor {floor}, ceiling {}", tenant.ceiling())
            .into(),
    ];
    lines.extend(tenant.unmet_limits.iter().map(|unmet| format!("  {unmet}").yellow().into()));
    lines
}

impl View<'_> {
    /// The whole view as lines of plain text.
    pub fn plain(self, width: u16) -> String {
        let rows = self.tenant_lines(width).len().clamp(1, 8000) as u16;
        let height = self.heights(width).iter().sum::<u16>() + 1 + rows;
        let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
        self.render(buffer.area, &mut buffer);
        let line =
            |cells: &[ratatui::buffer::Cell]| cells.iter().map(|c| c.symbol()).collect::<String>();
        let lines =
            buffer.content.chunks(width.into()).map(|cells| line(cells).trim_end().to_owned());
        lines.collect::<Vec<_>>().join("\n").trim_end().to_owned()
    }

    fn head(&self) -> Vec<Line<'static>> {
        let status = &self.snapshot.status;
        let mut lines: Vec<_> =
            status.savings.to_string().lines().map(|it| Line::from(it.to_owned().bold())).collect();
        let activity = format!("Activity: {}. ", printable(&status.activity));
        lines.push(Line::from(vec![activity.bold(), status.explanation.into()]));
        lines.extend(status.warnings.iter().map(|warning| Line::from(warning.yellow())));
        lines
    }

    fn has_geometry(&self) -> bool {
        [ColourFact::Slabs, ColourFact::Banks]
            .iter()
            .any(|it| self.snapshot.status.colour_number(*it) > 1)
    }

    /// Of the head, the tiers, the heat bars and the foot. The tenants get the rest.
    fn heights(&self, width: u16) -> [u16; 4] {
        let wrapped = |line: &Line<'_>| line.width().div_ceil(usize::from(width).max(1)) as u16;
        let heat = if self.has_geometry() { 3 * HEAT_LINES + 1 } else { 0 };
        [self.head().iter().map(wrapped).sum(), 3, heat, 1]
    }

    fn rates(&self) -> Line<'static> {
        let rates = RATES.iter().zip(self.snapshot.rates);
        let rates = rates.map(|((_, label), rate)| format!("{label} {:.1}", rate as f64 / 256.0));
        Line::from(vec!["Moving, MiB/s  ".bold(), rates.collect::<Vec<_>>().join("  ").into()])
    }

    /// Each tenant with its processes.
    pub fn tenant_lines(&self, width: u16) -> Vec<Line<'static>> {
        let mut lines = Vec::new();
        for Group { tenant, targets } in &self.snapshot.groups {
            lines.extend(heading(tenant));
            let is_short = self.all || targets.len() <= BUSIEST + 1;
            let (shown, others) = targets.split_at(if is_short { targets.len() } else { BUSIEST });
            for Target { pid, name, pages } in shown {
                lines.extend(row(&pid.to_string(), &printable(name), pages, width));
            }
            if !others.is_empty() {
                lines.extend(row("", &format!("{} others", others.len()), &sum(others), width));
            }
        }
        lines
    }

    fn tenants(&self, area: Rect, buffer: &mut Buffer) {
        if self.snapshot.groups.is_empty() {
            let hint = "No target process. Add one with `memosctl run` or `memosctl target add`.";
            return hint.render(area, buffer);
        }
        let room = usize::from(area.width).saturating_sub(FIXED_CELLS);
        let classes = CLASSES.map(|class| format!("{class:>10}")).concat();
        let header = Line::from(format!("Pid     {:<room$} Tier{classes}", "Name").reversed());
        let lines = self.tenant_lines(area.width).into_iter().skip(self.first_line);
        Paragraph::new([header].into_iter().chain(lines).collect::<Vec<_>>()).render(area, buffer);
    }
}

impl Widget for View<'_> {
    fn render(self, area: Rect, buffer: &mut Buffer) {
        let status = &self.snapshot.status;
        let [head, tiers, heat, foot] = self.heights(area.width).map(Constraint::Length);
        let [head, tiers, tenants, heat, foot] =
            area.layout(&Layout::vertical([head, tiers, Constraint::Fill(1), heat, foot]));
        Paragraph::new(self.head()).wrap(Wrap { trim: true }).render(head, buffer);
        let lines = status.tiers.iter().map(tier_line).chain([self.rates()]);
        Paragraph::new(lines.collect::<Vec<_>>()).render(tiers, buffer);
        self.tenants(tenants, buffer);
        if self.has_geometry() {
            heat_bars(status, heat, buffer);
        }
        let sample = match self.snapshot.stride {
            1 => String::new(),
            stride => format!("Sizes are estimated from one page in {stride}. "),
        };
        Span::from(sample + self.footer).dim().render(foot, buffer);
    }
}

fn tier_line(tier: &TierStatus) -> Line<'static> {
    let used = tier.total_bytes.saturating_sub(tier.free_bytes);
    let full = (used * BAR_CELLS).div_ceil(tier.total_bytes.max(1));
    Line::from(vec![
        format!("{:<5}", tier.tier.label()).bold(),
        "█".repeat(full as usize).fg(TIER_COLOURS[tier.tier as usize]),
        "·".repeat((BAR_CELLS - full) as usize).dim(),
        format!(" {} of {} in use", bytes(used), bytes(tier.total_bytes)).into(),
    ])
}

fn heat_bars(status: &Status, area: Rect, buffer: &mut Buffer) {
    let bars = Constraint::Length(HEAT_LINES);
    let [title, rows @ ..] =
        area.layout::<4>(&Layout::vertical([Constraint::Length(1), bars, bars, bars]));
    Paragraph::new("Pages accessed in the last pass, from bank or slab 0 up")
        .bold()
        .render(title, buffer);
    let tables = [
        ("DRAM banks", ColourFact::FastBankFreq, TIER_COLOURS[0]),
        ("Slow banks", ColourFact::SlowBankFreq, TIER_COLOURS[1]),
        ("Cache slabs", ColourFact::CacheFreq, Color::Cyan),
    ];
    for (row, (name, fact, colour)) in rows.into_iter().zip(tables) {
        let [label, bars] =
            row.layout(&Layout::horizontal([Constraint::Length(15), Constraint::Fill(1)]));
        let table = status.colour_table(fact);
        let most = table.iter().max().unwrap_or(&0);
        Paragraph::new(format!("{name}\n max {most}")).render(label, buffer);
        let width = (usize::from(bars.width) / table.len().max(1)).max(1);
        let cells = table.iter().flat_map(|count| std::iter::repeat_n(*count, width));
        Sparkline::default().data(cells).style(Style::new().fg(colour)).render(bars, buffer);
    }
}
