// SPDX-License-Identifier: GPL-2.0

//! Reuse classes: streams against loops, from what the accessed bits of their page tables show.

use memos_policy::sysmon::memory::Access;
use memos_policy::sysmon::page::{PageState, Stamp};
use memos_policy::sysmon::reuse::{Reuse, Runs, Sweeps};
use memos_policy::sysmon::table::{Standing, Summary, TableState};

const CACHE_TABLES: usize = 4;

/// How a range of page tables is used.
#[derive(Clone, Copy)]
struct Use {
    tables: usize,
    /// Runs of accessed pages that a sample finds in a table.
    runs: u32,
    /// Pages of a table that are accessed again within the short window.
    soon: u32,
    /// Pages of a table that are accessed in a pass.
    touched: u32,
    /// Whether any has heat left.
    warm: bool,
}

const STREAM: Use = Use { tables: 8 * CACHE_TABLES, runs: 1, soon: 20, touched: 512, warm: true };
const LOOP: Use = Use { tables: CACHE_TABLES, soon: 512, ..STREAM };

/// So many accessed `pages`, in so many `runs`.
fn found(pages: u32, runs: u32) -> Runs {
    let mut found = Runs::default();
    (0..pages).for_each(|page| found.add((1 + page + page * runs / pages) as usize));
    found
}

fn closed(table: TableState, touched: u32, warm: bool) -> TableState {
    let summary = Summary { pages: [512, 0], ..Summary::default() };
    table.closed(Stamp::of_pass(0), 0, summary, Standing::Active).scored(touched, warm)
}

/// The tables of one process.
#[derive(Default)]
struct Process(Vec<TableState>);

impl Process {
    /// Plays `passes` passes, and says for each use whether its tables end up Thrashing.
    fn play<const N: usize>(&mut self, passes: u32, uses: [Use; N]) -> [bool; N] {
        let by_table = || uses.iter().flat_map(|used| std::iter::repeat_n(used, used.tables));
        self.0.resize(by_table().count(), TableState::default());
        for _ in 0..passes {
            let mut sweeps = Sweeps::default();
            for (table, used) in self.0.iter_mut().zip(by_table()) {
                *table = table.sampled(found(used.touched, used.runs));
                table.add_to(&mut sweeps);
            }
            for (table, used) in self.0.iter_mut().zip(by_table()) {
                let judged = table.judged(sweeps, 512 * CACHE_TABLES as u64);
                let peeked = judged.peeked(found(used.soon, used.runs));
                *table = closed(peeked, used.touched, used.warm);
            }
        }
        let mut tables = self.0.iter();
        uses.map(|used| {
            let thrashing = tables.by_ref().take(used.tables).filter(|table| table.thrashing());
            thrashing.count() > 0
        })
    }
}

#[test]
fn a_stream_is_thrashing_and_a_cache_sized_loop_beside_it_is_not() {
    assert_eq!(Process::default().play(8, [STREAM, LOOP]), [true, false]);
    assert_eq!(Process::default().play(30, [LOOP]), [false]);
}

#[test]
fn a_sweep_is_judged_by_its_size_whatever_its_speed() {
    assert_eq!(Process::default().play(30, [Use { tables: CACHE_TABLES, ..STREAM }]), [false]);
    assert_eq!(Process::default().play(8, [Use { soon: 512, ..STREAM }]), [true]);
}

#[test]
fn random_or_sparse_access_is_no_stream() {
    assert_eq!(Process::default().play(30, [Use { runs: 40, ..STREAM }]), [false]);
    assert_eq!(Process::default().play(30, [Use { touched: 100, ..STREAM }]), [false]);
}

#[test]
fn a_stream_must_be_steady_and_loses_its_class_when_it_stops() {
    let mut process = Process::default();
    assert_eq!(process.play(3, [STREAM]), [false]);
    assert_eq!(process.play(5, [STREAM]), [true]);
    assert_eq!(process.play(5, [Use { touched: 100, ..STREAM }]), [false]);
    assert_eq!(process.play(5, [STREAM]), [true]);
    assert_eq!(process.play(1, [Use { runs: 40, ..STREAM }]), [false]);
}

#[test]
fn a_stream_may_take_several_passes_to_come_back() {
    let mut process = Process::default();
    for _ in 0..3 {
        process.play(1, [STREAM]);
        process.play(2, [Use { touched: 0, soon: 0, ..STREAM }]);
    }
    assert_eq!(process.play(1, [STREAM]), [true]);
}

#[test]
fn memory_that_was_swept_once_or_long_ago_does_not_make_a_slow_loop_thrash() {
    let (slow_loop, idle) = (Use { soon: 0, ..LOOP }, Use { touched: 0, soon: 0, ..STREAM });
    let (mut process, cold) = (Process::default(), Use { warm: false, ..idle });
    process.play(8, [cold, slow_loop]);
    for other in [STREAM, idle, idle, cold, STREAM, idle] {
        assert_eq!(process.play(1, [other, slow_loop]), [false, false]);
    }
}

#[test]
fn random_use_of_a_whole_table_never_looks_undecided() {
    let mut table = TableState::default();
    for _ in 0..8 {
        // Samples find every page accessed, which is one run. Only the short window finds many.
        table = closed(table.sampled(found(512, 1)).peeked(found(200, 90)), 512, true);
        assert!(!table.undecided());
    }
}

#[test]
fn a_loop_that_misses_a_few_short_windows_stays_out_of_the_stream_slab() {
    let mut process = Process::default();
    process.play(8, [STREAM, LOOP]);
    assert_eq!(process.play(4, [STREAM, Use { soon: 0, ..LOOP }]), [true, false]);
}

#[test]
fn a_page_takes_its_class_from_its_own_use_and_its_tables() {
    let after = |touched: u32| {
        let pass = |page: PageState, _| {
            let stamps = (0..touched.into()).map(Stamp::of_sample);
            stamps.fold(page, |page, stamp| page.sampled(stamp, Access::Read)).closed(
                Stamp::of_pass(0),
                8,
                false,
            )
        };
        (0..8).fold(PageState::default().sampled(Stamp::of_sample(0), Access::None), pass)
    };
    let classes = |in_stream| [0, 1, 3, 8].map(|touched| Reuse::of(after(touched), in_stream));
    use Reuse::*;
    assert_eq!(classes(false), [Rare, Rare, Frequent, Frequent]);
    assert_eq!(classes(true), [Rare, Thrashing, Thrashing, Thrashing]);
}
