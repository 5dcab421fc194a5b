//! A B+tree whose pages are records. Readers take no locks.
//!
//! A split is one update of the parent and both halves, so no death leaves it half done. Each page
//! names its right sibling, for readers who saw the parent before the split. The root never moves.

use cxlpod_object_cache::{Client, Record};

use crate::common::Result;

const FANOUT: usize = 60;
const PAGE_BYTES: usize = 16 * (2 + FANOUT);
/// The word that counts the pages beside the root. It lies where page 0 would.
const ALLOCATED: u64 = 0;
const ROOT: u64 = 1;

/// All zeros are an empty leaf.
#[derive(Clone, Default)]
struct Page {
    height: u64,
    /// The right sibling's lowest key, and its number.
    right: Option<(u64, u64)>,
    /// Keys with their values, or in an inner page each child's lowest key and its number.
    entries: Vec<(u64, u64)>,
}

impl Page {
    fn decode(bytes: &[u8]) -> Self {
        let word = |at: usize| u64::from_ne_bytes(bytes.as_chunks().0[at]);
        let pair = |at: usize| (word(2 * at), word(2 * at + 1));
        Self {
            height: word(0),
            right: Some(pair(1)).filter(|right| right.1 != 0),
            entries: (2..2 + word(1) as usize).map(pair).collect(),
        }
    }

    fn encode(&self, bytes: &mut [u8]) {
        let head = [
            (self.height, self.entries.len() as u64),
            self.right.unwrap_or_default(),
        ];
        let words = head
            .iter()
            .chain(&self.entries)
            .flat_map(|&(one, other)| [one, other]);
        for (to, word) in bytes.as_chunks_mut().0.iter_mut().zip(words) {
            *to = word.to_ne_bytes();
        }
    }

    fn is_full(&self) -> bool {
        self.entries.len() == FANOUT
    }

    /// The sibling that `key` has moved to, if it has.
    fn successor(&self, key: u64) -> Option<u64> {
        self.right
            .filter(|right| key >= right.0)
            .map(|right| right.1)
    }

    fn child(&self, key: u64) -> u64 {
        self.entries[self.entries.partition_point(|entry| entry.0 <= key) - 1].1
    }

    fn set(&mut self, key: u64, value: u64) {
        match self.entries.binary_search_by_key(&key, |entry| entry.0) {
            Ok(at) => self.entries[at].1 = value,
            Err(at) => self.entries.insert(at, (key, value)),
        }
    }

    /// Moves the upper half to an empty page, and returns its lowest key.
    fn split_into(&mut self, sibling: &mut Self, number: u64) -> u64 {
        (sibling.height, sibling.right) = (self.height, self.right);
        sibling.entries = self.entries.split_off(FANOUT / 2);
        self.right.insert((sibling.entries[0].0, number)).0
    }
}

fn record(number: u64) -> Record {
    Record::new(number * (PAGE_BYTES + Record::OVERHEAD) as u64, PAGE_BYTES)
}

/// The tree that fills a pool, as one client sees it.
pub struct Tree<'a>(pub &'a mut Client);

impl Tree<'_> {
    pub fn get(&mut self, key: u64) -> Result<Option<u64>> {
        let entries = self.leaf(key)?.entries;
        Ok(entries.iter().find(|it| it.0 == key).map(|it| it.1))
    }

    /// Up to `count` entries from `first` on. Each leaf is read at its own instant.
    pub fn scan(&mut self, first: u64, count: usize) -> Result<Vec<(u64, u64)>> {
        let (mut page, mut found) = (self.leaf(first)?, Vec::new());
        loop {
            let entries = page.entries.iter().filter(|entry| entry.0 >= first);
            found.extend(entries.take(count - found.len()));
            match page.right {
                Some((_, next)) if found.len() < count => page = self.load(next)?,
                _ => return Ok(found),
            }
        }
    }

    pub fn put(&mut self, key: u64, value: u64) -> Result<()> {
        while !self.try_put(key, value)? {}
        Ok(())
    }

    fn load(&mut self, number: u64) -> Result<Page> {
        let mut bytes = [0; PAGE_BYTES];
        self.0.load(record(number), &mut bytes)?;
        Ok(Page::decode(&bytes))
    }

    fn change<const N: usize, T>(
        &mut self,
        numbers: [u64; N],
        change: impl FnOnce(&mut [Page; N]) -> T,
    ) -> Result<T> {
        self.0.update(&numbers.map(record), |values| {
            let mut pages = std::array::from_fn(|at| Page::decode(values[at]));
            let result = change(&mut pages);
            pages
                .iter()
                .zip(values)
                .for_each(|(page, to)| page.encode(to));
            result
        })
    }

    fn leaf(&mut self, key: u64) -> Result<Page> {
        let mut page = self.load(ROOT)?;
        loop {
            page = match page.successor(key) {
                Some(next) => self.load(next)?,
                None if page.height > 0 => self.load(page.child(key))?,
                None => return Ok(page),
            };
        }
    }

    /// Returns false if it split a full page on its way down, or met another's change.
    fn try_put(&mut self, key: u64, value: u64) -> Result<bool> {
        let (mut parent, mut number) = (None, ROOT);
        loop {
            let page = self.load(number)?;
            if page.successor(key).is_some() {
                return Ok(false);
            } else if page.is_full() {
                return self.split(parent, number).map(|()| false);
            } else if page.height == 0 {
                break;
            }
            (parent, number) = (Some(number), page.child(key));
        }
        self.change([number], |[leaf]| {
            let fits = leaf.height == 0 && !leaf.is_full() && leaf.successor(key).is_none();
            fits.then(|| leaf.set(key, value)).is_some()
        })
    }

    /// If another was faster, the pages that this took stay unused.
    fn split(&mut self, parent: Option<u64>, number: u64) -> Result<()> {
        let new = ROOT + 1 + self.0.fetch_add(ALLOCATED, parent.map_or(2, |_| 1))?;
        match parent {
            Some(parent) => self.change([parent, number, new], |[parent, page, sibling]| {
                let is_child = parent.entries.iter().any(|entry| entry.1 == number);
                if page.is_full() && is_child && !parent.is_full() {
                    parent.set(page.split_into(sibling, new), new);
                }
            }),
            None => self.change([ROOT, new, new + 1], |[root, left, right]| {
                if root.is_full() {
                    *left = root.clone();
                    root.height += 1;
                    root.entries = vec![(0, new), (left.split_into(right, new + 1), new + 1)];
                }
            }),
        }
    }
}
