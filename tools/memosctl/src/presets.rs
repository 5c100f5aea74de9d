// SPDX-License-Identifier: GPL-2.0

//! Named sets of knob values.

use crate::abi::knobs::{Knob, PRICES};
use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Preset {
    /// The prices of NVM, whose writes are dear and wear it
    Nvm,
    /// The prices of a CXL expander, which is only slower
    Cxl,
    /// The paper's: 100 samples a pass, a window of 8, migration every 20 s, and full colouring
    Paper,
    /// Every knob as it is after load
    Default,
}

const PAPER: [(Knob, u32); 7] = [
    (Knob::SamplesPerPass, 100),
    (Knob::WindowLen, 8),
    (Knob::MigrateIntervalMs, 20_000),
    (Knob::BankPlacement, 1),
    (Knob::ReserveSlabs, 1),
    (Knob::IdleDemoteMs, 20_000),
    (Knob::HeadroomPermille, 20),
];

impl Preset {
    pub fn knobs(self) -> Vec<(Knob, u32)> {
        match self {
            Self::Nvm | Self::Cxl => {
                let own = PRICES.iter().filter(|(name, _)| Self::from_str(name, false) == Ok(self));
                own.flat_map(|(_, prices)| *prices).collect()
            }
            Self::Paper => PAPER.into(),
            Self::Default => Knob::ALL.iter().map(|knob| (*knob, knob.spec().default)).collect(),
        }
    }
}
