// SPDX-License-Identifier: GPL-2.0

use crate::fake::Fake;
use crate::{assert_has, assert_inert, words, AWKWARD_NAME};
use memosctl::recording::{ProcessPages, Sample, State};
use memosctl::status::Status;
use memosctl::tenants::TenantStatus;
use memosctl::top::{view::View, Snapshot};
use memosctl::uapi::{DOMAIN_COLD, DOMAIN_RD, DOMAIN_WD};
use ratatui::{buffer::Buffer, layout::Rect, widgets::Widget};
use std::time::Duration;

/// Tenant /a has a large and a small process, and /a/b five of one page.
fn snapshot(fake: &Fake) -> Snapshot {
    let host = fake.host();
    let status = || Status::read(host.module().unwrap()).unwrap();
    let earlier = status();
    fake.put("stats/promoted_pages", "2560");
    fake.put("stats/saved_stall_us", "2500000");
    fake.put("colour/banks", "2");
    fake.put("colour/fast_bank_freq", "0 90");
    fake.put_tenant(1, "/a", 1);
    fake.put_tenant(2, "/a/b", 0);
    fake.miss_ceiling(2, "pinned");
    let states = [
        (DOMAIN_WD, 0, true),
        (DOMAIN_RD, 0, true),
        (DOMAIN_RD, 1, false),
        (DOMAIN_COLD, 1, false),
    ];
    let pages = (1..).zip(states).flat_map(|(count, (domain, channel, hot))| {
        vec![Sample { state: State::new(domain, channel, hot), ..Sample::default() }; count]
    });
    let process =
        |pid, name: &str, pages| ProcessPages { pid, start_ticks: 0, name: name.into(), pages };
    let own = vec![process(5, "small", Vec::new()), process(7, AWKWARD_NAME, pages.collect())];
    let nested = (10..15).map(|pid| process(pid, "worker", vec![Sample::default()])).collect();
    let tenants = TenantStatus::read_all(host.module().unwrap()).unwrap();
    let mut snapshot = Snapshot::new(status(), tenants, [(1, own), (2, nested)].into(), 5);
    snapshot.set_rates(&earlier, Duration::from_secs(2));
    snapshot
}

fn view(snapshot: &Snapshot) -> View<'_> {
    View { snapshot, first_line: 0, all: false, footer: "" }
}

#[test]
fn it_shows_targets_by_tier_with_rates_and_heat() {
    let screen = view(&snapshot(&Fake::loaded())).plain(100);
    assert_inert(&screen);
    assert!(screen.starts_with("Saved: an estimated 2.5 s of stalls"), "{screen}");
    assert_has(&words(&screen), "DRAM 20 KiB 40 KiB - - - slow - - - 60 KiB 80 KiB 5 small");
    assert_has(&words(&screen), "to DRAM 5.0 to slow 0.0");
    assert_has(&screen, &format!("DRAM banks     {}{}\n", " ".repeat(42), "█".repeat(42)));
}

#[test]
fn it_groups_by_tenant_with_savings_and_limits() {
    let snapshot = snapshot(&Fake::loaded());
    let screen = words(&view(&snapshot).plain(100));
    assert_has(
        &screen,
        "cgroup /a saved 40 ms of stalls and -1.0 MiB of writes, for 0.25% of a CPU \
         2.0 MiB in DRAM, 3.0 MiB on slow; floor 1.0 MiB, ceiling max 7 <b>&",
    );
    assert_has(
        &screen,
        "floor 0 B, ceiling 8 KiB 1.0 MiB above its ceiling (pinned). Its pages are",
    );
    assert_has(&screen, "slow - - - - - 2 others DRAM - - - - 40 KiB");
    assert_has(&words(&View { all: true, ..view(&snapshot) }.plain(100)), "14 worker");
}

#[test]
fn field_56_a_disabled_module_leaves_the_tenants_their_sizes() {
    let fake = Fake::loaded();
    fake.put("enabled", "0");
    let screen = words(&view(&snapshot(&fake)).plain(100));
    assert_has(&screen, "160 KiB in DRAM, 140 KiB on slow; floor 1.0 MiB");
    assert_has(&screen, "100 KiB in DRAM, 0 B on slow; floor 0 B, ceiling 8 KiB 92 KiB above its ceiling (migration_off)");
}

#[test]
fn it_scrolls_and_fits_any_window() {
    let snapshot = snapshot(&Fake::loaded());
    let view = || View { first_line: 5, ..view(&snapshot) };
    assert!(!view().plain(80).contains("<b>"));
    for (width, height) in [(0, 0), (1, 1), (10, 40), (200, 3), (80, 24)] {
        let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
        view().render(buffer.area, &mut buffer);
        let text: String = buffer.content.iter().map(|cell| cell.symbol()).collect();
        assert_eq!(text.contains("small"), width == 80, "{width}x{height}");
    }
}

#[test]
fn it_refuses_a_pipe() {
    Fake::loaded().refuses(&["top"], 1, "--once");
}
