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
use crate::abi::knobs::{Knob, Settings};
use crate::abi::tenant::Tenant;
use crate::buddy_color::geometry::Geometry;
use crate::cost::Nanos;
use crate::heap::NoMemory;
use crate::migrate::cycle::Cycle;
use crate::migrate::destination::Reserves;
use crate::migrate::machine::{Capacity, Machine};
use crate::migrate::policy::{ByKnob, Policy};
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

/// How long the loop's work takes.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// An instruction for looking at pages, with its share of the cache misses.
    pub scanning_ps: u64,
    /// The same for moving them.
    pub moving_ps: u64,
    /// A scan lasts as long as on a host with so many times the memory.
    pub stretch: u64,
}

/// The workload runs on in pieces of at least this length while the loop works.
const LEAST_OVERLAP_US: u64 = 50;

/// A machine on which the loop and the workload have a CPU each, and share one clock, as under the
/// meter: while both run, the clock advances by the work of both.
pub struct Model<W, P = ByKnob> {
    /// Its memory.
    pub world: RefCell<World>,
    /// Its programs.
    pub workload: RefCell<W>,
    words: Rc<Words>,
    timing: Timing,
    settings: Cell<Option<Settings>>,
    /// How long the workload has run, and is to run.
    ran_us: Cell<u64>,
    until_us: Cell<u64>,
    /// How long it has run while the loop worked.
    overlapped_us: Cell<u64>,
    counters: [Cell<u64>; Counter::COUNT],
    policy: Cell<Option<P>>,
    cycle: Cell<Option<Box<Cycle<P>>>>,
    /// `move_ns`, if it is not to be measured.
    move_price: Option<Nanos>,
}

impl<W: Workload, P: Policy> Model<W, P> {
    /// A machine whose loop has not run yet. A `move_ns` other than the default counts as written.
    pub fn new(world: World, workload: W, policy: P, settings: Settings, timing: Timing) -> Self {
        let move_ns = settings.get(Knob::MoveNs);
        Self {
            policy: Some(policy).into(),
            move_price: (move_ns != Knob::MoveNs.spec().default).then_some(Nanos(move_ns.into())),
            words: world.words.clone(),
            world: world.into(),
            workload: workload.into(),
            timing,
            settings: Some(settings).into(),
            ran_us: 0.into(),
            until_us: 0.into(),
            overlapped_us: 0.into(),
            counters: std::array::from_fn(|_| 0.into()),
            cycle: None.into(),
        }
    }

    /// Runs the loop until the workload has had `us` more, or has ended. Shows `watch` each report.
    pub fn run(&self, us: u64, mut watch: impl FnMut(&Self, &Cycle<P>, &Report)) {
        self.until_us.set(self.ran_us.get().saturating_add(us));
        let mut cycle = self.cycle.take().unwrap_or_else(|| {
            let policy = self.policy.take().expect("the loop is made once");
            let Ok(mut cycle) = Cycle::new(self, Settings::default(), policy);
            let Ok(()) = cycle.resume(self);
            cycle.into()
        });
        let Ok(mut report) = Report::new();
        while cycle.turn(self, &mut report).is_ok() {
            watch(self, &cycle, &report);
        }
        self.cycle.set(Some(cycle));
    }

    /// Writes the knobs, as a user would.
    pub fn change(&self, settings: Settings) {
        self.settings.set(Some(settings));
    }

    /// How long the workload has run.
    pub fn ran_us(&self) -> u64 {
        self.ran_us.get()
    }

    /// What the loop's work has taken of a CPU: for looking at pages, and for moving them.
    pub fn work_us(&self) -> [u64; 2] {
        let (work, Timing { scanning_ps, moving_ps, .. }) =
            (&self.world.borrow().work, self.timing);
        [work.scanning() * scanning_ps, work.moving() * moving_ps].map(|ps| ps / 1_000_000)
    }

    /// How long the workload is to have run while the loop worked.
    fn overlap_us(&self) -> u64 {
        let [scanning_us, moving_us] = self.work_us();
        scanning_us * self.timing.stretch + moving_us
    }

