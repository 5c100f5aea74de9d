// SPDX-License-Identifier: GPL-2.0

//! What the loop needs of a machine. The module supplies the real one, and the host a model.

use super::destination::Reserves;
use crate::abi::counters::Counter;
use crate::abi::knobs::Settings;
use crate::abi::tenant::Tenant;
use crate::cost::Nanos;
use crate::heap::{Array, NoMemory};
use crate::sysmon::census::Census;
use crate::sysmon::marks::Marks;
use crate::sysmon::memory::Memory;
use crate::units::{Channel, Node, NodeSet, Pfn, TenantId, Tiers};

/// A node's memory, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Capacity {
    /// All that the page allocator manages.
    pub total: u64,
    /// Free beyond the watermarks and reserves.
    pub free: u64,
    /// Free in its hugetlb pool.
    pub free_hugetlb: u64,
}

/// The facts and services that the loop runs on.
pub trait Machine: Memory {
    /// Why the loop cannot go on.
    type Error: From<NoMemory> + Send;
    /// Makes one thread's moves in a round.
    type Mover<'a>: Mover
    where
        Self: 'a;

    /// The settings, if they, the targets or the tiers have changed since the last call. Fails if the
    /// loop is to stand still.
    fn changes(&self) -> Result<Option<Settings>, Self::Error>;
    /// The targets. Fails if there are none.
    fn processes(&self) -> Result<Array<Self::Process>, Self::Error>;
    /// Whether a process has come under a ceiling since the last call. No hook has counted its pages.
    fn take_newcomers(&self) -> bool;
    /// Fills `out` with the limits, by tenant.
    fn tenants(&self, out: &mut [Tenant]);
    /// What the hooks have seen.
    fn marks(&self) -> &Marks;
    /// The nodes that have memory.
    fn tiers(&self) -> Tiers;
    /// The memory of one.
    fn capacity(&self, node: Node) -> Capacity;
    /// The size of the last-level cache.
    fn cache_pages(&self, settings: &Settings) -> u64;
    /// A channel's MiB a second since the last call, if they are measured.
    fn bandwidth(&self, channel: Channel) -> Option<u64>;
    /// The loop's own CPU time, on all sockets.
    fn cpu_us(&self) -> u64;
    /// Sleeps until `deadline_us`, or until there are [`Machine::changes`].
    fn rest(&self, deadline_us: u64);
    /// Takes the measured time of a move for `move_ns`, unless the user has set that. Returns the knob.
    fn price_move(&self, measured: Nanos) -> Nanos;
    /// Adds to a counter.
    fn count(&self, counter: Counter, amount: u64);
    /// Runs `body` as a round, for whose end a halt waits.
    fn round<T>(&self, settings: &Settings, body: impl FnOnce() -> T) -> T;
    /// Within a round, a mover for the `processes` that were fetched last.
    fn mover<'a>(
        &'a self,
        settings: &'a Settings,
        processes: &'a [Self::Process],
        census: &Census,
        reserves: Reserves,
    ) -> Result<Self::Mover<'a>, Self::Error>;
}

/// Where pages go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// To this fast node.
    Promote(Node),
    /// To the nearest of these slow nodes that has room. Clean page cache that is nobody's is dropped
    /// instead, and so are pages that `MADV_FREE` has given up.
    Demote(NodeSet),
    /// Within their node, to these banks, by channel.
    Recolour([u64; 2]),
    /// Within their node, to any slab but these.
    Vacate(u64),
}

/// What became of a page that was to move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fate {
    /// It could not be had, or must stay.
    #[default]
    Stayed,
    /// There was no frame for it.
    NoRoom,
    /// It moved.
    Moved,
    /// It was freed instead, since nothing in it had to be kept.
    Dropped,
}

/// A page that is marked to move.
#[derive(Clone, Copy, Debug, Default)]
pub struct Marked {
    /// Where its process maps it.
    pub address: usize,
    /// Its first frame; if the address maps another by the time it moves, it stays.
    pub pfn: Pfn,
    /// Which of the pass's processes it belongs to, or `Site::CACHE`.
    pub process: u32,
    /// Its size in pages.
    pub pages: u16,
    /// Whose it is.
    pub tenant: TenantId,
    /// Whether it is Thrashing.
    pub thrashing: bool,
    /// What became of it.
    pub fate: Fate,
}

/// Moves pages. All of it may sleep.
pub trait Mover {
    /// Moves two batches, which may overlap in time, and sets each page's fate. Each is sorted by process
    /// and address, and has at most `BATCH_PAGES` entries.
    fn shift(&mut self, first: (&mut [Marked], Way), second: (&mut [Marked], Way));
    /// Makes base pages of a large folio, and says whether it could.
    fn split(&mut self, page: &Marked) -> bool;
    /// Whether the user has withdrawn a target, or turned something off, since the pass.
    fn halted(&self) -> bool;
    /// The further mappings of shared pages that it has followed, while other tenants waited.
    fn aliases(&self) -> u64;
    /// The slabs that it keeps for streams and for rarely touched pages.
    fn reserves(&mut self) -> &mut Reserves;
    /// Whether a Thrashing page found free frames only outside its slabs, since the last call.
    fn stream_slabs_were_full(&mut self) -> bool;
}
