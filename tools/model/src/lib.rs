// SPDX-License-Identifier: GPL-2.0

//! The very files that the module is built from, with the host's heap under them, and a model to
//! run them on.

// The kernel's oldest compiler lacks what these lints suggest.
#![allow(clippy::manual_is_multiple_of, clippy::unnecessary_map_or)]

#[path = "../../../src/abi/mod.rs"]
pub mod abi;
#[path = "../../../buddy_color/mod.rs"]
pub mod buddy_color;
#[path = "../../../src/cost.rs"]
pub mod cost;
#[path = "../../../src/list.rs"]
pub mod list;
#[path = "../../../migrate/mod.rs"]
pub mod migrate;
#[path = "../../../src/nfit.rs"]
pub mod nfit;
#[path = "../../../src/sort.rs"]
pub mod sort;
#[path = "../../../sysmon/mod.rs"]
pub mod sysmon;
#[path = "../../../src/tuning.rs"]
pub mod tuning;
#[path = "../../../src/units.rs"]
pub mod units;

pub mod model;

/// Stands in for `src/heap.rs`.
pub mod heap {
    /// A slice on the heap.
    pub type Array<T> = Vec<T>;

    /// An allocation failed, which never happens here.
    pub type NoMemory = std::convert::Infallible;

    /// An array of `len` copies of `value`.
    pub fn filled<T: Clone>(value: T, len: usize) -> Result<Array<T>, NoMemory> {
        Ok(vec![value; len])
    }

    /// An array of `len` values from `make`.
    pub fn made<T>(len: usize, make: impl Fn() -> T) -> Result<Array<T>, NoMemory> {
        Ok(std::iter::repeat_with(make).take(len).collect())
    }
}

/// How every property test runs: seeded, and with nothing written to disk.
#[macro_export]
macro_rules! seeded {
    ($cases:expr) => {
        proptest::test_runner::Config {
            cases: $cases,
            rng_seed: proptest::test_runner::RngSeed::Fixed(0x6d65_6d6f),
            failure_persistence: None,
            ..Default::default()
        }
    };
}
