// SPDX-License-Identifier: GPL-2.0

//! A page's shadow word: its past use, and its tally of the pass under way.

use super::word::{hashed, Field};
use crate::units::{Node, TenantId};

const HISTORY: Field = Field::first(8);
const TOUCHED: Field = HISTORY.after(7);
/// Saturates: 63 writes among at most 127 samples are WD whatever the rest saw.
const WRITES: Field = TOUCHED.after(6);
/// The [`Access`] in the short window.
const SHORT: Field = WRITES.after(2);
const SAMPLE: Field = SHORT.after(4);
/// Whether that sample has counted a write.
const SAMPLE_WROTE: Field = SAMPLE.after(1);
const CLOSED: Field = SAMPLE_WROTE.after(3);
const TOUCH_CREDIT: Field = CLOSED.after(7);
const WRITE_CREDIT: Field = TOUCH_CREDIT.after(7);
const HEAT: Field = WRITE_CREDIT.after(4);
const AGE: Field = HEAT.after(3);
const PINS: Field = AGE.after(2);
const MARKED: Field = PINS.after(1);
const DISPLACED: Field = MARKED.after(1);
pub(super) const PLAIN: Field = DISPLACED.after(1);
const TAG: Field = PLAIN.after(7);

const TALLY: u64 = TOUCHED.mask() | WRITES.mask() | SHORT.mask();
const PAST: u64 = HISTORY.mask() | TOUCH_CREDIT.mask() | WRITE_CREDIT.mask() | HEAT.mask();

/// The heat of a page that every sample finds accessed.
pub const MAX_HEAT: u32 = HEAT.max();

/// What a page table entry shows, from the least to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Neither bit is set.
    #[default]
    None,
    /// Accessed, and not dirty.
    Read = 0b01,
    /// Dirty.
    Write = 0b11,
}

/// Names a recent sample or pass, so that it counts a page once, by however many ways it reaches it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp(pub(super) u8);

impl Stamp {
    /// For the sample that has so many before it.
    pub fn of_sample(number: u64) -> Self {
        Self(1 + (number % u64::from(SAMPLE.max())) as u8)
    }

    /// For the pass that has so many before it.
    pub fn of_pass(number: u64) -> Self {
        Self(1 + (number % u64::from(CLOSED.max())) as u8)
    }
}

/// How lately a page was used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Age {
    /// Never sampled.
    Unseen,
    /// First seen in the pass under way.
    New,
    /// Most samples of the last pass saw an access.
    Hot,
    /// Some did.
    Warm,
    /// None did.
    Cold,
    /// No access since the last tick of the idle clock.
    Ticked,
    /// No access between two ticks.
    Idle,
}

/// The class that a pass gives a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Domain {
    /// Not sampled yet.
    Unseen,
    /// No access.
    Cold,
    /// Read domain.
    Rd,
    /// Write domain.
    Wd,
}

/// What a binding holds fixed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pins {
    /// The page stays on its channel.
    pub channel: bool,
    /// The page keeps its slab and bank.
    pub colour: bool,
}

impl Pins {
    /// Whether anything is fixed.
    pub fn any(self) -> bool {
        self.channel || self.colour
    }
}

/// What is known of a page besides its use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    /// Nothing.
    None,
    /// It is page cache, and this tenant used it last.
    Owner(TenantId),
    /// It is an anonymous page, and was last seen on this node.
    Anon(Node),
    /// The same for a piece of a huge page that memos has split.
    Piece(Node),
}

impl Tag {
    /// A tag can name the nodes below this.
    const NODES: u8 = 30;
    const OWNER: u8 = 1;
    const ANON: u8 = Self::OWNER + TenantId::NOBODY.0 + 1;
    const PIECE: u8 = Self::ANON + Self::NODES;
}

/// A page's shadow word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PageState(pub(super) u64);

impl PageState {
    #[inline(always)]
    fn with(self, field: Field, value: impl Into<u32>) -> Self {
        Self(field.set(self.0, value.into()))
    }

    /// The shadow byte: bit 0 is the newest pass, and 1 means WD.
    pub fn history(self) -> u8 {
        HISTORY.get(self.0) as u8
    }

    /// The smoothed share of samples that saw an access, up to [`MAX_HEAT`].
    pub fn heat(self) -> u32 {
        HEAT.get(self.0)
    }

    /// The windows of this pass that saw an access, and those that saw a write.
    #[inline(always)]
    pub fn hits(self) -> [u32; 2] {
        let short = SHORT.get(self.0);
        [TOUCHED.get(self.0) + short % 2, WRITES.get(self.0) + short / 2]
    }