    /// Runs the workload for about `most_us`, and returns for how long it did. `None` if it has to stop.
    fn run_workload(&self, most_us: u64) -> Option<u64> {
        let left_us = self.until_us.get().checked_sub(self.ran_us()).filter(|us| *us > 0)?;
        let ran_us =
            self.workload.borrow_mut().run(&mut self.world.borrow_mut(), most_us.min(left_us));
        match ran_us {
            Some(us) => self.ran_us.set(self.ran_us() + us),
            None => self.until_us.set(0),
        }
        ran_us
    }

    /// Lets the workload catch up with the loop's work.
    fn overlap(&self) {
        let owed_us = || self.overlap_us().saturating_sub(self.overlapped_us.get());
        while owed_us() >= LEAST_OVERLAP_US {
            let ran_us = self.run_workload(owed_us()).unwrap_or_else(owed_us);
            self.overlapped_us.set(self.overlapped_us.get() + ran_us);
        }
    }

    /// What the loop has counted.
    pub fn counted(&self, counter: Counter) -> u64 {
        self.counters[counter as usize].get()
    }
}

impl<W: Workload, P: Policy> Memory for Model<W, P> {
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
        self.world.borrow().work.scan(Work::WALK, 1);
        let (mut next, end) = (range.start / REGION_SIZE, range.end.div_ceil(REGION_SIZE));
        while next < end {
            self.overlap();
            let world = self.world.borrow();
            let mut regions = world.regions.range((process.id, next)..(process.id, end));
            let Some((&(_, number), &table)) = regions.next() else { break };
            world.work.scan(Work::REGION, 1);
            if !visit(tables::Region::new(&world, process, number, table)) {
                break;
            }
            next = number + 1;
        }
        true
    }

    fn blocks(&self, nodes: NodeSet, mut visit: impl FnMut(Pfn)) {
        let world = self.world.borrow();
        let blocks = nodes.nodes().flat_map(|node| world.frames(node).blocks());
        let is_used =
            |first: &Pfn| self.words.block(*first).is_some_and(|cell| cell.table().is_used());
        for first in blocks {
            world.work.scan(Work::BLOCK, is_used(&first).into());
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

    fn is_protected(&self, pfn: Pfn) -> bool {
        let world = self.world.borrow();
        world.contents[pfn.0].is_some_and(|id| world.page(id).protected)
    }

    fn geometry(&self) -> Option<&Geometry> {
        None
    }

    fn now_us(&self) -> u64 {
        self.ran_us() + self.work_us().iter().sum::<u64>()
    }

    fn pause(&self, us: u64) {
        self.rest(self.now_us() + us);
    }

    fn on_sockets<T: Send>(
        &self,
        nodes: NodeSet,
        work: impl Fn(&Self, Node) -> T + Sync,
        collect: impl FnMut(T),
    ) {
        nodes.nodes().map(|node| work(self, node)).for_each(collect);
    }

    fn distance(from: Node, to: Node) -> u32 {
        from.0.abs_diff(to.0).into()
    }
}

impl<W: Workload, P: Policy> Machine for Model<W, P> {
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

    fn take_newcomers(&self) -> bool {
        false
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

    fn cache_pages(&self, _: &Settings) -> u64 {
        self.world.borrow().cache_pages
    }

    fn bandwidth(&self, _: Channel) -> Option<u64> {
        None
    }

    fn cpu_us(&self) -> u64 {
        self.work_us().iter().sum::<u64>() + self.overlap_us()
    }

    fn rest(&self, deadline_us: u64) {
        self.overlap();
        while self.now_us() < deadline_us
            && self.run_workload(deadline_us - self.now_us()).is_some()
        {}
    }

    fn price_move(&self, measured: Nanos) -> Nanos {
        self.move_price.unwrap_or(measured)
    }

    fn count(&self, counter: Counter, amount: u64) {
        self.counters[counter as usize].set(self.counted(counter) + amount);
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
        Ok(mover::Mover { world: &self.world, reserves, overlap: Box::new(|| self.overlap()) })
    }
}
