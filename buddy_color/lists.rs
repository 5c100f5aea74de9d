// SPDX-License-Identifier: GPL-2.0

//! One zone's free lists by mobility, order and colour.
//!
//! They only index blocks, which stay in the buddy allocator: free memory stays free, can merge,
//! and is there for everyone. The links live in the free blocks' own page descriptors.
//!
//! Every allocation and every free on the machine comes by here, and most blocks that they make are
//! split or merged again at once. So the newest block of each order and mobility waits in a slot,
//! and only learns its colour when it is pushed out or someone searches.

use super::binding::{ColourSet, Rings};
use super::geometry::{Bank, Colour, Geometry, Slab, MOST_VALUES, ORDERS};
use crate::heap::{filled, Array, NoMemory};
use crate::units::{bits, Pfn};

/// Lists for each class: one for each mobility.
const LISTS_PER_CLASS: usize = 4;
/// In a link, lower numbers name lists, and the others blocks.
const FIRST_BLOCK: usize = ORDERS * MOST_VALUES * MOST_VALUES * LISTS_PER_CLASS;

/// In place of a first block: the list is empty, and a search that it disappointed is remembered.
const MISSED: u32 = 1;

/// For a larger block, forgetting all that was exhausted is quicker than working out its colours.
const MOST_REPLENISHED_ORDER: usize = 4;

/// A slot that holds no block.
const VACANT: Pfn = Pfn(usize::MAX);

/// The kernel's migratetypes, numbered as it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mobility {
    /// MIGRATE_UNMOVABLE.
    Unmovable,
    /// MIGRATE_MOVABLE.
    Movable,
    /// MIGRATE_RECLAIMABLE.
    Reclaimable,
    /// Any from which no user page comes. Such blocks are listed too, so that every block can be
    /// removed without its type, which the kernel may report wrongly: page reporting hands a block back
    /// under one type even if half of it was isolated meanwhile.
    Withheld,
}

impl Mobility {
    /// Those that a search takes from, the most fitting first.
    pub const USABLE: [Self; 3] = [Self::Movable, Self::Reclaimable, Self::Unmovable];
}

/// A free block of the buddy allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// Its first frame.
    pub first: Pfn,
    /// It has 2^order frames.
    pub order: usize,
    /// The migratetype of its list.
    pub mobility: Mobility,
}

/// A free frame that a search found.
#[derive(Clone, Copy, Debug)]
pub struct Pick {
    /// The block that holds it.
    pub block: Block,
    /// The frame.
    pub frame: Pfn,
    colour: Colour,
}

/// A block's neighbours. The list itself comes before its first block, and no block after its last.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Link {
    previous: u32,
    next: u32,
}

/// Where links are kept.
pub trait Links: Copy {
    /// The link of a block that is on a list.
    fn get(self, block: Pfn) -> Link;
    /// Changes the link of a block that is on a list, or is being put on one.
    fn update(self, block: Pfn, change: impl FnOnce(&mut Link));
}

/// The free lists of one zone.
pub struct ColourLists {
    /// Blocks go by their distance from here, which reaches 8 TiB either side of the zone's start.
    origin: usize,
    /// The first block of each list.
    heads: Array<u32>,
    /// The newest blocks, which are on no list yet, by order and mobility.
    slots: [[Pfn; LISTS_PER_CLASS]; ORDERS],
    /// Whether a block was added since the last search.
    added: bool,
    /// By slab, the banks that searches found no frame in. That holds until a list that they
    /// [`MISSED`] gets a block, however many other blocks come and go.
    exhausted: Array<u64>,
    /// The set that a search last went beyond, and its rings from the first that is not exhausted.
    beside: (ColourSet, Rings),
}

#[inline]
fn is_block(id: u32) -> bool {
    id as usize >= FIRST_BLOCK
}

#[inline]
fn list(class: u16, mobility: Mobility) -> usize {
    usize::from(class) * LISTS_PER_CLASS + mobility as usize
}

