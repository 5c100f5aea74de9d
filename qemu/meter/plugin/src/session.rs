// SPDX-License-Identifier: GPL-2.0

//! The plugin's state, and what the guest's instructions mean to the meter.

use crate::linux::Symbols;
use crate::machine::{self, Ram};
use crate::recorder::Recorder;
use anyhow::{ensure, Context, Result};
use memos_meter::mark::Mark;
use memos_meter::{Event, Meter, Parameters, Tlb, SLOW_BASE};
use std::fs::File;
use std::path::{Path, PathBuf};

/// An instruction that matters beyond its loads and stores.
#[derive(Clone, Copy)]
pub enum Special {
    Mark(Mark),
    FlushTlb,
    InvalidatePage,
    ReturnFromTrap,
    /// Into a virtual machine of the guest's, or back.
    SwitchWorld,
}

impl Special {
    pub fn decode(instruction: &[u8]) -> Option<Self> {
        let register = |modrm: u8| modrm >> 3 & 7;
        let without_rex = match instruction {
            [0x40..=0x4f, rest @ ..] => rest,
            all => all,
        };
        match *without_rex {
            // mov to cr3 or cr4, invlpg, iret
            [0x0f, 0x22, modrm] if matches!(register(modrm), 3 | 4) => Some(Self::FlushTlb),
            [0x0f, 0x01, modrm @ ..0xc0, ..] if register(modrm) == 7 => Some(Self::InvalidatePage),
            [0xcf] => Some(Self::ReturnFromTrap),
            // vmrun, and the vmload that follows an exit
            [0x0f, 0x01, 0xd8 | 0xda] => Some(Self::SwitchWorld),
            _ => Mark::decode(instruction).map(Self::Mark),
        }
    }
}

fn create(path: &Path) -> Result<File> {
    File::create(path).with_context(|| format!("cannot create {}", path.display()))
}

pub struct Session {
    parameters: Parameters,
    report: PathBuf,
    trace: Option<(PathBuf, Symbols)>,
    meter: Meter,
    /// The running vCPU's. Its slot in `parked` holds a spare.
    tlb: Box<Tlb>,
    parked: Vec<Box<Tlb>>,
    /// Empty until the start.
    ram: Ram,
    /// The running vCPU's top page table, unless that may have changed.
    root: Option<u64>,
    recorder: Option<Box<Recorder>>,
}

impl Session {
    /// `arguments` are `report=FILE`, perhaps `trace=FILE` with `symbols=FILE`, and settings of
    /// the parameters.
    pub fn new(arguments: &[String], vcpus: usize) -> Result<Self> {
        let mut settings: Vec<_> = arguments.iter().collect();
        let mut file = |key: &str| {
            let found = settings.iter().position(|argument| argument.starts_with(key));
            let found = found.with_context(|| format!("{key}FILE is missing"))?;
            anyhow::Ok(PathBuf::from(&settings.remove(found)[key.len()..]))
        };
        let report = file("report=")?;
        let trace = match file("trace=") {
            Ok(trace) => Some((trace, Symbols::load(&file("symbols=")?)?)),
            Err(_) => None,
        };
        let parameters = Parameters::with(settings)?;
        ensure!(
            parameters.overlap == 0 || vcpus == 1,
            "overlap makes cores of the lanes, and needs one CPU"
        );
        Ok(Self {
            report,
            trace,
            meter: Meter::new(parameters.clone(), vcpus),
            tlb: Box::default(),
            parked: (0..vcpus).map(|_| Box::default()).collect(),
            ram: Ram::default(),
            root: None,
            recorder: None,
            parameters,
        })
    }

    /// Books the instructions since the last call, and turns to `vcpu`.
    #[inline(always)]
    pub fn advance(&mut self, vcpu: usize, instructions: u64) {
        self.meter.execute(instructions);
        if vcpu != self.meter.vcpu() {
            std::mem::swap(&mut self.tlb, &mut self.parked[self.meter.vcpu()]);
            std::mem::swap(&mut self.tlb, &mut self.parked[vcpu]);
            self.meter.switch_vcpu(vcpu);
            self.root = None;
        }
    }

    pub fn overlaps(&self) -> bool {
        self.parameters.overlap != 0
    }

