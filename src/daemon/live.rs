// SPDX-License-Identifier: GPL-2.0

//! The running kernel, as the machine that the loop runs on.

use super::crew::Crew;
use super::round_mover::{Halts, RoundMover};
use crate::abi::counters::Counter;
use crate::abi::knobs::{Knob, Settings};
use crate::abi::tenant::Tenant;
use crate::buddy_color::geometry::Geometry;
use crate::cost::Nanos;
use crate::migrate::destination::Reserves;
use crate::migrate::machine::{Capacity, Machine};
use crate::state::Memos;
use crate::sys::charge::Charge;
use crate::sys::patience::Patience;
use crate::sys::shadow::Shadow;
use crate::sys::table::Region;
use crate::sys::task::Task;
use crate::sys::{cache, folio, node, system};
use crate::sysmon::census::Census;
use crate::sysmon::forget::forget;
use crate::sysmon::marks::Marks;
use crate::sysmon::memory::{Cached, Memory};
use crate::targets::Process;
use crate::units::{Channel, Node, NodeSet, Pfn, Tiers};
use core::cell::Cell;
use core::ops::Range;
use kernel::prelude::*;

pub(super) struct Live<'a> {
    pub(super) memos: &'a Memos,
    /// kmemosd. A socket's worker has a `Live` of its own, with no crew.
    daemon: &'a Task,
    pub(super) crew: Crew,
    /// The changes that the loop has taken in, and whether it is still to be told of them.
    changes_seen: Cell<u64>,
    untold: Cell<bool>,
    /// The halts before the targets were last fetched.
    halts_seen: Cell<u64>,
}

impl<'a> Live<'a> {
    pub(super) fn new(memos: &'a Memos, daemon: &'a Task) -> Self {
        let (changes_seen, untold, halts_seen) = Default::default();
        Self { memos, daemon, crew: Crew::new(), changes_seen, untold, halts_seen }
    }

    /// Fails with ESRCH if there is nothing to do.
    pub(super) fn begin(&self) -> Result {
        self.changes_seen.set(self.memos.control.changes());
        self.untold.set(true);
        self.processes().map(drop)
    }

    pub(super) fn changes_seen(&self) -> u64 {
        self.changes_seen.get()
    }

    /// A pass over a large machine takes longer than the freezer waits.
    fn must_break_off(&self) -> bool {
        self.memos.control.is_stopping() || self.daemon.get().is_freezing()
    }
}

impl Memory for Live<'_> {
    type Shadow = Shadow;
    type Process = Process;
    type Region<'a> = Region<'a>;

    #[inline(always)]
    fn shadow(&self) -> &Shadow {
        &self.memos.shadow
    }

    fn walk(
        &self,
        process: &Process,
        range: Range<usize>,
        mut visit: impl FnMut(Region<'_>) -> bool,
    ) -> bool {
        let next = |region: Region<'_>| {
            if visit(region) && !self.must_break_off() {
                0
            } else {
                usize::MAX
            }
        };
        !self.must_break_off()
            && process.walk(range, Patience::Brief, next) != Err(EBUSY)
            && !self.must_break_off()
    }

    fn blocks(&self, nodes: NodeSet, mut visit: impl FnMut(Pfn)) {
        for first in nodes.nodes().flat_map(node::blocks) {
            if self.must_break_off() {
                return;
            }
            visit(first);
            system::resched();
        }
    }

    fn cached(&self, pfn: Pfn, with_policy: bool) -> Option<Cached> {
        let held = cache::folio_at(pfn)?;
        let allowed = if with_policy { held.allowed_nodes() } else { NodeSet::ALL };
        Some(Cached { folio: held.folio(), mapped: held.is_mapped(), allowed })
    }

    #[inline]
    fn is_loose(&self, pfn: Pfn) -> bool {
        folio::looks_loose(pfn)
    }

    fn is_protected(&self, pfn: Pfn) -> bool {
        Charge::at(pfn).is_some_and(|charge| charge.unprotected == 0)
    }

    #[inline]
    fn geometry(&self) -> Option<&Geometry> {
        self.memos.machine.geometry()
    }

    fn now_us(&self) -> u64 {
        system::now_us()
    }

    fn pause(&self, us: u64) {
        system::sleep_us(us as usize);
    }

    fn on_sockets<T: Send>(
        &self,
        nodes: NodeSet,
        work: impl Fn(&Self, Node) -> T + Sync,
        mut collect: impl FnMut(T),
    ) {
        let (memos, daemon, halts) = (self.memos, self.daemon, self.halts_seen.get());
        let on_worker =
            |node| work(&Self { halts_seen: halts.into(), ..Self::new(memos, daemon) }, node);
        if self.crew.run(nodes, on_worker, &mut collect).is_err() {
            nodes.nodes().for_each(|node| collect(work(self, node)));
        }
    }

    #[inline]
    fn distance(from: Node, to: Node) -> u32 {
        node::distance(from, to)
    }
}

