// SPDX-License-Identifier: GPL-2.0

use crate::fake::Fake;
use crate::recording::{write, THRESHOLDS};
use crate::{assert_has, assert_inert, words, AWKWARD_NAME};
use memosctl::recording::{
    Frame, Header, Prices, ProcessPages, Rate, Reader, Sample, State, Writer,
};
use memosctl::report::{replay::Score, Report};
use memosctl::savings::Accounts;
use memosctl::uapi::{DOMAIN_COLD, DOMAIN_WD};

/// A frame and a pass each second, of 100 pages that move to DRAM in second 10.
pub fn frames(seconds: u64, stride: u32, written: impl Fn(u64, u64) -> bool) -> Vec<Frame> {
    let mut histories = [0_u8; 100];
    let frame = |second: u64| {
        let pages = (0..).zip(&mut histories).map(|(page, history)| {
            *history = *history << 1 | u8::from(written(page, second));
            let domain = if *history & 1 == 1 { DOMAIN_WD } else { DOMAIN_COLD };
            let state = State::new(domain, u8::from(second < 10), false);
            Sample {
                number: page * u64::from(stride),
                history: *history,
                state,
                ..Sample::default()
            }
        });
        let process = ProcessPages {
            pid: 1,
            start_ticks: 1,
            name: AWKWARD_NAME.into(),
            pages: pages.collect(),
        };
        let (time_ms, processes) = (second * 1000, vec![process]);
        Frame {
            time_ms,
            passes: second,
            thresholds: THRESHOLDS,
            stride,
            processes,
            ..Frame::default()
        }
    };
    (0..seconds).map(frame).collect()
}

fn digest(frames: &[Frame]) -> Report {
    Report::digest(Reader::new(&write(frames).0[..]).unwrap()).unwrap()
}

#[test]
fn dram_is_sized_by_how_often_pages_are_written() {
    // In 20 passes, 9 pages are written 20 times each and 20 pages once each.
    let report = digest(&frames(21, 7, |page, second| page < 9 || page == 9 + second));
    assert_eq!(report.needs.map(|need| need.fixed_pages), [9 * 7, 19 * 7, 27 * 7]);
    assert_eq!(report.peak_pages(), 700);
    assert_eq!(report.wd_percent_in_dram(), Some([0.0, 100.0]));
}

#[test]
fn a_moving_hot_set_needs_less_when_followed() {
    let need = digest(&frames(180, 1, |page, second| page / 20 == second / 60)).needs[2];
    assert_eq!((need.fixed_pages, need.following_pages), (60, 20));
}

#[test]
fn pages_count_once_when_the_stride_grows() {
    let mut frames = frames(20, 1, |page, _| page < 99);
    for frame in &mut frames[10..] {
        frame.stride = 3;
        frame.processes[0].pages.retain(|page| page.number % 3 == 0);
    }
    assert_eq!(digest(&frames).needs[2].fixed_pages, 99);
}

#[test]
fn accuracy_counts_misses_and_false_alarms() {
    // With k_len 3, the verdict trails a start and a stop by three passes each.
    let report = digest(&frames(41, 1, |page, second| page == 0 && (10..30).contains(&second)));
    assert_eq!(report.score, Score { all: 4000, active: 28, missed: 3, false_alarms: 3 });
}

#[test]
fn replay_suggests_what_fits_the_workload() {
    let suggest = |written: fn(u64, u64) -> bool| {
        digest(&frames(200, 1, written)).outcomes.suggest(THRESHOLDS)
    };
    let bursts = suggest(|_, second| second / 10 % 2 == 0).unwrap();
    assert_eq!(bursts.k_len, 1);
    let strays = suggest(|_, second| second % 8 < 3).unwrap();
    assert_ne!(strays.k_len, THRESHOLDS.k_len);
    assert_eq!(suggest(|_, _| false), None);
    assert_eq!(
        digest(&frames(1000, 1, |_, _| true)).outcomes.suggest(THRESHOLDS),
        Some(THRESHOLDS)
    );
}

