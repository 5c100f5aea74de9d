// SPDX-License-Identifier: GPL-2.0

//! The only allocations that the policy code makes. Host tests supply their own.

use crate::sys::system::GFP_OPTIONAL;
use kernel::prelude::*;

/// A slice on the heap.
pub type Array<T> = KVVec<T>;

/// An allocation failed.
pub type NoMemory = kernel::alloc::AllocError;

/// An array of `len` copies of `value`. May sleep.
pub fn filled<T: Clone>(value: T, len: usize) -> Result<Array<T>, NoMemory> {
    KVVec::from_elem(value, len, GFP_OPTIONAL)
}

/// An array of `len` values from `make`. May sleep.
pub fn made<T>(len: usize, make: impl Fn() -> T) -> Result<Array<T>, NoMemory> {
    let mut array = KVVec::with_capacity(len, GFP_OPTIONAL)?;
    (0..len).try_for_each(|_| array.push(make(), GFP_OPTIONAL))?;
    Ok(array)
}
