// SPDX-License-Identifier: GPL-2.0

//! The structures and numbers of `src/uapi/memos.h`.

use super::c;
use crate::sys::series::{AsBytes, FromBytes};

pub(crate) use c::{
    memos_explanation as Explanation, memos_migrate as Migrate, memos_page as Page,
    memos_read_pages as ReadPages, memos_read_targets as ReadTargets, memos_resource as Resource,
    memos_resource_set as ResourceSet, memos_target as Target, memos_watch as Watch,
    C_IOC_ALLOC_RESOURCE as ALLOC_RESOURCE, C_IOC_ALLOC_RESOURCE_SET as ALLOC_RESOURCE_SET,
    C_IOC_EXPLAIN as EXPLAIN, C_IOC_MIGRATE as MIGRATE, C_IOC_READ_PAGES as READ_PAGES,
    C_IOC_READ_TARGETS as READ_TARGETS, C_IOC_WATCH as WATCH, MEMOS_CHANNEL_NONE as CHANNEL_NONE,
    MEMOS_MIGRATE_WHOLE as MIGRATE_WHOLE, MEMOS_PAGE_BOUND as PAGE_BOUND,
    MEMOS_PAGE_HOT as PAGE_HOT, MEMOS_PAGE_SHARED as PAGE_SHARED, MEMOS_TARGET_PID as TARGET_PID,
    MEMOS_WATCH_NO_MIGRATE as WATCH_NO_MIGRATE, MEMOS_WATCH_PROCESS as WATCH_PROCESS,
};

/// The sizes are the sums of the fields' sizes. They are part of the interface, too.
macro_rules! plain_data {
    ($($name:ty: $size:literal,)*) => {$(
        kernel::static_assert!(core::mem::size_of::<$name>() == $size);
        // SAFETY: It holds only integers.
        unsafe impl FromBytes for $name {}
        // SAFETY: It has no padding, as its size shows.
        unsafe impl AsBytes for $name {}
    )*};
}

plain_data! {
    Resource: 16,
    ResourceSet: 40,
    Migrate: 224,
    Page: 24,
    Explanation: 48,
    ReadPages: 64,
    Target: 8,
    ReadTargets: 32,
    Watch: 24,
}
