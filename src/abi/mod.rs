// SPDX-License-Identifier: GPL-2.0

//! The sysfs interface, declared once for the module, `memosctl` and the manual. Needs only `core`.

pub mod counters;
pub mod gauges;
pub mod knobs;
pub mod prices;
pub mod tenant;

/// The release. `memosctl` works only with a module of its own.
pub const VERSION: &str = "0.3.0";

/// Declares an enum, and a table that holds one `$spec` for each of its variants.
macro_rules! table {
    ($(#[$doc:meta])* $name:ident: $spec:ty { $($variant:ident => $value:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(missing_docs)]
        pub enum $name { $($variant,)* }

        impl $name {
            /// Every variant, in the order of their discriminants.
            pub const ALL: &'static [Self] = &[$(Self::$variant,)*];
            /// The number of variants.
            pub const COUNT: usize = Self::ALL.len();

            /// The variant's name and meaning.
            pub fn spec(self) -> &'static $spec {
                const SPECS: &[$spec] = &[$($value,)*];
                &SPECS[self as usize]
            }
        }
    };
}
use table;

/// A read-only file.
#[derive(Debug)]
pub struct Reading {
    /// The file's name, which ends in its unit.
    pub name: &'static str,
    /// One sentence on what it holds.
    pub help: &'static str,
}

const fn reading(name: &'static str, help: &'static str) -> Reading {
    Reading { name, help }
}

/// Parses a decimal number as `echo` writes it: digits only, with white space around them.
pub fn parse_decimal(text: &str) -> Option<u64> {
    let digits = text.trim_matches(|c: char| c.is_ascii_whitespace());
    let plain = digits.bytes().all(|byte| byte.is_ascii_digit());
    plain.then(|| digits.parse().ok()).flatten()
}
