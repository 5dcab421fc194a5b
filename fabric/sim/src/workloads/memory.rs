//! Shared arrays, and the threads that record what they do with them.

use std::collections::VecDeque;

use crate::Access;
use crate::hardware::{LINE_BYTES, PAGE_BYTES};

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

pub struct Thread {
    pub number: usize,
    pub recorded: VecDeque<Access>,
    host: u8,
    core: u8,
    gap: u32,
}

impl Thread {
    pub fn new(number: usize, cores_per_host: usize) -> Self {
        Self {
            number,
            recorded: VecDeque::new(),
            host: (number / cores_per_host) as u8,
            core: (number % cores_per_host) as u8,
            gap: 0,
        }
    }

    /// Counts instructions that touch only private data.
    pub fn compute(&mut self, instructions: u32) {
        self.gap += instructions;
    }

    pub fn read<T: Copy>(&mut self, array: &Shared<T>, index: usize) -> T {
        self.record(array, index, false);
        array.values[index]
    }

    pub fn write<T>(&mut self, array: &mut Shared<T>, index: usize, value: T) {
        self.record(array, index, true);
        array.values[index] = value;
    }

    pub fn update<T: Copy>(
        &mut self,
        array: &mut Shared<T>,
        index: usize,
        change: impl FnOnce(&mut T),
    ) {
        self.record(array, index, false);
        self.record(array, index, true);
        change(&mut array.values[index]);
    }

    /// One access for each line that the element is in.
    fn record<T>(&mut self, array: &Shared<T>, index: usize, write: bool) {
        let mut address = array.start + (index * size_of::<T>()) as u64;
        let end = address + size_of::<T>() as u64;
        while address < end {
            self.recorded.push_back(Access {
                host: self.host,
                core: self.core,
                write,
                address,
                gap: std::mem::take(&mut self.gap) + OVERHEAD,
            });
            address = (address + 1).next_multiple_of(LINE_BYTES);
        }
    }
}
