// SPDX-License-Identifier: GPL-2.0

//! Costs and savings. They have one unit, nanoseconds, into which wear is priced. Needs only `core`.

use core::iter::Sum;
use core::ops::{Add, AddAssign, Div, Mul, Sub};

/// Declares a quantity whose arithmetic saturates, since sizes and prices are the user's to choose.
macro_rules! quantity {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(pub u64);

        impl Add for $name {
            type Output = Self;
            #[inline(always)]
            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        impl AddAssign for $name {
            #[inline(always)]
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }

        impl Sub for $name {
            type Output = Self;
            fn sub(self, other: Self) -> Self {
                Self(self.0.saturating_sub(other.0))
            }
        }

        impl Mul<u64> for $name {
            type Output = Self;
            #[inline(always)]
            fn mul(self, times: u64) -> Self {
                Self(self.0.saturating_mul(times))
            }
        }

        /// A divisor of 0 counts as 1.
        impl Div<u64> for $name {
            type Output = Self;
            #[inline(always)]
            fn div(self, parts: u64) -> Self {
                Self(self.0.checked_div(parts).unwrap_or(self.0))
            }
        }

        impl Sum for $name {
            fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
                parts.fold(Self(0), Add::add)
            }
        }
    };
}

quantity! {
    /// A cost or a saving.
    Nanos
}

quantity! {
    /// The nanoseconds that are lost or saved each second.
    Rate
}

impl Nanos {
    /// So many microseconds.
    pub fn from_us(us: u64) -> Self {
        Self(us) * 1000
    }

    /// To the nearest microsecond.
    pub fn to_us(self) -> u64 {
        (self + Self(500)).0 / 1000
    }

    /// This much in each stretch of `ms`.
    #[inline(always)]
    pub fn per(self, ms: u64) -> Rate {
        Rate(self.0) * 1000 / ms
    }

    /// The milliseconds in which `rate` comes to this much.
    pub fn ms_at(self, rate: Rate) -> u64 {
        (self * 1000).0.checked_div(rate.0).unwrap_or(u64::MAX)
    }
}

impl Rate {
    /// What it comes to in `ms`.
    pub fn over(self, ms: u64) -> Nanos {
        Nanos(self.0) * ms / 1000
    }
}