    pub fn count_user_instructions(&mut self, instructions: u64) {
        self.meter.count_user_instructions(instructions);
    }

    /// Handles an access that takes no time and is no news. For any other it changes nothing.
    #[inline(always)]
    pub fn access_again(&mut self, vcpu: usize, address: u64, write: bool) -> bool {
        let Some(physical) = self.tlb.translate(address) else { return false };
        vcpu == self.meter.vcpu()
            && self.recorder.as_ref().is_none_or(|it| it.knows(address, physical, write))
            && self.meter.access_again(physical, write)
    }

    /// `ask_qemu` gives QEMU's idea of the physical address, or `None` for a device.
    #[inline(always)]
    pub fn access(&mut self, address: u64, write: bool, ask_qemu: impl FnOnce() -> Option<u64>) {
        let known = self.tlb.translate(address);
        let Some(physical) = known.or_else(|| self.walk(address, ask_qemu()?)) else { return };
        self.meter.access(physical, write);
        if let Some(recorder) = &mut self.recorder {
            let vcpu = self.meter.vcpu();
            let root = *self.root.get_or_insert_with(|| machine::root(vcpu));
            recorder.access(&mut self.meter, root, address, physical, write);
        }
    }

    /// QEMU 7.2 adds a node's offset twice, so the slow node shows at twice the fast node's size.
    fn walk(&mut self, address: u64, reported: u64) -> Option<u64> {
        let (fast, slow) = (self.parameters.fast.mib << 20, self.parameters.slow.mib << 20);
        let physical = match reported.checked_sub(2 * fast) {
            None if reported < fast => reported,
            Some(offset) if offset < slow => SLOW_BASE + offset,
            _ => return None,
        };
        let vcpu = self.meter.vcpu();
        let root = *self.root.get_or_insert_with(|| machine::root(vcpu));
        // In a virtual machine of the guest's the walk leads elsewhere, and pages count as small.
        let huge = self.ram.walk(root, address) == Some((physical, true));
        if self.tlb.fill(address, physical, huge) {
            self.meter.charge(Event::TlbMiss);
        }
        Some(physical)
    }

    pub fn execute(&mut self, special: Special) -> Result<()> {
        let tlb = &mut self.tlb;
        self.root = None;
        match special {
            Special::FlushTlb => {
                tlb.flush();
                self.meter.charge(Event::TlbFlush);
                self.recorder.iter_mut().for_each(|recorder| recorder.flush_tlb());
            }
            Special::InvalidatePage => {
                tlb.invalidate_page();
                self.meter.charge(Event::TlbFlush);
            }
            Special::SwitchWorld => tlb.invalidate_page(),
            Special::ReturnFromTrap => {
                self.meter.charge(Event::Trap);
                if let Some(recorder) = &mut self.recorder {
                    recorder.watch_clock(&mut self.meter)?;
                }
            }
            Special::Mark(Mark::Lane(lane)) => self.meter.switch_lane(lane),
            Special::Mark(Mark::Lap) => self.meter.begin_lap(),
            Special::Mark(Mark::Start) => self.start()?,
            Special::Mark(Mark::Stop) => self.stop()?,
        }
        Ok(())
    }

    fn start(&mut self) -> Result<()> {
        self.meter = Meter::new(self.parameters.clone(), self.parked.len());
        self.parked.iter_mut().chain([&mut self.tlb]).for_each(|tlb| tlb.flush());
        self.ram = Ram::find(&self.parameters)?;
        if let Some((path, symbols)) = &self.trace {
            let recorder = Recorder::start(create(path)?, self.ram, *symbols, &self.parameters);
            self.recorder = Some(Box::new(recorder.context("cannot record a trace")?));
            self.meter.keep_transfers(true);
        }
        Ok(())
    }

    fn stop(&mut self) -> Result<()> {
        if let Some(recorder) = self.recorder.take() {
            recorder.finish(&mut self.meter)?;
            self.meter.keep_transfers(false);
        }
        let json = serde_json::to_string_pretty(&self.meter.report())?;
        let written = std::fs::write(&self.report, json + "\n");
        written.with_context(|| format!("cannot write {}", self.report.display()))
    }
}
