// SPDX-License-Identifier: GPL-2.0

use crate::fake::Fake;
use crate::seeded;
use flate2::{read::ZlibDecoder, write::ZlibEncoder, Compression};
use memosctl::recording::*;
use memosctl::report::{answer::Comparison, html, Report};
use memosctl::savings::Accounts;
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::Index;
use std::io::{Read, Write};

pub const THRESHOLDS: Thresholds =
    Thresholds { window_len: 8, wd_thr: 4, wd_high_thr: 6, k_len: 3 };

/// The file, and its length after the header and after each frame.
pub fn write(frames: &[Frame]) -> (Vec<u8>, Vec<usize>) {
    let (mut bytes, header) = (Vec::new(), Header { banks: 32, ..Header::default() });
    let mut writer = Writer::new(&mut bytes, &header).unwrap();
    let mut ends = vec![writer.file_bytes as usize];
    for frame in frames {
        writer.frame(frame).unwrap();
        ends.push(writer.file_bytes as usize);
    }
    writer.finish().unwrap();
    (bytes, ends)
}

fn read(bytes: &[u8]) -> anyhow::Result<(Vec<Frame>, Ending)> {
    let mut reader = Reader::new(bytes)?;
    let frames =
        std::iter::from_fn(|| reader.next_frame().transpose()).collect::<Result<_, _>>()?;
    Ok((frames, reader.ending.unwrap()))
}

/// A file whose one frame is `payload`, with a true length and checksum.
fn with_payload(payload: &[u8]) -> Vec<u8> {
    let (bytes, ends) = write(&[]);
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(payload).unwrap();
    let stored = encoder.finish().unwrap();
    [&bytes[..ends[0]], &(stored.len() as u32).to_le_bytes(), &stored, &[0; 4]].concat()
}

fn extreme() -> impl Strategy<Value = u64> {
    prop_oneof![0..100_u64, any::<u64>(), Just(u64::MAX)]
}

fn frame() -> impl Strategy<Value = Frame> {
    let pages =
        btree_map(prop_oneof![0..30_u64, 0..1_u64 << 32], any::<(u8, u8, [u8; 2])>(), 0..20);
    let processes = vec((1..3, any::<String>(), pages), 0..3);
    let stride = prop_oneof![1..4_u32, Just(MAX_STRIDE)];
    (extreme(), extreme(), extreme(), stride, processes, any::<bool>()).prop_map(
        |(time_ms, passes, other, stride, processes, has_rates)| {
            let processes = processes.into_iter().map(|(pid, name, pages)| {
                let sample = |(slot, (history, state, rates)): (u64, (u8, u8, [u8; 2]))| Sample {
                    number: u64::from(stride) * slot,
                    history,
                    state: State(state),
                    rates: rates.map(|step| Rate(if has_rates { step } else { 0 })),
                };
                let pages: Vec<(u64, _)> = pages.into_iter().collect();
                ProcessPages {
                    pid,
                    start_ticks: 0,
                    name,
                    pages: pages.into_iter().map(sample).collect(),
                }
            });
            Frame {
                time_ms,
                passes,
                promoted_pages: other,
                bank_imbalance_pages: [other; 2],
                thresholds: THRESHOLDS,
                prices: has_rates.then_some(Prices { read_ns: other as u32, write_ns: 5 }),
                accounts: has_rates.then_some(Accounts {
                    saved_stall_us: other,
                    cpu_us: passes,
                    ..Accounts::default()
                }),
                stride,
                processes: processes.collect(),
                ..Frame::default()
            }
        },
    )
}

