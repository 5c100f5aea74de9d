// SPDX-License-Identifier: GPL-2.0

//! Named sets of knob values.

use crate::abi::knobs::Knob;
use crate::abi::prices::LinePrices;
use crate::change::Wish;
use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Preset {
    /// The prices of an Optane module, whose writes are dear and wear it
    Optane,
    /// The prices of the paper's NVM, which is hardly slower to read than DRAM
    Nvm,
    /// The prices of a CXL expander, which is only slower
    Cxl,
    /// The paper's: its policy, 100 samples a pass, a window of 8, migration every 20 s, and full colouring
    Paper,
    /// Every knob as it is after load, with the machine's own prices
    Default,
}

const PAPER: [(Knob, u32); 8] = [
    (Knob::Policy, 1),
    (Knob::SampleIntervalMs, 25),
    (Knob::SamplesPerPass, 100),
    (Knob::WindowLen, 8),
    (Knob::MigrateIntervalMs, 20_000),
    (Knob::BankPlacement, 1),
    (Knob::ReserveSlabs, 1),
    (Knob::HeadroomPermille, 20),
];

impl Preset {
    /// If it stands for a kind of memory.
    pub fn prices(self) -> Option<LinePrices> {
        match self {
            Self::Optane => Some(LinePrices::OPTANE),
            Self::Nvm => Some(LinePrices::NVM),
            Self::Cxl => Some(LinePrices::CXL),
            Self::Paper | Self::Default => None,
        }
    }

    pub fn knobs(self) -> Vec<(Knob, Wish)> {
        let default = |knob: Knob| (knob, Wish::default_of(knob));
        let given = |(knob, value)| (knob, Wish::Value(value));
        match (self, self.prices()) {
            (_, Some(prices)) => {
                prices.knobs().map(given).into_iter().chain([default(Knob::MoveNs)]).collect()
            }
            (Self::Paper, _) => PAPER.map(given).into(),
            _ => Knob::ALL.iter().copied().map(default).collect(),
        }
    }
}
