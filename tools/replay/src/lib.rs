// SPDX-License-Identifier: GPL-2.0

//! Replays a trace of the meter through the module's own loop, on the model of `memos_policy::model`.

mod bound;
mod player;
mod trace;

pub use trace::Trace;

use anyhow::Result;
use memos_policy::abi::counters::Counter;
use memos_policy::abi::knobs::Settings;
use memos_policy::migrate::report::Report;
use memos_policy::model::{Model, Workload};
use memos_policy::sysmon::usage::PAGE_LINES;
use memos_policy::units::Node;
use player::Player;
use serde::{Deserialize, Serialize};

/// What an instruction takes by the clock of the metered guest.
const GUEST_INSTRUCTION_PS: u64 = 8_000;
/// The loop's instructions take this many times a program's, for their cache misses.
const LOOP_STALL_FACTOR: f64 = 1.3;
/// What a page's copy waits for each of its lines, beyond the slow tier's share.
const COPY_LINE_NS: f64 = 50.0;

/// What a move writes on the slow node besides the page: descriptors and page tables.
const BOOKKEEPING_LINES: u64 = 8;

/// What a run would have come to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    pub time_s: f64,
    /// Lines, those of migrations included.
    pub slow_reads: u64,
    pub slow_writes: u64,
    pub passes: u64,
    pub promoted_pages: u64,
    pub demoted_pages: u64,
    /// Those of them that had been promoted.
    #[serde(default)]
    pub returned_pages: u64,
    pub dropped_pages: u64,
    pub split_pages: u64,
    /// The loop's CPU time by the guest's clock, as in `stats/`.
    pub sample_cpu_us: u64,
    pub migrate_cpu_us: u64,
}

/// One pass of a replay.
pub struct Pass<'a> {
    pub ran_us: u64,
    pub free_pages: u64,
    pub so_far: Outcome,
    pub report: &'a Report,
}

impl Trace<'_> {
    /// Runs it under memos with these `settings`, or with no tiering.
    pub fn replay(
        &self,
        settings: Option<Settings>,
        mut watch: impl FnMut(Pass<'_>),
    ) -> Result<Outcome> {
        let (player, world) = Player::start(self)?;
        let model = Model::new(world, player, settings.unwrap_or_default(), GUEST_INSTRUCTION_PS);
        if settings.is_some() {
            model.run(u64::MAX, |model, _, report| {
                let free_pages = model.world.borrow().free_pages(Node(0));
                watch(Pass {
                    ran_us: model.ran_us(),
                    free_pages,
                    so_far: self.outcome(model),
                    report,
                });
            });
        }
        while model.workload.borrow_mut().run(&mut model.world.borrow_mut(), 0).is_some() {}
        let outcome = self.outcome(&model);
        model.workload.into_inner().finish().map(|()| outcome)
    }

    fn outcome(&self, model: &Model<Player<'_>>) -> Outcome {
        let (world, player, parameters) =
            (model.world.borrow(), model.workload.borrow(), &self.header.parameters);
        let (work, mut slow) = (&world.work, player.slow);
        slow.reads += PAGE_LINES * (work.promoted + work.demoted);
        slow.writes +=
            PAGE_LINES * work.demoted + BOOKKEEPING_LINES * (work.promoted + work.demoted);
        let loop_ns = work.instructions() as f64 * parameters.instruction_ns * LOOP_STALL_FACTOR
            + (PAGE_LINES * (work.promoted + work.demoted)) as f64 * COPY_LINE_NS
            + player.tlb_misses as f64 * parameters.tlb_miss_ns;
        Outcome {
            time_s: (player.time_if_dram_ps as f64 / 1e3 + self.slow_ns(slow) + loop_ns) / 1e9,
            slow_reads: slow.reads,
            slow_writes: slow.writes,
            passes: model.counted(Counter::Passes),
            promoted_pages: work.promoted,
            demoted_pages: work.demoted,
            returned_pages: work.returned,
            dropped_pages: work.dropped,
            split_pages: model.counted(Counter::Split),
            sample_cpu_us: model.counted(Counter::SampleCpuUs),
            migrate_cpu_us: model.counted(Counter::MigrateCpuUs),
        }
    }
}
