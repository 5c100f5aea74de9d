// SPDX-License-Identifier: GPL-2.0

//! Programs of known truth on the model: each page is read and written at random, at steady rates.

// Each test file uses a part.
#![allow(dead_code)]

use memos_policy::abi::counters::Counter;
use memos_policy::abi::knobs::{Knob, Settings};
use memos_policy::migrate::policy::{ByKnob, Policy};
use memos_policy::migrate::report::Report;
use memos_policy::model::{Model, PageId, Timing, Workload, World};
use memos_policy::sysmon::marks::Use;
use memos_policy::sysmon::memory::{Access, Kind};
use memos_policy::units::{Channel, Node};
use std::cell::RefMut;
use std::ops::Range;

pub const DRAM: Node = Node(0);
pub const NVM: Node = Node(1);
pub const MIB: u32 = 256;
/// The clock counts the loop's instructions twice, once for the workload beside it.
pub const TIMING: Timing = Timing { scanning_ps: 250, moving_ps: 250, stretch: 1 };

/// Accesses a second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rates {
    pub reads: f64,
    pub writes: f64,
}

pub const IDLE: Rates = Rates { reads: 0.0, writes: 0.0 };

pub fn read(reads: f64) -> Rates {
    Rates { reads, ..IDLE }
}

pub fn written(writes: f64) -> Rates {
    Rates { writes, ..IDLE }
}

/// How a page is reached.
#[derive(Clone, Copy, Default)]
pub enum Path {
    #[default]
    Mapping,
    /// By this process, in a way that no page table shows.
    Hook(u32, Use),
}

/// Something that happens again and again.
struct Script {
    period_us: u64,
    left_us: u64,
    act: Box<dyn FnMut(&mut World)>,
}

pub struct Programs {
    pages: Vec<(Rates, Path)>,
    random: fastrand::Rng,
    script: Option<Script>,
}

impl Workload for Programs {
    fn run(&mut self, world: &mut World, mut most_us: u64) -> Option<u64> {
        if let Some(script) = &mut self.script {
            if script.left_us == 0 {
                (script.act)(world);
                script.left_us = script.period_us;
            }
            most_us = most_us.min(script.left_us);
            script.left_us -= most_us;
        }
        let chance = |rate: f64| 1.0 - (-rate * most_us as f64 / 1e6).exp();
        // Neighbours mostly have the same rates, and `exp` is slow.
        let (mut last, mut of_write, mut of_read) = (IDLE, 0.0, 0.0);
        for (id, (rates, path)) in (0..).zip(&self.pages).filter(|(_, (rates, _))| *rates != IDLE) {
            if *rates != last {
                (last, of_write, of_read) = (*rates, chance(rates.writes), chance(rates.reads));
            }
            let mut happens = |chance: f64| self.random.f64() >= 1.0 - chance;
            let access = match () {
                _ if happens(of_write) => Access::Write,
                _ if happens(of_read) => Access::Read,
                _ => continue,
            };
            match *path {
                Path::Mapping => world.touch(id, access),
                Path::Hook(owner, how) => world.use_unmapped(id, owner, access, how),
            }
        }
        Some(most_us)
    }
}

/// Has the first process fault in these pages.
pub fn fault(world: &mut World, pages: Range<PageId>) {
    for id in pages {
        assert!(world.allocate(id, Kind::Anon, 0));
        world.map(id, 0, id as usize);
        world.touch(id, Access::Write);
    }
}

/// The defaults with these `knobs`, and without headroom, so that all of DRAM counts.
pub fn settings(knobs: &[(Knob, u32)]) -> Settings {
    let mut settings = Settings::default();
    settings.set_all(&[&[(Knob::HeadroomPermille, 0)], knobs].concat()).unwrap();
    settings
}

/// A page's id is also its virtual page.
pub struct Machine<P = ByKnob>(pub Model<Programs, P>);

