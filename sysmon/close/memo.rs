// SPDX-License-Identifier: GPL-2.0

//! Remembers verdicts during a pass. Millions of pages have only a few thousand different words, and
//! a verdict costs ten times as much as looking it up.

use super::verdict::{Context, Verdict};
use crate::heap::{filled, Array, NoMemory};
use crate::list::List;
use crate::sysmon::census::Located;
use crate::sysmon::page::PageState;
use crate::units::Node;

const SLOT_BITS: u32 = 11;
const CONTEXTS: usize = 8;

/// All that decides the verdict on a base page.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Key {
    word: PageState,
    /// The number of its context, and its node unless the word tells that.
    rest: u64,
}

impl Key {
    #[inline(always)]
    pub(super) fn new(context: u64, word: PageState, node: Option<Node>) -> Self {
        Self { word, rest: context + node.map_or(0, |node| (1 + u64::from(node.0)) << 32) }
    }

    #[inline(always)]
    fn slot(self) -> usize {
        self.word.slot(self.rest, SLOT_BITS)
    }
}

/// Folios that have the same verdict.
#[derive(Clone, Copy, Default)]
pub(super) struct Group {
    pub(super) key: Key,
    /// Those that the survey's sums do not hold yet.
    pub(super) folios: u32,
    /// The last sheet that had one, and where that lists them.
    pub(super) sheet: u32,
    pub(super) candidates: Option<u32>,
    /// Where a sheet counts them.
    pub(super) column: u8,
    pub(super) located: Option<Located>,
    pub(super) lot: Option<u32>,
    pub(super) elapsed_ms: u64,
    pub(super) thrashing: bool,
    pub(super) verdict: Verdict,
}

/// A direct-mapped cache of groups.
pub(in crate::sysmon) struct Memo {
    groups: Array<Group>,
    /// The slots in use.
    taken: List<u16>,
    /// The latest, each with its number.
    contexts: Array<Option<(Context, u64)>>,
    numbered: u64,
    sheets: u32,
}

impl Memo {
    /// Of nothing.
    pub(in crate::sysmon) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            groups: filled(Group::default(), 1 << SLOT_BITS)?,
            taken: List::new(1 << SLOT_BITS)?,
            contexts: filled(None, CONTEXTS)?,
            numbered: 0,
            sheets: 0,
        })
    }

    /// Returns a number for a new sheet, and one for its `context`.
    pub(super) fn number(&mut self, context: &Context) -> (u32, u64) {
        self.sheets = self.sheets.wrapping_add(1).max(1);
        if let Some((_, number)) = self.contexts.iter().flatten().find(|(it, _)| it == context) {
            return (self.sheets, *number);
        }
        self.numbered += 1;
        self.contexts[self.numbered as usize % CONTEXTS] = Some((*context, self.numbered));
        (self.sheets, self.numbered)
    }

    /// The group with this `key`, if it is remembered.
    #[inline(always)]
    pub(super) fn find(&mut self, key: Key) -> Option<&mut Group> {
        self.groups.get_mut(key.slot()).filter(|group| group.key == key)
    }

    /// The place for the group with this `key`. It may hold another, with folios.
    #[inline(always)]
    pub(super) fn place(&mut self, key: Key) -> &mut Group {
        let group = &mut self.groups[key.slot()];
        if group.folios == 0 {
            self.taken.push(key.slot() as u16);
        }
        group
    }

    /// Gives `enter` each group, and forgets all.
    pub(super) fn drain(&mut self, mut enter: impl FnMut(&Group)) {
        for slot in self.taken.iter() {
            let group = &mut self.groups[usize::from(*slot)];
            enter(group);
            (group.key, group.folios) = (Key::default(), 0);
        }
        self.taken.clear();
        self.contexts.fill(None);
        self.numbered = 0;
    }
}
