//! A simplified out-of-order core.
//!
//! It issues instructions at its full width until the reorder buffer, the load queue or the store
//! queue is full. A trace shows no dependencies, so no access waits for another's result.

use std::collections::VecDeque;

use super::Cycles;

const WIDTH: u64 = 6;
const REORDER_BUFFER: u64 = 224;
const LOAD_QUEUE: usize = 72;
const STORE_QUEUE: usize = 56;

#[derive(Clone, Default)]
pub struct Pipeline {
    /// The next free issue slot. A cycle has `WIDTH` of them.
    slot: u64,
    instructions: u64,
    /// For each load, the first instruction that has to wait for it, and when it ends.
    loads: VecDeque<(u64, Cycles)>,
    /// When each store ends.
    stores: VecDeque<Cycles>,
}

impl Pipeline {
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

    /// Says when the access last issued ends.
    #[inline]
    pub fn complete(&mut self, write: bool, end: Cycles) {
        if write {
            self.stores.push_back(end);
        } else {
            let blocked = self.instructions - 1 + REORDER_BUFFER;
            self.loads.push_back((blocked, end));
        }
    }

    /// Takes the core away from the program.
    pub fn interrupt(&mut self, length: Cycles) {
        self.slot += length * WIDTH;
    }
}