    /// Whether it has neither credit nor an access in this pass.
    pub fn is_unused(self) -> bool {
        self.0 & (TALLY | TOUCH_CREDIT.mask()) == 0
    }

    /// Whether some of its past use is still remembered.
    #[inline(always)]
    pub fn has_credit(self) -> bool {
        self.0 & TOUCH_CREDIT.mask() != 0
    }

    /// The codes of its credits for touches and for writes.
    pub(super) fn credit_codes(self) -> [u32; 2] {
        [TOUCH_CREDIT.get(self.0), WRITE_CREDIT.get(self.0)]
    }

    #[inline(always)]
    pub(super) fn with_credit_codes(self, [touches, writes]: [u32; 2]) -> Self {
        self.with(TOUCH_CREDIT, touches).with(WRITE_CREDIT, writes)
    }

    /// How lately the page was used.
    #[inline(always)]
    pub fn age(self) -> Age {
        match AGE.get(self.0) {
            0 => Age::Unseen,
            1 => Age::New,
            2 => Age::Hot,
            3 => Age::Warm,
            4 => Age::Cold,
            5 => Age::Ticked,
            _ => Age::Idle,
        }
    }

    /// The class that the last pass gave it.
    pub fn domain(self) -> Domain {
        match self.age() {
            Age::Unseen | Age::New => Domain::Unseen,
            Age::Hot | Age::Warm if self.history() & 1 == 1 => Domain::Wd,
            Age::Hot | Age::Warm => Domain::Rd,
            _ => Domain::Cold,
        }
    }

    /// What a binding holds fixed.
    pub fn pins(self) -> Pins {
        let pins = PINS.get(self.0);
        Pins { channel: pins & 1 != 0, colour: pins & 2 != 0 }
    }

    /// The same state with other pins.
    pub fn pinned(self, pins: Pins) -> Self {
        self.with(PINS, u32::from(pins.channel) | u32::from(pins.colour) << 1)
    }

    /// The last sample that counted it.
    pub fn last_sample(self) -> Stamp {
        Stamp(SAMPLE.get(self.0) as u8)
    }

    /// The last pass that closed it.
    #[inline(always)]
    pub fn last_pass(self) -> Stamp {
        Stamp(CLOSED.get(self.0) as u8)
    }

    /// Whether it was a base page that is free to move at the last look, which saves another at its
    /// folio. Page cache must have been unmapped too.
    #[inline(always)]
    pub fn is_plain(self) -> bool {
        PLAIN.get(self.0) != 0
    }

    /// Notes that, unless its tag cannot tell its node.
    #[inline(always)]
    pub fn plain(self, plain: bool) -> Self {
        self.with(PLAIN, plain && self.tag() != Tag::None)
    }

    /// The same for a page that has been found to be anonymous and on `node`, unless it has a tag.
    #[inline(always)]
    pub fn plain_on(self, node: Node) -> Self {
        match TAG.get(self.0) == 0 && node.0 < Tag::NODES.into() {
            true => Self(self.0 | PLAIN.mask() | TAG.of(u32::from(Tag::ANON) + u32::from(node.0))),
            false => self,
        }
    }

    /// One of 2^`bits` slots, for a hash table that is keyed by it and by `salt`.
    #[inline(always)]
    pub fn slot(self, salt: u64, bits: u32) -> usize {
        hashed(self.0 ^ salt, bits)
    }

    /// What else is known of it.
    #[inline(always)]
    pub fn tag(self) -> Tag {
        match TAG.get(self.0) as u8 {
            code @ Tag::PIECE.. => Tag::Piece(Node((code - Tag::PIECE).into())),
            code @ Tag::ANON.. => Tag::Anon(Node((code - Tag::ANON).into())),
            code @ Tag::OWNER.. => Tag::Owner(TenantId(code - Tag::OWNER)),
            0 => Tag::None,
        }
    }

    /// The same state with another tag, or with none if its node is too high to fit.
    pub fn tagged(self, tag: Tag) -> Self {
        let code = match tag {
            Tag::Owner(tenant) => Tag::OWNER + tenant.min(TenantId::NOBODY).0,
            Tag::Anon(Node(node)) if node < Tag::NODES.into() => Tag::ANON + node as u8,
            Tag::Piece(Node(node)) if node < Tag::NODES.into() => Tag::PIECE + node as u8,
            _ => 0,
        };
        self.with(TAG, code)
    }

    /// Whether a round has picked it. A move takes the mark away, so between rounds it tells of a failure.
    #[inline(always)]
    pub fn is_marked(self) -> bool {
        MARKED.get(self.0) != 0
    }

    /// Sets or clears that mark. A marked page gets another look at its folio.
    pub fn marked(self, marked: bool) -> Self {
        self.with(MARKED, marked).with(PLAIN, self.is_plain() && !marked)
    }

