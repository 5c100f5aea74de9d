// SPDX-License-Identifier: GPL-2.0

//! Runs of bits in a word.

#[derive(Clone, Copy)]
pub(super) struct Field {
    pub(super) shift: u32,
    width: u32,
}

impl Field {
    pub(super) const fn first(width: u32) -> Self {
        Self { shift: 0, width }
    }

    pub(super) const fn after(self, width: u32) -> Self {
        assert!(self.shift + self.width + width <= u64::BITS);
        Self { shift: self.shift + self.width, width }
    }

    pub(super) const fn max(self) -> u32 {
        (1 << self.width) - 1
    }

    pub(super) const fn mask(self) -> u64 {
        (self.max() as u64) << self.shift
    }

    #[inline(always)]
    pub(super) const fn get(self, word: u64) -> u32 {
        (word >> self.shift) as u32 & self.max()
    }

    /// The word that holds only `value`, which must fit.
    #[inline(always)]
    pub(super) const fn of(self, value: u32) -> u64 {
        (value as u64) << self.shift
    }

    /// Stores `value`, or the most that fits.
    #[inline(always)]
    pub(super) fn set(self, word: u64, value: u32) -> u64 {
        word & !self.mask() | u64::from(value.min(self.max())) << self.shift
    }
}

/// So many `bits` that depend on all of `word`.
#[inline(always)]
pub(super) fn hashed(word: u64, bits: u32) -> usize {
    (word.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - bits)) as usize
}
