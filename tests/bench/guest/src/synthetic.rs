// SPDX-License-Identifier: GPL-2.0

//! Processes whose hot pages are known.

use crate::vm::VirtualMachine;
use crate::{sys, Running};
use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use memos_workload::{Backing, Pattern, Plan, Synthetic, Truth};
use std::fs::File;
use std::hint::black_box;
use std::io::{stdin, stdout, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, Stdio};

pub const VERB: &str = "synthetic";
const PAGES_A_MIB: usize = 256;
const RECORDS_A_PAGE: usize = 32;
/// A prime above any page count, so that multiplying by it permutes the pages.
const SCATTER: usize = 2_654_435_761;
/// Zipf's ranks come in octaves above this many pages, each with an equal share of the visits.
const ZIPF_HEAD_PAGES: usize = 16;
/// A visit to a file reads this much, and may write it back.
const BLOCK_BYTES: usize = 1024;

/// Two cache lines.
type Record = [[u64; 8]; 2];
type Page = [Record; RECORDS_A_PAGE];
const PAGE_BYTES: usize = size_of::<Page>();

/// The parent's end: a byte down the pipe starts a step, and a byte back ends it.
pub struct Worker(Child);

impl Worker {
    pub fn spawn(job: &Synthetic, plan: &Plan) -> Result<Self> {
        let task = serde_json::to_string(&(job, plan.seed, plan.steps))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args([VERB, &task]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut worker = Self(command.spawn()?);
        worker.wait()?;
        Ok(worker)
    }

    fn resume(&mut self) -> Result<()> {
        Ok(self.0.stdin.as_mut().context("no pipe")?.write_all(b"\n")?)
    }

    fn wait(&mut self) -> Result<()> {
        self.0.stdout.as_mut().context("no pipe")?.read_exact(&mut [0]).context("the worker died")
    }
}

impl Running for Worker {
    fn step(&mut self, _: u64) -> Result<()> {
        self.resume()?;
        self.wait()
    }

    fn finish(&mut self) -> Result<Option<Truth>> {
        self.resume()?;
        serde_json::from_reader(self.0.stdout.take().context("no pipe")?).context("the worker died")
    }
}

/// Which page has which rank. Ranks below `hot` are visited.
#[derive(Clone, Copy)]
struct Layout {
    pages: usize,
    hot: usize,
    first: usize,
    stride: usize,
}

impl Layout {
    fn new(job: &Synthetic, seed: u64, phase: usize) -> Self {
        let (pages, hot) = (job.mib as usize * PAGES_A_MIB, job.hot_mib as usize * PAGES_A_MIB);
        let (first, stride) = match job.pattern {
            Pattern::Scattered | Pattern::Zipf => (Rng::with_seed(seed).usize(..pages), SCATTER),
            _ => (pages - (phase + 1) * hot % pages, 1),
        };
        Self { pages, hot, first, stride }
    }

