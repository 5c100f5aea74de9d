// SPDX-License-Identifier: GPL-2.0

//! Directories of text files under `/sys/kernel/mm`.

use super::c;
use crate::units::PAGE_SIZE;
use core::fmt;
use core::ptr::null_mut;
use kernel::prelude::*;
use kernel::str::CString;
use kernel::sync::Arc;
use kernel::types::Opaque;

/// What the files show and take. Both may sleep.
pub(crate) trait Files: Send + Sync {
    /// Names one file.
    type Id: Copy + Send + Sync;

    /// Writes the file's text, which is cut at the last line that fits a page. Any other failure
    /// is for want of memory.
    fn show(&self, id: Self::Id, out: &mut dyn fmt::Write) -> fmt::Result;
    /// Takes what a user wrote.
    fn store(&self, id: Self::Id, text: &[u8]) -> Result;
}

#[repr(C)]
struct File<T: Files> {
    attribute: Opaque<c::kobj_attribute>,
    name: CString,
    files: Arc<T>,
    id: T::Id,
}

struct Page<'a> {
    bytes: &'a mut [u8],
    len: usize,
    overflowed: bool,
}

impl fmt::Write for Page<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.overflowed |= self.len + text.len() > self.bytes.len();
        self.bytes
            .get_mut(self.len..self.len + text.len())
            .ok_or(fmt::Error)?
            .copy_from_slice(text.as_bytes());
        self.len += text.len();
        Ok(())
    }
}

/// A directory and its subdirectories, which go away on drop.
///
/// # Invariants
///
/// Owns a reference to each kobject, parents first. The files stay in place while those exist.
pub(crate) struct Tree<T: Files> {
    directories: KVec<*mut c::kobject>,
    entries: KVec<KBox<File<T>>>,
    files: Arc<T>,
}

// SAFETY: Any thread may remove the kobjects.
unsafe impl<T: Files> Send for Tree<T> {}
// SAFETY: There is no method on a shared reference.
unsafe impl<T: Files> Sync for Tree<T> {}

impl<T: Files> Tree<T> {
    pub(crate) fn new(files: Arc<T>) -> Self {
        Self { directories: KVec::new(), entries: KVec::new(), files }
    }

    /// Adds the top directory the first time, and after that a subdirectory of it.
    pub(crate) fn add_directory(&mut self, name: &CStr) -> Result {
        self.directories.reserve(1, GFP_KERNEL)?;
        // SAFETY: The name is a C string, which is copied. The parent is null or one of ours.
        let directory = unsafe {
            c::c_directory_add(
                name.as_char_ptr(),
                self.directories.first().copied().unwrap_or(null_mut()),
            )
        };
        if directory.is_null() {
            return Err(ENOMEM);
        }
        Ok(self.directories.push(directory, GFP_KERNEL)?)
    }

    /// Adds a file to the newest directory.
    pub(crate) fn add_file(&mut self, name: impl fmt::Display, mode: u16, id: T::Id) -> Result {
        let directory = *self.directories.last().ok_or(ENOENT)?;
        let name = CString::try_from_fmt(format_args!("{name}"))?;
        let mut attribute = c::kobj_attribute::default();
        (attribute.attr.name, attribute.attr.mode) = (name.as_char_ptr(), mode);
        let file = KBox::new(
            File { attribute: Opaque::new(attribute), name, files: self.files.clone(), id },
            GFP_KERNEL,
        )?;
        let attribute = file.attribute.get();
        self.entries.push(file, GFP_KERNEL)?;
        // SAFETY: The directory is ours, and the attribute and its name outlive it.
        kernel::error::to_result(unsafe {
            c::c_file_init(attribute, Some(Self::show), Some(Self::store));
            c::c_file_add(directory, attribute)
        })
    }

    /// # Safety
    ///
    /// Only for sysfs, through a `File`, to call.
    unsafe extern "C" fn show(
        _: *mut c::kobject,
        attribute: *mut c::kobj_attribute,
        buffer: *mut u8,
    ) -> isize {
        // SAFETY: The attribute is the first field of a live `File`. sysfs gives us a zeroed page.
        let (file, bytes) = unsafe {
            (&*attribute.cast::<File<T>>(), core::slice::from_raw_parts_mut(buffer, PAGE_SIZE - 1))
        };
        let mut page = Page { bytes, len: 0, overflowed: false };
        if file.files.show(file.id, &mut page).is_err() {
            if !page.overflowed {
                return ENOMEM.to_errno() as isize;
            }
            page.len = page.bytes[..page.len]
                .iter()
                .rposition(|byte| *byte == b'\n')
                .map_or(0, |last| last + 1);
        }
        page.len as isize
    }

    /// # Safety
    ///
    /// Only for sysfs, through a `File`, to call.
    unsafe extern "C" fn store(
        _: *mut c::kobject,
        attribute: *mut c::kobj_attribute,
        buffer: *const u8,
        len: usize,
    ) -> isize {
        // SAFETY: The attribute is the first field of a live `File`. sysfs gives us `len` bytes.
        let (file, text) =
            unsafe { (&*attribute.cast::<File<T>>(), core::slice::from_raw_parts(buffer, len)) };
        file.files
            .store(file.id, text)
            .map_or_else(|error| error.to_errno() as isize, |()| len as isize)
    }
}

impl<T: Files> Drop for Tree<T> {
    fn drop(&mut self) {
        for directory in self.directories.iter().rev() {
            // SAFETY: We own the reference. Deleting waits for reads and writes under way.
            unsafe {
                c::c_directory_del(*directory);
                c::c_directory_put(*directory);
            }
        }
    }
}
