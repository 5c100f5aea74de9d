// SPDX-License-Identifier: GPL-2.0

//! The colour free lists against a buddy allocator that finds colours by looking at every frame.

mod machines;

use machines::{colour_of, Machine};
use memos_policy::buddy_color::binding::ColourSet;
use memos_policy::buddy_color::geometry::{Bank, Geometry, Slab, ORDERS};
use memos_policy::buddy_color::lists::{Block, ColourLists, Link, Links, Mobility, Pick};
use memos_policy::seeded;
use memos_policy::units::Pfn;
use proptest::prelude::*;
use proptest::sample::Index;
use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};

const FRAMES: usize = 3 << (ORDERS - 1);
type Pair = (usize, usize);

/// Page descriptors. Reading a link that its block no longer owns fails the test.
#[derive(Default)]
struct Descriptors(RefCell<BTreeMap<Pfn, Link>>);

impl Links for &Descriptors {
    fn get(self, block: Pfn) -> Link {
        self.0.borrow()[&block]
    }

    fn update(self, block: Pfn, change: impl FnOnce(&mut Link)) {
        change(self.0.borrow_mut().entry(block).or_default());
    }
}

struct Zone {
    machine: Machine,
    geometry: Geometry,
    lists: ColourLists,
    descriptors: Descriptors,
    free: BTreeMap<Pfn, Block>,
    taken: Vec<Block>,
    last: (Slab, Bank),
}

fn buddy_of(frame: Pfn, order: usize, mobility: Mobility) -> Block {
    Block { first: Pfn((frame.0 >> order ^ 1) << order), order, mobility }
}

fn preference(block: &Block) -> (Option<usize>, usize) {
    (Mobility::USABLE.iter().position(|mobility| *mobility == block.mobility), block.order)
}

impl Zone {
    /// All its memory starts out taken.
    fn new(machine: Machine, start: usize) -> Self {
        let geometry = machine.geometry();
        let order = ORDERS - 1;
        let whole = |first| Block { first: Pfn(first), order, mobility: Mobility::Movable };
        Self {
            lists: ColourLists::new(&geometry, Pfn(start)).unwrap(),
            taken: (start..start + FRAMES).step_by(1 << order).map(whole).collect(),
            machine,
            geometry,
            descriptors: Descriptors::default(),
            free: BTreeMap::new(),
            last: (Slab(0), Bank(0)),
        }
    }

    fn add(&mut self, block: Block) {
        self.free.insert(block.first, block);
        if let Some(older) = self.lists.add(block) {
            self.lists.enlist(&self.geometry, &self.descriptors, older);
        }
    }

    fn remove(&mut self, first: Pfn) -> Block {
        let block = self.free.remove(&first).unwrap();
        self.lists.remove(&self.descriptors, first, block.order);
        self.descriptors.0.borrow_mut().remove(&first);
        block
    }

    fn release(&mut self, mut block: Block) {
        while block.order < ORDERS - 1 {
            let buddy = buddy_of(block.first, block.order, block.mobility).first;
            if self.free.get(&buddy).map(|buddy| buddy.order) != Some(block.order) {
                break;
            }
            self.remove(buddy);
            block = Block { first: block.first.min(buddy), order: block.order + 1, ..block };
        }
        self.add(block);
    }

    fn allocate_plain(&mut self, first: Pfn, order: usize) {
        let block = self.remove(first);
        let order = order.min(block.order);
        (order..block.order).rev().for_each(|half| self.add(buddy_of(first, half, block.mobility)));
        self.taken.push(Block { order, ..block });
    }

    /// For each colour that has a free frame, the preference for its best block.
    fn best_by_brute_force(&self) -> HashMap<Pair, (Option<usize>, usize)> {
        let mut best = HashMap::new();
        for block in self.free.values().filter(|block| block.mobility != Mobility::Withheld) {
            for frame in block.first.0..block.first.0 + (1 << block.order) {
                let entry = best.entry(self.machine.pair(frame)).or_insert(preference(block));
                *entry = preference(block).min(*entry);
            }
        }
        best
    }

    fn check_pick(&self, pick: Pick, pair: Pair) {
        assert_eq!(self.free.get(&pick.block.first), Some(&pick.block));
        assert_eq!(pick.frame.0 >> pick.block.order << pick.block.order, pick.block.first.0);
        assert_eq!(self.machine.pair(pick.frame.0), pair);
    }

    fn check_every_colour(&mut self) {
        self.lists.settle(&self.geometry, &self.descriptors);
        let best = self.best_by_brute_force();
        for pair in self.machine.pairs() {
            let pick = self.lists.find(&self.geometry, colour_of(&self.geometry, pair));
            assert_eq!(pick.map(|pick| preference(&pick.block)), best.get(&pair).copied());
            pick.inspect(|pick| self.check_pick(*pick, pair));
        }
        let stray = self.descriptors.0.borrow().keys().any(|first| !self.free.contains_key(first));
        assert!(!stray, "a link was written to a frame that starts no free block");
    }

