// SPDX-License-Identifier: GPL-2.0

//! Algorithm 2, the reserved slabs, and moves within a channel.

mod machines;

use machines::{pair_of, Machine};
use memos_policy::abi::knobs::{Knob, Settings};
use memos_policy::buddy_color::binding::ColourSet;
use memos_policy::buddy_color::take::Take;
use memos_policy::migrate::destination::{Chooser, Reserves};
use memos_policy::migrate::recolour::{Recolouring, Resident};
use memos_policy::seeded;
use memos_policy::sysmon::census::{imbalance, square_root, Census};
use memos_policy::sysmon::page::Age;
use memos_policy::sysmon::reuse::Reuse;
use memos_policy::units::Channel;
use proptest::prelude::*;

fn deviation(counts: &[u32]) -> f64 {
    let mean = counts.iter().map(|count| f64::from(*count)).sum::<f64>() / counts.len() as f64;
    let squares = counts.iter().map(|count| (f64::from(*count) - mean).powi(2));
    (squares.sum::<f64>() / counts.len() as f64).sqrt()
}

/// A census of hot pages in DRAM, by bank.
fn census_of(hot: &[u32]) -> Census {
    let mut census = Census::new().unwrap();
    census.channels[0].bank_hot[..hot.len()].copy_from_slice(hot);
    census.channels[0].bank_freq[..hot.len()].copy_from_slice(hot);
    census.channels[0].bank_movable[..hot.len()].copy_from_slice(hot);
    census
}

/// The frames of each channel: a thousand for each slab.
const FRAMES: [u64; 2] = [16_000; 2];
const HOT: Resident =
    Resident { channel: Channel::Fast, slab: 3, bank: 0, age: Age::Hot, in_stream: false };

const CACHE_PAGES: u64 = 2048;

/// With all the colouring of the paper.
fn paper() -> Settings {
    let mut settings = Settings::default();
    [Knob::BankPlacement, Knob::ReserveSlabs]
        .into_iter()
        .for_each(|knob| settings.set(knob, "1").unwrap());
    settings
}

fn standing(slabs: usize) -> Reserves {
    let mut reserves = Reserves::new(slabs);
    reserves.stand(true);
    reserves
}

fn plan_for(settings: &Settings, census: &Census) -> (Recolouring, Reserves) {
    let (geometry, mut reserves) = (Machine::paper().geometry(), standing(16));
    (
        Recolouring::new(settings, &geometry, &mut reserves, census, (FRAMES, CACHE_PAGES))
            .unwrap(),
        reserves,
    )
}

/// Plays one round of bank levelling on `hot`, and returns the pages that it moved.
fn level(settings: &Settings, hot: &mut [u32]) -> u64 {
    let (geometry, census) = (Machine::paper().geometry(), census_of(hot));
    let (mut plan, _) = plan_for(settings, &census);
    let mut chooser = Chooser::new(&census.channels[0].bank_freq, &census.cache_freq).unwrap();
    let set = ColourSet { slabs: 0x7ffe, banks: plan.idle_banks(Channel::Fast) };
    let (planned, mut moved) = (plan.crowded(), 0);
    for bank in 0..hot.len() {
        for _ in 0..census.channels[0].bank_hot[bank] {
            if plan.marks_crowded(Resident { bank, ..HOT }) {
                let to = chooser.choose(&geometry, set, Take::Got).got().unwrap();
                hot[bank] -= 1;
                hot[geometry.bank(to).index()] += 1;
                moved += 1;
            }
        }
    }
    assert_eq!(moved, planned);
    moved
}