impl Machine for Live<'_> {
    type Error = Error;
    type Mover<'a>
        = RoundMover<'a>
    where
        Self: 'a;

    fn changes(&self) -> Result<Option<Settings>> {
        system::try_to_freeze();
        let (control, changes) = (&self.memos.control, self.memos.control.changes());
        if (self.changes_seen.replace(changes) == changes) & !self.untold.take() {
            return Ok(None);
        }
        self.memos.machine.refresh();
        let settings = control.settings();
        (settings.on(Knob::Enabled) && !control.is_stopping())
            .then_some(Some(settings))
            .ok_or(ESRCH)
    }

    fn processes(&self) -> Result<KVVec<Process>> {
        self.halts_seen.set(self.memos.control.halts());
        let mut processes = self.memos.targets.processes(|process| forget(self, process))?;
        for process in processes.iter_mut() {
            process.despite_policy =
                self.marks().rations.despite_policy(process.tenant, self.tiers().slow);
        }
        Some(processes).filter(|processes| !processes.is_empty()).ok_or(ESRCH)
    }

    fn take_newcomers(&self) -> bool {
        self.memos.targets.take_newcomers()
    }

    fn tenants(&self, out: &mut [Tenant]) {
        self.memos.targets.tenants(out);
    }

    fn marks(&self) -> &Marks {
        &self.memos.marks
    }

    fn tiers(&self) -> Tiers {
        self.memos.machine.tiers()
    }

    fn capacity(&self, node: Node) -> Capacity {
        let node::Capacity { total, free, .. } = node::capacity(node);
        Capacity { total, free, free_hugetlb: node::free_hugetlb_pages(node) }
    }

    fn cache_pages(&self, settings: &Settings) -> u64 {
        self.memos.machine.cache_pages(settings)
    }

    fn bandwidth(&self, channel: Channel) -> Option<u64> {
        self.memos.bandwidth.lock().of(channel).take_mib_per_s()
    }

    fn cpu_us(&self) -> u64 {
        self.daemon.get().cpu_us() + self.crew.cpu_us()
    }

    fn rest(&self, deadline_us: u64) {
        self.memos.control.sleep(self.changes_seen(), Some(deadline_us.div_ceil(1000)));
    }

    fn price_move(&self, measured: Nanos) -> Nanos {
        Nanos(self.memos.control.price_move(measured.0).into())
    }

    fn count(&self, counter: Counter, amount: u64) {
        self.memos.stats.add(counter, amount);
    }

    fn round<T>(&self, settings: &Settings, body: impl FnOnce() -> T) -> T {
        let _round = self.memos.control.round.lock();
        self.memos.dma.acquire(settings);
        body()
    }

    fn mover<'a>(
        &'a self,
        settings: &'a Settings,
        processes: &'a [Process],
        census: &Census,
        reserves: Reserves,
    ) -> Result<RoundMover<'a>> {
        let halts = Halts { seen: self.halts_seen.get(), daemon: self.daemon };
        RoundMover::new(self.memos, halts, settings, processes, census, reserves)
    }
}