    /// Whether it would be on the other tier but for the loop's moves.
    #[inline(always)]
    pub fn is_displaced(self) -> bool {
        DISPLACED.get(self.0) != 0
    }

    /// The same use, with all else as in `other`.
    pub fn placed_as(self, other: Self) -> Self {
        let usage = PAST | AGE.mask();
        Self(self.0 & usage | other.0 & !usage)
    }

    /// Whether it is, or was, a target's page.
    pub fn is_managed(self) -> bool {
        self.age() != Age::Unseen && self.tag() != Tag::Owner(TenantId::NOBODY)
    }

    /// Whether no trace of use is left.
    pub fn faded(self) -> bool {
        self.0 & (PAST | TALLY) == 0
    }

    /// Whether the last pass saw an access.
    pub fn active(self) -> bool {
        matches!(self.age(), Age::Hot | Age::Warm)
    }

    /// Whether the sample with `stamp` has already counted `access`.
    #[inline(always)]
    pub fn has_counted(self, stamp: Stamp, access: Access) -> bool {
        self.last_sample() == stamp && (access != Access::Write || SAMPLE_WROTE.get(self.0) != 0)
    }

    /// Makes it a page that is being watched, if it is not yet.
    #[inline(always)]
    pub fn armed(self) -> Self {
        if self.age() == Age::Unseen {
            self.with(AGE, Age::New as u32)
        } else {
            self
        }
    }

    /// Adds an access to the sample with `stamp`. The first only arms: it may be the page's birth, or
    /// date from before we watched.
    #[inline(always)]
    pub fn sampled(self, stamp: Stamp, access: Access) -> Self {
        let stamped = self.0 & !(SAMPLE.mask() | SAMPLE_WROTE.mask()) | SAMPLE.of(stamp.0.into());
        if self.age() == Age::Unseen {
            return Self(stamped | AGE.of(Age::New as u32) | SAMPLE_WROTE.mask());
        } else if self.has_counted(stamp, access) {
            return self;
        }
        let one_more = |field: Field| if !self.0 & field.mask() != 0 { field.of(1) } else { 0 };
        let touched = if self.last_sample() == stamp { 0 } else { one_more(TOUCHED) };
        Self(match access {
            Access::Write => stamped + touched + one_more(WRITES) + SAMPLE_WROTE.mask(),
            _ => stamped + touched,
        })
    }

    /// Adds what the short window saw.
    #[inline(always)]
    pub fn peeked(self, access: Access) -> Self {
        Self(self.0 | SHORT.of(access as u32))
    }

    /// Forgets the pass under way.
    pub fn untallied(self) -> Self {
        Self(self.0 & !TALLY)
    }

    /// Notes that the pass with `stamp` has met it, and left it open.
    pub fn passed_over(self, stamp: Stamp) -> Self {
        self.with(CLOSED, stamp.0).with(SAMPLE, 0_u8)
    }

    /// Ends the pass with `stamp`, but for the credits. With `tick`, the idle clock ticks too.
    #[inline(always)]
    pub fn closed(self, stamp: Stamp, samples: u32, tick: bool) -> Self {
        let (touched, writes) = (TOUCHED.get(self.0).min(samples), WRITES.get(self.0));
        let wd = touched > 0 && 2 * writes >= touched.saturating_sub(writes);
        let share = (touched * MAX_HEAT).div_ceil(samples.max(1));
        // Half way to the new share, rounded towards it so that both ends are reached.
        let heat = (self.heat() + share + u32::from(share > self.heat())) / 2;
        let age = match self.age() {
            _ if 2 * touched > samples => Age::Hot,
            _ if touched > 0 => Age::Warm,
            Age::Cold if tick => Age::Ticked,
            Age::Ticked if tick => Age::Idle,
            age @ (Age::Ticked | Age::Idle) => age,
            _ => Age::Cold,
        };
        Self(self.0 & !(TALLY | SAMPLE.mask() | SAMPLE_WROTE.mask()))
            .with(CLOSED, stamp.0)
            .with(HISTORY, self.history() << 1 | u8::from(wd))
            .with(HEAT, heat)
            .with(AGE, age as u32)
    }

    /// Its state in a new frame, to which the loop may have `displaced` it. The idle clock starts again.
    pub fn moved(self, displaced: bool) -> Self {
        let displaced = self.is_displaced() != displaced;
        let state = self.with(DISPLACED, displaced).with(MARKED, false).with(PLAIN, false);
        match self.age() {
            Age::Ticked | Age::Idle => state.with(AGE, Age::Cold as u32),
            _ => state,
        }
    }
}