#[test]
fn the_page_is_self_contained_and_names_stay_text() {
    let fake = Fake::bare();
    let (bytes, ends) = write(&frames(60, 1, |page, second| page < 50 && second / 10 % 2 == 0));
    std::fs::write(fake.path("/<i>.rec"), &bytes[..ends[50] + 9]).unwrap();
    assert_has(&fake.ok(&["report", "<i>.rec"]), "memosctl set wd_thr=");
    let page = fake.get("/<i>.html");
    assert_inert(&page);
    assert_has(&page, "<h3>&lt;b&gt;&amp;&quot;&#39;");
    assert_has(&page, "<title>memos report: &lt;i&gt;.rec</title>");
    assert_has(&page, "cut off; the report covers its first 50 frames");
    assert_eq!(
        [page.matches("<svg").count(), page.matches("src=\"data:image/png").count()],
        [6, 2]
    );
    assert_eq!([page.matches("src=").count(), page.matches("href=").count()], [2, 0]);
    fake.refuses(&["report", "<i>.rec", "-o", "./<i>.rec"], 1, "would overwrite the recording");
}

const CXL: Prices = Prices { read_ns: 157, write_ns: 5 };

/// Eleven seconds on one tier. 10 pages read 4,096 lines a second each, and 50 others write as many.
pub fn priced_frames(prices: Prices, tier: u8) -> Vec<Frame> {
    let mut frames = frames(11, 1, |page, _| page >= 50);
    for (second, frame) in (0..).zip(&mut frames) {
        for page in &mut frame.processes[0].pages {
            let used = [page.number < 10, page.number >= 50];
            page.rates = used.map(|used| Rate::from(if used { 4096.0 } else { 0.0 }));
            page.state = State::new(page.state.domain(), tier, false);
        }
        (frame.prices, frame.migrate_enabled) = (Some(prices), tier == 0);
        frame.accounts = Some(Accounts {
            saved_stall_us: 1_000_000 + 7000 * second,
            added_stall_us: 1000 * second,
            saved_write_bytes: second << 20,
            cpu_us: 2000 * second,
            age_ms: 50_000 + 1000 * second,
            ..Accounts::default()
        });
    }
    frames
}

#[test]
fn reads_and_writes_are_weighed_by_the_prices() {
    let need = |prices| digest(&priced_frames(prices, 1)).use_needs[0].fixed_pages;
    // On CXL the ten read pages are 86% of the use, and 14 of the written ones make up the rest.
    assert_eq!(need(CXL), 24);
    assert_eq!(need(Prices { read_ns: 0, write_ns: 250 }), 45);
}

#[test]
fn it_starts_with_the_saving_and_compares_two_recordings() {
    let fake = Fake::bare();
    for (file, frames) in [
        ("/before.rec", priced_frames(CXL, 1)),
        ("/after.rec", priced_frames(CXL, 0)),
        ("/old.rec", frames(5, 1, |_, _| true)),
    ] {
        std::fs::write(fake.path(file), write(&frames).0).unwrap();
    }
    let starts = |files: &[&str], answer: &str| {
        let text = fake.ok(&[&["report", "-o", "page.html"], files].concat());
        assert!(text.starts_with(answer), "{text}");
        assert_has(fake.get("/page.html").split("<h2>").next().unwrap(), answer);
        words(&text)
    };
    starts(
        &["before.rec"],
        "memos could save up to an estimated 6.4 ms of stalls a second, and 12.5 MiB/s of writes",
    );
    let text = starts(
        &["after.rec"],
        "For all targets, memos saved an estimated 60 ms of stalls and 10.0 MiB",
    );
    assert_has(&text, "20 ms of CPU time in 10.0 s, which is 0.20% of a CPU");
    let text = starts(
        &["before.rec", "after.rec"],
        "Estimated stalls on the slow tier fell from 6.4 ms to 0.0 ms a second, and its writes fell from 12.5 MiB/s to 0 B/s.",
    );
    assert_has(&text, "by the prices 0.0% 100.0%");
    assert_has(&text, "memos took 2.0 ms of CPU time a second, which is 0.20% of a CPU.");
    assert!(!text.contains("loads differ"));
    starts(&["after.rec", "before.rec"], "Estimated stalls on the slow tier rose");
    assert_has(
        &starts(&["old.rec", "after.rec"], "One recording has no rates"),
        "a second n/a 0.0 ms",
    );

    let mut busier = priced_frames(CXL, 0);
    busier.iter_mut().for_each(|frame| frame.processes[0].pages[0].rates[0] = Rate::from(1e6));
    std::fs::write(fake.path("/busier.rec"), write(&busier).0).unwrap();
    assert_has(&fake.ok(&["report", "before.rec", "busier.rec"]), "The two loads differ");
    fake.refuses(&["report", "before.rec", "absent.rec"], 1, "absent.rec: No such file");
    fake.refuses(&["report", "before.rec", "after.rec", "-o", "before.rec"], 1, "would overwrite");
    assert!(!fake.path("/absent.html").exists());
}

