// SPDX-License-Identifier: GPL-2.0

//! Finds each moving page its frame: the node, and there the bank and the slab.

use super::Notes;
use crate::abi::knobs::{Knob, Settings};
use crate::buddy_color::binding::ColourSet;
use crate::buddy_color::geometry::{Colour, Geometry};
use crate::buddy_color::take::Take;
use crate::heap::{filled, Array};
use crate::migrate::destination::{Chooser, Reserves};
use crate::state::Memos;
use crate::sys::charge::Charge;
use crate::sys::folio::Frame;
use crate::sys::node::{self, Gfp};
use crate::sys::system::GFP_OPTIONAL;
use crate::sys::{buddy, cache};
use crate::sysmon::census::Census;
use crate::sysmon::memory::Kind;
use crate::sysmon::reuse::Reuse;
use crate::tuning::BATCH_PAGES;
use crate::units::{Channel, Node, NodeSet, Pfn};
use kernel::prelude::*;

/// The frames by which a node's page cache is judged.
const CACHE_SAMPLES: usize = 256;

/// The part of so many `pages` of `node`'s cache that neither `memory.min` nor `memory.low` protects.
/// To count on the rest would leave the node below its watermarks, and kswapd would then take it.
#[inline(never)]
fn unprotected_part(node: Node, pages: u64) -> u64 {
    let is_file = |pfn: &Pfn| cache::folio_at(*pfn).is_some_and(|it| it.folio().kind == Kind::File);
    let (mut all, mut unprotected) = (0, 0);
    for charge in node::some_frames(node, CACHE_SAMPLES).filter(is_file).filter_map(Charge::at) {
        all += 1;
        unprotected += u64::from(charge.unprotected > 0);
    }
    (pages * unprotected).checked_div(all).unwrap_or(pages)
}

/// The colour that a page should get.
#[derive(Clone, Copy)]
pub(crate) enum Wish {
    /// Whatever is best for its class.
    Any,
    /// Preferably the slabs for Thrashing pages.
    Stream,
    /// The slabs of this class in one of these banks, or no move at all.
    Better(Reuse, u64),
    /// This one, or no move at all.
    Exactly(Colour),
    /// One of these, or no move at all.
    Within(ColourSet),
}

struct Tables {
    choosers: [Chooser; 2],
    /// The node that each chooser last looked at.
    nodes: [Node; 2],
    /// The pages that each node can still take in this batch, once `counted`.
    spare: Array<u64>,
    counted: NodeSet,
    /// The nodes whose frames in this CPU's lists have gone back to the colour lists in this batch.
    recycled: NodeSet,
    /// The nodes whose page cache may give way.
    cached: NodeSet,
}

pub(crate) struct Placer<'a> {
    geometry: Option<&'a Geometry>,
    settings: &'a Settings,
    /// Whether a plan has already made sure of the room in DRAM.
    planned: bool,
    pub(crate) reserves: Reserves,
    /// Set when a Thrashing page finds free frames only outside its slabs.
    pub(crate) stream_slabs_full: bool,
    tables: KBox<Tables>,
}

impl<'a> Placer<'a> {
    /// For a round of the loop.
    pub(crate) fn planned(
        memos: &'a Memos,
        settings: &'a Settings,
        census: &Census,
        reserves: Reserves,
    ) -> Result<Self> {
        let chooser = |channel: Channel| {
            Chooser::new(&census.channels[channel as usize].bank_freq, &census.cache_freq)
        };
        let tables = Tables {
            choosers: [chooser(Channel::Fast)?, chooser(Channel::Slow)?],
            nodes: Default::default(),
            spare: filled(0, NodeSet::LIMIT.into())?,
            counted: NodeSet::default(),
            recycled: NodeSet::default(),
            cached: NodeSet::default(),
        };
        Ok(Self {
            geometry: memos.machine.geometry(),
            settings,
            planned: true,
            reserves,
            stream_slabs_full: false,
            tables: KBox::new(tables, GFP_OPTIONAL)?,
        })
    }

    /// For a user's request.
    pub(crate) fn eager(memos: &'a Memos, settings: &'a Settings) -> Result<Self> {
        let view = memos.view.lock();
        Ok(Self { planned: false, ..Self::planned(memos, settings, &view.census, view.reserves)? })
    }

    /// Forgets what was found to be full.
    pub(super) fn begin_batch(&mut self) {
        (self.tables.counted, self.tables.recycled) = Default::default();
        self.tables.choosers.iter_mut().for_each(Chooser::retry_all);
    }

    /// The pages that `node` can take without pushing others into reclaim.
    #[inline(always)]
    fn spare(&mut self, node: Node, channel: Channel) -> &mut u64 {
        if !self.tables.counted.contains(node) {
            self.count(node, channel);
        }
        &mut self.tables.spare[usize::from(node.0 % NodeSet::LIMIT)]
    }