proptest! {
    #![proptest_config(seeded!(48))]

    #[test]
    fn each_frame_is_in_the_coldest_bank_and_there_in_the_coldest_slab_with_one_free(
        mut bank_freq in prop::collection::vec(0..20u32, 32),
        mut cache_freq in prop::collection::vec(0..20u32, 16),
        mut free in prop::collection::vec(prop_oneof![3 => Just(0), 1 => 1..4u32], 512),
        slabs in 1..1u64 << 16,
        banks in 1..1u64 << 32,
    ) {
        let (machine, set) = (Machine::paper(), ColourSet { slabs, banks });
        let (geometry, pairs) = (machine.geometry(), machine.pairs());
        let mut chooser = Chooser::new(&bank_freq, &cache_freq).unwrap();
        let mut misses = 0;
        loop {
            let open = |(slab, bank): &&(usize, usize)| {
                slabs >> slab & banks >> bank & 1 == 1 && free[slab * 32 + bank] > 0
            };
            let heat = |(slab, bank): &(usize, usize)| (bank_freq[*bank], *bank, cache_freq[*slab]);
            let least = pairs.iter().filter(open).map(heat).min();
            let chosen = chooser.choose(&geometry, set, |colour| {
                let (slab, bank) = pair_of(&geometry, colour);
                misses += u32::from(free[slab * 32 + bank] == 0);
                if free[slab * 32 + bank] > 0 { Take::Got((slab, bank)) } else { Take::NoneOfColour }
            });
            let chosen = chosen.got();
            prop_assert_eq!(chosen.as_ref().map(heat), least);
            let Some((slab, bank)) = chosen else { break };
            prop_assert_eq!(slabs >> slab & 1, 1);
            free[slab * 32 + bank] -= 1;
            bank_freq[bank] += 1;
            cache_freq[slab] += 1;
        }
        // No spent colour is asked for twice.
        prop_assert_eq!(misses, slabs.count_ones() * banks.count_ones());
    }

    #[test]
    fn the_classes_divide_the_slabs_however_the_reserves_change(
        slab_bits in 2..7u32,
        steps in prop::collection::vec((0..5u8, 0..1000u64, 0..1000u64), 0..80),
    ) {
        let slabs = 1 << slab_bits;
        let mut reserves = standing(slabs);
        for (kind, rare, thrashing) in steps {
            match kind {
                0 | 1 => _ = reserves.grow(Reuse::Thrashing),
                2 | 3 => _ = reserves.grow(Reuse::Rare),
                _ => reserves.review([rare, 0, thrashing]),
            }
            for channel in Channel::BOTH {
                let [rare, frequent, thrashing] = [Reuse::Rare, Reuse::Frequent, Reuse::Thrashing]
                    .map(|class| reserves.slabs_for(class, channel));
                prop_assert!(thrashing & 1 == 1 && rare >> (slabs - 1) == 1);
                prop_assert_eq!(rare & frequent | rare & thrashing | frequent & thrashing, 0);
                prop_assert_eq!(rare | frequent | thrashing, u64::MAX >> (64 - slabs));
                prop_assert!(frequent.count_ones() as usize >= slabs / 4);
            }
        }
    }

    #[test]
    fn one_round_takes_70_percent_off_a_skew_and_the_next_moves_nothing(
        mut hot in prop::collection::vec(0..30u32, 32),
        crowded in prop::collection::vec((0..32usize, 300..1000u32), 1..8),
    ) {
        crowded.into_iter().for_each(|(bank, pages)| hot[bank] += pages);
        let (before, mean) = (deviation(&hot), hot.iter().sum::<u32>() / 32);
        let needed: u32 = hot.iter().map(|pages| pages.saturating_sub(mean)).sum();
        prop_assert!(level(&paper(), &mut hot) <= needed.into());
        prop_assert!(deviation(&hot) <= 0.3 * before);
        prop_assert_eq!(level(&paper(), &mut hot), 0);
    }

    #[test]
    fn imbalance_is_the_standard_deviation(
        counts in prop::collection::vec(0..1u32 << 24, 1..65),
        value: u64,
    ) {
        prop_assert!((imbalance(&counts) as f64 - deviation(&counts)).abs() <= 1.0);
        prop_assert_eq!(square_root(value), value.isqrt());
    }
}

#[test]
fn banks_are_left_alone_when_the_skew_is_chance_or_the_knob_is_off() {
    let mut noisy: Vec<u32> = (0..32).map(|bank| 90 + bank * 7 % 21).collect();
    assert_eq!(level(&paper(), &mut noisy), 0);
    noisy[0] = 1000;
    let mut off = paper();
    off.set(Knob::BankPlacement, "0").unwrap();
    assert_eq!(level(&off, &mut noisy), 0);
    assert!(level(&paper(), &mut noisy) > 800);
}

#[test]
fn pinned_pages_plan_no_moves_but_keep_others_out_of_their_bank() {
    let mut census = census_of(&[1000]);
    census.channels[0].bank_movable[0] = 7;
    let (plan, _) = plan_for(&paper(), &census);
    assert_eq!((plan.crowded(), plan.idle_banks(Channel::Fast)), (7, 0xffff_fffe));
}

#[test]
fn pages_that_would_fit_the_cache_are_spread_over_its_sets() {
    let geometry = Machine::paper().geometry();
    for slabs in 8..=16 {
        let (mut chooser, mut in_set) = (Chooser::new(&[], &[]).unwrap(), [[0; 8]; 16]);
        let set = ColourSet { slabs: (1 << slabs) - 1, ..ColourSet::all(&geometry) };
        // The cache has 16 ways, and of a bank's bits the lowest three index it too.
        for _ in 0..slabs * 8 * 13 {
            let colour = chooser.choose(&geometry, set, Take::Got).got().unwrap();
            let (slab, bank) = pair_of(&geometry, colour);
            in_set[slab][bank % 8] += 1;
        }
        assert!(in_set.iter().flatten().all(|pages| *pages <= 16), "{slabs} slabs: {in_set:?}");
    }
}

