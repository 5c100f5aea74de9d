// SPDX-License-Identifier: GPL-2.0

//! Leads each access through the caches to a channel, and keeps the clock.
//!
//! There is one clock. Whatever any vCPU executes advances it, so no thread's work is free.

use crate::cache::{Cache, Lookup};
use crate::counts::{picoseconds, ChannelCounts, Counts};
use crate::memory::{channel_of, Memory};
use crate::overlap::{overlap, Start, Stream};
use crate::parameters::{CXL, DRAM};
use crate::{Figures, Medium, Parameters, Report, LINE_BYTES};

const OTHERS: [(&str, Medium); 2] = [("dram", DRAM), ("cxl", CXL)];

/// Work of the processor that shows in no instruction count.
#[derive(Clone, Copy)]
pub enum Event {
    TlbMiss,
    TlbFlush,
    Trap,
}

/// A line that crossed a channel. A conflict is a read that had to close another row.
#[derive(Clone, Copy)]
pub enum Transfer {
    Read { line: u32, conflict: bool },
    Write { line: u32 },
}

/// The private caches of a vCPU.
struct Core {
    l1: Cache<8>,
    l2: Cache<8>,
}

impl Core {
    fn new(parameters: &Parameters) -> Self {
        Self { l1: Cache::new(parameters.l1_kib), l2: Cache::new(parameters.l2_kib) }
    }
}

/// In picoseconds.
struct Costs {
    instruction: u64,
    l2: u64,
    l3: u64,
    events: [u64; 3],
}

pub struct Meter {
    parameters: Parameters,
    costs: Costs,
    /// The running vCPU's caches. Its slot in `parked` holds a spare.
    core: Core,
    parked: Vec<Core>,
    l3: Cache<16>,
    memory: Memory,
    /// The same misses go to a machine whose slow node is DRAM, and to one where it is CXL.
    others: [Memory; 2],
    other_totals: [[ChannelCounts; 2]; 2],
    log: Option<Vec<Transfer>>,
    /// With `overlap`, by lane: its private caches unless it is running, and its requests.
    lanes: Vec<(Core, Stream)>,
    /// The time without stalls that the streams have been given.
    streamed_ps: u64,
    now_ps: u64,
    vcpu: usize,
    lane: usize,
    /// Since the last change of vCPU, lane or lap, at `booked_ps`.
    open: Counts,
    booked_ps: u64,
    by_vcpu: Vec<Counts>,
    by_lane: Vec<Counts>,
    by_lap: Vec<Counts>,
}

impl Meter {
    pub fn new(parameters: Parameters, vcpus: usize) -> Self {
        let p = &parameters;
        Self {
            costs: Costs {
                instruction: picoseconds(p.instruction_ns),
                l2: picoseconds(p.l2_ns),
                l3: picoseconds(p.l3_ns),
                events: [p.tlb_miss_ns, p.tlb_flush_ns, p.trap_ns].map(picoseconds),
            },
            core: Core::new(p),
            parked: (0..vcpus).map(|_| Core::new(p)).collect(),
            l3: Cache::new(p.l3_kib),
            memory: Memory::new(p, &p.slow),
            others: OTHERS.map(|(_, slow)| Memory::new(p, &slow)),
            other_totals: Default::default(),
            log: None,
            lanes: (p.overlap != 0)
                .then(|| (Core::new(p), Stream::default()))
                .into_iter()
                .collect(),
            streamed_ps: 0,
            now_ps: 0,
            vcpu: 0,
            lane: 0,
            open: Counts::default(),
            booked_ps: 0,
            by_vcpu: vec![Counts::default(); vcpus],
            by_lane: vec![Counts::default()],
            by_lap: vec![Counts::default()],
            parameters,
        }
    }

    #[inline(always)]
    pub fn vcpu(&self) -> usize {
        self.vcpu
    }

    /// What follows runs on `vcpu`.
    pub fn switch_vcpu(&mut self, vcpu: usize) {
        self.book();
        std::mem::swap(&mut self.core, &mut self.parked[self.vcpu]);
        std::mem::swap(&mut self.core, &mut self.parked[vcpu]);
        self.vcpu = vcpu;
    }

    /// What follows is booked to `lane`, an account that the guest chooses.
    pub fn switch_lane(&mut self, lane: usize) {
        self.book();
        self.by_lane.resize(self.by_lane.len().max(lane + 1), Counts::default());
        if !self.lanes.is_empty() {
            self.stream();
            let new = || (Core::new(&self.parameters), Stream::default());
            self.lanes.resize_with(self.by_lane.len(), new);
            std::mem::swap(&mut self.core, &mut self.lanes[self.lane].0);
            std::mem::swap(&mut self.core, &mut self.lanes[lane].0);
        }
        self.lane = lane;
    }

    /// So many of the lane's instructions were not the kernel's.
    pub fn count_user_instructions(&mut self, instructions: u64) {
        self.stream().into_iter().for_each(|stream| stream.user_instructions += instructions);
    }

    /// The running lane's, brought up to now.
    #[inline]
    fn stream(&mut self) -> Option<&mut Stream> {
        let (_, stream) = self.lanes.get_mut(self.lane)?;
        let busy_ps = self.now_ps - self.memory.stalled_ps;
        stream.work(busy_ps - std::mem::replace(&mut self.streamed_ps, busy_ps));
        Some(stream)
    }

    /// What follows is booked to a new lap.
    pub fn begin_lap(&mut self) {
        self.book();
        self.by_lap.push(Counts::default());
        self.lanes.iter_mut().for_each(|(_, stream)| stream.begin_lap());
    }

