// SPDX-License-Identifier: GPL-2.0

//! How much DRAM would hold a given share of the use, or of the writing.

use std::collections::BTreeMap;

pub const PERCENTS: [u64; 3] = [90, 95, 99];

/// The DRAM that holds `percent` of the pages' weight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need {
    pub percent: u64,
    /// With the best placement that never changes.
    pub fixed_pages: u64,
    /// In the most demanding minute, with the best placement for each minute.
    pub following_pages: u64,
}

/// The number of pages of each weight, by the bits of that float, whose order is its own.
#[derive(Default)]
pub struct Demand(BTreeMap<u32, u64>);

impl Demand {
    /// Weights are kept to ten bits, so that there are few of them.
    const DROPPED_BITS: u32 = f32::MANTISSA_DIGITS - 10;

    pub fn add(&mut self, weight: f32, pages: u64) {
        if weight > 0.0 {
            *self.0.entry(weight.to_bits() >> Self::DROPPED_BITS).or_default() += pages;
        }
    }

    /// The fewest pages that make up `percent` of all the weight.
    pub fn pages_for(&self, percent: u64) -> u64 {
        let weight = |bits: u32| f64::from(f32::from_bits(bits << Self::DROPPED_BITS));
        let groups = self.0.iter().rev().map(|(bits, pages)| (weight(*bits), *pages as f64));
        let total: f64 = groups.clone().map(|(weight, pages)| weight * pages).sum();
        let (mut left, mut needed) = (total * percent as f64 / 100.0, 0.0);
        for (weight, pages) in groups {
            let taken = pages.min((left / weight).ceil().max(0.0));
            (left, needed) = (left - taken * weight, needed + taken);
        }
        needed as u64
    }
}
