// SPDX-License-Identifier: GPL-2.0

//! The report as headless Chromium lays it out.

use crate::fake::Fake;
use crate::recording::write;
use crate::report::priced_frames;
use crate::AWKWARD_NAME;
use memosctl::recording::Prices;
use memosctl::text::printable;
use serde_json::{json, Value};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

/// The report allows no script, so a page around it does the looking.
const ONLOOKER: &str = r#"<!DOCTYPE html><meta charset="utf-8">
<iframe src="a.html" width="1200" height="900"></iframe><iframe src="a.html" width="400" height="900"></iframe>
<script>
const look = frame => {
    const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
    return {
        name: page.querySelector("h3").firstChild.textContent.trimEnd(),
        maps: all("img").filter(map => map.naturalWidth > 0 && map.width > 100).length,
        charts: all("svg").filter(chart => chart.clientHeight > 50 && chart.querySelector("polyline")).length,
        answers_at_once: page.querySelector(".answer").getBoundingClientRect().bottom < 400,
        styled: frame.contentWindow.getComputedStyle(page.querySelector(".tiles")).display == "grid",
        side_by_side: all("img")[0].y == all("img")[1].y,
        overflows: page.documentElement.scrollWidth > frame.width,
    };
};
onload = () => {
    const views = [...document.querySelectorAll("iframe")].map(look);
    document.body.textContent = [...new TextEncoder().encode(JSON.stringify(views))].join(" ");
};
</script>"#;

/// What the onlooker found. It comes as numbers, which no serialiser of HTML escapes.
fn look_at_report(fake: &Fake) -> Value {
    fake.put("/onlooker.html", ONLOOKER);
    let mut chromium = Command::new("timeout");
    chromium.args(["300", "chromium", "--headless", "--disable-gpu", "--no-first-run"]);
    chromium.args(["--disable-background-networking", "--disable-component-update"]);
    chromium.args(["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-dev-shm-usage"]);
    if fs::metadata(fake.path("/onlooker.html")).unwrap().uid() == 0 {
        // It refuses to run as root otherwise.
        chromium.arg("--no-sandbox");
    }
    chromium.arg(format!("--user-data-dir={}", fake.path("/profile").display()));
    chromium.args(["--allow-file-access-from-files", "--dump-dom"]);
    let output = chromium.arg(fake.path("/onlooker.html")).output().unwrap();
    assert!(output.status.success(), "this test needs chromium: {output:?}");
    let page = String::from_utf8(output.stdout).unwrap();
    let body = page.split_once("<body>").and_then(|(_, rest)| rest.split_once("</body>"));
    let bytes: Result<Vec<u8>, _> = body.unwrap().0.split_whitespace().map(str::parse).collect();
    serde_json::from_slice(&bytes.expect(&page)).unwrap()
}

#[test]
fn the_report_is_drawn_whole_on_wide_and_narrow_screens() {
    let fake = Fake::bare();
    let frames = priced_frames(Prices { read_ns: 157, write_ns: 5 }, 0);
    fs::write(fake.path("/a.rec"), write(&frames).0).unwrap();
    fs::copy(fake.path("/a.rec"), fake.path("/before.rec")).unwrap();
    fake.ok(&["report", "before.rec", "a.rec"]);
    let view = |side_by_side| {
        json!({
            "name": printable(AWKWARD_NAME),
            "maps": 2,
            "charts": 8,
            "answers_at_once": true,
            "styled": true,
            "side_by_side": side_by_side,
            "overflows": false,
        })
    };
    assert_eq!(look_at_report(&fake), json!([view(true), view(false)]));
}
