// SPDX-License-Identifier: GPL-2.0

//! Control groups of the v2 hierarchy.

use super::c;
use super::task::{Rcu, TaskRef};
use core::ptr::NonNull;
use kernel::error::from_err_ptr;
use kernel::prelude::*;
use kernel::str::CString;

/// PATH_MAX.
const PATH_BYTES: usize = 4096;

/// A control group, which may have been removed.
///
/// # Invariants
///
/// Owns a reference.
pub(crate) struct Cgroup(*mut c::cgroup);

// SAFETY: The reference may be used and dropped on any thread.
unsafe impl Send for Cgroup {}

impl Cgroup {
    /// # Safety
    ///
    /// `cgroup` must be null, or not be freed during the call.
    unsafe fn try_get(cgroup: *mut c::cgroup) -> Option<Self> {
        // SAFETY: By the caller's promise. Success comes with a reference.
        (!cgroup.is_null() && unsafe { c::c_cgroup_tryget(cgroup) }).then(|| Self(cgroup))
    }

    fn child(&self, name: &CStr) -> Option<Self> {
        // SAFETY: A cgroup keeps its directory until it is freed. The entry comes with a reference.
        let entry = NonNull::new(unsafe { c::c_cgroup_entry(self.0, name.as_char_ptr()) })?;
        let _rcu = Rcu::lock();
        // SAFETY: A directory is active only once its cgroup is complete, and its pointer to that is
        // cleared a grace period before that is freed.
        unsafe {
            let child = Self::try_get(c::c_entry_cgroup(entry.as_ptr()));
            c::c_entry_put(entry.as_ptr());
            child
        }
    }

    /// The one whose [`Cgroup::path`] is `path`, in whatever namespace the caller is. May sleep.
    pub(crate) fn find_from_root(path: &[u8]) -> Option<Self> {
        // SAFETY: The root is static.
        let root = unsafe { Self::try_get(c::c_cgroup_root()) }?;
        let mut names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(root, |parent, name| {
            let mut terminated = KVec::from_elem(0u8, name.len() + 1, GFP_KERNEL).ok()?;
            terminated[..name.len()].copy_from_slice(name);
            parent.child(CStr::from_bytes_with_nul(&terminated).ok()?)
        })
    }

    /// Whether its directory was removed, so that another cgroup may have its path.
    pub(crate) fn is_removed(&self) -> bool {
        // SAFETY: We own a reference.
        unsafe { c::c_cgroup_is_dying(self.0) }
    }

    /// Looks `path` up in the caller's cgroup namespace. May sleep.
    pub(crate) fn find(path: &CStr) -> Result<Self> {
        // SAFETY: `path` is a C string. Success comes with a reference.
        from_err_ptr(unsafe { c::c_cgroup_find(path.as_char_ptr()) }).map(Self)
    }

    /// Its path from the root of the first cgroup namespace. May sleep.
    pub(crate) fn path(&self) -> Result<CString> {
        let mut buffer = KVec::from_elem(0u8, PATH_BYTES, GFP_KERNEL)?;
        // SAFETY: We own a reference, and the buffer has the size that we give.
        let len = unsafe { c::c_cgroup_path(self.0, buffer.as_mut_ptr(), PATH_BYTES) };
        let bytes = usize::try_from(len).ok().and_then(|len| buffer.get(..=len)).ok_or(E2BIG)?;
        Ok(CString::try_from(CStr::from_bytes_with_nul(bytes).map_err(|_| EINVAL)?)?)
    }

    /// Whether `task` is in it or below it.
    pub(crate) fn holds(&self, task: TaskRef<'_>, _rcu: &Rcu) -> bool {
        // SAFETY: Neither is freed, and RCU keeps the task's set of cgroups.
        unsafe { c::c_cgroup_holds(self.0, task.raw()) }
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // SAFETY: We own the reference.
        unsafe { c::c_cgroup_put(self.0) }
    }
}
