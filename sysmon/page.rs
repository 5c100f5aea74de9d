// SPDX-License-Identifier: GPL-2.0

//! A page's shadow word: its past use, and its tally of the pass under way.

use super::word::Field;
use crate::units::{Node, TenantId};

const HISTORY: Field = Field::first(8);
const TOUCHED: Field = HISTORY.after(7);
/// Saturates: 63 writes among at most 127 samples are WD whatever the rest saw.
const WRITES: Field = TOUCHED.after(6);
const GLANCED: Field = WRITES.after(2);
const STAMP: Field = GLANCED.after(5);
/// Whether the sample that the stamp names has counted a write,
const STAMP_WROTE: Field = STAMP.after(1);
/// or whether the review that it names found an unmapped base page.
const STAMP_LOOSE: Field = STAMP_WROTE;
const TOUCH_CREDIT: Field = STAMP_WROTE.after(9);
const WRITE_CREDIT: Field = TOUCH_CREDIT.after(9);
const HEAT: Field = WRITE_CREDIT.after(4);
const AGE: Field = HEAT.after(3);
const PINS: Field = AGE.after(2);
const STUCK: Field = PINS.after(1);
const TAG: Field = STUCK.after(7);

const TALLY: u64 = TOUCHED.mask() | WRITES.mask() | GLANCED.mask();
const PAST: u64 = HISTORY.mask() | TOUCH_CREDIT.mask() | WRITE_CREDIT.mask() | HEAT.mask();

/// The heat of a page that every sample finds accessed.
pub const MAX_HEAT: u32 = HEAT.max();
/// A new page takes two idle passes to fade, so it is not the first to be evicted.
const FIRST_HEAT: u32 = 2;

/// What a page table entry shows, from the least to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Neither bit is set.
    #[default]
    None,
    /// Accessed, and not dirty.
    Read,
    /// Dirty.
    Write,
}

/// The last step that counted a page. So it counts once, by however many ways it is reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp(pub(super) u8);

impl Stamp {
    /// A round has marked the page to move.
    pub const MARKED: Self = Self(0);

    /// For the sample that has so many before it.
    pub fn of_sample(number: u64) -> Self {
        Self(1 + (number % 15) as u8)
    }

    /// For the review of the pass that has so many before it.
    pub fn of_review(number: u64) -> Self {
        Self(16 + (number % 16) as u8)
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
    /// It is part of a huge page that has been mapped by base pages for so many passes, less than 4.
    Zoomed(u8),
    /// It heads a huge page of this density, less than [`Tag::DENSITIES`].
    Density(u8),
    /// It is an anonymous base page on this node, which saves a look at its folio.
    Plain(Node),
}

impl Tag {
    /// The number of densities.
    pub const DENSITIES: u8 = Self::PLAIN - Self::DENSITY;
    const OWNER: u8 = 1;
    const ZOOMED: u8 = Self::OWNER + TenantId::NOBODY.0 + 1;
    const DENSITY: u8 = Self::ZOOMED + 4;
    const PLAIN: u8 = 96;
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

    /// The windows of this pass, the glance included, that saw an access, and those that saw a write.
    #[inline(always)]
    pub fn hits(self) -> [u32; 2] {
        let glanced = GLANCED.get(self.0);
        [TOUCHED.get(self.0) + glanced.min(1), WRITES.get(self.0) + glanced / 2]
    }

    /// Whether this pass's glance saw an access.
    pub fn was_glanced(self) -> bool {
        GLANCED.get(self.0) != 0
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
        use Age::*;
        [Unseen, New, Hot, Warm, Cold, Ticked, Idle, Idle][AGE.get(self.0) as usize]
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

    /// The last step that counted it.
    pub fn stamp(self) -> Stamp {
        Stamp(STAMP.get(self.0) as u8)
    }

    /// The same state with another stamp.
    pub fn stamped(self, stamp: Stamp) -> Self {
        self.with(STAMP, stamp.0).with(STAMP_WROTE, false)
    }

    /// Whether it was an unmapped base page at its last review, and has not been used since. That
    /// saves a look at its folio.
    #[inline(always)]
    pub fn is_loose(self) -> bool {
        self.stamp().0 >= Stamp::of_review(0).0 && STAMP_LOOSE.get(self.0) != 0
    }

    /// Notes that for a page with a review's stamp.
    pub fn loose(self, loose: bool) -> Self {
        self.with(STAMP_LOOSE, loose)
    }

    /// One of 2^`bits` slots, for tables that remember a few states.
    #[inline(always)]
    pub fn slot(self, bits: u32) -> usize {
        (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - bits)) as usize
    }

