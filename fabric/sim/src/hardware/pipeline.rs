//! A simplified out-of-order core.
//!
//! It issues instructions at its full width until the reorder buffer, the load queue or the store
//! queue is full. An access that waits for its address, or for room among the misses, holds up the
//! later ones only by filling those.

use std::collections::VecDeque;

use super::Cycles;

const WIDTH: u64 = 6;
const REORDER_BUFFER: u64 = 224;
const LOAD_QUEUE: usize = 72;
const STORE_QUEUE: usize = 56;

/// How many of a core's accesses back the load can be that gives an access its address. Any earlier
/// one has left the reorder buffer.
pub type Distance = u8;

#[derive(Clone)]
pub struct Pipeline {
    /// The next free issue slot. A cycle has `WIDTH` of them.
    slot: u64,
    instructions: u64,
    /// For each load, the first instruction that has to wait for it, and when it ends.
    loads: VecDeque<(u64, Cycles)>,
    /// When each store ends.
    stores: VecDeque<Cycles>,
    /// When each of the latest accesses ends, in a ring.
    ends: [Cycles; 1 << Distance::BITS],
    /// The next access's place in that ring.
    next: Distance,
    /// When each place for a miss is free again.
    misses: Box<[Cycles]>,
}

impl Pipeline {
    pub fn new(misses: usize) -> Self {
        Self {
            slot: 0,
            instructions: 0,
            loads: VecDeque::new(),
            stores: VecDeque::new(),
            ends: [0; _],
            next: 0,
            misses: vec![0; misses].into(),
        }
    }

    /// Returns when an access issues that follows `gap` other instructions.
    #[inline]
    pub fn issue(&mut self, gap: u32, write: bool, earliest: Cycles) -> Cycles {
        let number = self.instructions + u64::from(gap);
        let mut slot = (self.slot + u64::from(gap)).max(earliest * WIDTH);
        while let Some((blocked, end)) = self.loads.pop_front_if(|load| load.0 <= number) {
            slot = slot.max(end * WIDTH + (number - blocked));
        }
        let frees_an_entry = match write {
            true if self.stores.len() == STORE_QUEUE => self.stores.pop_front(),
            false if self.loads.len() == LOAD_QUEUE => self.loads.pop_front().map(|load| load.1),
            _ => None,
        };
        slot = slot.max(frees_an_entry.unwrap_or_default() * WIDTH);
        (self.slot, self.instructions) = (slot + 1, number + 1);
        slot / WIDTH
    }

    /// When the access last issued has its address from an earlier one. At 0 it needs none.
    #[inline]
    pub fn has_address(&self, distance: Distance) -> Cycles {
        match distance {
            0 => 0,
            _ => self.ends[usize::from(self.next.wrapping_sub(distance))],
        }
    }

    /// Returns a place for a miss that is ready `at`, and when it can start there.
    ///
    /// Misses are not ready in the order of their issue. Of the places that are free by then, it
    /// takes the last to become so, and leaves the others to misses that are ready sooner.
    #[inline]
    pub fn start_miss(&self, at: Cycles) -> (usize, Cycles) {
        // One number for each place, so that the search has no branch to mispredict.
        let rank = |(place, &free): (u64, &Cycles)| {
            (if free <= at { at - free } else { free }) << u8::BITS | place
        };
        let best = (0..).zip(&self.misses).map(rank).fold(u64::MAX, u64::min);
        let place = usize::from(best as u8);
        (place, at.max(self.misses[place]))
    }

    #[inline]
    pub fn end_miss(&mut self, place: usize, end: Cycles) {
        self.misses[place] = end;
    }

    /// Says when the access last issued ends.
    #[inline]
    pub fn complete(&mut self, write: bool, end: Cycles) {
        self.ends[usize::from(self.next)] = end;
        self.next = self.next.wrapping_add(1);
        if write {
            self.stores.push_back(end);
        } else {
            let blocked = self.instructions - 1 + REORDER_BUFFER;
            self.loads.push_back((blocked, end));
        }
    }

    /// Keeps the core from issuing anything before `time`.
    pub fn wait_until(&mut self, time: Cycles) {
        self.slot = self.slot.max(time * WIDTH);
    }

    /// Takes the core away from the program.
    pub fn interrupt(&mut self, length: Cycles) {
        self.slot += length * WIDTH;
    }
}
