// SPDX-License-Identifier: GPL-2.0

//! Nodes and zones: their memory, and plain allocation from them.

use super::c;
use super::folio::Frame;
use crate::units::{Node, NodeSet, Pfn, TABLE_PAGES};
use core::ops::Range;

/// Less page cache than this is not worth a reclaim, and could not cover what we have isolated.
const LEAST_CACHE_PAGES: usize = 4096;

/// The nodes that exist or can be added.
pub(crate) fn possible() -> NodeSet {
    // SAFETY: Reads a mask that is fixed at boot.
    NodeSet(unsafe { c::c_possible_nodes() })
}

/// The nodes that have memory.
pub(crate) fn with_memory() -> NodeSet {
    // SAFETY: Reads one word.
    NodeSet(unsafe { c::c_memory_nodes() })
}

/// The nodes with memory that the kernel puts in its top tier.
pub(crate) fn top_tier() -> NodeSet {
    // SAFETY: A node with memory has its `pg_data_t`, which is never freed.
    with_memory().filter(|node| unsafe { c::c_node_is_toptier(node.0.into()) })
}

/// The nodes that have CPUs.
pub(crate) fn sockets() -> NodeSet {
    // SAFETY: Reads one word.
    NodeSet(unsafe { c::c_cpu_nodes() })
}

/// As the firmware gives it.
pub(crate) fn distance(from: Node, to: Node) -> u32 {
    // SAFETY: The distance table checks its bounds.
    unsafe { c::c_node_distance(from.0.into(), to.0.into()) as u32 }
}

/// `nodes` by their distance from `from`.
pub(crate) fn by_distance(from: Node, mut nodes: NodeSet) -> impl Iterator<Item = Node> {
    core::iter::from_fn(move || {
        nodes.nearest(from, distance).inspect(|node| nodes = nodes.without(NodeSet::of(*node)))
    })
}

/// A zone.
///
/// # Invariants
///
/// Points into a `pg_data_t`. Those are never freed, even when a node goes offline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Zone(pub(super) *mut c::zone);

impl Zone {
    /// Calls a forwarder that reads a zone without its lock.
    fn read(self, forwarder: unsafe extern "C" fn(*mut c::zone) -> usize) -> usize {
        // SAFETY: The zone is valid by the invariant.
        unsafe { forwarder(self.0) }
    }

    fn free_above(self, mark: unsafe extern "C" fn(*mut c::zone) -> usize) -> usize {
        // SAFETY: The zone is valid, and the item is one of its statistics.
        unsafe { c::c_zone_stat(self.0, c::C_FREE_PAGES) }.saturating_sub(self.read(mark))
    }

    pub(super) fn frames(self) -> Range<Pfn> {
        Pfn(self.read(c::c_zone_start))..Pfn(self.read(c::c_zone_end))
    }
}

/// The zones of `node` that have memory, the highest first, as allocation prefers them.
pub(super) fn zones(node: Node) -> impl Iterator<Item = Zone> {
    let id = node.0.into();
    // SAFETY: Checks its bounds.
    let count = unsafe { c::c_node_zone_count(id) };
    // SAFETY: The node has its `pg_data_t`, and the index is in range.
    let zones = (0..count).rev().map(move |index| Zone(unsafe { c::c_node_zone(id, index) }));
    zones.filter(|zone| zone.read(c::c_zone_managed) != 0)
}

/// The node of `pfn`, if that is online memory. For any context.
#[inline]
pub(crate) fn of_frame(pfn: Pfn) -> Option<Node> {
    // SAFETY: Takes any number, and reads the descriptor as `hotplug::descriptor` asks.
    unsafe { c::c_online_node(pfn.0) }.try_into().ok().map(Node)
}

/// The first frame of each aligned block of 512 that `node` has.
pub(crate) fn blocks(node: Node) -> impl Iterator<Item = Pfn> {
    let spans = zones(node).map(Zone::frames);
    let firsts =
        spans.flat_map(|span| (span.start.0 & !(TABLE_PAGES - 1)..span.end.0).step_by(TABLE_PAGES));
    // A zone can have holes, and other nodes' memory in them.
    firsts.map(Pfn).filter(move |first| of_frame(*first) == Some(node))
}

/// About `count` of `node`'s frames, evenly spread. They are aligned, so most start a folio.
pub(crate) fn some_frames(node: Node, count: usize) -> impl Iterator<Item = Pfn> {
    let spans = move || zones(node).map(Zone::frames);
    let all: usize = spans().map(|span| span.end.0 - span.start.0).sum();
    let shift = all.checked_div(count).and_then(usize::checked_ilog2).unwrap_or(0);
    let places = spans().flat_map(move |span| span.start.0 >> shift..span.end.0 >> shift);
    places.map(move |place| Pfn(place << shift)).filter(move |pfn| of_frame(*pfn) == Some(node))
}

