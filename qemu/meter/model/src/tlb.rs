// SPDX-License-Identifier: GPL-2.0

//! A direct-mapped TLB. It counts misses, and spares most accesses a translation by QEMU.
//! Base pages and huge pages have a table each, and take one entry.

use crate::{HUGE_BYTES, PAGE_BYTES};

const ENTRIES: usize = Tlb::ENTRIES;
const SIZES: [u64; 2] = [PAGE_BYTES, HUGE_BYTES];

#[derive(Clone, Copy, Default)]
struct Entry {
    page: u64,
    frame_address: u64,
    /// The value of [`Tlb::age`] when it was translated.
    age: u64,
}

pub struct Tlb {
    tables: [[Entry; ENTRIES]; SIZES.len()],
    /// Rises with every invalidation.
    age: u64,
    flushed_at: u64,
}

impl Default for Tlb {
    fn default() -> Self {
        Self { tables: [[Entry::default(); ENTRIES]; SIZES.len()], age: 1, flushed_at: 1 }
    }
}

impl Tlb {
    pub const ENTRIES: usize = 1024;

    /// The physical address, if it is certain.
    #[inline(always)]
    pub fn translate(&self, address: u64) -> Option<u64> {
        let look_up = |size: usize| {
            let page = address / SIZES[size];
            let entry = &self.tables[size][page as usize % ENTRIES];
            (entry.page == page && entry.age == self.age)
                .then_some(entry.frame_address + address % SIZES[size])
        };
        look_up(0).or_else(|| look_up(1))
    }

    /// Records a translation, and says whether hardware would have missed. The kernel's own
    /// pages are global and mostly huge, so they never count.
    #[inline]
    pub fn fill(&mut self, address: u64, physical: u64, huge: bool) -> bool {
        let (table, bytes) = (&mut self.tables[usize::from(huge)], SIZES[usize::from(huge)]);
        let page = address >> bytes.ilog2();
        let new = Entry { page, frame_address: physical & !(bytes - 1), age: self.age };
        let old = std::mem::replace(&mut table[page as usize % ENTRIES], new);
        let kept = old.page == page && old.age >= self.flushed_at;
        address.cast_signed() >= 0 && !(kept && old.frame_address == new.frame_address)
    }

    /// A plugin cannot see which page, so every entry is translated again, at no modelled cost.
    pub fn invalidate_page(&mut self) {
        self.age += 1;
    }

    pub fn flush(&mut self) {
        self.age += 1;
        self.flushed_at = self.age;
    }
}
