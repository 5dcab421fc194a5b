//! Shared arrays, and the threads that record what they do with them.

use std::collections::VecDeque;
use std::ops::Add;

use crate::Access;
use crate::hardware::{Distance, LINE_BYTES, PAGE_BYTES};

/// The instructions that come with any access: its address, a comparison, a branch.
const OVERHEAD: u32 = 3;

#[derive(Default)]
pub struct Heap {
    end: u64,
}

impl Heap {
    /// Gives `values` pages of their own.
    pub fn share<T>(&mut self, values: Vec<T>) -> Shared<T> {
        let start = self.end;
        self.end += (size_of_val(&values[..]) as u64).next_multiple_of(PAGE_BYTES);
        Shared { start, values }
    }
}

pub struct Shared<T> {
    start: u64,
    /// For setting up, which is not recorded.
    pub values: Vec<T>,
}

/// A place in an array, which remembers the load that it was worked out from.
#[derive(Clone, Copy)]
pub struct Index {
    pub value: usize,
    /// Which of its thread's accesses.
    load: Option<u64>,
}

impl Index {
    /// Another that is worked out from this one.
    pub fn with(self, value: usize) -> Self {
        Self { value, ..self }
    }
}

impl From<usize> for Index {
    fn from(value: usize) -> Self {
        Self { value, load: None }
    }
}

impl Add<usize> for Index {
    type Output = Self;

    fn add(self, offset: usize) -> Self {
        self.with(self.value + offset)
    }
}

pub struct Thread {
    pub number: usize,
    /// Each access, with the load that gave it its address.
    pub recorded: VecDeque<(Access, Distance)>,
    accesses: u64,
    host: u8,
    core: u8,
    gap: u32,
}

impl Thread {
    pub fn new(number: usize, cores_per_host: usize) -> Self {
        Self {
            number,
            recorded: VecDeque::new(),
            accesses: 0,
            host: (number / cores_per_host) as u8,
            core: (number % cores_per_host) as u8,
            gap: 0,
        }
    }

    /// Counts instructions that touch only private data.
    pub fn compute(&mut self, instructions: u32) {
        self.gap += instructions;
    }

    /// An index that the thread has worked out from what it read last.
    pub fn loaded(&self, value: usize) -> Index {
        let load = self.accesses.checked_sub(1);
        Index { value, load }
    }

    pub fn read<T: Copy>(&mut self, array: &Shared<T>, index: impl Into<Index>) -> T {
        array.values[self.record(array, index.into(), false)]
    }

    /// Reads an element that is an index itself.
    pub fn read_index(&mut self, array: &Shared<u32>, index: impl Into<Index>) -> Index {
        let value = self.read(array, index);
        self.loaded(value as usize)
    }

    pub fn write<T>(&mut self, array: &mut Shared<T>, index: impl Into<Index>, value: T) {
        let index = self.record(array, index.into(), true);
        array.values[index] = value;
    }

    pub fn update<T: Copy>(
        &mut self,
        array: &mut Shared<T>,
        index: impl Into<Index>,
        change: impl FnOnce(&mut T),
    ) {
        let index = index.into();
        self.record(array, index, false);
        self.record(array, index, true);
        change(&mut array.values[index.value]);
    }

    /// One access for each line that the element is in. Returns the index's value.
    fn record<T>(&mut self, array: &Shared<T>, index: Index, write: bool) -> usize {
        let mut address = array.start + (index.value * size_of::<T>()) as u64;
        let end = address + size_of::<T>() as u64;
        while address < end {
            let access = Access {
                host: self.host,
                core: self.core,
                write,
                address,
                gap: std::mem::take(&mut self.gap) + OVERHEAD,
            };
            let after = index.load.map_or(0, |load| self.accesses - load);
            self.recorded
                .push_back((access, after.try_into().unwrap_or(0)));
            self.accesses += 1;
            address = (address + 1).next_multiple_of(LINE_BYTES);
        }
        index.value
    }
}
