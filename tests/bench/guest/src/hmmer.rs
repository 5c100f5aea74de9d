// SPDX-License-Identifier: GPL-2.0

//! HMMER's `phmmer` on a generated database, fed through a small pipe so that it works in steps.

use crate::machine::cache_code;
use crate::{sys, Running};
use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use memos_workload::{Plan, Truth};
use std::fs;
use std::io::Write;
use std::process::{Child, Command, Stdio};

const RESIDUES: &[u8] = b"ACDEFGHIKLMNPQRSTVWY";
/// Aligning a relative of this length fills two matrices of about 6 MiB each.
const QUERY_RESIDUES: usize = 700;
const OTHER_RESIDUES: usize = 350;
const RELATIVE_EVERY: usize = 400;
const CHUNK_BYTES: usize = 4096;
/// When these have passed the pipe, `phmmer` has built and calibrated its model.
const WARM_UP_CHUNKS: usize = 3;
const QUERY: &str = "/tmp/query.fasta";
const HITS: &str = "/tmp/hits.txt";

pub struct Search {
    phmmer: Child,
    database: Vec<u8>,
    relatives: usize,
    chunks_fed: usize,
    steps: u64,
}

fn residue(rng: &mut Rng) -> u8 {
    RESIDUES[rng.usize(..RESIDUES.len())]
}

impl Search {
    pub fn spawn(database_kib: u64, plan: &Plan) -> Result<Self> {
        let rng = &mut Rng::with_seed(plan.seed);
        let query: Vec<_> = (0..QUERY_RESIDUES).map(|_| residue(rng)).collect();
        fs::write(QUERY, [b">query\n", &query[..], b"\n"].concat())?;
        let (mut database, mut relatives) = (Vec::new(), 0);
        for number in 1..=database_kib as usize * 1024 / OTHER_RESIDUES {
            if number % RELATIVE_EVERY == RELATIVE_EVERY / 2 {
                relatives += 1;
                writeln!(database, ">relative{number}")?;
                database
                    .extend(query.iter().map(|&kept| if rng.bool() { kept } else { residue(rng) }));
            } else {
                writeln!(database, ">other{number}")?;
                database.extend((0..OTHER_RESIDUES).map(|_| residue(rng)));
            }
            database.push(b'\n');
        }

        let mut command = Command::new("phmmer");
        command.args(["--cpu", "0", "--tformat", "fasta", "--tblout", HITS, QUERY, "-"]);
        let phmmer = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn();
        let phmmer = phmmer.context("cannot start phmmer; run make setup")?;
        sys::resize_pipe(phmmer.stdin.as_ref().context("no pipe")?, CHUNK_BYTES)?;
        let mut search = Self { phmmer, database, relatives, chunks_fed: 0, steps: plan.steps };
        search.feed(WARM_UP_CHUNKS)?;
        cache_code(search.phmmer.id())?;
        Ok(search)
    }

    /// It runs only meanwhile, so that its work is booked to its own lane.
    fn feed(&mut self, chunks: usize) -> Result<()> {
        if chunks <= self.chunks_fed {
            return Ok(());
        }
        sys::signal(&self.phmmer, libc::SIGCONT)?;
        let pipe = self.phmmer.stdin.as_mut().context("no pipe")?;
        for chunk in self.database.chunks(CHUNK_BYTES).take(chunks).skip(self.chunks_fed) {
            pipe.write_all(chunk).context("phmmer died")?;
        }
        self.chunks_fed = chunks;
        Ok(sys::signal(&self.phmmer, libc::SIGSTOP)?)
    }
}

impl Running for Search {
    fn step(&mut self, done: u64) -> Result<()> {
        let chunks = self.database.len().div_ceil(CHUNK_BYTES);
        self.feed(chunks * done as usize / self.steps as usize)
    }

    fn finish(&mut self) -> Result<Option<Truth>> {
        sys::signal(&self.phmmer, libc::SIGCONT)?;
        ensure!(self.phmmer.wait()?.success(), "phmmer failed");
        let found = fs::read_to_string(HITS)?.lines().filter(|l| l.starts_with("relative")).count();
        ensure!(found == self.relatives, "phmmer found {found} of {} relatives", self.relatives);
        Ok(None)
    }
}