    #[cold]
    fn count(&mut self, node: Node, channel: Channel) {
        let tables = &mut *self.tables;
        let spare = &mut tables.spare[usize::from(node.0 % NodeSet::LIMIT)];
        let mut capacity = node::capacity(node);
        // What the last batch freed is still in this CPU's lists, where it is not counted.
        let promised = self.planned && channel == Channel::Fast;
        let short = if promised {
            node::free_above_low(node) < BATCH_PAGES as u64
        } else {
            capacity.free < self.settings.headroom(capacity.total) + BATCH_PAGES as u64
        };
        if short {
            // Other CPUs are disturbed only for a user's request, which gets no second round.
            (if self.planned { node::drain_local } else { node::drain })(node);
            capacity = node::capacity(node);
        }
        capacity.cache *= u64::from(self.settings.on(Knob::CacheMakesWay));
        if short && !promised && capacity.cache > 0 {
            capacity.cache = unprotected_part(node, capacity.cache);
        }
        *spare = match channel {
            // Others may have taken the room since the plan was made.
            Channel::Fast if promised => node::free_above_low(node),
            Channel::Fast => (capacity.free + capacity.cache)
                .saturating_sub(self.settings.headroom(capacity.total)),
            Channel::Slow => capacity.free + capacity.cache,
        };
        tables.counted.0 |= NodeSet::of(node).0;
        tables.cached = tables.cached.without(NodeSet::of(node));
        // In DRAM, the plan says which page cache makes way.
        let reclaims = capacity.cache > 0 && !promised;
        tables.cached.0 |= if reclaims { NodeSet::of(node).0 } else { 0 };
    }

    /// A frame for the folio of `pages` pages at `source`, on the nearest node that has one. May sleep.
    pub(super) fn place(&mut self, source: Pfn, pages: u32, notes: &Notes) -> Option<Frame> {
        node::by_distance(notes.near, notes.nodes).find_map(|node| {
            // A move within a node frees as much there as it takes.
            let cost =
                if notes.from == Some(notes.to) && node == notes.near { 0 } else { pages.into() };
            let left = self.spare(node, notes.to).checked_sub(cost)?;
            let frame = self.place_on(node, source, pages, notes)?;
            self.tables.spare[usize::from(node.0 % NodeSet::LIMIT)] = left;
            Some(frame)
        })
    }

    #[inline(always)]
    fn place_on(&mut self, node: Node, source: Pfn, pages: u32, notes: &Notes) -> Option<Frame> {
        if let Some(geometry) = self.geometry.filter(|_| pages == 1) {
            let frame = self.by_colour(geometry, node, source, notes);
            if frame.is_some() || !matches!(notes.wish, Wish::Any | Wish::Stream) {
                return frame;
            }
        }
        let order = pages.trailing_zeros();
        let plain = |gfp| node::allocate(node, order, gfp);
        // A huge page needs compaction more often than not.
        let may_reclaim = || node::only_compacts(order) || self.tables.cached.contains(node);
        plain(Gfp::MOVE).or_else(|| may_reclaim().then(|| plain(Gfp::MOVE_RECLAIM)).flatten())
    }

    /// A frame of the colour that a base page should get, if there is such a colour and it has one.
    #[inline(never)]
    fn by_colour(
        &mut self,
        geometry: &Geometry,
        node: Node,
        source: Pfn,
        notes: &Notes,
    ) -> Option<Frame> {
        let class = match notes.wish {
            Wish::Exactly(colour) => {
                return self.choose(geometry, node, notes.to, ColourSet::of(geometry, colour)).got()
            }
            Wish::Within(set) => return self.choose(geometry, node, notes.to, set).got(),
            Wish::Better(class, banks) => {
                return self.in_class(geometry, node, notes.to, source, class, banks)
            }
            Wish::Stream => Reuse::Thrashing,
            Wish::Any if notes.to == Channel::Fast => Reuse::Frequent,
            Wish::Any => Reuse::of(notes.state, false),
        };
        // An eager move's pages may be unmanaged, and would only crowd some class's slabs.
        let coloured = self.planned
            && (self.settings.on(Knob::CachePlacement) && self.reserves.any()
                || self.settings.on(Knob::BankPlacement));
        coloured.then(|| self.in_class(geometry, node, notes.to, source, class, u64::MAX)).flatten()
    }

    /// A frame in one of `banks` and in the slabs of `class`; the rare ones grow if they are full.
    /// A kind of placement that is turned off keeps what the source has.
    fn in_class(
        &mut self,
        geometry: &Geometry,
        node: Node,
        channel: Channel,
        source: Pfn,
        class: Reuse,
        banks: u64,
    ) -> Option<Frame> {
        let same = ColourSet::of(geometry, geometry.colour(source));
        let (by_slab, by_bank) =
            (self.settings.on(Knob::CachePlacement), self.settings.on(Knob::BankPlacement));
        let banks = if by_bank { banks & ColourSet::all(geometry).banks } else { same.banks };
        loop {
            let slabs = if by_slab { self.reserves.slabs_for(class, channel) } else { same.slabs };
            match self.choose(geometry, node, channel, ColourSet { slabs, banks }) {
                // Those slabs may be full of other pages, so the round decides whether they grow.
                Take::NoneOfColour if class == Reuse::Thrashing => {
                    self.stream_slabs_full = true;
                    return None;
                }
                Take::NoneOfColour if by_slab && self.reserves.grow(class) => {}
                taken => return taken.got(),
            }
        }
    }

    fn choose(
        &mut self,
        geometry: &Geometry,
        node: Node,
        channel: Channel,
        set: ColourSet,
    ) -> Take<Frame> {
        let tables = &mut *self.tables;
        if !tables.recycled.contains(node) {
            tables.recycled.0 |= NodeSet::of(node).0;
            node::drain_local(node);
        }
        let chooser = &mut tables.choosers[channel as usize];
        if core::mem::replace(&mut tables.nodes[channel as usize], node) != node {
            chooser.retry_all();
        }
        chooser.choose(geometry, set, |colour| {
            buddy::take(node, Gfp::MOVE, |lists| lists.find(colour))
        })
    }
}
