// SPDX-License-Identifier: GPL-2.0

//! Moves between the tiers.

use super::hotness_list::HotnessList;
use super::pick::Found;
use super::{pages_in, Round, BATCH};
use crate::abi::knobs::Knob;
use crate::heap::NoMemory;
use crate::list::List;
use crate::migrate::balance::Directive;
use crate::migrate::machine::{Fate, Machine, Marked, Mover, Way};
use crate::migrate::policy::{Move, Plan};
use crate::sysmon::memory::Shadow;
use crate::sysmon::page::{Age, PageState, Tag};
use crate::sysmon::survey::Survey;
use crate::units::{Arena, TABLE_PAGES};

/// Whether bandwidth balancing may keep a page on the slow tier: none of its last three passes was WD.
fn is_spillable(state: PageState, spill_wd: bool) -> bool {
    spill_wd || state.history() & 0b111 == 0
}

/// An arena's pages, by their [`Move`].
struct Lists {
    promote: HotnessList,
    evict: HotnessList,
    shed: HotnessList,
}

impl<M: Machine> Round<'_, M> {
    /// Demotes so many hot `pages`, to balance bandwidth.
    #[inline(never)]
    pub(super) fn spill(&mut self, pages: u64) -> Result<(), NoMemory> {
        let (mut list, _) = HotnessList::anywhere(&self.picker, pages, false)?;
        let (before, tiers, spill_wd) =
            (self.done.moved, self.pass.tiers, self.settings.on(Knob::SpillWd));
        self.drain(&mut list, Way::Demote(tiers.slow), |Found { folio, state, .. }| {
            let may_leave = tiers.fast.contains(folio.node) && !state.pins().channel;
            may_leave && state.age() == Age::Hot && is_spillable(*state, spill_wd)
        });
        self.done.spilled = self.done.moved - before;
        Ok(())
    }

    /// Carries out `plan` for one arena, as far as the `directive` of bandwidth balancing allows.
    #[inline(never)]
    pub(super) fn tier(
        &mut self,
        arena: Arena,
        (survey, plan): (&Survey, &Plan),
        directive: &mut Directive,
    ) -> Result<(), NoMemory> {
        let list = |how: Move| {
            let quotas = plan.quotas.iter().filter(move |quota| quota.how == how);
            HotnessList::new(survey, quotas.filter(|it| survey.lots[it.lot].class.arena() == arena))
        };
        let mut lists = Lists {
            promote: list(Move::Promote)?,
            evict: list(Move::Evict)?,
            shed: list(Move::Shed)?,
        };
        let mut homeless = List::new(0)?;
        let room = plan.quotes[arena.index()].taken_free;
        self.exchange(arena, &mut lists, room, directive, &mut homeless)?;
        self.drain(&mut lists.shed, Way::Demote(self.pass.tiers.slow), |found| {
            found.folio.node == arena.node
        });
        homeless.iter().for_each(|page| self.squeeze_in(*page, arena));
        self.split(&mut list(Move::Split)?);
        Ok(())
    }

    /// Promotes into `room` free frames, and then into those of pages that leave. They leave only as
    /// their frames are needed: one batch while the batch that the last made room for enters. The large
    /// folios that find no frame of their size become `homeless`.
    #[inline(never)]
    fn exchange(
        &mut self,
        arena: Arena,
        Lists { promote, evict, shed }: &mut Lists,
        mut room: u64,
        directive: &mut Directive,
        homeless: &mut List<Marked>,
    ) -> Result<(), NoMemory> {
        let (slow, spill_wd) = (self.pass.tiers.slow, self.settings.on(Knob::SpillWd));
        while promote.waiting() > 0 && !self.mover.halted() {
            let (waiting, throttled) = (promote.waiting(), &mut self.done.throttled);
            let rations = &self.picker.memory.marks().rations;
            let entering = promote.take(
                &self.picker,
                room.min(BATCH),
                |Found { folio, state, tenant, .. }| {
                    let pages = u64::from(folio.pages);
                    let admitted = !is_spillable(*state, spill_wd) || directive.admit(pages) > 0;
                    *throttled += if admitted { 0 } else { pages };
                    // Births may have taken the room that the plan saw under a ceiling.
                    admitted && slow.contains(folio.node) && rations.reserve(*tenant, folio.pages)
                },
            );
            let pages = pages_in(entering.iter());
            let lacking = (waiting.saturating_sub(pages).min(BATCH) + pages).saturating_sub(room);
            room = room.saturating_sub(pages);
            let victims = if shed.waiting() > 0 { &mut *shed } else { &mut *evict };
            let asked = if self.done.slow_tier_full { 0 } else { lacking.min(victims.waiting()) };
            let leaving = victims.take(&self.picker, asked, |found| found.folio.node == arena.node);
            if pages + asked + room == 0 {
                self.done.no_room += waiting;
                break;
            }
            let [out, into] =
                self.shift_both((leaving, Way::Demote(slow)), (entering, Way::Promote(arena.node)));
            let large =
                |page: &&Marked| page.fate == Fate::NoRoom && page.pages > 1 && !arena.hugetlb;
            entering.iter().filter(large).try_for_each(|page| homeless.append(*page))?;
            // The frames of busy pages are still free.
            room += out.gone + (pages - into.gone - into.no_room);
            // A large folio may be refused by a node that still has room for base pages.
            let all_base = entering.iter().all(|page| page.pages == 1);
            if into.met_full_node() && out.gone == 0 && all_base {
                break;
            }
        }
        Ok(())
    }

    /// A large folio found no free frame of its size. By now all its victims have left, which gives
    /// compaction its best chance; or else it is split, and its pages enter one by one in a later round.
    fn squeeze_in(&mut self, page: Marked, arena: Arena) {
        self.done.no_room -= u64::from(page.pages);
        let rations = &self.picker.memory.marks().rations;
        if self.mover.halted()
            || !rations.reserve(page.tenant, page.pages.into())
            || self.shift(&mut [page], Way::Promote(arena.node)).is_some()
        {
            return;
        }
        // If a victim has stayed, DRAM is full and not fragmented, and the next round frees the rest.
        let fragmented = self.picker.memory.capacity(arena.node).free >= page.pages.into();
        if fragmented && self.settings.on(Knob::SplitHuge) && self.mover.split(&page) {
            self.done.split += u64::from(page.pages);
        }
    }

    #[inline(never)]
    fn split(&mut self, list: &mut HotnessList) {
        let shadow = self.picker.memory.shadow();
        while list.waiting() > 0 && !self.mover.halted() {
            // The pieces are tagged while the table's lock keeps their frames, and are watched as new pages.
            let huge = list.take(&self.picker, 1, |Found { folio, .. }| {
                let tails = shadow.cells(folio.head, folio.pages as usize).iter().skip(1);
                tails.for_each(|cell| cell.set_page(cell.page().tagged(Tag::Piece(folio.node))));
                folio.pages as usize == TABLE_PAGES
            });
            for page in huge.iter().filter(|page| self.mover.split(page)) {
                self.done.split += u64::from(page.pages);
                // The first piece has the credit of the whole, which is not its own.
                if let Some((cell, old)) = shadow.cell(page.pfn).map(|cell| (cell, cell.page())) {
                    let new =
                        if old.is_marked() { PageState::default().pinned(old.pins()) } else { old };
                    cell.replace_page(old, new);
                }
            }
        }
    }
}
