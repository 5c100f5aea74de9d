// SPDX-License-Identifier: GPL-2.0

//! A model of a machine, on which the tests and the replay run the module's own loop.
//!
//! It has page tables with accessed and dirty bits, page cache, huge pages and nodes of limited size.
//! It has no colours, and DRAM is never fragmented unless a test says so.

mod frames;
mod mover;
mod tables;
mod work;
mod world;

pub use work::Work;
pub use world::{Owner, PageId, World};

use crate::abi::counters::Counter;
use crate::abi::knobs::Settings;
use crate::abi::tenant::Tenant;
use crate::buddy_color::geometry::Geometry;
use crate::heap::NoMemory;
use crate::migrate::cycle::Cycle;
use crate::migrate::destination::Reserves;
use crate::migrate::machine::{Capacity, Machine};
use crate::migrate::report::Report;
use crate::sysmon::census::Census;
use crate::sysmon::marks::Marks;
use crate::sysmon::memory::{Cached, Kind, Memory, Shadow};
use crate::units::{Channel, Node, NodeSet, Pfn, Tiers, REGION_SIZE};
use frames::Words;
use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

/// The programs that run on the model.
pub trait Workload {
    /// Runs for about `most_us`, and returns for how long it did. `None` if it has ended.
    fn run(&mut self, world: &mut World, most_us: u64) -> Option<u64>;
}

/// The workload has ended, or has run for as long as it was to.
#[derive(Debug)]
pub struct Stopped;

impl From<NoMemory> for Stopped {
    fn from(never: NoMemory) -> Self {
        match never {}
    }
}

/// A machine with one CPU, which the loop and the workload share.
pub struct Model<W> {
    /// Its memory.
    pub world: RefCell<World>,
    /// Its programs.
    pub workload: RefCell<W>,
    words: Rc<Words>,
    /// What an instruction takes by the machine's clock.
    instruction_ps: u64,
    settings: Cell<Option<Settings>>,
    /// How long the workload has run, and is to run.
    ran_us: Cell<u64>,
    until_us: Cell<u64>,
    counters: [Cell<u64>; Counter::COUNT],
    cycle: Cell<Option<Box<Cycle>>>,
}

impl<W: Workload> Model<W> {
    /// A machine whose loop has not run yet.
    pub fn new(world: World, workload: W, settings: Settings, instruction_ps: u64) -> Self {
        Self {
            words: world.words.clone(),
            world: world.into(),
            workload: workload.into(),
            instruction_ps,
            settings: Some(settings).into(),
            ran_us: 0.into(),
            until_us: 0.into(),
            counters: std::array::from_fn(|_| 0.into()),
            cycle: None.into(),
        }
    }

    /// Runs the loop until the workload has had `us` more, or has ended. Shows `watch` each report.
    pub fn run(&self, us: u64, mut watch: impl FnMut(&Self, &Cycle, &Report)) {
        self.until_us.set(self.ran_us.get().saturating_add(us));
        let mut cycle = self.cycle.take().unwrap_or_else(|| {
            let Ok(mut cycle) = Cycle::new(self, Settings::default());
            cycle.resume(self);
            cycle.into()
        });
        let Ok(mut report) = Report::new();
        while cycle.turn(self, &mut report).is_ok() {
            watch(self, &cycle, &report);
        }
        self.cycle.set(Some(cycle));
    }

    /// How long the workload has run.
    pub fn ran_us(&self) -> u64 {
        self.ran_us.get()
    }

    /// What the loop has counted.
    pub fn counted(&self, counter: Counter) -> u64 {
        self.counters[counter as usize].get()
    }
}

impl<W: Workload> Memory for Model<W> {
    type Shadow = Words;
    type Process = Owner;
    type Region<'a> = tables::Region<'a>;

    fn shadow(&self) -> &Words {
        &self.words
    }

