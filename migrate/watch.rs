// SPDX-License-Identifier: GPL-2.0

//! The walks that read page tables: a pass's samples, its glance, and the probes between passes.
//! Each process is walked on the socket where it runs.

use super::machine::Machine;
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::memory::{Cell, Process, Region, Shadow};
use crate::sysmon::pass::Pass;
use crate::sysmon::sampler;
use crate::sysmon::table::Sweeps;
use crate::sysmon::usage::{Usage, LINE};
use crate::tuning::{GLANCE_PAGES, GLANCE_US, LINES_PER_TOUCH};
use crate::units::{Node, NodeSet, REGION_SIZE};

/// The socket that walks `process`.
pub(super) fn socket_of(process: &impl Process) -> Node {
    Node(process.home().socket.0 % NodeSet::LIMIT)
}

/// Those that walk any of `processes`.
pub(super) fn sockets_of(processes: &[impl Process]) -> NodeSet {
    NodeSet(processes.iter().fold(0, |set, process| set | NodeSet::of(socket_of(process)).0))
}

/// What a sample found.
pub(super) struct Harvest {
    /// The entries that were accessed.
    pub(super) entries: u64,
    /// If it had a glance: the sum of its windows and their number, and by process what it saw.
    paused_us: u64,
    pauses: u64,
    pub(super) sweeps: Array<Sweeps>,
}

impl Harvest {
    fn new(processes: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            entries: 0,
            paused_us: 0,
            pauses: 0,
            sweeps: filled(Sweeps::default(), processes)?,
        })
    }

    fn absorb(&mut self, other: &Self) {
        self.entries += other.entries;
        (self.paused_us, self.pauses) =
            (self.paused_us + other.paused_us, self.pauses + other.pauses);
        for (sum, part) in self.sweeps.iter_mut().zip(other.sweeps.iter()) {
            sum.pages += part.pages;
            sum.tight_pages += part.tight_pages;
        }
    }

    /// The glance's window.
    pub(super) fn glance_us(&self) -> u64 {
        self.paused_us.checked_div(self.pauses).unwrap_or(GLANCE_US).max(1)
    }
}

pub(super) struct Watch<'a, P> {
    pub(super) pass: &'a Pass,
    pub(super) processes: &'a [P],
}

/// A place in a walk over all processes: the index of one, and an address.
type Place = (usize, usize);

impl<P: Process> Watch<'_, P> {
    /// Whether `process` is of `socket`, and may have set a bit since its last sample.
    fn is_due(&self, shadow: &impl Shadow, socket: Node, process: &P) -> bool {
        let seen = || shadow.cell(process.root()).map(Cell::progress).filter(|seen| *seen != 0);
        socket_of(process) == socket
            && (self.pass.percent < 100
                || seen().map_or(true, |seen| process.progress() != Some(seen)))
    }

    fn reads(&self, shadow: &impl Shadow, region: &impl Region) -> bool {
        self.pass.covers(region.address())
            && !region.cell(shadow).is_some_and(|cell| self.pass.skips(cell.table()))
    }

    /// Takes one sample. With `all` it also reads the tables that claim to be idle, as those of a new
    /// target may. With a `sharpness` it goes in parts, and glances at each.
    pub(super) fn sample<M: Machine<Process = P>>(
        &self,
        machine: &M,
        all: bool,
        sharpness: Option<u32>,
    ) -> Result<Harvest, NoMemory> {
        let mut sum = Harvest::new(sharpness.map_or(0, |_| self.processes.len()));
        machine.on_sockets(
            sockets_of(self.processes),
            |machine, socket| self.sample_socket(machine, socket, all, sharpness),
            |part| match (&mut sum, part) {
                (Ok(sum), Ok(part)) => sum.absorb(&part),
                (_, Ok(_)) => {}
                (_, failed) => sum = failed,
            },
        );
        sum
    }

    #[inline(never)]
    fn sample_socket<M: Machine<Process = P>>(
        &self,
        machine: &M,
        socket: Node,
        all: bool,
        sharpness: Option<u32>,
    ) -> Result<Harvest, NoMemory> {
        let (shadow, stamp) = (machine.shadow(), machine.marks().stamp());
        let mut harvest = Harvest::new(sharpness.map_or(0, |_| self.processes.len()))?;
        let mut due = filled(false, self.processes.len())?;
        let most = sharpness.map_or(u64::MAX, |sharpness| (GLANCE_PAGES >> sharpness).into());
        let (mut from, mut found) = ((0, 0), 0);
        for (at, process) in self.processes.iter().enumerate() {
            due[at] = self.is_due(shadow, socket, process) || (all && socket_of(process) == socket);
            if !due[at] {
                continue;
            }
            let (mut progress, mut start) = (process.progress(), Some(0));
            while let Some(address) = start.take() {
                let whole = machine.walk(process, address..usize::MAX, |region| {
                    let next = region.address() + REGION_SIZE;
                    if (all || region.accessed()) && self.reads(shadow, &region) {
                        found += u64::from(sampler::sample(shadow, stamp, region));
                    }
                    start = (found >= most).then_some(next);
                    start.is_none()
                });
                progress = progress.filter(|_| whole);
                if let Some(next) = start {
                    harvest.entries += core::mem::take(&mut found);
                    self.glance(machine, &due, from..(at, next), sharpness, &mut harvest);
                    from = (at, next);
                }
            }
            shadow.cell(process.root()).inspect(|cell| cell.set_progress(progress.unwrap_or(0)));
        }
        harvest.entries += found;
        self.glance(machine, &due, from..(self.processes.len(), 0), sharpness, &mut harvest);
        Ok(harvest)
    }

    /// Waits for a moment, and notes what the processes that are `due` have accessed in `part`.
    #[inline(never)]
    fn glance<M: Machine<Process = P>>(
        &self,
        machine: &M,
        due: &[bool],
        part: core::ops::Range<Place>,
        sharpness: Option<u32>,
        harvest: &mut Harvest,
    ) {
        let Some(sharpness) = sharpness else { return };
        let (shadow, began_us) = (machine.shadow(), machine.now_us());
        machine.pause(GLANCE_US >> sharpness);
        harvest.paused_us += machine.now_us() - began_us;
        harvest.pauses += 1;
        let within = (part.start.0..=part.end.0).filter(|at| due.get(*at) == Some(&true));
        for at in within {
            let start = if at == part.start.0 { part.start.1 } else { 0 };
            let end = if at == part.end.0 { part.end.1 } else { usize::MAX };
            machine.walk(&self.processes[at], start..end, |region| {
                if self.reads(shadow, &region) {
                    sampler::glance(shadow, region, &mut harvest.sweeps[at]);
                }
                true
            });
        }
    }

    /// Estimates the use of urgent pages since the last probe.
    pub(super) fn probe<M: Machine<Process = P>>(&self, machine: &M) -> Usage {
        let on_socket = |machine: &M, socket| {
            let (shadow, stamp) = (machine.shadow(), machine.marks().stamp());
            let mut usage = Usage::default();
            for process in
                self.processes.iter().filter(|process| self.is_due(shadow, socket, process))
            {
                machine.walk(process, 0..usize::MAX, |region| {
                    let [touches, writes] = sampler::probe(shadow, self.pass, stamp, region);
                    usage.add(Usage { touches, writes }, LINES_PER_TOUCH * LINE);
                    true
                });
            }
            usage
        };
        let mut sum = Usage::default();
        machine.on_sockets(sockets_of(self.processes), on_socket, |usage| sum.add(usage, 1));
        sum
    }
}
