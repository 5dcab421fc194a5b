//! A hopscotch table from keys to headers, which only its node changes and any peer may search.
//!
//! A key lies within `REACH` buckets of its home. Four buckets make a group, in one cache line:
//!
//! | Word | Holds |
//! |---|---|
//! | 0 | A version, which is odd while the group is locked |
//! | 1 to 4 | The keys; 0 in an empty bucket |
//! | 5, 6 | The values, of 32 bits |
//! | 7 | The hops, of 16 bits: bit `i` says that the key `i` buckets ahead has its home here |
//!
//! Groups are locked in ascending order, and the table does not wrap around.

use std::ops::Range;

use crate::layout::LINE;
use crate::planted::Bug;
use crate::words::{WORD, Word, bits, place};

const GROUP: usize = 4;
const NEIGHBOURHOOD: usize = 16;
/// How far from home an insertion looks for an empty bucket.
const LONGEST_SCAN: usize = 128;

/// What a peer reads for one search.
pub const PROBE_BYTES: usize = (NEIGHBOURHOOD / GROUP + 1) * LINE * WORD;

pub fn words_for(entries: usize) -> usize {
    (entries + NEIGHBOURHOOD).div_ceil(GROUP) * LINE
}

pub struct Index<'a, W, const REACH: usize = NEIGHBOURHOOD>(&'a [W]);

/// The neighbourhood was being changed.
#[derive(Debug, PartialEq)]
pub struct Busy;

#[derive(Debug, PartialEq)]
pub enum Refusal {
    /// The key is there already, with this value.
    Present(u32),
    /// One of its neighbours must go first.
    Crowded,
}

impl<'a, W: Word, const REACH: usize> Index<'a, W, REACH> {
    pub fn new(words: &'a [W]) -> Self {
        Self(words)
    }

    fn buckets(&self) -> usize {
        self.0.len() / LINE * GROUP
    }

    pub fn home(&self, key: u64) -> usize {
        place(key, self.buckets() - REACH)
    }

    fn version(&self, group: usize) -> &W {
        &self.0[group * LINE]
    }

    fn key(&self, bucket: usize) -> &W {
        &self.0[bucket / GROUP * LINE + 1 + bucket % GROUP]
    }

    fn value(&self, bucket: usize) -> Field<'_, W, 32> {
        let word = &self.0[bucket / GROUP * LINE + 5 + bucket % GROUP / 2];
        Field(word, bucket % 2)
    }

    fn hops(&self, bucket: usize) -> Field<'_, W, 16> {
        Field(&self.0[bucket / GROUP * LINE + 7], bucket % GROUP)
    }

    fn find(&self, home: usize, key: u64) -> Option<usize> {
        let mut buckets = bits(self.hops(home).get()).map(|hop| home + hop);
        buckets.find(|&bucket| self.key(bucket).get() == key)
    }

    /// Takes no lock, so during a change it may miss the key or return another's value.
    pub fn guess(&self, key: u64) -> Option<u32> {
        let bucket = self.find(self.home(key), key)?;
        Some(self.value(bucket).get() as u32)
    }

    /// An exact search that writes nothing.
    pub fn probe(&self, key: u64) -> Result<Option<u32>, Busy> {
        let home = self.home(key);
        // Versions only grow, so their sum stays the same only if each does.
        let versions = || {
            let groups = home / GROUP..(home + REACH).div_ceil(GROUP);
            let mut versions = groups.map(|group| self.version(group).get());
            versions.try_fold(0, |sum, next| (next % 2 == 0).then_some(sum + next))
        };
        let before = versions().ok_or(Busy)?;
        let found = self.guess(key);
        let is_stable = versions() == Some(before) || Bug::UnvalidatedProbe.is_planted();
        is_stable.then_some(found).ok_or(Busy)
    }

    /// The values that may stand in the way of `key`. As inexact as [`guess`](Self::guess).
    pub fn neighbours(&self, key: u64) -> impl Iterator<Item = u32> {
        let home = self.home(key);
        let used = (home..home + REACH).filter(|&bucket| self.key(bucket).get() != 0);
        used.map(|bucket| self.value(bucket).get() as u32)
    }

    pub fn insert(&self, key: u64, value: u32) -> Result<(), Refusal> {
        let home = self.home(key);
        let mut locked = self.lock_neighbourhood(home);
        if let Some(bucket) = self.find(home, key) {
            return Err(Refusal::Present(self.value(bucket).get() as u32));
        }
        let mut scan = home..self.buckets().min(home + LONGEST_SCAN);
        let hole = scan.find(|&bucket| {
            locked.extend_to(bucket);
            self.key(bucket).get() == 0
        });
        let mut hole = hole.ok_or(Refusal::Crowded)?;
        while hole >= home + REACH {
            hole = self.pull_back(hole).ok_or(Refusal::Crowded)?;
        }
        self.fill(home, hole, key, value.into());
        Ok(())
    }

    pub fn remove(&self, key: u64) {
        let home = self.home(key);
        let _locked = self.lock_neighbourhood(home);
        if let Some(bucket) = self.find(home, key) {
            self.empty(home, bucket);
        }
    }

    /// Empties the table of a node that is gone, whatever it had locked.
    pub fn clear(&self) {
        for group in self.0.chunks(LINE) {
            let locked = group[0].get() | 1;
            group[0].set(locked);
            group[1..].iter().for_each(|word| word.set(0));
            group[0].set(locked + 1);
        }
    }

    /// Leaves the table as a node does that stops in the middle of a change.
    #[cfg(test)]
    pub fn jam(&self, key: u64) {
        std::mem::forget(self.lock_neighbourhood(self.home(key)));
    }

    /// Moves an earlier key into `hole` without leaving its neighbourhood, and returns the new hole.
    fn pull_back(&self, hole: usize) -> Option<usize> {
        let (home, bucket) = (hole + 1 - REACH..hole).find_map(|home| {
            let first = home + bits(self.hops(home).get()).next()?;
            (first < hole).then_some((home, first))
        })?;
        self.fill(home, hole, self.key(bucket).get(), self.value(bucket).get());
        self.empty(home, bucket);
        Some(bucket)
    }

    fn fill(&self, home: usize, bucket: usize, key: u64, value: u64) {
        self.value(bucket).set(value);
        self.key(bucket).set(key);
        let hops = self.hops(home);
        hops.set(hops.get() | 1 << (bucket - home));
    }

    fn empty(&self, home: usize, bucket: usize) {
        self.key(bucket).set(0);
        let hops = self.hops(home);
        hops.set(hops.get() & !(1 << (bucket - home)));
    }

    fn lock_neighbourhood(&self, home: usize) -> Locked<'a, W> {
        let mut locked = Locked {
            words: self.0,
            groups: home / GROUP..home / GROUP,
        };
        locked.extend_to(home + REACH - 1);
        locked
    }
}

