// SPDX-License-Identifier: GPL-2.0

//! The ioctls for programs that only look: the list of targets, and changes that end with the file.

use super::checks::{check_pid, check_reserved};
use crate::refuse;
use crate::state::Memos;
use crate::sys::device::FileId;
use crate::sys::series::user_slice;
use crate::sys::uapi::{ReadTargets, Target, Watch, TARGET_PID, WATCH_NO_MIGRATE, WATCH_PROCESS};
use crate::units::TenantId;
use core::mem::size_of;
use kernel::prelude::*;

pub(super) fn read_targets(memos: &Memos, request: &mut ReadTargets) -> Result {
    check_reserved(&request.reserved)?;
    let all = memos.targets.gather(|_, thread, tenant| Target {
        pid: thread.process_id(),
        tenant: tenant.0.into(),
        flags: if thread.is_marked() { TARGET_PID as u16 } else { 0 },
    })?;
    let is_visible = |it: &&Target| it.pid != 0 && it.tenant != TenantId::NOBODY.0.into();
    let (visible, capacity) = (all.iter().filter(is_visible), request.capacity as usize);
    request.count = visible.clone().count() as u32;
    let mut out = user_slice(request.targets as usize, capacity * size_of::<Target>()).writer();
    visible
        .take(capacity)
        .try_for_each(|target| out.write(target))
        .map_err(|error| refuse!(error, "ioctl: cannot write the targets"))
}

pub(super) fn watch(memos: &Memos, file: FileId, request: &Watch) -> Result {
    check_reserved(&request.reserved)?;
    if request.flags == 0 || request.flags & !(WATCH_PROCESS | WATCH_NO_MIGRATE) != 0 {
        return Err(refuse!(EINVAL, "ioctl: {:#x} are not the flags of a watch", request.flags));
    }
    // The pause comes first, so that no page of the new target moves in between.
    let paused = request.flags & WATCH_NO_MIGRATE != 0 && memos.control.pause(file)?;
    if request.flags & WATCH_PROCESS != 0 {
        let watched = check_pid(request.pid).and_then(|pid| memos.targets.watch(file, pid));
        if watched.is_err() && paused {
            memos.control.resume(file);
        }
        watched?;
        memos.control.nudge();
    }
    Ok(())
}

pub(super) fn end_watches(memos: &Memos, file: FileId) {
    // A round that began with the watched processes must end before migration resumes.
    if memos.targets.end_watches(file) {
        memos.control.halt();
    }
    memos.control.resume(file);
}
