//! A set of a file's pages. They come in runs, so a word holds 64.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

/// No word is zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct PageSet(BTreeMap<u32, u64>);

impl PageSet {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.values().map(|word| word.count_ones() as usize).sum()
    }

    pub fn contains(&self, index: u32) -> bool {
        self.0
            .get(&(index / 64))
            .is_some_and(|word| word >> (index % 64) & 1 != 0)
    }

    pub fn last(&self) -> Option<u32> {
        self.0
            .last_key_value()
            .map(|(number, word)| number * 64 + word.ilog2())
    }

    pub fn insert(&mut self, index: u32) {
        *self.0.entry(index / 64).or_default() |= 1 << (index % 64);
    }

    /// Returns whether it was in the set.
    pub fn remove(&mut self, index: u32) -> bool {
        let Entry::Occupied(mut word) = self.0.entry(index / 64) else {
            return false;
        };
        let before = *word.get();
        match before & !(1 << (index % 64)) {
            0 => _ = word.remove(),
            after => _ = word.insert(after),
        }
        before >> (index % 64) & 1 != 0
    }

    /// Takes out the first `most` that are in `range`, in order.
    pub fn take(&mut self, range: Range<u32>, most: usize) -> Vec<u32> {
        let words = self.0.range(range.start / 64..);
        let pages = words.flat_map(|(&number, &word)| {
            (0..64)
                .filter(move |bit| word >> bit & 1 != 0)
                .map(move |bit| number * 64 + bit)
        });
        let pages = pages.skip_while(|&index| index < range.start);
        let taken: Vec<_> = pages
            .take_while(|&index| index < range.end)
            .take(most)
            .collect();
        taken.iter().for_each(|&index| _ = self.remove(index));
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_are_taken_across_words() {
        let mut set = PageSet::default();
        [1, 62, 63, 64, 200, u32::MAX - 1]
            .into_iter()
            .for_each(|index| set.insert(index));
        assert_eq!((set.len(), set.last()), (6, Some(u32::MAX - 1)));
        assert_eq!(set.take(2..200, 9), [62, 63, 64]);
        assert_eq!(set.take(0..u32::MAX, 1), [1]);
        assert_eq!(
            [200, 200, 64].map(|index| set.remove(index)),
            [true, false, false]
        );
        assert!(set.contains(u32::MAX - 1) && set.remove(u32::MAX - 1) && set.is_empty());
    }
}
