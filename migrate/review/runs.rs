// SPDX-License-Identifier: GPL-2.0

//! Most base pages of a table are just like some others in it, so each kind is closed once.

use super::{Closed, Findings, Review};
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::memory::Memory;
use crate::sysmon::page::PageState;
use crate::units::{Node, NodeSet};

const SLOT_BITS: u32 = 5;

/// What decides a page's verdict within one table: its tally, its node, and those that it may be on.
pub(super) type Likeness = (PageState, Node, NodeSet);

#[derive(Clone, Copy, Default)]
pub(super) struct Run {
    likeness: Option<Likeness>,
    pub(super) closed: Closed,
    /// Those that are still to be entered.
    pub(super) pages: u32,
}

impl Run {
    pub(super) fn table() -> Result<Array<Self>, NoMemory> {
        filled(Self::default(), 1 << SLOT_BITS)
    }
}

impl<M: Memory> Review<'_, M> {
    /// The place of the run of pages with this `likeness`. If there is none, `close` begins it.
    #[inline(always)]
    pub(super) fn run_of(
        &mut self,
        likeness: Likeness,
        findings: &mut Findings,
        close: impl FnOnce(&Self) -> Closed,
    ) -> usize {
        let at = likeness.0.slot(SLOT_BITS) ^ usize::from(likeness.1 .0 & 1);
        if self.runs[at].likeness != Some(likeness) {
            self.end_run(at, findings);
            self.runs[at].closed = close(self);
            self.runs[at].likeness = Some(likeness);
        }
        at
    }

    #[inline(always)]
    fn end_run(&mut self, at: usize, findings: &mut Findings) {
        let run = &mut self.runs[at];
        if run.likeness.take().is_some() && run.pages > 0 {
            let pages = core::mem::take(&mut run.pages);
            self.tallies.enter(&run.closed, pages, findings);
        }
    }

    /// Enters the pages of all runs, at the end of a table.
    #[inline(never)]
    pub(super) fn end_runs(&mut self, findings: &mut Findings) {
        (0..self.runs.len()).for_each(|at| self.end_run(at, findings));
    }
}
