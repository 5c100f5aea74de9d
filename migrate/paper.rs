// SPDX-License-Identifier: GPL-2.0

//! The policy `paper`: Figure 10 of the paper.
//!
//! 1. The scan has recorded which of each page's last passes were WD, and
//! 2. the predictor has turned that into WD_Freq_H, WD_Freq_L or Un_WD.
//! 3. A page is marked by where it is and by that verdict: for DRAM if it is on the slow tier and will be
//!    written, and for the slow tier if it is in DRAM and cold. The marked pages are ranked in the
//!    hotness list: WD_Freq_H before WD_Freq_L, and then by heat.
//! 4. They move in that order, and the mover places each by Algorithm 2. If DRAM is full, Un_WD pages
//!    make way, the coolest first.
//!
//! Known gaps: no move is asked to repay its cost, a page that is only read never enters DRAM, and a
//! huge page counts as hot if any of it is.

use super::auction::Auction;
use super::policy::{Facts, Plan, Policy};
use crate::heap::NoMemory;
use crate::sysmon::class::Past;
use crate::sysmon::predictor::Future;
use crate::sysmon::survey::Lot;

/// It remembers nothing from pass to pass.
pub struct Paper;

fn will_be_written(lot: &Lot) -> bool {
    lot.class.future() != Future::UnWd
}

fn is_cold(lot: &Lot) -> bool {
    lot.heat() == 0 && lot.class.past() != Past::New
}

impl Policy for Paper {
    fn plan(&mut self, facts: &Facts<'_>) -> Result<Plan, NoMemory> {
        let mut auction = Auction::new(facts, |lot| (lot.class.future(), lot.heat()))?;
        auction.promote(
            |lot| will_be_written(lot).then(|| (lot.class.future(), lot.heat())),
            |_, victim| !victim.is_some_and(will_be_written),
        )?;
        auction.demote(|lot| is_cold(lot) && !will_be_written(lot))?;
        Ok(Plan { deep: true, ..auction.finish()? })
    }
}