fn put_recording(fake: &Fake, file: &str, header: &Header) {
    let mut writer = Writer::new(std::fs::File::create(fake.path(file)).unwrap(), header).unwrap();
    priced_frames(CXL, 1).iter().for_each(|frame| writer.frame(frame).unwrap());
    writer.finish().unwrap();
}

#[test]
fn a_comparison_is_of_two_recordings_of_one_service_in_their_order() {
    let fake = Fake::bare();
    for (file, started_unix_s, cgroup, tenant) in [
        ("/first", 100, Some("/cart"), None),
        ("/second", 130, Some("/cart"), Some("/cart")),
        ("/other", 160, None, Some("/catalog")),
        ("/unnamed", 0, None, None),
    ] {
        let [cgroup, tenant] = [cgroup, tenant].map(|path| path.map(String::from));
        put_recording(&fake, file, &Header { started_unix_s, cgroup, tenant, ..Header::default() });
    }
    fake.refuses(&["report", "first", "other"], 1, "different services, /cart and /catalog");
    fake.refuses(&["report", "first", "./first"], 1, "named twice");
    assert!(!fake.path("/other.html").exists() && !fake.path("/first.html").exists());

    assert_has(&fake.ok(&["report", "first"]), "The recording is of cgroup /cart.");
    let text = fake.ok(&["report", "first", "second"]);
    assert_has(&text, "stayed at 6.4 ms a second, and its writes stayed at 12.5 MiB/s.");
    assert_has(&text, "Both recordings are of cgroup /cart.");
    assert!(!text.contains("swapped"));
    assert_has(&fake.ok(&["report", "second", "first"]), "began 30.0 s before the first");
    let text = fake.ok(&["report", "unnamed", "other"]);
    assert_inert(&text);
    assert_has(&text, "The first recording is of process 1 (<b>");
    assert_has(&text, "and the second of cgroup /catalog.");
}

#[test]
fn a_page_replaces_no_recording_and_is_taken_for_none() {
    let fake = Fake::bare();
    ["/a.rec", "/c.rec"].iter().for_each(|file| put_recording(&fake, file, &Header::default()));
    fake.refuses(&["report", "a.rec", "-o", "c.rec"], 1, "would overwrite the recording c.rec");
    for _absent_then_present in 0..2 {
        fake.refuses(&["report", "a.rec", "c.html"], 1, "c.html is not a recording");
        fake.ok(&["report", "c.rec"]);
    }
}

#[test]
fn with_rates_the_replay_is_on_the_page_only() {
    let fake = Fake::bare();
    let mut frames = frames(60, 1, |page, second| page < 50 && second / 10 % 2 == 0);
    frames.iter_mut().for_each(|frame| frame.prices = Some(CXL));
    std::fs::write(fake.path("/a.rec"), write(&frames).0).unwrap();
    assert!(!fake.ok(&["report", "a.rec"]).contains("wd_thr"));
    assert_has(&fake.get("/a.html"), "memosctl set wd_thr=");
}
