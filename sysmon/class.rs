// SPDX-License-Identifier: GPL-2.0

//! All that a policy can tell pages apart by.

use super::predictor::Future;
use super::word::{hashed, Field};
use crate::cost::Nanos;
use crate::units::{Arena, Channel, TenantId};

// Classes sort by the last of these first, so those of one cohort end up side by side.
const FUTURE: Field = Field::first(2);
const LEVEL: Field = FUTURE.after(6);
const PAST: Field = LEVEL.after(8);
const MAPPING: Field = PAST.after(8);
const SHAPE: Field = MAPPING.after(2);
const CHANNEL: Field = SHAPE.after(1);
const ARENA: Field = CHANNEL.after(7);
const TENANT: Field = ARENA.after(7);

/// What a page's credit would cost on the slow tier, to an octave. 0 is no credit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(u8);

impl Level {
    /// For a page that has credit.
    #[inline(always)]
    pub fn of(cost: Nanos) -> Self {
        Self(1 + (cost.0 | 1).ilog2().min(LEVEL.max() - 1) as u8)
    }
}

/// What was known of a page when the pass began, from the least to the most deserving of DRAM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Past {
    /// Unused for a whole period of the idle clock.
    Expired,
    /// Unused, in a quiet table.
    #[default]
    Quiet,
    /// Unused, as was all of its table in this pass.
    Alone,
    /// Unused, but beside pages in use.
    Beside,
    /// Nothing: it is new.
    New,
    /// It had credit, and the last pass saw it accessed, or did not.
    Used(Level, bool),
}

impl Past {
    const UNUSED: [Self; 5] = [Self::Expired, Self::Quiet, Self::Alone, Self::Beside, Self::New];

    #[inline(always)]
    fn code(self) -> u32 {
        match self {
            Self::Expired => 0,
            Self::Quiet => 1,
            Self::Alone => 2,
            Self::Beside => 3,
            Self::New => 4,
            Self::Used(level, lately) => 6 + 2 * u32::from(level.0) + u32::from(lately),
        }
    }
}

/// Stands for a mapping. Few of a tenant's have the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MappingId(u8);

impl MappingId {
    /// For the mapping that starts at `address`, in the address space with this `root`.
    pub fn of(root: usize, address: usize) -> Self {
        Self(hashed((root ^ address) as u64, u8::BITS) as u8)
    }
}

/// How finely a page's use is seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shape {
    /// Each 4 KiB of it has bits of its own.
    #[default]
    Fine,
    /// The same, for a piece of a huge page of this mapping that memos has split.
    Piece(MappingId),
    /// A huge page of this mapping. It has one bit, which counts for each of its pages.
    Huge(MappingId),
    /// The same for one that cannot be split.
    Solid(MappingId),
}

impl Shape {
    /// Whether one bit stands for 512 pages.
    pub fn is_huge(self) -> bool {
        matches!(self, Self::Huge(_) | Self::Solid(_))
    }

    /// The same shape, as if of another mapping.
    pub fn apart(self) -> Self {
        match self {
            Self::Fine => Self::Fine,
            Self::Piece(id) => Self::Piece(MappingId(!id.0)),
            Self::Huge(id) => Self::Huge(MappingId(!id.0)),
            Self::Solid(id) => Self::Solid(MappingId(!id.0)),
        }
    }

    /// The mapping, if the shape has to do with huge pages.
    pub fn mapping(self) -> Option<MappingId> {
        match self {
            Self::Fine => None,
            Self::Piece(id) | Self::Huge(id) | Self::Solid(id) => Some(id),
        }
    }
}

/// A kind of page, packed into one word since every page is looked up by it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Class(u64);

impl Class {
    /// Pages of `tenant` on `channel`, which could leave or enter `arena`.
    #[inline(always)]
    pub fn new(tenant: TenantId, arena: Arena, channel: Channel, shape: Shape) -> Self {
        let code = match shape {
            Shape::Fine => 0,
            Shape::Piece(_) => 1,
            Shape::Huge(_) => 2,
            Shape::Solid(_) => 3,
        };
        Self(
            TENANT.of(tenant.0.into())
                | ARENA.of(arena.index() as u32)
                | CHANNEL.of(channel as u32)
                | SHAPE.of(code)
                | MAPPING.of(shape.mapping().unwrap_or_default().0.into()),
        )
    }

    /// Those of them with this `past`, which the pass has left at `level`, and with this verdict.
    #[inline(always)]
    pub fn used_so(self, past: Past, level: Level, future: Future) -> Self {
        Self(self.0 | PAST.of(past.code()) | LEVEL.of(level.0.into()) | FUTURE.of(future as u32))
    }

    /// Whose pages they are.
    pub fn tenant(self) -> TenantId {
        TenantId(TENANT.get(self.0) as u8)
    }

    /// The arena that they could leave or enter.
    pub fn arena(self) -> Arena {
        Arena::at(ARENA.get(self.0) as usize)
    }

    /// Where they are.
    pub fn channel(self) -> Channel {
        Channel::BOTH[CHANNEL.get(self.0) as usize]
    }

    /// How finely their use is seen.
    pub fn shape(self) -> Shape {
        let id = MappingId(MAPPING.get(self.0) as u8);
        [Shape::Fine, Shape::Piece(id), Shape::Huge(id), Shape::Solid(id)]
            [SHAPE.get(self.0) as usize]
    }

    /// What was known of them when the pass began.
    pub fn past(self) -> Past {
        let code = PAST.get(self.0);
        let used = || Past::Used(Level((code / 2).saturating_sub(3) as u8), code % 2 == 1);
        Past::UNUSED.get(code as usize).copied().unwrap_or_else(used)
    }

    /// Whether they have credit now.
    pub fn has_credit(self) -> bool {
        LEVEL.get(self.0) > 0
    }

    /// The predictor's verdict on them.
    pub fn future(self) -> Future {
        [Future::UnWd, Future::WdFreqL, Future::WdFreqH, Future::UnWd][FUTURE.get(self.0) as usize]
    }

    /// All of it that has nothing to do with use.
    pub(super) fn apart_from_use(self) -> u64 {
        self.0 >> MAPPING.shift
    }

    /// Whether the two looked alike when the pass began.
    pub fn shares_cohort(self, other: Self) -> bool {
        self.0 >> PAST.shift == other.0 >> PAST.shift
    }

    /// One of 2^`bits` slots, for a hash table.
    #[inline(always)]
    pub(super) fn slot(self, bits: u32) -> usize {
        hashed(self.0, bits)
    }
}
