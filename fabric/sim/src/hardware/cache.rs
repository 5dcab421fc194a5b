//! A set-associative cache that replaces the entry least recently used.

use std::mem::replace;

use crate::protocol::members;

pub const MAX_WAYS: u64 = 16;

/// No line or page has this number.
const EMPTY: u32 = u32::MAX;

/// What a search of one set needs, packed so that it takes no loop over the ways.
#[derive(Clone)]
struct Set {
    /// Eight bits of each way's key.
    hints: [u8; MAX_WAYS as usize],
    /// The ways, four bits each, the most recently used lowest.
    order: u64,
}

impl Set {
    /// The ways that have this hint, one bit each.
    fn matches(&self, hint: u8) -> u32 {
        // In each half: find the bytes that are equal, and gather their top bits.
        const LOW_BITS: u64 = u64::MAX / 0xff * 0x7f;
        let half = |bytes: [u8; 8]| {
            let difference = u64::from_le_bytes(bytes) ^ u64::from_le_bytes([hint; 8]);
            let equal = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
            (equal.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u32
        };
        let (halves, _) = self.hints.as_chunks();
        half(halves[0]) | half(halves[1]) << 8
    }

    /// Takes `way` out of the order, and closes the gap.
    fn order_without(&self, way: usize) -> u64 {
        const ONES: u64 = u64::MAX / 0xf;
        let difference = self.order ^ (ONES * way as u64);
        let equal = difference.wrapping_sub(ONES) & !difference & ONES << 3;
        let below = (1 << (equal.trailing_zeros() - 3)) - 1;
        self.order & below | self.order >> 4 & !below
    }

    fn mark_used(&mut self, way: usize) {
        self.order = self.order_without(way) << 4 | way as u64;
    }
}

/// Never 0, which is an empty way's.
fn hint(key: u32) -> u8 {
    (key.wrapping_mul(0x9e37_79b1) >> 24).max(1) as u8
}

pub struct Cache<T = ()> {
    ways: usize,
    sets: Vec<Set>,
    entries: Vec<(u32, T)>,
}

impl<T: Copy + Default> Cache<T> {
    /// `entries` is a multiple of `ways`.
    pub fn new(entries: u64, ways: u64) -> Self {
        let empty = Set {
            hints: Default::default(),
            order: (0..ways).fold(0, |order, way| order << 4 | way),
        };
        Self {
            ways: ways as usize,
            sets: vec![empty; (entries / ways) as usize],
            entries: vec![(EMPTY, T::default()); entries as usize],
        }
    }

    fn set_of(&self, key: u32) -> usize {
        let sets = self.sets.len() as u32;
        match sets.is_power_of_two() {
            true => (key & (sets - 1)) as usize,
            false => (key % sets) as usize,
        }
    }

    /// The set and the way.
    #[inline(always)]
    fn find(&self, key: u32) -> Option<(usize, usize)> {
        let set = self.set_of(key);
        let mut ways = members(self.sets[set].matches(hint(key))).map(usize::from);
        let way = ways.find(|way| self.entries[set * self.ways + way].0 == key)?;
        Some((set, way))
    }

    /// Looks an entry up, without counting that as a use.
    #[inline]
    pub fn peek(&mut self, key: u32) -> Option<&mut T> {
        let (set, way) = self.find(key)?;
        Some(&mut self.entries[set * self.ways + way].1)
    }

    #[inline]
    pub fn get(&mut self, key: u32) -> Option<&mut T> {
        let (set, way) = self.find(key)?;
        self.sets[set].mark_used(way);
        Some(&mut self.entries[set * self.ways + way].1)
    }

    /// Adds a key that is absent, and returns the entry that made room for it.
    #[inline]
    pub fn insert(&mut self, key: u32, value: T) -> Option<(u32, T)> {
        let (number, last) = (self.set_of(key), self.last_place());
        let set = &mut self.sets[number];
        let way = (set.order >> last & 0xf) as usize;
        set.order = set.order << 4 | way as u64;
        set.hints[way] = hint(key);
        let victim = replace(&mut self.entries[number * self.ways + way], (key, value));
        (victim.0 != EMPTY).then_some(victim)
    }

    #[inline]
    pub fn remove(&mut self, key: u32) -> Option<T> {
        let ((number, way), last) = (self.find(key)?, self.last_place());
        let set = &mut self.sets[number];
        set.order = set.order_without(way) & ((1 << last) - 1) | (way as u64) << last;
        set.hints[way] = 0;
        let entry = &mut self.entries[number * self.ways + way];
        entry.0 = EMPTY;
        Some(entry.1)
    }

    /// Where a set's order has the way to replace. The bits above it mean nothing.
    fn last_place(&self) -> usize {
        4 * (self.ways - 1)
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
        for ways in 1..=MAX_WAYS as u32 {
            (1..=4).for_each(|sets| compare(sets, ways));
        }
    }

    fn compare(sets: u32, ways: u32) {
        let mut random = fastrand::Rng::with_seed(1);
        let mut cache = Cache::new((sets * ways).into(), ways.into());
        let mut lists = vec![Vec::new(); sets as usize];
        let keys: Vec<_> = (0..2 * sets * ways).map(|_| random.u32(..EMPTY)).collect();
        for _ in 0..10_000 {
            let key = keys[random.usize(..keys.len())];
            let list = &mut lists[(key % sets) as usize];
            let was_there = list.contains(&key);
            list.retain(|&it| it != key);
            if random.u8(..4) == 0 {
                assert_eq!(cache.remove(key).is_some(), was_there);
                continue;
            }
            list.push(key);
            assert_eq!(cache.get(key).copied(), was_there.then_some(key));
            if !was_there {
                let victim = (list.len() > ways as usize).then(|| list.remove(0));
                assert_eq!(cache.insert(key, key), victim.map(|key| (key, key)));
            }
        }
    }
}