    fn walk(
        &self,
        process: &Owner,
        range: Range<usize>,
        mut visit: impl FnMut(tables::Region<'_>) -> bool,
    ) -> bool {
        let world = self.world.borrow();
        world.work.add(Work::WALK, 1);
        let regions = (process.id, range.start / REGION_SIZE)
            ..(process.id, range.end.div_ceil(REGION_SIZE).max(range.start / REGION_SIZE));
        for (&(_, number), &table) in world.regions.range(regions) {
            world.work.add(Work::REGION, 1);
            if !visit(tables::Region::new(&world, process, number, table)) {
                break;
            }
        }
        true
    }

    fn blocks(&self, nodes: NodeSet, mut visit: impl FnMut(Pfn)) {
        let world = self.world.borrow();
        let blocks = nodes.nodes().flat_map(|node| world.frames(node).blocks());
        let stirred =
            |first: &Pfn| self.words.block(*first).is_some_and(|cell| cell.table().is_used());
        for first in blocks {
            world.work.add(Work::BLOCK, stirred(&first).into());
            visit(first);
        }
    }

    fn cached(&self, pfn: Pfn, _: bool) -> Option<Cached> {
        self.world.borrow().cached(pfn)
    }

    fn is_loose(&self, pfn: Pfn) -> bool {
        let world = self.world.borrow();
        let page = world.contents[pfn.0].map(|id| world.page(id));
        page.is_some_and(|page| {
            page.kind != Kind::Anon && !page.large && !page.pinned && page.place.is_none()
        })
    }

    fn distance(from: Node, to: Node) -> u32 {
        from.0.abs_diff(to.0).into()
    }
}

impl<W: Workload> Machine for Model<W> {
    type Error = Stopped;
    type Mover<'a>
        = mover::Mover<'a>
    where
        Self: 'a;

    fn changes(&self) -> Result<Option<Settings>, Stopped> {
        (self.ran_us() < self.until_us.get()).then(|| self.settings.take()).ok_or(Stopped)
    }

    fn processes(&self) -> Result<Vec<Owner>, Stopped> {
        Ok(self.world.borrow().targets())
    }

    fn tenants(&self, out: &mut [Tenant]) {
        out.iter_mut().zip(&self.world.borrow().tenants).for_each(|(out, limits)| *out = *limits);
    }

    fn marks(&self) -> &Marks {
        &self.words.marks
    }

    fn tiers(&self) -> Tiers {
        self.world.borrow().tiers
    }

    fn capacity(&self, node: Node) -> Capacity {
        let world = self.world.borrow();
        Capacity {
            total: world.frames(node).total,
            free: world.frames(node).free(),
            free_hugetlb: 0,
        }
    }

    fn geometry(&self) -> Option<&Geometry> {
        None
    }

    fn cache_pages(&self, _: &Settings) -> u64 {
        self.world.borrow().cache_pages
    }

    fn bandwidth(&self, _: Channel) -> Option<u64> {
        None
    }

    fn now_us(&self) -> u64 {
        self.ran_us() + self.cpu_us()
    }

    fn cpu_us(&self) -> u64 {
        self.world.borrow().work.instructions() * self.instruction_ps / 1_000_000
    }

    fn rest(&self, deadline_us: u64) {
        while self.now_us() < deadline_us && self.ran_us() < self.until_us.get() {
            let most_us = (deadline_us - self.now_us()).min(self.until_us.get() - self.ran_us());
            match self.workload.borrow_mut().run(&mut self.world.borrow_mut(), most_us) {
                Some(us) => self.ran_us.set(self.ran_us() + us),
                None => self.until_us.set(0),
            }
        }
    }

    fn pause(&self, us: u64) {
        self.rest(self.now_us() + us);
    }

    fn count(&self, counter: Counter, amount: u64) {
        self.counters[counter as usize].set(self.counted(counter) + amount);
    }

    fn on_sockets<T: Send>(
        &self,
        nodes: NodeSet,
        work: impl Fn(&Self, Node) -> T + Sync,
        collect: impl FnMut(T),
    ) {
        nodes.nodes().map(|node| work(self, node)).for_each(collect);
    }

    fn round<T>(&self, _: &Settings, body: impl FnOnce() -> T) -> T {
        body()
    }

    fn mover<'a>(
        &'a self,
        _: &'a Settings,
        _: &'a [Owner],
        _: &Census,
        reserves: Reserves,
    ) -> Result<mover::Mover<'a>, Stopped> {
        Ok(mover::Mover { world: &self.world, reserves })
    }
}
