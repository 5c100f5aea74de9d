// SPDX-License-Identifier: GPL-2.0

//! The parts of `memosctl`. This library serves its tests and benchmark, and is no stable API.

#![deny(unsafe_code)]

#[path = "../../../src/abi/mod.rs"]
pub mod abi;
#[path = "../../../sysmon/predictor.rs"]
pub mod predictor;
#[path = "../../../src/tuning.rs"]
pub mod tuning;
#[path = "../../../src/units.rs"]
pub mod units;

pub mod assess;
pub mod cgroups;
pub mod change;
pub mod checks;
pub mod colours;
pub mod config;
pub mod host;
pub mod interrupt;
pub mod limits;
pub mod lists;
pub mod moving;
pub mod nodes;
pub mod pages;
pub mod perf;
pub mod presets;
pub mod process;
pub mod recording;
pub mod report;
pub mod sampler;
pub mod savings;
pub mod service;
pub mod status;
#[allow(unsafe_code)]
pub mod sys;
pub mod targets;
pub mod tenants;
pub mod text;
pub mod top;
pub mod uapi;
pub mod verbs;
