// SPDX-License-Identifier: GPL-2.0

//! Address-by-time maps of the largest processes. Rows and columns merge in pairs as they fill up.

use crate::recording::{Frame, ProcessPages};
use crate::uapi::{DOMAIN_RD, DOMAIN_WD, PAGE_BYTES};
use anyhow::Result;
use std::collections::BTreeMap;

pub const MOST_MAPS: usize = 12;
const MOST_ROWS: usize = 320;
const MOST_COLUMNS: usize = 800;

pub type Rgb = [u8; 3];
pub const WD: Rgb = [0xd5, 0x3e, 0x1f];
pub const RD: Rgb = [0x1f, 0x6f, 0xc5];
pub const COLD: Rgb = [0xe9, 0xeb, 0xee];
pub const DRAM: Rgb = [0x00, 0x7a, 0x5e];
pub const SLOW: Rgb = [0xf3, 0xe3, 0xb5];
const ABSENT: Rgb = [0xff; 3];

/// Counts of samples.
#[derive(Clone, Copy, Default)]
pub struct Cell {
    all: f32,
    wd: f32,
    rd: f32,
    in_dram: f32,
}

impl Cell {
    fn add(&mut self, other: &Self) {
        self.all += other.all;
        self.wd += other.wd;
        self.rd += other.rd;
        self.in_dram += other.in_dram;
    }

    /// Depth goes with the root of the share, so that scattered hot pages still show.
    pub fn access_colour(&self) -> Rgb {
        let active = self.wd + self.rd;
        blend(COLD, blend(RD, WD, self.wd / active.max(1.0)), (active / self.all).sqrt())
    }

    pub fn tier_colour(&self) -> Rgb {
        blend(SLOW, DRAM, (self.in_dram / self.all).sqrt())
    }
}

fn blend(from: Rgb, to: Rgb, share: f32) -> Rgb {
    std::array::from_fn(|at| {
        (f32::from(from[at]) * (1.0 - share) + f32::from(to[at]) * share).round() as u8
    })
}

#[derive(Default)]
pub struct Map {
    pub name: String,
    pub peak_pages: u64,
    /// A row covers 2 to this power of pages. Rows with no page are left out.
    row_shift: u32,
    rows: BTreeMap<u64, Vec<Cell>>,
}

impl Map {
    fn add(&mut self, process: &ProcessPages, column: usize) {
        let mut pages = process.pages.as_slice();
        while let Some(first) = pages.first() {
            let row = first.number >> self.row_shift;
            let (run, rest) =
                pages.split_at(pages.partition_point(|p| p.number >> self.row_shift == row));
            let count =
                |test: fn(_) -> bool| run.iter().filter(|page| test(page.state)).count() as f32;
            let cell = Cell {
                all: run.len() as f32,
                wd: count(|state| state.domain() == DOMAIN_WD),
                rd: count(|state| state.domain() == DOMAIN_RD),
                in_dram: count(|state| state.channel() == 0),
            };
            add_at(self.rows.entry(row).or_default(), column, &cell);
            while self.rows.len() > MOST_ROWS {
                self.merge_rows();
            }
            pages = rest;
        }
    }

    fn merge_rows(&mut self) {
        self.row_shift += 1;
        for (row, cells) in std::mem::take(&mut self.rows) {
            let merged = self.rows.entry(row / 2).or_default();
            cells.iter().enumerate().for_each(|(column, cell)| add_at(merged, column, cell));
        }
    }

    fn merge_columns(&mut self) {
        for row in self.rows.values_mut() {
            let cells = std::mem::take(row);
            cells.iter().enumerate().for_each(|(column, cell)| add_at(row, column / 2, cell));
        }
    }

    /// The first address of each row, from the top of the picture down.
    pub fn row_addresses(&self) -> Vec<u64> {
        self.rows.keys().rev().map(|row| (row << self.row_shift) * PAGE_BYTES).collect()
    }
}

fn add_at(row: &mut Vec<Cell>, column: usize, cell: &Cell) {
    if row.len() <= column {
        row.resize(column + 1, Cell::default());
    }
    row[column].add(cell);
}

