//! The frames of one file, by page index.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::ids::Frame;

/// Pages in a leaf. Cached pages come in runs, so a page costs little more than its word.
const LEAF: u32 = 64;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Leaf {
    present: u64,
    frames: [Frame; LEAF as usize],
}

impl Leaf {
    const EMPTY: Self = Self {
        present: 0,
        frames: [Frame(0); LEAF as usize],
    };

    fn get(&self, slot: u32) -> Option<Frame> {
        (self.present & (1 << slot) != 0).then(|| self.frames[slot as usize])
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct PageMap(BTreeMap<u32, Box<Leaf>>);

impl PageMap {
    pub fn get(&self, index: u32) -> Option<Frame> {
        self.0.get(&(index / LEAF))?.get(index % LEAF)
    }

    pub fn insert(&mut self, index: u32, frame: Frame) {
        let leaf = self.0.entry(index / LEAF);
        let leaf = leaf.or_insert_with(|| Box::new(Leaf::EMPTY));
        leaf.present |= 1 << (index % LEAF);
        leaf.frames[(index % LEAF) as usize] = frame;
    }

    pub fn remove(&mut self, index: u32) {
        if let Entry::Occupied(mut leaf) = self.0.entry(index / LEAF) {
            leaf.get_mut().present &= !(1 << (index % LEAF));
            leaf.get_mut().frames[(index % LEAF) as usize] = Frame(0);
            if leaf.get().present == 0 {
                leaf.remove();
            }
        }
    }

    /// The pages from `first` on, in order.
    pub fn from(&self, first: u32) -> impl Iterator<Item = (u32, Frame)> {
        self.0
            .range(first / LEAF..)
            .flat_map(|(&number, leaf)| {
                (0..LEAF).filter_map(move |slot| Some((number * LEAF + slot, leaf.get(slot)?)))
            })
            .filter(move |&(index, _)| index >= first)
    }
}
