// SPDX-License-Identifier: GPL-2.0

//! The hotness list: the pages that a round is to move, in the order in which they move.

use super::pick::{Found, Picker};
use crate::heap::NoMemory;
use crate::list::List;
use crate::migrate::machine::Marked;
use crate::migrate::policy::Quota;
use crate::sort::sort_by_key;
use crate::sysmon::memory::Memory;
use crate::sysmon::survey::{Site, Slots, Survey};
use crate::tuning::BATCH_PAGES;
use crate::units::TABLE_PAGES;

/// So many pages share a place in the order. There they keep the order of their addresses, since
/// neighbours move faster together.
const BAND_PAGES: u64 = 16 * BATCH_PAGES as u64;

/// Pages at one site.
#[derive(Clone, Copy, Default)]
struct Stop {
    band: u64,
    site: Site,
    slots: Slots,
    /// The most that are to be taken.
    pages: u64,
    /// Whether they were chosen for being unused.
    unused: bool,
    /// Whether those are all that its slots hold.
    whole: bool,
}

/// Joins sorted stops at one site, so that their pages are picked in one walk. That leaves some empty.
fn merge_neighbours(stops: &mut [Stop]) {
    let key = |stop: &Stop| (stop.band, stop.site, stop.unused);
    for at in (1..stops.len()).rev() {
        let (later, earlier) = (stops[at], &mut stops[at - 1]);
        if earlier.whole && key(earlier) == key(&later) {
            earlier.slots.iter_mut().zip(later.slots).for_each(|(sum, slots)| *sum |= slots);
            earlier.pages += later.pages;
            stops[at].pages = 0;
        }
    }
}

pub(super) struct HotnessList {
    stops: List<Stop>,
    next: usize,
    waiting: u64,
    batch: List<Marked>,
}

impl HotnessList {
    fn of(stops: List<Stop>, waiting: u64) -> Result<Self, NoMemory> {
        let batch = List::new(if waiting > 0 { BATCH_PAGES } else { 0 })?;
        Ok(Self { stops, next: 0, waiting, batch })
    }

    /// The pages that these `quotas` call for, in their order.
    #[inline(never)]
    pub(super) fn new<'a>(
        survey: &Survey,
        quotas: impl Iterator<Item = &'a Quota> + Clone,
    ) -> Result<Self, NoMemory> {
        let (mut stops, mut waiting) = (List::<Stop>::new(0)?, 0);
        for (at, quota) in quotas.clone().enumerate() {
            let own = |other: &&Quota| other.lot == quota.lot;
            if quotas.clone().take(at).any(|earlier| own(&earlier)) {
                continue;
            }
            let lot = &survey.lots[quota.lot];
            let mut lacking: u64 = quotas.clone().filter(own).map(|quota| quota.pages).sum();
            for found in survey.candidates(lot) {
                let (all, unused) = (u64::from(found.pages), !lot.class.has_credit());
                let pages = lacking.min(all);
                if pages == 0 {
                    break;
                }
                let (band, site, slots) = (waiting / BAND_PAGES, found.site, found.slots);
                stops.append(Stop { band, site, slots, pages, unused, whole: pages == all })?;
                (lacking, waiting) = (lacking - pages, waiting + pages);
            }
        }
        sort_by_key(&mut stops, |stop| (stop.band, stop.site, stop.unused, stop.whole));
        merge_neighbours(&mut stops);
        Self::of(stops, waiting)
    }

    /// At most so many `pages` of any tables that are in use, or with `idle_too` of all. Also says
    /// whether no process was missed.
    #[inline(never)]
    pub(super) fn anywhere<M: Memory>(
        picker: &Picker<'_, M>,
        pages: u64,
        idle_too: bool,
    ) -> Result<(Self, bool), NoMemory> {
        let (mut stops, mut outcome) = (List::new(0)?, Ok(()));
        let all = |site| Stop {
            site,
            slots: [u64::MAX; 8],
            pages: TABLE_PAGES as u64,
            ..Stop::default()
        };
        let whole = pages == 0
            || picker.sites(idle_too, |site| outcome = outcome.and(stops.append(all(site))));
        Ok((outcome.and(Self::of(stops, pages))?, whole))
    }

    /// The pages that it may still hand out.
    pub(super) fn waiting(&self) -> u64 {
        if self.next < self.stops.len() {
            self.waiting
        } else {
            0
        }
    }

    /// Hands out the next pages that are still `wanted`, until they come to `pages` or their band ends.
    #[inline(never)]
    pub(super) fn take<M: Memory>(
        &mut self,
        picker: &Picker<'_, M>,
        pages: u64,
        mut wanted: impl FnMut(&Found) -> bool,
    ) -> &mut [Marked] {
        self.batch.clear();
        let mut lacking = pages.min(self.waiting);
        while lacking > 0 && self.batch.room() > 0 {
            let Some(stop) = self.stops.get_mut(self.next) else { break };
            // A batch is sorted by process and address.
            let behind = |last: &Marked| {
                (last.process, last.address) >= (stop.site.process, stop.site.first)
            };
            if stop.pages > 0 && self.batch.last().is_some_and(behind) {
                break;
            }
            let still = |Found { state, accessed, .. }: &Found| {
                !stop.unused || (state.is_unused() && !state.is_marked() && !accessed)
            };
            let mut slots = stop.slots;
            let picked = match stop.pages {
                0 => 0,
                most => picker.pick(
                    (stop.site, &mut slots),
                    lacking.min(most),
                    &mut self.batch,
                    |found| still(found) && wanted(found),
                ),
            };
            (stop.slots, stop.pages) = (slots, stop.pages.saturating_sub(picked));
            (lacking, self.waiting) =
                (lacking.saturating_sub(picked), self.waiting.saturating_sub(picked));
            self.next += usize::from(stop.pages == 0 || slots == Slots::default());
        }
        &mut self.batch
    }
}
