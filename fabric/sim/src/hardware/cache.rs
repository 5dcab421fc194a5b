//! A set-associative cache that replaces the entry least recently used.

use std::ops::Range;

/// No line or page has this number.
const EMPTY: u32 = u32::MAX;

pub struct Cache<T = ()> {
    sets: u32,
    ways: usize,
    keys: Vec<u32>,
    values: Vec<T>,
    /// When each entry was last used, or 0 if it is empty.
    uses: Vec<u64>,
    clock: u64,
}

impl<T: Copy + Default> Cache<T> {
    /// `entries` is a multiple of `ways`.
    pub fn new(entries: u64, ways: u64) -> Self {
        Self {
            sets: (entries / ways) as u32,
            ways: ways as usize,
            keys: vec![EMPTY; entries as usize],
            values: vec![T::default(); entries as usize],
            uses: vec![0; entries as usize],
            clock: 0,
        }
    }

    fn set(&self, key: u32) -> Range<usize> {
        let first = (key % self.sets) as usize * self.ways;
        first..first + self.ways
    }

    fn find(&self, key: u32) -> Option<usize> {
        let set = self.set(key);
        // A sum has no branch to mispredict, and at most one way matches.
        let ways = self.keys[set.clone()].iter().zip(1..);
        let way: u32 = ways.map(|(&it, way)| if it == key { way } else { 0 }).sum();
        way.checked_sub(1).map(|way| set.start + way as usize)
    }

    fn mark_used(&mut self, place: usize) {
        self.clock += 1;
        self.uses[place] = self.clock;
    }

    /// Looks an entry up, without counting that as a use.
    pub fn peek(&mut self, key: u32) -> Option<&mut T> {
        self.find(key).map(|place| &mut self.values[place])
    }

    pub fn get(&mut self, key: u32) -> Option<&mut T> {
        let place = self.find(key)?;
        self.mark_used(place);
        Some(&mut self.values[place])
    }

    /// Adds a key that is absent, and returns the entry that made room for it.
    pub fn insert(&mut self, key: u32, value: T) -> Option<(u32, T)> {
        let set = self.set(key);
        let ways = self.uses[set.clone()].iter().zip(0..);
        let oldest = ways.fold(u64::MAX, |min, (used, way)| min.min(used << 8 | way));
        let place = set.start + (oldest & 0xff) as usize;
        let victim = (self.keys[place], self.values[place]);
        (self.keys[place], self.values[place]) = (key, value);
        self.mark_used(place);
        (victim.0 != EMPTY).then_some(victim)
    }

    pub fn remove(&mut self, key: u32) -> Option<T> {
        let place = self.find(key)?;
        (self.keys[place], self.uses[place]) = (EMPTY, 0);
        Some(self.values[place])
    }
}

impl Cache {
    /// Returns whether `key` was there. It is afterwards.
    pub fn fetch(&mut self, key: u32) -> bool {
        let is_hit = self.get(key).is_some();
        if !is_hit {
            self.insert(key, ());
        }
        is_hit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_behaves_as_a_list_in_order_of_use_for_each_set() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut cache, mut lists) = (Cache::new(12, 4), [const { Vec::new() }; 3]);
        for _ in 0..10_000 {
            let key = random.u32(..24);
            let list = &mut lists[key as usize % 3];
            let was_there = list.contains(&key);
            list.retain(|&it| it != key);
            if random.u8(..4) == 0 {
                assert_eq!(cache.remove(key).is_some(), was_there);
                continue;
            }
            list.push(key);
            assert_eq!(cache.get(key).copied(), was_there.then_some(key));
            if !was_there {
                let victim = (list.len() > 4).then(|| list.remove(0));
                assert_eq!(cache.insert(key, key), victim.map(|key| (key, key)));
            }
        }
    }
}
