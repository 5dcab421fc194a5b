//! Shared memory, which is only ever touched as atomic words.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use crate::clock;

/// The bytes in a word.
pub const WORD: usize = 8;

/// What the index and the locks need of memory. Tests supply loom's.
pub trait Word {
    fn get(&self) -> u64;
    fn set(&self, value: u64);
    /// Compare and swap. The error is what was there.
    fn replace(&self, old: u64, new: u64) -> Result<u64, u64>;
    /// Lets whoever is about to change a word run.
    fn relax();
}

/// So that loom checks the orderings that ship.
macro_rules! word {
    ($atomic:ty, $yield_now:path) => {
        impl Word for $atomic {
            fn get(&self) -> u64 {
                self.load(Acquire)
            }

            fn set(&self, value: u64) {
                self.store(value, Release);
            }

            fn replace(&self, old: u64, new: u64) -> Result<u64, u64> {
                self.compare_exchange(old, new, AcqRel, Acquire)
            }

            fn relax() {
                $yield_now();
            }
        }
    };
}

word!(AtomicU64, std::thread::yield_now);
#[cfg(test)]
word!(loom::sync::atomic::AtomicU64, loom::thread::yield_now);

/// Reads in ascending order, on which a record's versions rely.
pub fn copy_out(words: &[AtomicU64], bytes: &mut [u8]) {
    in_halves(words.iter().zip(bytes.as_chunks_mut().0), |(word, to)| {
        *to = word.get().to_ne_bytes();
    });
}

pub fn copy_in(words: &[AtomicU64], bytes: &[u8]) {
    in_halves(words.iter().zip(bytes.as_chunks().0), |(word, from)| {
        word.set(u64::from_ne_bytes(*from));
    });
}

/// A simulation may run others in the middle of a copy, as a real machine does.
fn in_halves<T>(mut items: impl ExactSizeIterator<Item = T>, mut each: impl FnMut(T)) {
    let half = items.len() / 2;
    items.by_ref().take(half).for_each(&mut each);
    clock::interleave();
    items.for_each(each);
}

/// Never 0, which marks an empty place in a table.
pub fn key(address: u64) -> u64 {
    address | 1
}

/// Where `key` belongs among so many places. This is part of the pool's layout.
pub fn place(key: u64, places: usize) -> usize {
    const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = key.wrapping_mul(GOLDEN);
    let hash = (mixed ^ mixed >> 32).wrapping_mul(GOLDEN);
    ((u128::from(hash) * places as u128) >> 64) as usize
}

/// The positions of the ones.
pub fn bits(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        lowest
    })
}