/// A node's memory, in pages.
pub(crate) struct Capacity {
    /// All that the page allocator manages.
    pub(crate) total: u64,
    /// Free beyond the watermarks and reserves.
    pub(crate) free: u64,
    /// Clean, idle page cache that may give way.
    pub(crate) cache: u64,
}

pub(crate) fn capacity(node: Node) -> Capacity {
    let (mut total, mut free, mut cache) = (0, 0, 0);
    for zone in zones(node) {
        total += zone.read(c::c_zone_managed);
        free += zone.free_above(c::c_zone_kept);
    }
    if total != 0 {
        // SAFETY: A node with a zone has its `pg_data_t`, and the items are among its statistics.
        let stat = |item| unsafe { c::c_node_stat(node.0.into(), item) };
        cache =
            stat(c::C_INACTIVE_FILE).saturating_sub(stat(c::C_FILE_MAPPED) + stat(c::C_FILE_DIRTY));
    }
    Capacity {
        total: total as u64,
        free: free as u64,
        cache: cache.saturating_sub(LEAST_CACHE_PAGES) as u64 / 2,
    }
}

/// The pages that `node` can give before the next allocation there wakes kswapd.
pub(crate) fn free_above_low(node: Node) -> u64 {
    zones(node).map(|zone| zone.free_above(c::c_zone_low) as u64).sum()
}

/// Returns the frames in per-CPU lists to the buddy lists of `node`. May sleep.
pub(crate) fn drain(node: Node) {
    // SAFETY: The zone is valid and has memory.
    zones(node).for_each(|zone| unsafe { c::c_zone_drain(zone.0) });
}

/// The same for this CPU's lists alone, which disturbs no other.
pub(crate) fn drain_local(node: Node) {
    // SAFETY: The zone is valid and has memory.
    zones(node).for_each(|zone| unsafe { c::c_zone_drain_local(zone.0) });
}

/// Runs `body`, whose frames `init_on_alloc` leaves as they are. They must go to nothing but a
/// migration, which maps a frame only once it holds a whole copy.
pub(crate) fn unzeroed<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: Only this task reads or writes the flag.
    let set = |value| unsafe { c::c_set_overwrites(value) };
    let before = set(true);
    let result = body();
    set(before);
    result
}

/// How a user page may be allocated.
#[derive(Clone, Copy)]
pub(crate) struct Gfp(pub(super) c::gfp_t);

impl Gfp {
    /// For a migration's destination, from free memory only.
    pub(crate) const MOVE: Self = Self(c::C_GFP_MOVE);
    /// The same, but clean page cache may be dropped, or for a large folio memory compacted.
    pub(crate) const MOVE_RECLAIM: Self = Self(c::C_GFP_MOVE | c::C_GFP_MAY_BLOCK);

    pub(crate) fn without_reclaim(self) -> Self {
        Self(self.0 & !c::C_GFP_MAY_BLOCK)
    }

    pub(crate) fn may_sleep(self) -> bool {
        self.0 & c::C_GFP_MAY_BLOCK != 0
    }
}

/// Whether [`allocate`] finds such a folio by compaction alone. For a smaller one it would reclaim.
pub(crate) fn only_compacts(order: u32) -> bool {
    order > c::C_COSTLY_ORDER
}

/// A folio of any colour from `node` alone. Never calls the OOM killer. May sleep if `gfp` says so.
#[inline(always)]
pub(crate) fn allocate(node: Node, order: u32, gfp: Gfp) -> Option<Frame> {
    if order as usize >= c::C_ORDERS || !with_memory().contains(node) {
        return None;
    }
    let compact = if gfp.may_sleep() && only_compacts(order) { c::C_GFP_MAY_COMPACT } else { 0 };
    // SAFETY: The node has its zone lists, and the order is in range. We get the only reference.
    unsafe {
        Frame::from_raw(c::c_folio_alloc(gfp.0 | compact | c::C_GFP_TRY_NODE, order, node.0.into()))
    }
}

/// A free 2 MiB page of `node`'s hugetlb pool, unless reservations may need it. The pool never grows for it.
pub(crate) fn allocate_hugetlb(node: Node) -> Option<Frame> {
    if !with_memory().contains(node) {
        return None;
    }
    // SAFETY: The node exists. We get the only reference, and dropping it refills the pool.
    unsafe { Frame::from_raw(c::memos_take_hugetlb(node.0.into())) }
}

/// What [`allocate_hugetlb`] could take from `node`, in base pages.
pub(crate) fn free_hugetlb_pages(node: Node) -> u64 {
    // SAFETY: The node exists, and a pool's counters can be read without its lock.
    let free = || unsafe { c::c_hugetlb_free(node.0.into()) };
    with_memory().contains(node).then(free).map_or(0, |free| (free * TABLE_PAGES) as u64)
}