/// One of the numbers that are packed into a word. Only the holder of the group's lock sets it.
struct Field<'a, W, const BITS: usize>(&'a W, usize);

impl<W: Word, const BITS: usize> Field<'_, W, BITS> {
    const MASK: u64 = (1 << BITS) - 1;

    fn get(&self) -> u64 {
        self.0.get() >> (self.1 * BITS) & Self::MASK
    }

    fn set(&self, value: u64) {
        let shift = self.1 * BITS;
        self.0
            .set(self.0.get() & !(Self::MASK << shift) | value << shift);
    }
}

struct Locked<'a, W: Word> {
    words: &'a [W],
    groups: Range<usize>,
}

impl<W: Word> Locked<'_, W> {
    fn extend_to(&mut self, bucket: usize) {
        while self.groups.end <= bucket / GROUP {
            let version = &self.words[self.groups.end * LINE];
            let free = version.get() & !1;
            match version.replace(free, free + 1).is_ok() || Bug::UnlockedInsert.is_planted() {
                true => self.groups.end += 1,
                false => W::relax(),
            }
        }
    }
}

impl<W: Word> Drop for Locked<'_, W> {
    fn drop(&mut self) {
        for group in self.groups.clone() {
            let version = &self.words[group * LINE];
            version.set(version.get() + 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::sync::atomic::AtomicU64;

    use super::*;

    #[test]
    fn it_agrees_with_a_map_and_fills_up_well() {
        let words: Vec<_> = (0..words_for(256)).map(|_| AtomicU64::new(0)).collect();
        let (index, mut model) = (Index::<_>::new(&words), HashMap::new());
        let mut random = fastrand::Rng::with_seed(1);
        for value in 0..50_000 {
            let key = random.u64(1..400);
            if random.u8(..4) == 0 {
                index.remove(key);
                model.remove(&key);
            } else {
                match index.insert(key, value) {
                    Ok(()) => assert_eq!(model.insert(key, value), None),
                    Err(Refusal::Present(found)) => assert_eq!(model[&key], found),
                    Err(Refusal::Crowded) => assert_eq!(index.neighbours(key).count(), 16),
                }
            }
            let key = random.u64(1..400);
            assert_eq!(index.probe(key), Ok(model.get(&key).copied()));
        }
        assert!(model.len() > 220, "{}", model.len());
    }
}