impl ColourLists {
    /// Empty lists for a zone that starts at `zone_start`.
    pub fn new(geometry: &Geometry, zone_start: Pfn) -> Result<Self, NoMemory> {
        Ok(Self {
            origin: zone_start.0.wrapping_sub(1 << 31),
            heads: filled(0, geometry.class_count() * LISTS_PER_CLASS)?,
            slots: [[VACANT; LISTS_PER_CLASS]; ORDERS],
            added: false,
            exhausted: filled(0, MOST_VALUES)?,
            beside: Default::default(),
        })
    }

    /// The memory that the lists take.
    pub fn bytes(&self) -> usize {
        use core::mem::size_of_val as size;
        size(self) + size(&*self.heads) + size(&*self.exhausted)
    }

    /// Whether links can name the block at `first`. If not, it is on no list, nor is any part of it.
    #[inline]
    fn reaches(&self, first: Pfn) -> bool {
        let distance = (first.0 >> ORDERS << ORDERS).wrapping_sub(self.origin);
        (FIRST_BLOCK..u32::MAX as usize - (1 << ORDERS)).contains(&distance)
    }

    #[inline]
    fn frame(&self, id: u32) -> Pfn {
        Pfn(self.origin.wrapping_add(id as usize))
    }

    #[inline]
    fn push(&mut self, links: impl Links, list: usize, first: Pfn) {
        let id = first.0.wrapping_sub(self.origin) as u32;
        let next = core::mem::replace(&mut self.heads[list], id);
        links.update(first, |link| *link = Link { previous: list as u32, next });
        if is_block(next) {
            links.update(self.frame(next), |link| link.previous = id);
        }
    }

    #[inline]
    fn unlink(&mut self, links: impl Links, first: Pfn) {
        let Link { previous, next } = links.get(first);
        match self.heads.get_mut(previous as usize) {
            Some(head) => *head = next,
            None => links.update(self.frame(previous), |link| link.next = next),
        }
        if is_block(next) {
            links.update(self.frame(next), |link| link.previous = previous);
        }
    }

    /// Puts a block that has left its slot on its list.
    #[inline]
    pub fn enlist(&mut self, geometry: &Geometry, links: impl Links, block: Block) {
        if self.reaches(block.first) {
            let class = geometry.classes(geometry.colour(block.first))[block.order];
            let list = list(class, block.mobility);
            if self.heads[list] == MISSED {
                self.heads[list] = 0;
                self.replenish(geometry, block);
            }
            self.push(links, list, block.first);
        }
    }

    /// Forgets that the colours of `block` were exhausted.
    #[cold]
    fn replenish(&mut self, geometry: &Geometry, block: Block) {
        self.beside = Default::default();
        if block.order > MOST_REPLENISHED_ORDER {
            return self.exhausted.fill(0);
        }
        for frame in block.first.0..block.first.0 + (1 << block.order) {
            let colour = geometry.colour(Pfn(frame));
            self.exhausted[geometry.slab(colour).index()] &= !(1 << geometry.bank(colour).index());
        }
    }

    /// Notes a block that became free. Returns the one whose slot it took, for [`Self::enlist`].
    #[inline]
    #[must_use]
    pub fn add(&mut self, block: Block) -> Option<Block> {
        let slot = &mut self.slots.get_mut(block.order)?[block.mobility as usize];
        let first = core::mem::replace(slot, block.first);
        self.added = true;
        (first != VACANT).then_some(Block { first, ..block })
    }

    /// Forgets a block that was added, under whatever mobility.
    #[inline]
    pub fn remove(&mut self, links: impl Links, first: Pfn, order: usize) {
        let Some(slots) = self.slots.get_mut(order) else { return };
        if slots[Mobility::Movable as usize] == first {
            slots[Mobility::Movable as usize] = VACANT;
        } else if let Some(slot) = slots.iter_mut().find(|slot| **slot == first) {
            *slot = VACANT;
        } else if self.reaches(first) {
            self.unlink(links, first);
        }
    }

    /// Readies the lists for searches, until the next block is added.
    #[inline]
    pub fn settle(&mut self, geometry: &Geometry, links: impl Links) {
        if self.added {
            self.empty_slots(geometry, links);
        }
    }

