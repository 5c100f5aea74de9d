// SPDX-License-Identifier: GPL-2.0

//! What an open `/dev/memos` has asked for. It ends with the file, so a killed observer leaves no trace.

use crate::refuse;
use crate::sys::device::FileId;
use crate::sys::task::{Task, TaskRef};
use kernel::prelude::*;

/// Each scan compares every process with each of them.
const MOST_WATCHES: usize = 4096;

struct Watch {
    file: FileId,
    /// A thread of the process, which may have exited.
    thread: Task,
}

pub(super) struct Watches(KVec<Option<Watch>>);

impl Watches {
    pub(super) fn new() -> Self {
        Self(KVec::new())
    }

    pub(super) fn covers(&self, process: TaskRef<'_>) -> bool {
        self.0.iter().flatten().any(|watch| watch.thread.get().is_same_process(process))
    }

    pub(super) fn add(&mut self, file: FileId, thread: Task) -> Result {
        let is_same = |watch: &Watch| watch.thread.get().is_same_process(thread.get());
        if self.0.iter().flatten().any(|watch| watch.file == file && is_same(watch)) {
            return Ok(());
        }
        let watch = Some(Watch { file, thread });
        if let Some(free) = self.0.iter_mut().find(|slot| slot.is_none()) {
            *free = watch;
        } else if self.0.len() < MOST_WATCHES {
            self.0.push(watch, GFP_KERNEL)?;
        } else {
            return Err(refuse!(ENOSPC, "ioctl: {MOST_WATCHES} processes are watched already"));
        }
        Ok(())
    }

    /// Ends the file's watches, and says whether it had any.
    pub(super) fn end(&mut self, file: FileId) -> bool {
        let own = self.0.iter_mut().filter(|slot| slot.as_ref().is_some_and(|w| w.file == file));
        let ended = own.filter_map(Option::take).count();
        if self.0.iter().all(Option::is_none) {
            *self = Self::new();
        }
        ended > 0
    }
}
