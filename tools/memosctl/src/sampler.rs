// SPDX-License-Identifier: GPL-2.0

//! Reads the state of a bounded sample of the pages of some processes.

use crate::host::Module;
use crate::pages::{SharedPages, Walker, ALL_ADDRESSES};
use crate::process::Process;
use crate::recording::{ProcessPages, Rate, Sample, State, MAX_FRAME_PAGES, MAX_STRIDE};
use crate::uapi::{Explanation, Page, PAGE_BYTES};
use anyhow::{ensure, Result};

pub const DEFAULT_PAGES: u32 = 32_768;

/// The stride that leaves at most `budget` of the pages. It is 1 or an odd prime, so that it does
/// not fall into step with the powers of two in which programs lay out their data.
pub fn stride_for(resident_pages: u64, budget: u32) -> u32 {
    let least = resident_pages.div_ceil(budget.into()).min((MAX_STRIDE / 2).into()) as u32;
    let is_prime = |n: &u32| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    if least <= 1 {
        return 1;
    }
    (least.max(3)..MAX_STRIDE).find(is_prime).unwrap_or(MAX_STRIDE)
}

/// Appends the 4 KiB pages of `page`, which may be huge, whose number the stride divides.
fn expand(page: &Page, stride: u32, samples: &mut Vec<Sample>) {
    let first = page.address / PAGE_BYTES;
    // A huge page may have formed over pages that an earlier call has reported.
    let fresh = samples.last().map_or(first, |last| first.max(last.number + 1));
    let numbers = fresh.next_multiple_of(stride.into())..first + u64::from(page.pages);
    let sample = |number| Sample {
        number,
        history: page.history,
        state: State::from(page),
        ..Sample::default()
    };
    samples.extend(numbers.step_by(stride as usize).map(sample));
}

pub struct Sampler<'a> {
    module: Module<'a>,
    walker: Walker,
}

impl<'a> Sampler<'a> {
    pub fn new(module: Module<'a>) -> Result<Self> {
        Ok(Self { module, walker: Walker::new(module)? })
    }

    pub fn resident_pages<'p>(&self, pids: impl IntoIterator<Item = &'p i32>) -> u64 {
        pids.into_iter().map(|pid| Process::new(self.module.host, *pid).resident_pages()).sum()
    }

    /// The processes of one service, without those that have exited. A page that they share counts for the
    /// first of them.
    pub fn read(&mut self, pids: &[i32], stride: u32) -> Result<Vec<ProcessPages>> {
        let (mut processes, mut shared) = (Vec::new(), SharedPages::default());
        for &pid in pids {
            let Some(stat) = Process::new(self.module.host, pid).stat() else { continue };
            let mut pages = Vec::new();
            let lives = self.walker.states(pid, stride, |page| {
                if pages.len() <= MAX_FRAME_PAGES && shared.is_first(page) {
                    expand(page, stride, &mut pages);
                }
            })?;
            ensure!(
                pages.len() <= MAX_FRAME_PAGES,
                "process {pid} grew past {MAX_FRAME_PAGES} sampled pages"
            );
            if lives {
                let (start_ticks, name) = (stat.starttime, stat.comm);
                processes.push(ProcessPages { pid, start_ticks, name, pages });
            }
        }
        Ok(processes)
    }

    /// Gives the pages that [`Self::read`] has found the rates that the policy estimates for them.
    pub fn add_rates(&mut self, process: &mut ProcessPages, stride: u32) -> Result<()> {
        let mut rest = process.pages.iter_mut().peekable();
        let visit = |page: &Explanation| {
            let first = page.address / PAGE_BYTES;
            while let Some(sample) = rest.next_if(|it| it.number < first + u64::from(page.pages)) {
                if sample.number >= first {
                    sample.rates = page.lines_per_s().map(Rate::from);
                }
            }
        };
        self.walker.explanations(process.pid, stride, ALL_ADDRESSES, visit).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strides_are_odd_primes_that_keep_to_the_budget() {
        let strides = [0, 100, 101, 400, 800, 8000].map(|pages| stride_for(pages, 100));
        assert_eq!(strides, [1, 1, 3, 5, 11, 83]);
        assert!(stride_for(u64::MAX, 1) <= MAX_STRIDE);
    }

    #[test]
    fn a_huge_page_counts_as_its_sampled_base_pages_once() {
        let mut samples = vec![Sample { number: 600, ..Sample::default() }];
        let huge = Page { address: 512 * PAGE_BYTES, pages: 512, history: 5, ..Page::default() };
        expand(&huge, 200, &mut samples);
        let seen: Vec<_> = samples.iter().map(|sample| (sample.number, sample.history)).collect();
        assert_eq!(seen, [(600, 0), (800, 5), (1000, 5)]);
    }
}