    #[inline(always)]
    pub fn execute(&mut self, instructions: u64) {
        self.open.instructions += instructions;
        self.now_ps += instructions * self.costs.instruction;
    }

    #[inline]
    pub fn charge(&mut self, event: Event) {
        self.now_ps += self.costs.events[event as usize];
        *match event {
            Event::TlbMiss => &mut self.open.tlb_misses,
            Event::TlbFlush => &mut self.open.tlb_flushes,
            Event::Trap => &mut self.open.traps,
        } += 1;
    }

    /// A load or store at a physical address.
    #[inline(always)]
    pub fn access(&mut self, address: u64, write: bool) {
        let line = (address / LINE_BYTES) as u32;
        self.open.accesses += 1;
        if let Lookup::Miss(victim) = self.core.l1.access(line, write) {
            self.fill_l1(line, victim);
        }
    }

    /// The same if that takes no time, as most often. Otherwise it changes nothing.
    #[inline(always)]
    pub fn access_again(&mut self, address: u64, write: bool) -> bool {
        let hit = self.core.l1.access_again((address / LINE_BYTES) as u32, write);
        self.open.accesses += u64::from(hit);
        hit
    }

    pub fn keep_transfers(&mut self, keep: bool) {
        self.log = keep.then(Vec::new);
    }

    /// Those that were kept since the last call.
    pub fn transfers(&mut self) -> impl Iterator<Item = Transfer> + '_ {
        self.log.iter_mut().flat_map(|log| log.drain(..))
    }

    /// The time so far, and what it would be if the slow node were DRAM.
    pub fn clocks_ps(&self) -> [u64; 2] {
        [self.now_ps, self.now_ps - self.memory.stalled_ps + self.others[0].stalled_ps]
    }

    pub fn report(&mut self) -> Report {
        self.book();
        self.stream();
        let streams: Vec<_> = self.lanes.iter().map(|(_, stream)| stream).collect();
        let cores = |slow, start| overlap(&self.parameters, slow, &streams, start);
        let whole: fn(&Stream) -> Start = |_| Start::default();
        let mut total = Counts::default();
        self.by_vcpu.iter().for_each(|counts| total.add(counts));
        let figures = |counts: &Counts| Figures::new(counts, &self.parameters);
        let repriced = OTHERS.into_iter().enumerate().map(|(index, (name, medium))| {
            let stall_ps = total.other_stalls_ps[index];
            let time_ps = total.time_ps - total.stall_ps + stall_ps;
            let channels = self.other_totals[index].clone();
            let slow = Medium { mib: self.parameters.slow.mib, ..medium };
            let counts = Counts { time_ps, stall_ps, channels, ..total.clone() };
            (name.into(), Figures::new(&counts, &Parameters { slow, ..self.parameters.clone() }))
        });
        Report {
            repriced: repriced.collect(),
            cores: cores(&self.parameters.slow, whole),
            cores_if_dram: cores(&DRAM, whole),
            cores_in_last_lap: cores(&self.parameters.slow, Stream::last_lap),
            version: Report::VERSION,
            parameters: self.parameters.clone(),
            total: figures(&total),
            vcpus: self.by_vcpu.iter().map(figures).collect(),
            lanes: self.by_lane.iter().map(figures).collect(),
            laps: self.by_lap.iter().map(figures).collect(),
        }
    }

    fn book(&mut self) {
        let mut counts = std::mem::take(&mut self.open);
        counts.time_ps = self.now_ps - std::mem::replace(&mut self.booked_ps, self.now_ps);
        self.by_vcpu[self.vcpu].add(&counts);
        self.by_lane[self.lane].add(&counts);
        if let Some(lap) = self.by_lap.last_mut() {
            lap.add(&counts);
        }
    }

    #[inline(never)]
    fn fill_l1(&mut self, line: u32, victim: Option<u32>) {
        self.open.l1_misses += 1;
        self.now_ps += self.costs.l2;
        self.access_l2(line, false);
        if let Some(victim) = victim.filter(|victim| !self.core.l2.absorb(*victim)) {
            self.access_l2(victim, true);
        }
    }

    #[inline]
    fn access_l2(&mut self, line: u32, write: bool) {
        let Lookup::Miss(victim) = self.core.l2.access(line, write) else { return };
        self.open.l2_misses += 1;
        self.now_ps += self.costs.l3;
        if let Some(stream) = self.stream() {
            stream.request(line, false);
            victim.into_iter().for_each(|victim| stream.request(victim, true));
        }
        self.access_l3(line, false);
        if let Some(victim) = victim.filter(|victim| !self.l3.absorb(*victim)) {
            self.access_l3(victim, true);
        }
    }

    #[inline]
    fn access_l3(&mut self, line: u32, write: bool) {
        let Lookup::Miss(victim) = self.l3.access(line, write) else { return };
        let (busy_ps, from) = (self.now_ps - self.memory.stalled_ps, channel_of(line));
        let conflicts = self.open.channels[from].row_conflicts;
        let read_ps = self.memory.read(line, busy_ps, &mut self.open.channels);
        if let Some(log) = &mut self.log {
            let conflict = self.open.channels[from].row_conflicts > conflicts;
            log.push(Transfer::Read { line, conflict });
            log.extend(victim.map(|line| Transfer::Write { line }));
        }
        let stall_ps = self.memory.finish(read_ps, victim, busy_ps, &mut self.open.channels);
        self.now_ps += stall_ps;
        self.open.stall_ps += stall_ps;
        for (index, memory) in self.others.iter_mut().enumerate() {
            let counts = &mut self.other_totals[index];
            let read_ps = memory.read(line, busy_ps, counts);
            self.open.other_stalls_ps[index] += memory.finish(read_ps, victim, busy_ps, counts);
        }
    }
}