    fn page(self, rank: usize) -> usize {
        (self.first + rank * self.stride) % self.pages
    }
}

/// Half of the ranks, by the golden ratio. Every other one would fall into step with
/// interleaving and with the banks.
fn is_written(rank: usize) -> bool {
    (rank as u32).wrapping_mul(0x9e37_79b9) >> 31 == 0
}

fn below(bound: usize, random: u32) -> usize {
    (random as usize * bound) >> 32
}

/// Makes `visits`, where `pick` turns a visit's number and random bits into a rank and a record.
/// Returns how many were writes. Inlined, it would spill registers and so add accesses of its own.
#[inline(never)]
fn visit(
    memory: &mut [Page],
    layout: Layout,
    visits: Range<u64>,
    rng: &mut Rng,
    pick: impl Fn(usize, u64) -> (usize, usize),
) -> u64 {
    let (mut writes, mut sum, mut local_rng) = (0, 0_u64, rng.clone());
    for number in visits {
        let (rank, record) = pick(number as usize, local_rng.u64(..));
        let [head, tail] = &mut memory[layout.page(rank)][record % RECORDS_A_PAGE];
        sum = sum.wrapping_add(head[0] ^ tail[0]);
        if is_written(rank) {
            head[0] += 1;
            tail[0] = sum;
            writes += 1;
        }
    }
    *rng = local_rng;
    black_box(sum);
    writes
}

fn visit_by(
    pattern: Pattern,
    memory: &mut [Page],
    layout: Layout,
    visits: Range<u64>,
    rng: &mut Rng,
) -> u64 {
    let hot = layout.hot;
    let octaves = (hot / ZIPF_HEAD_PAGES).max(1).ilog2() as usize + 1;
    match pattern {
        Pattern::Stream => {
            visit(memory, layout, visits, rng, |number, _| (number / RECORDS_A_PAGE % hot, number))
        }
        Pattern::Zipf => visit(memory, layout, visits, rng, |_, bits| {
            let octave = below(octaves, bits as u32);
            let end = hot >> octave;
            let start = if octave + 1 == octaves { 0 } else { end / 2 };
            (start + below(end - start, (bits >> 32) as u32), bits as usize)
        }),
        _ => visit(memory, layout, visits, rng, |_, bits| {
            (below(hot, (bits >> 32) as u32), bits as usize)
        }),
    }
}

/// The same for a file, with uniform visits.
fn visit_file(file: &File, layout: Layout, visits: u64, rng: &mut Rng) -> Result<u64> {
    let (mut writes, mut block) = (0, [0; BLOCK_BYTES]);
    for _ in 0..visits {
        let (rank, within) = (rng.usize(..layout.hot), rng.usize(..PAGE_BYTES / BLOCK_BYTES));
        let offset = (layout.page(rank) * PAGE_BYTES + within * BLOCK_BYTES) as u64;
        file.read_exact_at(&mut block, offset)?;
        if is_written(rank) {
            let count = &mut block.as_chunks_mut().0[0];
            *count = (u64::from_ne_bytes(*count) + 1).to_ne_bytes();
            file.write_all_at(&block, offset)?;
            writes += 1;
        }
    }
    Ok(writes)
}

fn truth(memory: &[Page], layout: Layout) -> Result<Truth> {
    let address = |rank| memory[layout.page(rank)].as_ptr() as usize;
    let nodes = sys::nodes_of(&(0..layout.pages).map(address).collect::<Vec<_>>())?;
    let percent_in_dram = |wanted: &dyn Fn(usize) -> bool| {
        let ranks = || (0..layout.pages).filter(|rank| wanted(*rank));
        100.0 * ranks().filter(|rank| nodes[*rank] == 0).count() as f64
            / ranks().count().max(1) as f64
    };
    Ok(Truth {
        written: percent_in_dram(&|rank| rank < layout.hot && is_written(rank)),
        read: percent_in_dram(&|rank| rank < layout.hot && !is_written(rank)),
        cold: percent_in_dram(&|rank| rank >= layout.hot),
    })
}

fn hand_over() -> Result<()> {
    stdout().write_all(b"\n")?;
    Ok(stdin().read_exact(&mut [0])?)
}

/// Does the job's steps, each by `visit`, which returns its writes. Returns all of them.
fn take_steps(
    job: &Synthetic,
    steps: u64,
    mut visit: impl FnMut(u64, Range<u64>) -> Result<u64>,
) -> Result<u64> {
    let mut writes = 0;
    for step in 0..steps {
        hand_over()?;
        writes += visit(step, job.visits * step / steps..job.visits * (step + 1) / steps)?;
    }
    hand_over().map(|()| writes)
}

fn pages_of(words: &mut [u64]) -> &mut [Page] {
    words.as_chunks_mut().0.as_chunks_mut().0.as_chunks_mut().0
}

/// The child's end.
pub fn work(task: &str) -> Result<()> {
    let (job, seed, steps): (Synthetic, u64, u64) = serde_json::from_str(task)?;
    let (mut layout, mut rng) = (Layout::new(&job, seed, 0), Rng::with_seed(seed));
    let (bytes, hot) = (layout.pages * PAGE_BYTES, layout.hot);
    let loaded = || {
        let memory = pages_of(sys::map(bytes, job.backing).context("cannot map the memory")?);
        memory.iter_mut().for_each(|page| page[0][0][1] = 1);
        anyhow::Ok(memory)
    };
    let (memory, writes) = match job.backing {
        Backing::File => {
            let mut file = File::create_new("/tmp/synthetic")?;
            (0..layout.pages).try_for_each(|_| file.write_all(&[0; PAGE_BYTES]))?;
            let writes = take_steps(&job, steps, |_, visits| {
                visit_file(&file, layout, visits.end - visits.start, &mut rng)
            })?;
            (pages_of(sys::map_file(&file, bytes)?), writes)
        }
        Backing::VirtualMachine => {
            let memory = loaded()?;
            let pages = (0..hot).map(|rank| (layout.page(rank), is_written(rank)));
            let mut machine = VirtualMachine::new(memory, pages).context("cannot use KVM")?;
            let writes = take_steps(&job, steps, |_, visits| {
                machine.visit(visits.end - visits.start, rng.u32(1..))
            })?;
            drop(machine);
            (memory, writes)
        }
        _ => {
            let memory = loaded()?;
            let writes = take_steps(&job, steps, |step, visits| {
                if let Pattern::Moving(phases) = job.pattern {
                    layout = Layout::new(&job, seed, (step * phases / steps) as usize);
                }
                Ok(visit_by(job.pattern, memory, layout, visits, &mut rng))
            })?;
            (memory, writes)
        }
    };

    let truth = if job.visits > 0 { Some(truth(memory, layout)?) } else { None };
    let kept: u64 = memory.as_flattened().iter().map(|[head, _]| head[0]).sum();
    ensure!(kept == writes, "{writes} writes were made, but {kept} are in memory");
    println!("{}", serde_json::to_string(&truth)?);
    Ok(())
}
