// SPDX-License-Identifier: GPL-2.0

//! What samples make of a page's word.

use memos_policy::seeded;
use memos_policy::sysmon::memory::Access;
use memos_policy::sysmon::page::{Age, Domain, PageState, Pins, Stamp};
use memos_policy::sysmon::pass::Pass;
use memos_policy::sysmon::usage::{Estimator, Usage, Windows};
use memos_policy::units::REGION_SIZE;
use proptest::prelude::*;

/// A page that is armed, and then found as `accesses` say by one sample each.
fn sampled(page: PageState, accesses: impl IntoIterator<Item = Access>) -> PageState {
    let samples = (1..).map(Stamp::of_sample).zip(accesses);
    let armed = if page.age() == Age::Unseen {
        page.sampled(Stamp::of_sample(0), Access::Write)
    } else {
        page
    };
    samples.fold(armed, |page, (stamp, access)| page.sampled(stamp, access))
}

proptest! {
    #![proptest_config(seeded!(512))]

    #[test]
    fn a_pass_follows_the_rules(reads in 0..=127u32, writes in 0..=127u32, idle in 0..=127u32, colour: bool) {
        let scale = (reads + writes + idle).div_ceil(127).max(1);
        let (reads, writes, idle) = (reads / scale, writes / scale, idle / scale);
        let pins = Pins { channel: !colour, colour };
        let accesses = (0..reads + writes).map(|at| if at < reads { Access::Read } else { Access::Write });
        let state = sampled(PageState::default().pinned(pins), accesses).closed(Stamp::of_pass(0), (reads + writes + idle).max(1), false);
        let domain = match reads + writes {
            0 => Domain::Cold,
            _ if 2 * writes >= reads => Domain::Wd,
            _ => Domain::Rd,
        };
        prop_assert_eq!(state.domain(), domain);
        prop_assert_eq!(state.history(), u8::from(domain == Domain::Wd));
        prop_assert_eq!(state.age() == Age::Hot, reads + writes > idle);
        prop_assert_eq!((state.hits(), state.pins()), ([0, 0], pins));
    }

    #[test]
    fn the_rotating_share_covers_each_region_equally(percent in 1..=100u32, region in 0..1usize << 26, first in 0..1u64 << 40) {
        let covers = |number: &u64| Pass { number: *number, percent, ..Pass::default() }.covers(region * REGION_SIZE);
        prop_assert_eq!((first..first + 100).filter(covers).count(), percent as usize);
        prop_assert!((first..first + u64::from(100u32.div_ceil(percent))).any(|number| covers(&number)));
    }

    /// The test profile checks for overflow, as the kernel's does.
    #[test]
    fn more_hits_never_mean_less_use_whatever_the_windows(
        windows_us in prop::collection::vec(prop_oneof![0..100_000u64, 0..1u64 << 42], 2..128),
        number: u64,
    ) {
        let (first_us, short_us, between_us) = (windows_us[0], windows_us[1], &windows_us[2..]);
        let (samples, windows) = (windows_us.len(), Windows::new(between_us).unwrap());
        let elapsed_ms = (first_us + between_us.iter().sum::<u64>()) / 1000;
        let estimator = Estimator::new(&windows, number, 1 << 30, elapsed_ms, short_us);
        let credit = |hits| {
            let page = sampled(PageState::default(), std::iter::repeat_n(Access::Read, hits));
            Usage::of(estimator.credited(page, estimator.fresh(page))).touches
        };
        prop_assert!((0..=samples).map(credit).is_sorted());
    }
}

#[test]
fn the_history_shifts_once_a_pass() {
    let passes = [Access::Write, Access::Read, Access::Write, Access::Write, Access::Read];
    let page = passes.iter().fold(PageState::default(), |page, access| {
        sampled(page, [*access]).closed(Stamp::of_pass(0), 1, false)
    });
    assert_eq!(page.history(), 0b10110);
}

#[test]
fn one_sample_counts_a_page_once_by_however_many_ways_it_is_reached() {
    let (page, stamp) = (sampled(PageState::default(), []), Stamp::of_sample(3));
    let ways = [Access::Read, Access::Write, Access::Write, Access::Read];
    assert_eq!(ways.iter().fold(page, |page, access| page.sampled(stamp, *access)).hits(), [1, 1]);
}