impl Machine {
    pub fn new(dram_pages: u32) -> Self {
        Self::with(&[dram_pages.into()], &[])
    }

    pub fn with(fast: &[u64], knobs: &[(Knob, u32)]) -> Self {
        Self::on(World::new(fast, 1 << 17), knobs, TIMING)
    }

    pub fn on(world: World, knobs: &[(Knob, u32)], timing: Timing) -> Self {
        let Ok(policy) = ByKnob::new();
        Self::under(policy, world, knobs, timing)
    }
}

impl<P: Policy> Machine<P> {
    pub fn under(policy: P, world: World, knobs: &[(Knob, u32)], timing: Timing) -> Self {
        let programs =
            Programs { pages: Vec::new(), random: fastrand::Rng::with_seed(1), script: None };
        Self(Model::new(world, programs, policy, settings(knobs), timing))
    }

    pub fn seeded(self, seed: u64) -> Self {
        self.0.workload.borrow_mut().random.seed(seed);
        self
    }

    pub fn world(&self) -> RefMut<'_, World> {
        self.0.world.borrow_mut()
    }

    /// Gives `owner` these pages on `node`, in folios of `size`.
    pub fn map_folios(&self, owner: u32, pages: Range<PageId>, size: usize, node: Node) -> &Self {
        let mut world = self.world();
        for first in pages.clone().step_by(size) {
            assert!(world.create(first, size, Kind::Anon, node));
        }
        pages.for_each(|id| world.map(id, owner, id as usize));
        self
    }

    pub fn map(&self, pages: Range<PageId>, node: Node) -> &Self {
        self.map_folios(0, pages, 1, node)
    }

    pub fn use_by(
        &self,
        path: Path,
        pages: Range<PageId>,
        rates: impl Fn(PageId) -> Rates,
    ) -> &Self {
        let all = &mut self.0.workload.borrow_mut().pages;
        all.resize(all.len().max(pages.end as usize), Default::default());
        pages.for_each(|id| all[id as usize] = (rates(id), path));
        self
    }

    pub fn use_at(&self, pages: Range<PageId>, rates: impl Fn(PageId) -> Rates) -> &Self {
        self.use_by(Path::Mapping, pages, rates)
    }

    pub fn every(&self, period_ms: u64, act: impl FnMut(&mut World) + 'static) -> &Self {
        self.0.workload.borrow_mut().script =
            Some(Script { period_us: 1000 * period_ms, left_us: 0, act: Box::new(act) });
        self
    }

    /// The pass under way at the end is abandoned.
    pub fn run(&self, seconds: f64) -> &Self {
        self.watch(seconds, |_| ())
    }

    /// Runs, and shows `see` the report of each pass.
    pub fn watch(&self, seconds: f64, mut see: impl FnMut(&Report)) -> &Self {
        self.0.run((seconds * 1e6) as u64, |_, _, report| see(report));
        self
    }

    /// Runs, and returns by how much a counter has grown.
    pub fn growth(&self, counter: Counter, seconds: f64) -> u64 {
        let before = self.counted(counter);
        self.run(seconds).counted(counter) - before
    }

    /// The percentage of `pages` that is in DRAM.
    pub fn in_dram(&self, pages: impl Iterator<Item = PageId>) -> usize {
        let channels: Vec<_> = pages.map(|id| self.world().channel(id)).collect();
        100 * channels.iter().filter(|channel| **channel == Some(Channel::Fast)).count()
            / channels.len()
    }

    /// The pages that were promoted, and demoted.
    pub fn moves(&self) -> (u32, u32) {
        let work = &self.world().work;
        (work.promoted as u32, work.demoted as u32)
    }

    /// Runs, and returns the loop's instructions meanwhile.
    pub fn work(&self, seconds: f64) -> u64 {
        let before = self.world().work.instructions();
        let after = self.run(seconds).world().work.instructions();
        after - before
    }

    pub fn counted(&self, counter: Counter) -> u64 {
        self.0.counted(counter)
    }
}
