// SPDX-License-Identifier: GPL-2.0

//! What a recording comes to, and how two compare. The terminal and the page both start with this.

use super::{percent, spell_percent, Moment, Report};
use crate::recording::Prices;
use crate::text::{bytes, duration_ms, pages, printable, seconds};
use crate::uapi::LINE_BYTES;

const NO_RATES: &str =
    "This recording has no rates or prices, as those before version 0.3, so only its writes are weighed.";

/// The recorded processes' use of both tiers, as a mean over the frames.
#[derive(Clone, Copy)]
pub struct Traffic {
    /// By tier: the lines that are read in a second, and those that are written.
    pub lines_per_s: [[f64; 2]; 2],
}

impl Traffic {
    /// Leaves out the frames before the first pass had seen any use.
    pub(super) fn mean(moments: &[Moment]) -> Option<Self> {
        let all = moments.iter().filter_map(|moment| moment.traffic);
        let seen = all.clone().skip_while(|traffic| traffic.all_lines_per_s() == 0.0);
        let count = seen.clone().count().max(1) as f64;
        let mean = |tier: usize, kind: usize| {
            seen.clone().fold(0.0, |sum, it| sum + it.lines_per_s[tier][kind]) / count
        };
        all.clone()
            .next()
            .map(|_| Self { lines_per_s: [0, 1].map(|tier| [0, 1].map(|kind| mean(tier, kind))) })
    }

    fn all_lines_per_s(self) -> f64 {
        self.lines_per_s.as_flattened().iter().sum()
    }

    /// The seconds in each second that reads wait for the slow tier, beyond DRAM.
    pub fn stall_share(self, prices: Prices) -> f64 {
        self.lines_per_s[1][0] * f64::from(prices.read_ns) / 1e9
    }

    pub fn slow_write_bytes_per_s(self) -> f64 {
        self.lines_per_s[1][1] * LINE_BYTES as f64
    }

    /// Of the reads and writes, weighed by the prices.
    pub fn percent_in_dram(self, prices: Prices) -> Option<f64> {
        let [fast, slow] = self.lines_per_s.map(|lines| prices.cost_ns(lines) as u64);
        percent(fast, fast.saturating_add(slow))
    }
}

fn per_second(size: f64) -> String {
    format!("{}/s", bytes(size as u64))
}

/// From two figures and their texts. Those that read alike count as equal.
fn trend([old, new]: [f64; 2], [_, from, to]: &[String; 3]) -> String {
    if from == to {
        return format!("stayed at {to}");
    }
    format!("{} from {from} to {to}", if new < old { "fell" } else { "rose" })
}

/// The answer in sentences.
pub fn sentences(report: &Report) -> Vec<String> {
    let subject = format!("The recording is of {}.", report.subject());
    let Some((traffic, prices)) = report.traffic.zip(report.prices) else {
        return vec![NO_RATES.into(), subject];
    };
    let whose = report.header.tenant.as_ref();
    let whose = whose.map_or("all targets".into(), |path| format!("cgroup {}", printable(path)));
    let saved = report
        .savings
        .filter(|_| report.frames_with_migration > 0)
        .map(|savings| savings.sentences(&whose));
    let [stalls, writes] =
        [seconds(traffic.stall_share(prices)), per_second(traffic.slow_write_bytes_per_s())];
    let left = match saved {
        Some(_) => format!("The slow tier still cost {stalls} of stalls a second, and took {writes} of writes."),
        None => format!("memos could save up to an estimated {stalls} of stalls a second, and {writes} of writes to the slow tier."),
    };
    let needs =
        report.use_needs.map(|need| format!("{} for {}%", pages(need.fixed_pages), need.percent));
    let weighed = format!(
        "With a read at {} ns and a write at {} ns, DRAM served {} of the use. It would need {}.",
        prices.read_ns,
        prices.write_ns,
        spell_percent(traffic.percent_in_dram(prices)),
        needs.join(", "),
    );
    saved.into_iter().chain([left, weighed, subject]).collect()
}

/// Two recordings side by side. Both are weighed by the later one's prices.
pub struct Comparison {
    pub sentences: Vec<String>,
    /// A label, and its figure before and after.
    pub rows: Vec<[String; 3]>,
}

impl Comparison {
    /// Beyond this ratio between the two loads, the reader is warned.
    const LIKE_LOADS: f64 = 1.5;

    pub fn new(before: &Report, after: &Report) -> Self {
        let prices = after.prices.or(before.prices).unwrap_or_default();
        let row = |label: &str, figure: &dyn Fn(&Report) -> Option<String>| {
            let [before, after] = [before, after].map(|it| figure(it).unwrap_or("n/a".into()));
            [label.into(), before, after]
        };
        let rows = vec![
            row("Stalls on the slow tier, a second", &|it| {
                Some(seconds(it.traffic?.stall_share(prices)))
            }),
            row("Writes to the slow tier", &|it| {
                Some(per_second(it.traffic?.slow_write_bytes_per_s()))
            }),
            row("memos's share of a CPU", &|it| {
                it.savings.map(|it| it.cells()).map(|[.., share]| share)
            }),
            row("Use that DRAM served, by the prices", &|it| {
                Some(spell_percent(it.traffic?.percent_in_dram(prices)))
            }),
            row("Written pages in DRAM, at last", &|it| {
                Some(spell_percent(Some(it.wd_percent_in_dram()?[1])))
            }),
            row("Memory in DRAM, at last", &|it| Some(pages(it.moments.last()?.pages[0]))),
            row("Memory on the slow tier, at last", &|it| Some(pages(it.moments.last()?.pages[1]))),
            row("Load: traffic on both tiers", &|it| {
                Some(per_second(it.traffic?.all_lines_per_s() * LINE_BYTES as f64))
            }),
            row("Length", &|it| Some(duration_ms(it.duration_ms()))),
        ];
        let mut sentences = Vec::new();
        if let Some(both) = before.traffic.zip(after.traffic).map(<[Traffic; 2]>::from) {
            let cost = after.savings.map(|savings| {
                let ([.., share], time) = (savings.cells(), seconds(savings.cpu_share));
                format!(" memos took {time} of CPU time a second, which is {share} of a CPU.")
            });
            sentences.push(format!(
                "Estimated stalls on the slow tier {} a second, and its writes {}.{}",
                trend(both.map(|it| it.stall_share(prices)), &rows[0]),
                trend(both.map(Traffic::slow_write_bytes_per_s), &rows[1]),
                cost.unwrap_or_default(),
            ));
            let [old, new] = both.map(Traffic::all_lines_per_s);
            if old.max(new) > Self::LIKE_LOADS * old.min(new) {
                sentences
                    .push("The two loads differ, so the change may not be memos's doing.".into());
            }
        } else {
            sentences.push(NO_RATES.replace("This", "One"));
        }
        sentences.push(match [before, after].map(Report::subject) {
            [old, new] if old == new => format!("Both recordings are of {new}."),
            [old, new] => format!("The first recording is of {old}, and the second of {new}."),
        });
        // No refusal, since a baseline may be taken afterwards, or by another clock.
        if let early @ 1.. =
            before.header.started_unix_s.saturating_sub(after.header.started_unix_s)
        {
            sentences.push(format!(
                "Warning: the second recording began {} before the first, so they may be swapped.",
                duration_ms(early.saturating_mul(1000))
            ));
        }
        Self { sentences, rows }
    }
}
