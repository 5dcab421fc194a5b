//! A plain file in memory. One is the store's, and one is what programs must see.

use std::ops::Range;

use crate::ram::{HALVES, Value};

/// Sizes and positions count halves of pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Hash)]
pub struct Plain {
    pub size: usize,
    pub data: [Value; HALVES],
}

impl Plain {
    pub fn write(&mut self, at: usize, value: Value) {
        self.data[at] = value;
        self.size = self.size.max(at + 1);
    }

    pub fn truncate(&mut self, size: usize) {
        self.data[size..].fill(0);
        self.size = size;
    }

    pub fn allocate(&mut self, range: Range<usize>, punches: bool) {
        match punches {
            true => self.data[range].fill(0),
            false => self.size = self.size.max(range.end),
        }
    }

    /// Inserts or removes a page at `at`, if the file reaches past that and has room.
    pub fn shift(&mut self, at: usize, inserts: bool) {
        if inserts && at < self.size && self.size + 2 <= HALVES {
            self.data[at..].rotate_right(2);
            self.size += 2;
        } else if !inserts && at + 2 < self.size {
            self.data[at..].rotate_left(2);
            self.truncate(self.size - 2);
        }
    }

    pub fn page(&self, index: usize) -> [Value; 2] {
        [self.data[2 * index], self.data[2 * index + 1]]
    }
}