#[test]
fn a_full_node_ends_the_search_at_once() {
    let geometry = Machine::paper().geometry();
    let mut asked = 0;
    let outcome =
        Chooser::new(&[], &[]).unwrap().choose(&geometry, ColourSet::all(&geometry), |_| {
            asked += 1;
            Take::<()>::Full
        });
    assert!(matches!(outcome, Take::Full) && asked == 1);
}

#[test]
fn a_reserve_grows_to_its_limit_and_shrinks_with_its_class() {
    let mut reserves = standing(16);
    assert_eq!((0..20).filter(|_| reserves.grow(Reuse::Thrashing)).count(), 7);
    assert_eq!((0..20).filter(|_| reserves.grow(Reuse::Rare)).count(), 3);
    assert!(!reserves.grow(Reuse::Frequent));
    for (pages, slabs) in [(8000, 8), (7500, 8), (4000, 4), (4000, 4), (1500, 2), (700, 1), (0, 1)]
    {
        reserves.review([100, 0, pages]);
        assert_eq!(reserves.count(Reuse::Thrashing), slabs, "{pages} pages");
    }
    assert_eq!(reserves.slabs_for(Reuse::Rare, Channel::Slow), 0xf000);
    assert_eq!(reserves.slabs_for(Reuse::Rare, Channel::Fast), 0x8000);
}

#[test]
fn with_two_slabs_none_is_reserved() {
    let mut reserves = Reserves::new(2);
    assert!(!reserves.grow(Reuse::Thrashing));
    assert_eq!(reserves.slabs_for(Reuse::Thrashing, Channel::Fast), 0b11);
}

#[test]
fn a_streams_slabs_grow_to_twice_its_need_and_go_back_when_it_outgrows_them_all() {
    let (geometry, mut reserves) = (Machine::paper().geometry(), standing(16));
    let mut settle = |pages| {
        let mut census = census_of(&[]);
        census.channels[1].slab_thrashing[15] = pages;
        let settings = paper();
        while Recolouring::new(&settings, &geometry, &mut reserves, &census, (FRAMES, CACHE_PAGES))
            .unwrap()
            .may_grow()
        {
            assert!(reserves.grow(Reuse::Thrashing));
        }
        reserves.count(Reuse::Thrashing)
    };
    assert_eq!([100, 1500, 9000].map(&mut settle), [2, 4, 1]);
}

#[test]
fn a_stream_gets_the_slabs_that_it_needs_or_is_left_alone() {
    for (pages, slabs) in [(0, 0), (800, 1), (2400, 3), (7000, 8), (8000, 0)] {
        let mut census = census_of(&[]);
        census.channels[0].slab_thrashing[..16].fill(pages / 16);
        let (mut plan, reserves) = plan_for(&paper(), &census);
        assert_eq!(reserves.count(Reuse::Thrashing), slabs.max(1), "{pages} pages");
        let outside = if slabs > 0 { 16 - slabs as u32 } else { 0 };
        assert_eq!(plan.strays(Channel::Fast), u64::from(pages / 16 * outside));
        for slab in 0..16 {
            let (hot, cold) = (Resident { slab, ..HOT }, Resident { slab, age: Age::Cold, ..HOT });
            let streamed = Resident { in_stream: true, ..hot };
            assert_eq!([plan.marks_crowded(hot), plan.is_in_the_way(cold)], [slab < slabs; 2]);
            assert_eq!(plan.is_stray(streamed), slabs > 0 && slab >= slabs);
            assert!(!plan.marks_crowded(cold) && !plan.marks_crowded(streamed));
            assert!(!plan.is_in_the_way(streamed) && !plan.is_stray(hot));
            assert!(!plan.is_in_the_way(Resident { channel: Channel::Slow, ..cold }));
        }
    }
}

#[test]
fn by_default_a_slab_is_reserved_only_for_a_stream_whose_rivals_would_fit_the_cache() {
    for (stream_pages, rivals, slabs) in
        [(0, 1000, 0), (800, 0, 0), (800, 1000, 1), (800, 10_000, 0)]
    {
        let (geometry, mut reserves, mut census) =
            (Machine::paper().geometry(), Reserves::new(16), census_of(&[]));
        (census.channels[0].slab_thrashing[3], census.slab_frequent[5]) = (stream_pages, rivals);
        Recolouring::new(
            &Settings::default(),
            &geometry,
            &mut reserves,
            &census,
            (FRAMES, CACHE_PAGES),
        )
        .unwrap();
        assert_eq!([Reuse::Thrashing, Reuse::Rare].map(|class| reserves.count(class)), [slabs, 0]);
    }
}
