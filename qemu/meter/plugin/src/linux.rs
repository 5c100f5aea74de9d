// SPDX-License-Identifier: GPL-2.0

//! Reads the guest kernel's own accounts of memory. The layouts are those of Linux 6.12 and 7.3 on
//! x86-64, without address randomisation.

use crate::machine::Ram;
use anyhow::{Context, Result};
use memos_meter::PAGE_BYTES;
use std::path::Path;

const KERNEL_IMAGE: u64 = 0xffff_ffff_8000_0000;
const DIRECT_MAP: std::ops::Range<u64> = 0xffff_8880_0000_0000..0xffff_c880_0000_0000;
/// The array of `struct page`, and the offsets in one.
const VMEMMAP: u64 = 0xffff_ea00_0000_0000;
const DESCRIPTOR_BYTES: u64 = 64;
const LINK: u64 = 8;
const MAPPING: u64 = 24;
const INDEX: u64 = 32;
const COUNTS: u64 = 48;
const PG_HEAD: u64 = 1 << 6;
const PG_SWAPBACKED: u64 = 1 << 17;
const ZONES: u64 = 4;

#[derive(Clone, Copy)]
pub struct Symbols {
    init_top_pgt: u64,
    jiffies_64: u64,
    node_data: u64,
    pgd_list: u64,
}

impl Symbols {
    pub fn load(system_map: &Path) -> Result<Self> {
        let name = system_map.display();
        let text = std::fs::read_to_string(system_map);
        let text = text.with_context(|| format!("cannot read {name}"))?;
        let find = |symbol: &str| {
            let line = text.lines().find(|line| line.split(' ').nth(2) == Some(symbol));
            let address = line.and_then(|line| u64::from_str_radix(line.get(..16)?, 16).ok());
            address.with_context(|| format!("{name} lacks {symbol}"))
        };
        Ok(Self {
            init_top_pgt: find("init_top_pgt")?,
            jiffies_64: find("jiffies_64")?,
            node_data: find("node_data")?,
            pgd_list: find("pgd_list")?,
        })
    }
}

/// The fields of a `struct page` whose change matters.
pub enum Field {
    Mapping,
    MapCount,
}

/// The frame whose `struct page` holds a kernel address, and the field there if that matters.
#[inline(always)]
pub fn described_frame(address: u64) -> Option<(u64, Option<Field>)> {
    let offset = address.checked_sub(VMEMMAP).filter(|offset| *offset < 1 << 40)?;
    let field = match offset % DESCRIPTOR_BYTES {
        MAPPING => Some(Field::Mapping),
        COUNTS => Some(Field::MapCount),
        _ => None,
    };
    Some((offset / DESCRIPTOR_BYTES, field))
}

/// A folio of anonymous memory or of the page cache.
pub struct Folio {
    pub pages: u64,
    pub cache: bool,
    pub shmem: bool,
}

pub struct Linux {
    pub ram: Ram,
    pub symbols: Symbols,
}

impl Linux {
    fn word(&self, address: u64) -> u64 {
        let place = self.ram.walk(self.symbols.init_top_pgt - KERNEL_IMAGE, address);
        place.map_or(0, |(physical, _)| self.ram.word(physical))
    }

    fn field(&self, pfn: u64, offset: u64) -> u64 {
        self.word(VMEMMAP + pfn * DESCRIPTOR_BYTES + offset)
    }

    pub fn jiffies(&self) -> u64 {
        self.ram.word(self.symbols.jiffies_64 - KERNEL_IMAGE)
    }

    /// The first frame of the folio.
    pub fn head(&self, pfn: u64) -> u64 {
        let link = self.field(pfn, LINK);
        // A tail holds its head's address, or in Linux 7.3 the mask that turns its own into that.
        let own = VMEMMAP + pfn * DESCRIPTOR_BYTES;
        let address = if link >= KERNEL_IMAGE { own & link } else { link };
        let head = address.checked_sub(VMEMMAP).filter(|_| link & 1 != 0);
        head.map_or(pfn, |offset| offset / DESCRIPTOR_BYTES)
    }

    pub fn mapping(&self, pfn: u64) -> u64 {
        self.field(pfn, MAPPING)
    }

    /// The page's offset in its file. For anonymous memory it is most often the virtual page.
    pub fn index(&self, pfn: u64) -> u64 {
        let head = self.head(pfn);
        self.field(head, INDEX).wrapping_add(pfn.wrapping_sub(head))
    }

    /// -1 for a page without mappings, and less for slabs, page tables and other typed pages.
    fn map_count(&self, pfn: u64) -> i32 {
        self.field(pfn, COUNTS) as i32
    }

    pub fn is_mapped(&self, pfn: u64) -> bool {
        self.map_count(pfn) >= 0
    }

    pub fn is_free(&self, pfn: u64) -> bool {
        self.field(self.head(pfn), COUNTS) >> 32 == 0
    }

    /// The folio that begins at `pfn`. The low bits of its mapping are 1 if it is anonymous, 3 if
    /// KSM has merged it, and 2 if it is a driver's.
    pub fn folio(&self, pfn: u64) -> Option<Folio> {
        let mapping = self.mapping(pfn);
        let ours = DIRECT_MAP.contains(&mapping) && mapping & 3 != 2;
        (ours && self.head(pfn) == pfn && self.map_count(pfn) >= -1).then(|| {
            let large = self.field(pfn, 0) & PG_HEAD != 0;
            let order = if large { self.field(pfn + 1, 0) & 0x1f } else { 0 };
            let cache = mapping & 1 == 0;
            Folio {
                pages: 1 << order,
                cache,
                shmem: cache && self.field(pfn, 0) & PG_SWAPBACKED != 0,
            }
        })
    }

    /// The top page table of each address space.
    pub fn roots(&self) -> Vec<u64> {
        let next = |link: &u64| Some(self.word(*link));
        let links = std::iter::successors(next(&self.symbols.pgd_list), next);
        let links = links.take_while(|link| (VMEMMAP..KERNEL_IMAGE).contains(link)).take(1 << 16);
        links.map(|link| (link - VMEMMAP) / DESCRIPTOR_BYTES * PAGE_BYTES).collect()
    }

    /// The min, low and high watermarks of node 0, with what its zones keep back from user pages.
    pub fn watermarks(&self) -> Result<[u64; 3]> {
        // A node begins with its zones. Their size depends on the configuration, but each points
        // back to the node, two words after its reserve against movable allocations.
        let node = self.word(self.symbols.node_data);
        let mut links = (0..1 << 14).step_by(8).filter(|at| self.word(node + at) == node);
        let links = links.next().zip(links.next()).filter(|_| DIRECT_MAP.contains(&node));
        let (link, next_link) = links.context("the kernel does not match its System.map")?;
        let zones = (0..ZONES).map(|zone| node + zone * (next_link - link));
        // An empty zone has a minimum too, but no reserve and no distance between its marks.
        let zones = zones.filter(|zone| self.word(zone + 8) > self.word(*zone));
        let mark = |zone: u64, mark: u64| self.word(zone + mark * 8) + self.word(zone + link - 16);
        Ok([0, 1, 2].map(|which| zones.clone().map(|zone| mark(zone, which)).sum()))
    }
}