#[derive(Default)]
pub struct Maps {
    /// By pid and start time.
    maps: BTreeMap<(i32, u64), Map>,
    /// When each column begins. A column holds 2 to the power `column_shift` of frames.
    column_times_ms: Vec<u64>,
    column_shift: u32,
    frames: usize,
    pub left_some_out: bool,
}

impl Maps {
    pub fn add(&mut self, frame: &Frame) {
        if self.frames >> self.column_shift == MOST_COLUMNS {
            self.column_shift += 1;
            self.column_times_ms = self.column_times_ms.iter().copied().step_by(2).collect();
            self.maps.values_mut().for_each(Map::merge_columns);
        }
        let column = self.frames >> self.column_shift;
        self.column_times_ms.resize(column + 1, frame.time_ms);
        self.frames += 1;
        for process in frame.processes.iter().filter(|process| !process.pages.is_empty()) {
            let key = (process.pid, process.start_ticks);
            let pages = process.pages.len() as u64 * u64::from(frame.stride);
            if self.maps.contains_key(&key) || self.make_room(pages) {
                let map = self.maps.entry(key).or_default();
                map.name.clone_from(&process.name);
                map.peak_pages = map.peak_pages.max(pages);
                map.add(process, column);
            }
        }
    }

    /// A process takes over the smallest map only if it is much larger, so that equals keep theirs.
    fn make_room(&mut self, pages: u64) -> bool {
        if self.maps.len() < MOST_MAPS {
            return true;
        }
        self.left_some_out = true;
        let smallest = self.maps.iter().map(|(key, map)| (map.peak_pages, *key)).min();
        smallest.is_some_and(|(peak, key)| pages > 2 * peak && self.maps.remove(&key).is_some())
    }

    /// Each map with its pid, the largest first.
    pub fn by_size(&self) -> Vec<(i32, &Map)> {
        let mut maps: Vec<_> = self.maps.iter().map(|((pid, _), map)| (*pid, map)).collect();
        maps.sort_by_key(|(_, map)| std::cmp::Reverse(map.peak_pages));
        maps
    }

    /// The map as a PNG with time to scale, even if frames came unevenly.
    pub fn png(&self, map: &Map, duration_ms: u64, colour: fn(&Cell) -> Rgb) -> Result<Vec<u8>> {
        let columns: Vec<_> = (1..=MOST_COLUMNS)
            .map(|x| (duration_ms as f64 * x as f64 / MOST_COLUMNS as f64) as u64)
            .map(|time| {
                self.column_times_ms.partition_point(|start| *start <= time).saturating_sub(1)
            })
            .collect();
        let mut pixels = Vec::new();
        for row in map.rows.values().rev() {
            let cells = columns.iter().map(|column| row.get(*column).filter(|cell| cell.all > 0.0));
            pixels.extend(cells.flat_map(|cell| cell.map_or(ABSENT, colour)));
        }
        let mut png = Vec::new();
        let mut encoder = png::Encoder::new(&mut png, MOST_COLUMNS as u32, map.rows.len() as u32);
        encoder.set_color(png::ColorType::Rgb);
        encoder.write_header()?.write_image_data(&pixels)?;
        Ok(png)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recording::{Sample, State};

    #[test]
    fn the_picture_keeps_its_quadrants_through_merging() {
        let mut maps = Maps::default();
        for time_ms in 0..2000 {
            let page = |number| {
                let domain = if (number < 512) == (time_ms < 1000) { DOMAIN_WD } else { DOMAIN_RD };
                Sample { number, state: State::new(domain, 0, true), ..Sample::default() }
            };
            let process =
                ProcessPages { pages: (0..1024).map(page).collect(), ..Default::default() };
            maps.add(&Frame { time_ms, stride: 1, processes: vec![process], ..Frame::default() });
        }
        let png = maps.png(maps.by_size()[0].1, 1999, Cell::access_colour).unwrap();
        let mut reader = png::Decoder::new(std::io::Cursor::new(png)).read_info().unwrap();
        let mut pixels = vec![0; 256 * MOST_COLUMNS * 3];
        assert_eq!(reader.next_frame(&mut pixels).unwrap().height, 256);
        let at = |x: usize, y: usize| pixels.as_chunks::<3>().0[y * MOST_COLUMNS + x];
        assert_eq!([at(395, 127), at(405, 127), at(395, 128), at(405, 128)], [RD, WD, WD, RD]);
    }
}
