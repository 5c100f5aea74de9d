// SPDX-License-Identifier: GPL-2.0

//! Which pages and batches go to DMA.

use memos_policy::abi::knobs::{Knob, Settings};
use memos_policy::migrate::engine::Engine;
use memos_policy::sysmon::memory::Access;
use memos_policy::sysmon::page::{PageState, Stamp};

const SAMPLES: u32 = 4;

/// A page whose every sample saw the same in each of these passes, the oldest first.
fn after(passes: &[Access]) -> PageState {
    passes.iter().fold(
        PageState::default().sampled(Stamp::of_sample(0), Access::None),
        |page, access| {
            let stamps =
                (1..=SAMPLES.into()).map(Stamp::of_sample).filter(|_| *access != Access::None);
            stamps.fold(page, |page, stamp| page.sampled(stamp, *access)).closed(
                Stamp::of_pass(0),
                SAMPLES,
                false,
            )
        },
    )
}

#[test]
fn auto_gives_dma_the_cold_and_rd_pages() {
    use Access::{None, Read, Write};
    assert!(Engine::Auto.suits_dma(PageState::default()));
    assert!(Engine::Auto.suits_dma(after(&[None])));
    assert!(Engine::Auto.suits_dma(after(&[Write, None])));
    assert!(Engine::Auto.suits_dma(after(&[Read, Read])));
}

#[test]
fn auto_keeps_wd_pages_and_hot_ones_that_were_lately_written_for_the_cpu() {
    use Access::{Read, Write};
    let written_once =
        after(&[]).sampled(Stamp::of_sample(1), Write).closed(Stamp::of_pass(0), SAMPLES, false);
    assert!(!Engine::Auto.suits_dma(written_once));
    assert!(!Engine::Auto.suits_dma(after(&[Read, Write])));
    assert!(!Engine::Auto.suits_dma(after(&[Write, Read])));
}

#[test]
fn a_named_engine_overrides_the_class() {
    for access in [Access::None, Access::Read, Access::Write] {
        assert!(Engine::Dma.suits_dma(after(&[access])));
        assert!(!Engine::Cpu.suits_dma(after(&[access])));
    }
}

#[test]
fn only_auto_waits_for_a_large_batch() {
    let mut settings = Settings::default();
    settings.set(Knob::DmaMinBatchPages, "100").unwrap();
    assert!(!Engine::Auto.worth_dma(&settings, 99));
    assert!(Engine::Auto.worth_dma(&settings, 100));
    assert!(Engine::Dma.worth_dma(&settings, 1));
    assert!(!Engine::Dma.worth_dma(&settings, 0));
}

#[test]
fn the_knobs_words_name_their_engines() {
    let named = |word| Engine::from_number(Knob::Engine.parse(word).unwrap());
    let engines = [Engine::Auto, Engine::Cpu, Engine::Dma];
    assert_eq!(["auto", "cpu", "dma"].map(named), engines.map(Some));
    assert_eq!(Engine::from_number(3), None);
}

#[test]
fn dma_uses_the_channels_that_are_nearest_to_the_pages() {
    let kept = |mut distances: [Option<Option<u32>>; 4]| {
        memos_policy::migrate::engine::keep_nearest(&mut distances, |distance| *distance);
        distances.map(|slot| slot.is_some())
    };
    assert_eq!(
        kept([Some(Some(21)), Some(Some(10)), None, Some(Some(10))]),
        [false, true, false, true]
    );
    assert_eq!(kept([Some(None), Some(Some(21)), None, None]), [false, true, false, false]);
    assert_eq!(kept([Some(None), Some(None), None, None]), [true, true, false, false]);
}
