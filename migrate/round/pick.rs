// SPDX-License-Identifier: GPL-2.0

//! Turns the candidates of a survey into the pages of a batch.

use crate::list::List;
use crate::migrate::machine::Marked;
use crate::sysmon::memory::{Access, Cell, Entry, Folio, Memory, Process, Region, Shadow, Table};
use crate::sysmon::page::{Age, PageState, Tag};
use crate::sysmon::reuse::Reuse;
use crate::sysmon::survey::{Site, Slots};
use crate::units::{bits, Pfn, TenantId, PAGE_SIZE, REGION_SIZE};

/// A folio that could be picked.
pub(super) struct Found {
    pub(super) folio: Folio,
    pub(super) state: PageState,
    pub(super) tenant: TenantId,
    /// Whether its entry shows an access since the last sample.
    pub(super) accessed: bool,
    /// Whether its table is Thrashing.
    pub(super) in_stream: bool,
}

pub(super) struct Picker<'a, M: Memory> {
    pub(super) memory: &'a M,
    pub(super) processes: &'a [M::Process],
}

/// Takes the lowest slot out of `slots`.
#[inline(always)]
fn take_slot(slots: &mut Slots) -> Option<usize> {
    let (at, word) = slots.iter_mut().enumerate().find(|(_, word)| **word != 0)?;
    let bit = bits(*word).next()?;
    *word &= *word - 1;
    Some(64 * at + bit)
}

impl<M: Memory> Picker<'_, M> {
    /// Adds to `batch` the folios at these `slots` of `site` that are `wanted`, until they come to
    /// `pages`, and returns what they come to. Takes the slots that it has looked at out of `slots`.
    #[inline(always)]
    pub(super) fn pick(
        &self,
        (site, slots): (Site, &mut Slots),
        pages: u64,
        batch: &mut List<Marked>,
        mut wanted: impl FnMut(&Found) -> bool,
    ) -> u64 {
        let (shadow, mut picked) = (self.memory.shadow(), 0);
        let mut offer = |marked: Marked, folio: Folio, accessed, in_stream| {
            let repeated = batch.last().is_some_and(|last| last.pfn == folio.head);
            if let Some(cell) = shadow.cell(folio.head).filter(|_| !repeated) {
                let state = cell.page();
                let tenant =
                    if let Tag::Owner(owner) = state.tag() { owner } else { marked.tenant };
                let found = Found { folio, state, tenant, accessed, in_stream };
                if state.age() != Age::Unseen && wanted(&found) {
                    let thrashing = Reuse::of(state, in_stream) == Reuse::Thrashing;
                    let size = folio.pages as u16;
                    batch.push(Marked {
                        pfn: folio.head,
                        pages: size,
                        tenant,
                        thrashing,
                        ..marked
                    });
                    cell.replace_page(state, state.marked(true));
                    picked += u64::from(size);
                }
            }
            picked < pages && batch.room() > 0
        };
        let marked =
            Marked { process: site.process, tenant: TenantId::NOBODY, ..Marked::default() };
        let Some(process) = self.processes.get(site.process as usize) else {
            shadow.block(Pfn(site.first)).inspect(|cell| cell.set_table(cell.table().woken()));
            while let Some(pfn) = take_slot(slots).map(|slot| Pfn(site.first + slot)) {
                let owned = |cell: &Cell| matches!(cell.page().tag(), Tag::Owner(_));
                let cached =
                    shadow.cell(pfn).is_some_and(owned).then(|| self.memory.cached(pfn, false));
                if cached.flatten().is_some_and(|it| !offer(marked, it.folio, it.mapped, false)) {
                    break;
                }
            }
            return picked;
        };
        let mut unreached = core::mem::take(slots);
        self.memory.walk(process, site.first..site.first + REGION_SIZE, |region| {
            let cell = region.cell(shadow);
            let Some(table) = region.lock() else { return false };
            // Its pages may move now, or may have been freed since they were counted.
            cell.inspect(|cell| cell.set_table(cell.table().woken()));
            let in_stream = cell.is_some_and(|cell| cell.table().thrashing());
            while let Some(slot) = take_slot(&mut unreached) {
                let Some(entry) = table.entries(slot..slot + 1, false).next() else { continue };
                let address = site.first + slot * PAGE_SIZE;
                let marked = Marked { address, tenant: process.tenant(), ..marked };
                let accessed = entry.access() != Access::None;
                if entry.folio().is_some_and(|folio| !offer(marked, folio, accessed, in_stream)) {
                    *slots = unreached;
                    break;
                }
            }
            false
        });
        picked
    }

    /// The page tables that a pass has found in use, or with `idle_too` all. False if it missed a process.
    #[inline(never)]
    pub(super) fn sites(&self, idle_too: bool, mut visit: impl FnMut(Site)) -> bool {
        let mut whole = true;
        for (process, index) in self.processes.iter().zip(0..) {
            whole &= self.memory.walk(process, 0..usize::MAX, |region| {
                let quiet =
                    region.cell(self.memory.shadow()).is_some_and(|it| it.table().was_quiet());
                if idle_too || !quiet {
                    visit(Site { process: index, first: region.address() });
                }
                true
            });
        }
        whole
    }
}
