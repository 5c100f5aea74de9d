// SPDX-License-Identifier: GPL-2.0

//! A frame as bytes: a line of JSON, three columns for each process, and then two for their rates.

use super::{
    Frame, Rate, Sample, State, MAX_FRAME_PAGES, MAX_FRAME_PROCESSES, MAX_STRIDE, PAGE_NUMBERS,
};
use anyhow::{bail, ensure, Context, Result};

/// Bounds what parsing a frame's JSON can allocate.
const MAX_JSON_BYTES: usize = 1 << 20;

fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

fn take_varint(bytes: &mut &[u8]) -> Result<u64> {
    let mut value = 0;
    for shift in (0..63).step_by(7) {
        let Some(byte) = bytes.split_off_first() else { break };
        value |= u64::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Ok(value);
        }
    }
    bail!("a number does not end")
}

fn check_shape(frame: &Frame) -> Result<()> {
    ensure!((1..=MAX_STRIDE).contains(&frame.stride), "the stride is not from 1 to {MAX_STRIDE}");
    let processes = frame.processes.len();
    ensure!(
        processes <= MAX_FRAME_PROCESSES,
        "a frame holds at most {MAX_FRAME_PROCESSES} processes"
    );
    let knobs = frame.thresholds;
    let knobs = [knobs.window_len, knobs.wd_thr, knobs.wd_high_thr, knobs.k_len];
    ensure!(
        knobs.iter().all(|knob| (1..=u8::BITS).contains(knob)),
        "a threshold is not from 1 to 8"
    );
    Ok(())
}

pub fn encode(frame: &Frame) -> Result<Vec<u8>> {
    check_shape(frame)?;
    let pages: usize = frame.processes.iter().map(|process| process.pages.len()).sum();
    ensure!(pages <= MAX_FRAME_PAGES, "a frame holds at most {MAX_FRAME_PAGES} pages");
    let mut out = serde_json::to_vec(frame)?;
    out.push(b'\n');
    for process in &frame.processes {
        put_varint(&mut out, process.pages.len() as u64);
        let mut next = 0;
        for page in &process.pages {
            let slot = page.number / u64::from(frame.stride);
            put_varint(&mut out, slot.checked_sub(next).context("the pages are not in order")?);
            next = slot + 1;
        }
        out.extend(process.pages.iter().map(|page| page.history));
        out.extend(process.pages.iter().map(|page| page.state.0));
    }
    if frame.prices.is_some() {
        for kind in [0, 1] {
            let pages = frame.processes.iter().flat_map(|process| &process.pages);
            out.extend(pages.map(|page| page.rates[kind].0));
        }
    }
    Ok(out)
}

pub fn decode(bytes: &[u8]) -> Result<Frame> {
    let json_end = bytes.iter().take(MAX_JSON_BYTES).position(|byte| *byte == b'\n');
    let (json, mut rest) = bytes.split_at(json_end.context("its JSON does not end")? + 1);
    let mut frame: Frame = serde_json::from_slice(json)?;
    check_shape(&frame)?;
    let stride = u64::from(frame.stride);
    let last_slot = (PAGE_NUMBERS - 1) / stride;
    let mut room = MAX_FRAME_PAGES;
    for process in &mut frame.processes {
        let count = usize::try_from(take_varint(&mut rest)?)?;
        room = room.checked_sub(count).context("it holds too many pages")?;
        ensure!(count <= rest.len(), "it holds fewer pages than it says");
        process.pages.reserve_exact(count);
        let mut next = 0;
        for _ in 0..count {
            let slot = next + take_varint(&mut rest)?;
            ensure!(slot <= last_slot, "an address is out of range");
            process.pages.push(Sample { number: slot * stride, ..Sample::default() });
            next = slot + 1;
        }
        let columns = rest.split_off(..2 * count).context("it holds fewer pages than it says")?;
        let (histories, states) = columns.split_at(count);
        for (page, (history, state)) in process.pages.iter_mut().zip(histories.iter().zip(states)) {
            (page.history, page.state) = (*history, State(*state));
        }
    }
    if frame.prices.is_some() {
        for kind in [0, 1] {
            let column =
                rest.split_off(..MAX_FRAME_PAGES - room).context("its rates are missing")?;
            let pages = frame.processes.iter_mut().flat_map(|process| &mut process.pages);
            pages.zip(column).for_each(|(page, step)| page.rates[kind] = Rate(*step));
        }
    }
    Ok(frame)
}
