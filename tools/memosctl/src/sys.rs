// SPDX-License-Identifier: GPL-2.0

//! The ioctls of `/dev/memos`, and the rest of this program's `unsafe`.

use crate::host::Module;
use crate::uapi::{Explanation, Migrate, Page, ReadPages, ReadTargets, ResourceSet, Target, Watch};
use crate::uapi::{
    IOC_ALLOC_RESOURCE_SET, IOC_EXPLAIN, IOC_MIGRATE, IOC_READ_PAGES, IOC_READ_TARGETS, IOC_WATCH,
};
use anyhow::{Context, Result};
use rustix::ioctl::{ioctl, Updater};
use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::fd::{FromRawFd, OwnedFd};

/// Lets `memosctl status | head` end as other tools do, where Rust would panic.
pub fn end_quietly_on_broken_pipe() {
    // SAFETY: The default action runs none of our code.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
}

/// Opens a perf event on a CPU as the module would, and closes it again.
pub fn try_perf_event(kind: u32, config: u64, cpu: u16) -> io::Result<()> {
    // The first version of `perf_event_attr`, which starts with its type, size and config.
    let mut attributes = [0_u64; 8];
    (attributes[0], attributes[1]) = (u64::from(kind) | 64 << 32, config);
    let (any_pid, no_group, no_flags) = (-1, -1, 0_u64);
    // SAFETY: The kernel uses no more bytes than the size that they give, and returns a new descriptor.
    unsafe {
        let (attributes, cpu) = (attributes.as_mut_ptr(), i32::from(cpu));
        match libc::syscall(libc::SYS_perf_event_open, attributes, any_pid, cpu, no_group, no_flags)
        {
            -1 => return Err(io::Error::last_os_error()),
            descriptor => drop(OwnedFd::from_raw_fd(descriptor as i32)),
        }
    }
    Ok(())
}

pub struct Device(File);

impl Device {
    pub fn open(module: Module<'_>) -> Result<Self> {
        let path = module.host.path("dev/memos");
        let file = OpenOptions::new().read(true).write(true).open(&path);
        file.map(Self).with_context(|| format!("cannot open {}, which needs root", path.display()))
    }

    /// Binds the calling thread.
    pub fn alloc_resource(&self, mut set: ResourceSet) -> io::Result<()> {
        // SAFETY: This is the request's struct, and it holds no pointer.
        Ok(unsafe { ioctl(&self.0, Updater::<IOC_ALLOC_RESOURCE_SET, _>::new(&mut set)) }?)
    }

    pub fn migrate(&self, request: &mut Migrate) -> io::Result<()> {
        // SAFETY: This is the request's struct, and it holds no pointer.
        Ok(unsafe { ioctl(&self.0, Updater::<IOC_MIGRATE, _>::new(request)) }?)
    }

    /// What it changes lasts until this is dropped, or the program dies.
    pub fn watch(&self, pid: i32, flags: u32) -> io::Result<()> {
        let mut request = Watch { pid, flags, ..Watch::default() };
        // SAFETY: This is the request's struct, and it holds no pointer.
        Ok(unsafe { ioctl(&self.0, Updater::<IOC_WATCH, _>::new(&mut request)) }?)
    }

    pub fn read_targets(&self) -> io::Result<Vec<Target>> {
        let mut capacity = 1024;
        loop {
            let mut all = vec![Target::default(); capacity as usize];
            let targets = all.as_mut_ptr() as u64;
            let mut request = ReadTargets { targets, capacity, ..ReadTargets::default() };
            // SAFETY: `targets` points to `capacity` entries, for which any bytes are valid.
            unsafe { ioctl(&self.0, Updater::<IOC_READ_TARGETS, _>::new(&mut request)) }?;
            if request.count <= capacity {
                all.truncate(request.count as usize);
                return Ok(all);
            }
            capacity = 2 * request.count;
        }
    }

    /// Fills `buffer` from the start of `range`, and returns the request as the kernel left it.
    pub fn read_pages(
        &self,
        pid: i32,
        stride: u32,
        range: Range<u64>,
        buffer: &mut [Page],
    ) -> io::Result<ReadPages> {
        let mut request = request_for(pid, stride, range, buffer);
        // SAFETY: `pages` points to at least `capacity` entries, for which any bytes are valid.
        unsafe { ioctl(&self.0, Updater::<IOC_READ_PAGES, _>::new(&mut request)) }?;
        Ok(request)
    }

    /// The same for the decision's view of the pages in `range`.
    pub fn explain(
        &self,
        pid: i32,
        stride: u32,
        range: Range<u64>,
        buffer: &mut [Explanation],
    ) -> io::Result<ReadPages> {
        let mut request = request_for(pid, stride, range, buffer);
        // SAFETY: `pages` points to at least `capacity` entries, for which any bytes are valid.
        unsafe { ioctl(&self.0, Updater::<IOC_EXPLAIN, _>::new(&mut request)) }?;
        Ok(request)
    }
}

fn request_for<T>(
    pid: i32,
    stride: u32,
    Range { start, end }: Range<u64>,
    buffer: &mut [T],
) -> ReadPages {
    let (pages, capacity) =
        (buffer.as_mut_ptr() as u64, u32::try_from(buffer.len()).unwrap_or(u32::MAX));
    ReadPages { pid, stride, start, end, pages, capacity, ..ReadPages::default() }
}
