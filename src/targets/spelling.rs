// SPDX-License-Identifier: GPL-2.0

//! Paths of cgroups. We keep them from the machine's root, and users spell them from their namespace's.

use crate::abi::tenant::encloses;
use crate::refuse;
use crate::sys::cgroup::Cgroup;
use crate::sys::series::bytes_of;
use core::fmt::{self, Display, Formatter};
use kernel::c_str;
use kernel::prelude::*;
use kernel::str::CString;

pub(super) fn check(text: &str) -> Result {
    let valid = text.starts_with('/') && !text.contains(['\0', '\n']);
    valid
        .then_some(())
        .ok_or_else(|| refuse!(EINVAL, "cgroup {text:?}: expected one path that starts with /"))
}

/// Our path for the cgroup that the caller spells as `text`.
pub(super) fn resolve(text: &str) -> Result<CString> {
    Cgroup::find(&CString::try_from_fmt(format_args!("{text}"))?)?.path()
}

/// The caller's cgroup namespace, by our path for its root.
pub(super) struct Namespace(CString);

impl Namespace {
    pub(super) fn of_caller() -> Result<Self> {
        Cgroup::find(c_str!("/"))?.path().map(Self)
    }

    /// Our `path` as `/proc/PID/cgroup` would show it there.
    pub(super) fn spell<'a>(&'a self, path: &'a [u8]) -> impl Display + 'a {
        let (mut shared, mut ups) = (bytes_of(&self.0), 0);
        while !shared.is_empty() && !encloses(shared, path) {
            shared = &shared[..shared.iter().rposition(|byte| *byte == b'/').unwrap_or(0)];
            ups += 1;
        }
        let below = path.strip_prefix(shared).filter(|_| shared != b"/").unwrap_or(path);
        Spelt { ups, below: if below == b"/" { &[] } else { below } }
    }
}

struct Spelt<'a> {
    ups: usize,
    below: &'a [u8],
}

impl Display for Spelt<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        (0..self.ups).try_for_each(|_| f.write_str("/.."))?;
        let is_root = self.ups == 0 && self.below.is_empty();
        f.write_str(if is_root { "/" } else { core::str::from_utf8(self.below).unwrap_or("/?") })
    }
}
