// SPDX-License-Identifier: GPL-2.0

//! Where the `kernel` crates of Linux 6.12 and 7.3 differ. `series.h` has the same for C.

use kernel::str::CStr;
use kernel::uaccess::UserSlice;

#[cfg(LINUX_6)]
pub(crate) use kernel::{
    init::init_array_from_fn,
    types::{AsBytes, FromBytes},
};
#[cfg(not(LINUX_6))]
pub(crate) use {
    kernel::transmute::{AsBytes, FromBytes},
    pin_init::init_array_from_fn,
};

/// The text of a C string, without its NUL.
pub(crate) fn bytes_of(text: &CStr) -> &[u8] {
    #[cfg(LINUX_6)]
    return text.as_bytes();
    #[cfg(not(LINUX_6))]
    text.to_bytes()
}

/// So many bytes at an address that the calling process gave.
pub(crate) fn user_slice(address: usize, bytes: usize) -> UserSlice {
    #[cfg(not(LINUX_6))]
    let address = kernel::uaccess::UserPtr::from_addr(address);
    UserSlice::new(address, bytes)
}