    /// What else is known of it.
    #[inline(always)]
    pub fn tag(self) -> Tag {
        match TAG.get(self.0) as u8 {
            code @ Tag::PLAIN.. => Tag::Plain(Node((code - Tag::PLAIN).into())),
            code @ Tag::DENSITY.. => Tag::Density(code - Tag::DENSITY),
            code @ Tag::ZOOMED.. => Tag::Zoomed(code - Tag::ZOOMED),
            code @ Tag::OWNER.. => Tag::Owner(TenantId(code - Tag::OWNER)),
            0 => Tag::None,
        }
    }

    /// The same state with another tag, or with none if its node is too high to fit.
    pub fn tagged(self, tag: Tag) -> Self {
        let code = match tag {
            Tag::Owner(tenant) => Tag::OWNER + tenant.min(TenantId::NOBODY).0,
            Tag::Zoomed(passes) => Tag::ZOOMED + passes.min(3),
            Tag::Density(density) => Tag::DENSITY + density.min(Tag::DENSITIES - 1),
            Tag::Plain(Node(node @ 0..=31)) => Tag::PLAIN + node as u8,
            Tag::Plain(_) | Tag::None => 0,
        };
        self.with(TAG, code)
    }

    /// Whether its last move failed.
    pub fn is_stuck(self) -> bool {
        STUCK.get(self.0) != 0
    }

    /// Notes whether its last move failed.
    pub fn stuck(self, stuck: bool) -> Self {
        self.with(STUCK, stuck)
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
        self.stamp() == stamp && (access != Access::Write || STAMP_WROTE.get(self.0) != 0)
    }

    /// Adds an access to the sample with `stamp`. The first only arms: it may be the page's birth, or
    /// date from before we watched.
    #[inline(always)]
    pub fn sampled(self, stamp: Stamp, access: Access) -> Self {
        if self.age() == Age::Unseen {
            let armed = self.with(AGE, Age::New as u32).with(HEAT, FIRST_HEAT);
            return armed.with(STAMP, stamp.0).with(STAMP_WROTE, true);
        } else if self.has_counted(stamp, access) {
            return self;
        }
        let one_more = |field: Field, seen: bool| {
            u64::from(seen && field.get(self.0) < field.max()) << field.shift
        };
        let wrote = access == Access::Write;
        Self(self.0 + one_more(TOUCHED, self.stamp() != stamp) + one_more(WRITES, wrote))
            .with(STAMP, stamp.0)
            .with(STAMP_WROTE, wrote)
    }

    /// Adds what a glance saw.
    pub fn glanced(self, access: Access) -> Self {
        self.with(GLANCED, GLANCED.get(self.0).max(access as u32))
    }

    /// Forgets the pass under way.
    pub fn untallied(self) -> Self {
        Self(self.0 & !TALLY)
    }

    /// Ends a pass of `samples` samples, but for the credits. With `tick`, the idle clock ticks too.
    #[inline(always)]
    pub fn closed(self, samples: u32, tick: bool) -> Self {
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
        self.untallied()
            .with(HISTORY, self.history() << 1 | u8::from(wd))
            .with(HEAT, heat)
            .with(AGE, age as u32)
    }

    /// Its state in a new frame. The idle clock starts again.
    pub fn moved(self) -> Self {
        let state = self.stuck(false);
        let state =
            if matches!(self.tag(), Tag::Plain(_)) { state.tagged(Tag::None) } else { state };
        match self.age() {
            Age::Ticked | Age::Idle => state.with(AGE, Age::Cold as u32),
            _ => state,
        }
    }
}