    fn allocate_coloured(&mut self, set: ColourSet) -> bool {
        let (best, last) = (self.best_by_brute_force(), (self.last.0.index(), self.last.1.index()));
        let in_set = |pair: &&Pair| set.slabs >> pair.0 & set.banks >> pair.1 & 1 == 1;
        let expected = best.keys().filter(in_set).min_by_key(|pair| (**pair <= last, **pair));
        self.lists.settle(&self.geometry, &self.descriptors);
        let pick = self.lists.find_next(&self.geometry, set, &mut self.last);
        assert_eq!(pick.map(|_| (self.last.0.index(), self.last.1.index())), expected.copied());
        let Some((pick, pair)) = pick.zip(expected) else { return false };
        self.check_pick(pick, *pair);
        self.lists.carve(&self.geometry, &self.descriptors, pick);
        self.free.remove(&pick.block.first);
        self.descriptors.0.borrow_mut().remove(&pick.frame);
        for order in 0..pick.block.order {
            let half = buddy_of(pick.frame, order, pick.block.mobility);
            self.free.insert(half.first, half);
        }
        self.taken.push(Block { first: pick.frame, order: 0, ..pick.block });
        true
    }

    fn apply(&mut self, step: Step) {
        let some_free = |which: Index| self.free.keys().nth(which.index(self.free.len().max(1)));
        match step {
            Step::Release(which) if !self.taken.is_empty() => {
                let block = self.taken.swap_remove(which.index(self.taken.len()));
                self.release(block);
            }
            Step::Release(_) => {}
            Step::Plain(which, order) => {
                some_free(which).copied().inspect(|first| self.allocate_plain(*first, order));
            }
            Step::Retype(which, mobility) => {
                if let Some(first) = some_free(which).copied() {
                    let block = self.remove(first);
                    let mobility = *Mobility::USABLE.get(mobility).unwrap_or(&Mobility::Withheld);
                    self.add(Block { mobility, ..block });
                }
            }
            Step::Coloured(slabs, banks) => {
                let set = |numbers: Vec<usize>, count: usize| {
                    numbers.iter().fold(0u64, |set, number| set | 1 << (number % count))
                };
                let (slabs, banks) =
                    (set(slabs, self.geometry.slabs()), set(banks, self.geometry.banks()));
                for _ in 0..3 {
                    self.allocate_coloured(ColourSet { slabs, banks });
                }
            }
            Step::Check => self.check_every_colour(),
        }
    }
}

#[derive(Clone, Debug)]
enum Step {
    Release(Index),
    Plain(Index, usize),
    Retype(Index, usize),
    Coloured(Vec<usize>, Vec<usize>),
    Check,
}

fn step() -> impl Strategy<Value = Step> {
    let numbers = || prop::collection::vec(0..64usize, 1..4);
    prop_oneof![
        12 => any::<Index>().prop_map(Step::Release),
        6 => (any::<Index>(), 0..ORDERS).prop_map(|(which, order)| Step::Plain(which, order)),
        3 => (any::<Index>(), 0..4usize).prop_map(|(which, to)| Step::Retype(which, to)),
        3 => (numbers(), numbers()).prop_map(|(slabs, banks)| Step::Coloured(slabs, banks)),
        1 => Just(Step::Check),
    ]
}

proptest! {
    #![proptest_config(seeded!(24))]

    #[test]
    fn the_lists_follow_random_allocation_and_freeing(
        machine in prop_oneof![1 => Just(Machine::paper()), 2 => Machine::any(40)],
        start in prop_oneof![Just(0), 0..1usize << 29],
        steps in prop::collection::vec(step(), 100..200),
    ) {
        let mut zone = Zone::new(machine, start << (ORDERS - 1));
        steps.into_iter().for_each(|step| zone.apply(step));
        zone.check_every_colour();
        std::mem::take(&mut zone.taken).into_iter().for_each(|block| zone.release(block));
        prop_assert_eq!(zone.free.len(), 3);
        zone.check_every_colour();
    }
}

#[test]
fn a_spent_colour_is_found_again_once_a_frame_of_it_is_freed() {
    let mut zone = Zone::new(Machine::paper(), 1 << 20);
    let set = ColourSet { slabs: 1 << 5, banks: 1 << 9 };
    std::mem::take(&mut zone.taken).into_iter().for_each(|block| zone.release(block));
    assert_eq!((0..10).filter(|_| zone.allocate_coloured(set)).count(), FRAMES / 512);
    let block = zone.taken.pop().unwrap();
    zone.release(block);
    assert!(zone.allocate_coloured(set));
}

#[test]
fn blocks_beyond_the_reach_of_links_are_left_alone() {
    let mut zone = Zone::new(Machine::paper(), 0);
    let far =
        |at: usize| Block { first: Pfn((1 << 31) + at), order: 0, mobility: Mobility::Movable };
    [0, 2, 4].into_iter().for_each(|at| zone.add(far(at)));
    zone.remove(far(2).first);
    zone.lists.settle(&zone.geometry, &zone.descriptors);
    assert!(zone.lists.find(&zone.geometry, zone.geometry.colour(Pfn(0))).is_none());
    assert!(zone.descriptors.0.borrow().is_empty());
}

/// Page reporting returned the block as movable, though its second half was isolated meanwhile. The
/// kernel then removes that half as an isolated block.
#[test]
fn a_block_leaves_its_list_whatever_its_pageblock_has_become() {
    let mut zone = Zone::new(Machine::paper(), 0);
    let whole = zone.taken.pop().unwrap();
    zone.release(whole);
    zone.allocate_plain(whole.first, ORDERS - 2);
    let half = buddy_of(whole.first, ORDERS - 2, Mobility::Withheld);
    zone.free.insert(half.first, half);
    zone.remove(half.first);
    zone.check_every_colour();
}
