//! Values named by small numbers, whose places are reused.

use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

/// Names no value.
pub(crate) const NIL: u32 = u32::MAX;

pub(crate) struct Slab<T> {
    values: Vec<T>,
    vacant: Vec<u32>,
}

impl<T> Slab<T> {
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        Self {
            values: Vec::with_capacity(capacity),
            vacant: Vec::new(),
        }
    }

    pub(crate) fn insert(&mut self, value: T) -> u32 {
        if let Some(id) = self.vacant.pop() {
            self[id] = value;
            return id;
        }
        let len = self.values.len();
        if len == self.values.capacity() {
            // Doubling would make slack a large part of the cache's bookkeeping.
            self.values.reserve_exact(len / 8 + 4);
        }
        self.values.push(value);
        len as u32
    }

    /// Lets `id` be reused. Its value stays until then.
    pub(crate) fn vacate(&mut self, id: u32) {
        self.vacant.push(id);
    }
}

impl<T> Index<u32> for Slab<T> {
    type Output = T;

    fn index(&self, id: u32) -> &T {
        &self.values[id as usize]
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    fn index_mut(&mut self, id: u32) -> &mut T {
        &mut self.values[id as usize]
    }
}
