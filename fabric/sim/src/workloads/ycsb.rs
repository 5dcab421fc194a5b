//! A hash table under YCSB's load: Zipfian keys, and four reads for each write.
//!
//! Any thread serves any key.

use fastrand::Rng;

use super::Program;
use super::memory::{Heap, Shared, Thread};

const VACANT: u32 = u32::MAX;

/// A version, and then the value.
type Record = [u64; 16];

pub struct Store {
    /// Keys, with linear probing. A key is the number of its record.
    index: Shared<u32>,
    records: Shared<Record>,
    /// The keys from the most popular down, each with the total weight up to it.
    popularity: Vec<(f64, u32)>,
    random: Rng,
}

fn probes(key: u32, slots: usize) -> impl Iterator<Item = usize> {
    let first = Rng::with_seed(key.into()).usize(..slots);
    (first..slots).chain(0..first)
}

impl Store {
    pub fn new(heap: &mut Heap, bytes: usize, mut random: Rng) -> Self {
        let count = bytes.div_ceil(size_of::<Record>());
        let mut keys: Vec<_> = (0..count as u32).collect();
        random.shuffle(&mut keys);
        let mut index = vec![VACANT; 2 * count];
        for &key in &keys {
            if let Some(slot) = probes(key, index.len()).find(|&slot| index[slot] == VACANT) {
                index[slot] = key;
            }
        }
        let popularity = keys.into_iter().zip(1..).scan(0.0, |total, (key, rank)| {
            *total += 1.0 / f64::from(rank);
            Some((*total, key))
        });
        Self {
            index: heap.share(index),
            records: heap.share(vec![Record::default(); count]),
            popularity: popularity.collect(),
            random,
        }
    }
}

impl Program for Store {
    fn step(&mut self, thread: &mut Thread) {
        let draw = self.random.f64() * self.popularity[self.popularity.len() - 1].0;
        let (_, key) = self.popularity[self.popularity.partition_point(|it| it.0 < draw)];
        thread.compute(100);
        let mut slots = probes(key, self.index.values.len());
        if slots.all(|slot| thread.read(&self.index, slot) != key) {
            return;
        }
        let record = thread.loaded(key as usize);
        if self.random.u8(..5) == 0 {
            let value = self.random.u64(..);
            thread.update(&mut self.records, record, |[version, fields @ ..]| {
                *version += 1;
                fields.fill(value);
            });
        } else {
            thread.read(&self.records, record);
        }
    }
}
