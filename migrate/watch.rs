// SPDX-License-Identifier: GPL-2.0

//! The walks that read page tables: a pass's samples, its glance, and the probes between passes.

use super::machine::Machine;
use crate::sysmon::memory::Region;
use crate::sysmon::pass::Pass;
use crate::sysmon::sampler;
use crate::sysmon::table::Sweeps;
use crate::sysmon::usage::{Usage, LINE};
use crate::tuning::{GLANCE_PAGES, GLANCE_US, LINES_PER_TOUCH};
use crate::units::REGION_SIZE;

/// A place in a walk over all processes: the index of one, and an address.
type Place = (usize, usize);

pub(super) struct Watch<'a, M: Machine> {
    pub(super) machine: &'a M,
    pub(super) pass: &'a Pass,
    pub(super) processes: &'a [M::Process],
}

impl<M: Machine> Watch<'_, M> {
    /// Samples from `from` until it has found `most` accessed entries. Returns how many, and where to go on.
    fn sample_from(&self, from: Place, most: u64, all: bool) -> (u64, Place) {
        let (shadow, stamp, mut found) = (self.machine.shadow(), self.machine.marks().stamp(), 0);
        for (at, process) in self.processes.iter().enumerate().skip(from.0) {
            let (start, mut next) = (if at == from.0 { from.1 } else { 0 }, 0);
            self.machine.walk(process, start..usize::MAX, |region| {
                next = region.address() + REGION_SIZE;
                if self.pass.covers(region.address()) && (all || region.accessed()) {
                    found += u64::from(sampler::sample(shadow, stamp, region));
                }
                found < most
            });
            if found >= most {
                return (found, (at, next));
            }
        }
        (found, (self.processes.len(), 0))
    }

    /// Takes one sample, and returns the entries that it harvested. With `all` it also reads the tables
    /// that claim to be idle, as those of a new target may.
    pub(super) fn sample(&self, all: bool) -> u64 {
        self.sample_from((0, 0), u64::MAX, all).0
    }

    /// Takes a pass's last sample in parts, and glances at each. Also returns the glance's window.
    pub(super) fn sample_and_glance(
        &self,
        all: bool,
        sharpness: u32,
        sweeps: &mut [Sweeps],
    ) -> (u64, u64) {
        let (machine, mut from) = (self.machine, (0, 0));
        let (mut harvested, mut parts, mut paused_us) = (0, 0, 0);
        while from.0 < self.processes.len() {
            let (found, to) = self.sample_from(from, (GLANCE_PAGES >> sharpness).into(), all);
            let began_us = machine.now_us();
            machine.pause(GLANCE_US >> sharpness);
            (harvested, parts, paused_us) =
                (harvested + found, parts + 1, paused_us + machine.now_us() - began_us);
            let part =
                self.processes.iter().zip(&mut *sweeps).enumerate().take(to.0 + 1).skip(from.0);
            for (at, (process, sweeps)) in part {
                let range = if at == from.0 { from.1 } else { 0 }..if at == to.0 {
                    to.1
                } else {
                    usize::MAX
                };
                machine.walk(process, range, |region| {
                    if self.pass.covers(region.address()) {
                        sampler::glance(machine.shadow(), region, sweeps);
                    }
                    true
                });
            }
            from = to;
        }
        (harvested, paused_us / parts.max(1))
    }

    /// Estimates the use of urgent pages since the last probe.
    pub(super) fn probe(&self) -> Usage {
        let (shadow, stamp) = (self.machine.shadow(), self.machine.marks().stamp());
        let mut usage = Usage::default();
        for process in self.processes {
            self.machine.walk(process, 0..usize::MAX, |region| {
                let [touches, writes] = sampler::probe(shadow, self.pass, stamp, region);
                usage.add(Usage { touches, writes }, LINES_PER_TOUCH * LINE);
                true
            });
        }
        usage
    }
}
