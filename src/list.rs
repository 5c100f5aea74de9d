// SPDX-License-Identifier: GPL-2.0

//! A list that never allocates once made, so it can grow under a spinlock. Needs only `core`.

use crate::heap::{filled, Array, NoMemory};
use core::ops::{Deref, DerefMut};

/// A list with a fixed capacity.
pub struct List<T> {
    slots: Array<T>,
    len: usize,
}

impl<T: Copy + Default> List<T> {
    /// An empty list with room for `capacity` items.
    pub fn new(capacity: usize) -> Result<Self, NoMemory> {
        Ok(Self { slots: filled(T::default(), capacity)?, len: 0 })
    }

    /// How many more items fit.
    pub fn room(&self) -> usize {
        self.slots.len() - self.len
    }

    /// Appends `item`, and says whether it fitted.
    pub fn push(&mut self, item: T) -> bool {
        let Some(slot) = self.slots.get_mut(self.len) else { return false };
        *slot = item;
        self.len += 1;
        true
    }

    /// Removes every item.
    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Appends `item`, and makes room for it if need be. May sleep.
    pub fn append(&mut self, item: T) -> Result<(), NoMemory> {
        self.reserve(1).map(|()| _ = self.push(item))
    }

    /// Makes room for `more` items. May sleep.
    pub fn reserve(&mut self, more: usize) -> Result<(), NoMemory> {
        if self.room() < more {
            let mut slots = filled(T::default(), 2 * self.len + more)?;
            slots[..self.len].copy_from_slice(self);
            self.slots = slots;
        }
        Ok(())
    }
}

impl<T> Deref for List<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.slots[..self.len]
    }
}

impl<T> DerefMut for List<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.slots[..self.len]
    }
}
