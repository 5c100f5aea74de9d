// SPDX-License-Identifier: GPL-2.0

//! Plays a trace as the model's workload. A page is named by its frame in the recorded run.

use crate::delays::Lines;
use crate::trace::Trace;
use anyhow::{ensure, Error, Result};
use memos_policy::model::{PageId, Workload, World};
use memos_policy::sysmon::marks;
use memos_policy::sysmon::memory::{Access, Kind};
use memos_policy::units::{Channel, Node, TABLE_PAGES};
use memos_trace::pages::{Reader, Record, Use, KERNEL_READ, KERNEL_WRITE, USER_READ, USER_WRITE};

/// Whoever uses the page cache. The trace does not say, and every process counts as a target.
const ANYONE: u32 = 0;

pub(crate) struct Player<'a> {
    trace: &'a Trace<'a>,
    records: Reader<'a>,
    started: bool,
    /// By page. An anonymous one is made once its mapping tells its size.
    kinds: Vec<Kind>,
    error: Option<Error>,
    /// By channel.
    pub(crate) lines: [Lines; 2],
    /// Those that only splitting causes.
    tlb_misses: u64,
    time_if_dram_ns: f64,
}

fn access(seen: u8, read: u8, write: u8) -> Option<Access> {
    (seen & (read | write) != 0).then_some(if seen & write != 0 {
        Access::Write
    } else {
        Access::Read
    })
}

impl<'a> Player<'a> {
    /// Also returns the memory as it was at the start.
    pub(crate) fn start(trace: &'a Trace<'a>) -> Result<(Self, World)> {
        let mut world = World::new(&[trace.dram_pages], trace.frames);
        world.cache_pages = trace.header.parameters.l3_kib / 4;
        let mut player = Self {
            records: trace.records.clone(),
            trace,
            started: false,
            kinds: vec![Kind::Anon; trace.frames as usize],
            error: None,
            lines: Default::default(),
            tlb_misses: 0,
            time_if_dram_ns: 0.0,
        };
        player.tick(&mut world)?;
        player.started = true;
        Ok((player, world))
    }

    /// How long the programs have run, with their pages where the replay had them.
    pub(crate) fn time_ns(&self) -> f64 {
        let (Trace { machine, delays, .. }, [fast, slow]) = (self.trace, self.lines);
        let delay_ns = delays.on(&machine.fast, fast) + delays.on(&machine.slow, slow);
        self.time_if_dram_ns + delay_ns + self.tlb_misses as f64 * machine.tlb_miss_ns
    }

    pub(crate) fn finish(self) -> Result<()> {
        self.error.map_or(Ok(()), Err)
    }

    fn make(&mut self, world: &mut World, id: PageId, owner: u32) -> Result<()> {
        let kind = self.kinds[id as usize];
        let made = match self.started {
            true => world.allocate(id, kind, owner),
            false => {
                self.began_fast(id) && world.create(id, 1, kind, Node(0))
                    || world.create(id, 1, kind, world.slow_node())
            }
        };
        ensure!(made, "it has more pages than its machine holds");
        Ok(())
    }

    fn began_fast(&self, id: PageId) -> bool {
        u64::from(id) < self.trace.header.fast_frames()
    }

    fn map(
        &mut self,
        world: &mut World,
        id: PageId,
        owner: u32,
        page: usize,
        huge: bool,
    ) -> Result<()> {
        let absent = world.node(id).is_none();
        // Linux faults in base pages rather than a huge page on another node.
        let node = if self.started || self.began_fast(id) { Node(0) } else { world.slow_node() };
        if absent
            && !(huge
                && page.is_multiple_of(TABLE_PAGES)
                && world.create(id, TABLE_PAGES, Kind::Anon, node))
        {
            self.make(world, id, owner)?;
        } else if !huge {
            world.split(id);
        }
        world.map(id, owner, page);
        Ok(())
    }

    #[inline]
    fn play_use(&mut self, world: &mut World, used: Use) -> Result<()> {
        let id = used.frame;
        if world.node(id).is_none() {
            self.make(world, id, ANYONE)?;
        }
        if let Some(access) = access(used.seen, USER_READ, USER_WRITE) {
            world.touch(id, access);
        }
        if let Some(access) = access(used.seen, KERNEL_READ, KERNEL_WRITE)
            .filter(|_| self.kinds[id as usize] != Kind::Anon)
        {
            world.use_unmapped(id, ANYONE, access, marks::Use::Cache);
        }
        if used.tlb_misses > 0 && !world.is_huge(id) {
            self.tlb_misses += u64::from(used.tlb_misses);
        }
        self.lines[usize::from(world.channel(id) == Some(Channel::Slow))].add(used.traffic);
        Ok(())
    }

    /// Plays up to the end of a tick, and returns its length.
    fn tick(&mut self, world: &mut World) -> Result<Option<u64>> {
        let began_us = (self.time_ns() / 1e3) as u64;
        while let Some(record) = self.records.record()? {
            match record {
                Record::Use(used) => self.play_use(world, used)?,
                Record::Allocate { frame, cache, shmem } => {
                    world.free(frame);
                    self.kinds[frame as usize] = match (cache, shmem) {
                        (false, _) => Kind::Anon,
                        (true, false) => Kind::File,
                        (true, true) => Kind::Shmem,
                    };
                    if cache {
                        self.make(world, frame, ANYONE)?;
                    }
                }
                Record::Free { frame } => world.free(frame),
                Record::Map { frame, owner, virtual_page, huge } => {
                    self.map(world, frame, owner, virtual_page as usize, huge)?
                }
                Record::Unmap { frame } => world.unmap(frame),
                Record::File { .. } => {}
                Record::Tick(tick) => {
                    self.lines.iter_mut().zip(tick.kernel).for_each(|(lines, own)| lines.add(own));
                    self.time_if_dram_ns += tick.time_if_dram_ps as f64 / 1e3;
                    return Ok(Some(((self.time_ns() / 1e3) as u64).saturating_sub(began_us)));
                }
            }
        }
        Ok(None)
    }
}

impl Workload for Player<'_> {
    fn run(&mut self, world: &mut World, _: u64) -> Option<u64> {
        if self.error.is_some() {
            return None;
        }
        self.tick(world).map_err(|error| self.error = Some(error)).ok().flatten()
    }
}