    #[inline(never)]
    fn empty_slots(&mut self, geometry: &Geometry, links: impl Links) {
        for order in 0..ORDERS {
            for mobility in Mobility::USABLE {
                let first = core::mem::replace(&mut self.slots[order][mobility as usize], VACANT);
                if first != VACANT {
                    self.enlist(geometry, links, Block { first, order, mobility });
                }
            }
        }
        self.added = false;
    }

    /// A free frame of `colour`, in the smallest block of the most fitting mobility.
    ///
    /// Reads at most one list head for each mobility and order, however much memory there is.
    #[inline(always)]
    pub fn find(&self, geometry: &Geometry, colour: Colour) -> Option<Pick> {
        let classes = geometry.classes(colour);
        for mobility in Mobility::USABLE {
            for (order, class) in classes.iter().enumerate() {
                let id = self.heads[list(*class, mobility)];
                if is_block(id) {
                    let block = Block { first: self.frame(id), order, mobility };
                    return Some(Pick {
                        block,
                        frame: geometry.frame_in(block.first, colour),
                        colour,
                    });
                }
            }
        }
        None
    }

    #[inline(always)]
    fn find_or_remember(&mut self, geometry: &Geometry, pair: (Slab, Bank)) -> Option<Pick> {
        if self.exhausted[pair.0.index()] >> pair.1.index() & 1 != 0 {
            return None;
        }
        self.find(geometry, geometry.compose(pair.0, pair.1)).or_else(|| {
            self.remember(geometry, pair);
            None
        })
    }

    #[cold]
    fn remember(&mut self, geometry: &Geometry, (slab, bank): (Slab, Bank)) {
        self.exhausted[slab.index()] |= 1 << bank.index();
        for class in geometry.classes(geometry.compose(slab, bank)) {
            Mobility::USABLE.iter().for_each(|usable| self.heads[list(*class, *usable)] = MISSED);
        }
    }

    /// The same for the first colour of `set` after `last` that has a frame, going round; that colour
    /// becomes `last`. The bank changes fastest, so that neighbouring pages can be accessed in parallel.
    #[inline(always)]
    pub fn find_next(
        &mut self,
        geometry: &Geometry,
        set: ColourSet,
        last: &mut (Slab, Bank),
    ) -> Option<Pick> {
        // A single colour splits the largest blocks, so it has no time to spare for turns.
        if set == (ColourSet { slabs: 1 << last.0.index(), banks: 1 << last.1.index() }) {
            return self.find_or_remember(geometry, *last);
        }
        let (mut slab, next_slab) = (last.0.index(), last.0.index() + 1);
        let mut banks =
            if set.slabs & 1 << slab == 0 { 0 } else { set.banks & !1 << last.1.index() };
        let mut slabs = bits(set.slabs.rotate_right(next_slab as u32));
        loop {
            for bank in bits(banks & !self.exhausted[slab]) {
                let pair = (Slab(slab as u8), Bank(bank as u8));
                if let Some(pick) = self.find_or_remember(geometry, pair) {
                    *last = pair;
                    return Some(pick);
                }
            }
            (slab, banks) = ((next_slab + slabs.next()?) % MOST_VALUES, set.banks);
        }
    }

    /// The same for the nearest colour outside `set`, in which a search has just failed.
    pub fn find_beside(
        &mut self,
        geometry: &Geometry,
        set: ColourSet,
        last: &mut (Slab, Bank),
    ) -> Option<Pick> {
        if self.beside.0 != set {
            self.beside = (set, set.neighbours(geometry));
        }
        loop {
            let mut rings = self.beside.1;
            if let Some(pick) = self.find_next(geometry, rings.next()?, last) {
                return Some(pick);
            }
            self.beside.1 = rings;
        }
    }

    /// Replaces the block of the latest `pick` by the halves that are split off around its frame.
    #[inline(always)]
    pub fn carve(&mut self, geometry: &Geometry, links: impl Links, pick: Pick) {
        self.unlink(links, pick.block.first);
        let classes = &geometry.buddy_classes(pick.colour)[..pick.block.order];
        let (mut rest, mut size) = (pick.frame.0, 1);
        for class in classes {
            let half = rest ^ size;
            self.push(links, list(*class, pick.block.mobility), Pfn(half));
            (rest, size) = (rest & half, 2 * size);
        }
    }
}