fn frames() -> impl Strategy<Value = Vec<Frame>> {
    vec(frame(), 1..5).prop_map(|mut frames| {
        frames.sort_by_key(|frame| frame.time_ms);
        frames
    })
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn frames_read_back_whole_or_up_to_a_cut(frames in frames(), cut in any::<Index>()) {
        let (bytes, ends) = write(&frames);
        prop_assert_eq!(read(&bytes).unwrap(), (frames.clone(), Ending::Whole));
        let cut = cut.index(bytes.len());
        let chunks = ends.partition_point(|end| *end <= cut);
        let expected = chunks.checked_sub(1).map(|kept| (frames[..kept].to_vec(), Ending::CutOff));
        prop_assert_eq!(read(&bytes[..cut]).ok(), expected);
    }

    #[test]
    fn a_flipped_bit_never_yields_a_false_frame(frames in frames(), at in any::<Index>(), bit in 0..8_u8) {
        let (mut bytes, ends) = write(&frames);
        let at = ends[0] + at.index(bytes.len() - ends[0]);
        bytes[at] ^= 1 << bit;
        let (kept, ending) = read(&bytes).unwrap();
        prop_assert!(frames.starts_with(&kept));
        prop_assert!(kept.len() + 1 >= ends.partition_point(|end| *end <= at));
        prop_assert!(kept == frames || ending != Ending::Whole);
    }

    #[test]
    fn a_mangled_payload_is_damage_or_a_valid_frame(frame in frame(), edits in vec(any::<(Index, u8)>(), 1..4)) {
        let (bytes, ends) = write(&[frame]);
        let mut payload = Vec::new();
        ZlibDecoder::new(&bytes[ends[0] + 4..ends[1]]).read_to_end(&mut payload).unwrap();
        let columns = payload.iter().position(|byte| *byte == b'\n').unwrap().saturating_sub(20);
        for (at, byte) in edits {
            let at = columns + at.index(payload.len() - columns);
            payload[at] = byte;
        }
        match read(&with_payload(&payload)).unwrap() {
            (kept, Ending::Whole) => prop_assert_eq!(read(&write(&kept).0).unwrap().0, kept),
            (kept, ending) => prop_assert!(kept.is_empty() && matches!(ending, Ending::Damaged(_))),
        }
    }
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn any_recording_makes_a_page(frames in frames()) {
        let report = Report::digest(Reader::new(&write(&frames).0[..]).unwrap()).unwrap();
        let page = html::render(&report, "", Some(("", &Comparison::new(&report, &report)))).unwrap();
        prop_assert!(page.ends_with("</html>\n") && !page.contains("NaN%") && !page.contains("NaN ms"));
    }
}

#[test]
fn zeros_after_a_crash_count_as_a_cut() {
    let (mut bytes, _) = write(&[]);
    bytes.extend([0; 4096]);
    assert_eq!(read(&bytes).unwrap().1, Ending::CutOff);
}

#[test]
fn a_frame_that_inflates_past_the_limit_is_damage() {
    let ending = read(&with_payload(&vec![0; MAX_CHUNK_BYTES + 1])).unwrap().1;
    assert_eq!(ending, Ending::Damaged("a frame is too large".into()));
}

#[test]
fn foreign_newer_and_oversized_files_are_refused() {
    let fake = Fake::bare();
    fake.put("/text", "some other kind of file");
    fake.refuses(&["report", "text"], 1, "text: this is no recording");
    fake.put("/newer", "memosrec\x02\0\0\0");
    fake.refuses(&["report", "newer"], 1, "reads version 1, not 2");
    std::fs::File::create(fake.path("/sparse")).unwrap().set_len(MAX_FILE_BYTES + 1).unwrap();
    fake.refuses(&["report", "sparse"], 1, "at most 4 GiB");
    assert!(!fake.path("/sparse.html").exists());
}

/// Written out by hand from `docs/formats.md`, so that version 1 stays readable.
#[test]
fn version_1_reads_as_specified() {
    let json = br#"{"time_ms":5,"passes":2,"promoted_pages":3,"demoted_pages":4,"bank_imbalance_pages":[6,7],"migrate_enabled":true,"thresholds":{"window_len":8,"wd_thr":4,"wd_high_thr":6,"k_len":3},"stride":3,"processes":[{"pid":9,"start_ticks":1,"name":"a"}]}"#;
    let columns = [b'\n', 2, 0x81, 0x01, 0, 0xff, 0x00, 0b10011, 0b00101];
    let (frames, _) = read(&with_payload(&[&json[..], &columns].concat())).unwrap();
    let pages = [
        Sample {
            number: 129 * 3,
            history: 0xff,
            state: State::new(3, 0, true),
            ..Sample::default()
        },
        Sample { number: 130 * 3, history: 0, state: State::new(1, 1, false), ..Sample::default() },
    ];
    assert_eq!(frames[0].processes[0].pages, pages);

    let priced =
        [br#"{"prices":{"read_ns":157,"write_ns":5},"#, &json[1..], &columns, &[64, 0, 88, 56]];
    let (frames, _) = read(&with_payload(&priced.concat())).unwrap();
    let rates = frames[0].processes[0].pages.iter().map(|page| page.rates.map(Rate::lines_per_s));
    assert_eq!(rates.collect::<Vec<_>>(), [[1.0, 8.0], [0.0, 0.5]]);
}
