//! Finds the byte ranges that overlap a given one, among ranges that may overlap each other.
//!
//! A range is filed under its *level*: the number of low bits in the smallest aligned block of
//! 2^level bytes that holds it. It starts in the lower half of that block and ends in the upper.
//! So the ranges of one level that hold a given byte are all in one block, and one comparison
//! finds them: of their first bytes if the byte is in the lower half, and else of their last.
//!
//! Unlike the shape of an interval tree, this does not depend on the order of the changes.

use std::collections::BTreeSet;

/// The bytes from `first` to `last`, with a `tag` that tells equal ranges apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Range<T> {
    pub first: u64,
    pub last: u64,
    pub tag: T,
}

impl<T> Range<T> {
    fn level(&self) -> u32 {
        u64::BITS - (self.first ^ self.last).leading_zeros()
    }
}

/// A group, a level, one end of a range, and the range. The bounds of a search have no range.
type Key<G, T> = (G, u32, u64, Option<Range<T>>);

/// Ranges in groups. A search sees one group.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Overlaps<G, T> {
    by_first: BTreeSet<Key<G, T>>,
    by_last: BTreeSet<Key<G, T>>,
}

impl<G, T> Default for Overlaps<G, T> {
    fn default() -> Self {
        Self {
            by_first: BTreeSet::new(),
            by_last: BTreeSet::new(),
        }
    }
}

impl<G: Copy + Ord, T: Copy + Ord> Overlaps<G, T> {
    pub fn insert(&mut self, group: G, range: Range<T>) {
        let key = |end| (group, range.level(), end, Some(range));
        self.by_first.insert(key(range.first));
        self.by_last.insert(key(range.last));
    }

    pub fn remove(&mut self, group: G, range: Range<T>) {
        let key = |end| (group, range.level(), end, Some(range));
        self.by_first.remove(&key(range.first));
        self.by_last.remove(&key(range.last));
    }

    /// The ranges that have a byte from `first` to `last`, in one run for each level in use.
    /// Ranges of a run that do not overlap each other are in ascending order.
    pub fn runs<'a>(
        &'a self,
        group: G,
        first: u64,
        last: u64,
    ) -> impl Iterator<Item = impl Iterator<Item = Range<T>>> {
        self.levels(group).map(move |level| {
            let mask = u64::MAX.checked_shr(u64::BITS - level).unwrap_or(0);
            let (block_first, block_last) = (first & !mask, first | mask);
            let in_upper_half = first & mask > mask / 2;
            let (ends_from, starts_from) = match in_upper_half {
                true => (Some(first), block_last.checked_add(1)),
                false => (None, Some(block_first)),
            };
            let between = move |set: &'a BTreeSet<Key<G, T>>, from: Option<u64>, to| {
                let keys = from.map(|from| set.range((group, level, from, None)..));
                (keys.into_iter().flatten())
                    .take_while(move |key| (key.0, key.1, key.2) <= (group, level, to))
                    .filter_map(|key| key.3)
            };
            let by_last = between(&self.by_last, ends_from, block_last);
            by_last.chain(between(&self.by_first, starts_from, last))
        })
    }

    /// The levels at which `group` has a range.
    fn levels(&self, group: G) -> impl Iterator<Item = u32> {
        let lowest_from = move |level| {
            let key = self.by_first.range((group, level, 0, None)..).next()?;
            (key.0 == group).then_some(key.1)
        };
        std::iter::successors(lowest_from(0), move |level| lowest_from(level + 1))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::cmp::Ordering;

    use super::*;

    thread_local!(static COMPARISONS: Cell<usize> = const { Cell::new(0) });

    /// A group that counts how often keys are compared.
    #[derive(Clone, Copy, PartialEq, Eq)]
    struct Counted;

    impl Ord for Counted {
        fn cmp(&self, _: &Self) -> Ordering {
            COMPARISONS.set(COMPARISONS.get() + 1);
            Ordering::Equal
        }
    }

    impl PartialOrd for Counted {
        fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
            Some(self.cmp(other))
        }
    }

    #[test]
    fn a_search_finds_exactly_the_ranges_of_its_group_that_overlap() {
        let bytes = [0, (1 << 63) - 3, u64::MAX - 5].map(|from| from..=from + 5);
        let bytes = || bytes.clone().into_iter().flatten();
        let pairs = bytes().flat_map(|first| bytes().map(move |last| (first, last)));
        let ranges = pairs.filter(|(first, last)| first <= last);
        let tag = ();
        let ranges = Vec::from_iter(ranges.map(|(first, last)| Range { first, last, tag }));
        let mut overlaps = Overlaps::default();
        for group in 0..3 {
            ranges.iter().for_each(|&it| overlaps.insert(group, it));
        }
        for &Range { first, last, .. } in &ranges {
            let mut found = Vec::from_iter(overlaps.runs(1, first, last).flatten());
            found.sort();
            let mut expected = ranges.clone();
            expected.retain(|it| it.first <= last && first <= it.last);
            assert_eq!(found, expected);
        }
    }

    #[test]
    fn a_search_does_not_look_at_the_ranges_that_it_misses() {
        const GAP: u64 = 1 << 20;
        let comparisons = |count| {
            let mut overlaps = Overlaps::default();
            for tag in 0..count {
                let (single, nested) = ((2 * tag, 2 * tag), (tag, GAP - 1));
                for (first, last) in [single, nested, (GAP + 1, 2 * GAP + tag)] {
                    overlaps.insert(Counted, Range { first, last, tag });
                }
            }
            COMPARISONS.set(0);
            assert_eq!(overlaps.runs(Counted, GAP, GAP).flatten().count(), 0);
            COMPARISONS.get()
        };
        let [few, many] = [256, 16384].map(comparisons);
        println!("{few} comparisons among 768 ranges, and {many} among 49152");
        assert!(many <= 3 * few);
    }
}
