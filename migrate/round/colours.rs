// SPDX-License-Identifier: GPL-2.0

//! Moves within a channel: to the slabs of a class, and to idle banks.

use super::hotness_list::HotnessList;
use super::pick::Found;
use super::{pages_in, Round, BATCH};
use crate::buddy_color::geometry::Geometry;
use crate::cost::Nanos;
use crate::heap::NoMemory;
use crate::migrate::machine::{Machine, Mover, Way};
use crate::migrate::prices::Prices;
use crate::migrate::recolour::{Recolouring, Resident};
use crate::sysmon::census::Census;
use crate::sysmon::reuse::{repays_recolouring, Reuse};
use crate::units::{Channel, Tiers};

const ANY_BANK: Way = Way::Recolour([u64::MAX; 2]);

/// Tells the pages that may change colour.
#[derive(Clone, Copy)]
struct Judge<'a> {
    geometry: &'a Geometry,
    tiers: Tiers,
    /// By channel, the price of a move into it.
    moves: [Nanos; 2],
}

impl Judge<'_> {
    /// `None` if the page must keep its frame.
    fn resident(&self, Found { folio, state, in_stream, .. }: &Found) -> Option<Resident> {
        let movable = folio.pages == 1 && !folio.pinned && !state.pins().colour;
        let channel = self.tiers.channel(folio.node).filter(|_| movable)?;
        let colour = self.geometry.colour(folio.head);
        let (slab, bank) = (self.geometry.slab(colour).index(), self.geometry.bank(colour).index());
        Some(Resident { channel, slab, bank, age: state.age(), in_stream: *in_stream })
    }

    /// The same if it is active, and a better colour would repay its move.
    fn worthwhile(&self, found: &Found) -> Option<Resident> {
        let repays =
            |page: &Resident| repays_recolouring(found.state, self.moves[page.channel as usize]);
        self.resident(found).filter(repays)
    }
}

impl<M: Machine> Round<'_, M> {
    /// Moves at most `budget` pages, and returns how many more should have moved.
    #[inline(never)]
    pub(super) fn recolour(&mut self, census: &Census, mut budget: u64) -> Result<u64, NoMemory> {
        let (machine, tiers) = (self.picker.memory, self.pass.tiers);
        let Some(geometry) = machine.geometry() else { return Ok(0) };
        let judge = Judge { geometry, tiers, moves: Prices::new(self.settings).moves() };
        let frames = Channel::BOTH.map(|channel| {
            tiers.nodes(channel).nodes().map(|node| machine.capacity(node).total).sum()
        });
        let sizes = (frames, self.pass.cache_pages);
        let mut plan =
            Recolouring::new(self.settings, geometry, self.mover.reserves(), census, sizes)?;
        let mut over_budget = 0;
        let mut afford = |pages: u64| {
            let granted = pages.min(budget);
            budget -= granted;
            over_budget += pages - granted;
            granted
        };

        let (mut crowded, _) = HotnessList::anywhere(&self.picker, afford(plan.crowded()), false)?;
        let way = Way::Recolour(Channel::BOTH.map(|channel| plan.idle_banks(channel)));
        self.drain(&mut crowded, way, |found| {
            judge.worthwhile(found).is_some_and(|page| plan.marks_crowded(page))
        });

        let mut outgrown = false;
        for channel in Channel::BOTH {
            let mut found_strays = 0;
            let (mut strays, _) =
                HotnessList::anywhere(&self.picker, afford(plan.strays(channel)), false)?;
            let before = self.done.moved;
            self.mover.stream_slabs_were_full();
            self.drain(&mut strays, ANY_BANK, |found| {
                let stray = judge
                    .worthwhile(found)
                    .is_some_and(|it| it.channel == channel && plan.is_stray(it));
                found_strays += u64::from(stray);
                stray
            });
            let mut full = self.mover.stream_slabs_were_full();
            // On the slow tier, making room would be wear.
            if full && channel == Channel::Fast {
                let lacking =
                    (found_strays + strays.waiting()).saturating_sub(self.done.moved - before);
                full = self.change_places(judge, &plan, afford(lacking))?;
            }
            outgrown |= full;
        }
        if outgrown && plan.may_grow() {
            self.mover.reserves().grow(Reuse::Thrashing);
        }
        Ok(over_budget)
    }

    /// Moves so many `pages` of streams into their slabs, and the other pages there into the frames that
    /// they leave, by way of a few free ones. Says whether there were too few of those others.
    #[inline(never)]
    fn change_places(
        &mut self,
        judge: Judge<'_>,
        plan: &Recolouring,
        pages: u64,
    ) -> Result<bool, NoMemory> {
        let (mut others, whole) = HotnessList::anywhere(&self.picker, pages, true)?;
        let (mut strays, _) = HotnessList::anywhere(&self.picker, pages, false)?;
        let in_the_way =
            |found: &Found| judge.resident(found).is_some_and(|it| plan.is_in_the_way(it));
        let is_stray = |found: &Found| {
            judge
                .worthwhile(found)
                .is_some_and(|it| it.channel == Channel::Fast && plan.is_stray(it))
        };
        let mut found = 0;
        while others.waiting().min(strays.waiting()) > 0 && !self.mover.halted() {
            let batch = others.take(&self.picker, BATCH / 2, in_the_way);
            found += pages_in(batch.iter());
            let Some(left) = self.shift(batch, Way::Vacate(plan.stream_slabs())) else {
                return Ok(false);
            };
            let batch = strays.take(&self.picker, left, is_stray);
            self.shift(batch, ANY_BANK);
        }
        let too_few = others.waiting() == 0 && found < pages;
        self.drain(&mut strays, ANY_BANK, is_stray);
        // The reserve does not shrink again soon, so a list that may be short is no ground to grow it.
        Ok(whole && too_few)
    }
}
