//! The operations of each step, which follow from the seed alone.
//!
//! A step's changes have the same result in any order and on any node. So the files do not depend
//! on timing, or on the number of nodes.

use std::fmt;

use super::model::{CAPACITY, Model};
use crate::PAGE;
use crate::noise::Noise;

pub const FILES: usize = 3;

/// The most bytes that one operation changes.
const LONGEST: usize = 4 * PAGE;

/// Bytes to write. They show as their number.
#[derive(Clone, Copy)]
pub struct Data<'a>(pub &'a [u8]);

impl fmt::Debug for Data<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.len().fmt(out)
    }
}

/// Pairs are an offset, and a length or the data.
#[derive(Clone, Copy, Debug)]
pub enum Action<'a> {
    Read(usize, usize),
    Load(usize, usize),
    Write(usize, Data<'a>),
    Store(usize, Data<'a>),
    Punch(usize, usize),
    Append(Data<'a>),
    Truncate(usize),
    Stat,
    Sync,
    Reopen,
    Evict,
    DropCaches,
}

#[derive(Clone, Copy)]
pub struct Operation<'a> {
    pub file: usize,
    pub action: Action<'a>,
    /// Decides who does it, and when.
    pub lot: usize,
}

/// One phase between two barriers.
pub struct Step<'a> {
    pub operations: Vec<Operation<'a>>,
    pub before: [Model; FILES],
    pub after: [Model; FILES],
}

/// The bytes that all writes of a seed take theirs from, which is faster than making new ones.
pub fn pool(seed: u64) -> Vec<u8> {
    Noise::new(!seed).bytes(8 * LONGEST)
}

#[derive(Clone)]
pub struct Schedule<'a> {
    noise: Noise,
    pool: &'a [u8],
    /// The files after all steps so far.
    pub models: [Model; FILES],
}

impl<'a> Schedule<'a> {
    /// The schedule after its first `steps`.
    pub fn after(seed: u64, pool: &'a [u8], steps: usize) -> Self {
        let models = std::array::from_fn(|_| Model::empty(CAPACITY));
        let mut schedule = Self {
            noise: Noise::new(seed),
            pool,
            models,
        };
        for _ in 0..steps {
            schedule.advance();
        }
        schedule
    }

    pub fn step(&mut self) -> Step<'a> {
        let before = self.models.clone();
        let operations = self.advance();
        let after = self.models.clone();
        Step {
            operations,
            before,
            after,
        }
    }

    fn advance(&mut self) -> Vec<Operation<'a>> {
        let mut operations = Vec::new();
        for file in 0..FILES {
            for action in self.actions(self.models[file].len) {
                self.models[file].apply(action);
                let lot = self.noise.below(1 << 32);
                operations.push(Operation { file, action, lot });
            }
        }
        operations.sort_by_key(|operation| operation.lot);
        operations
    }

    /// A file's size changes in at most one way in a step: by truncation, appends or writes.
    fn actions(&mut self, size: usize) -> Vec<Action<'a>> {
        let (mut actions, mut stable, mut writable) = (Vec::new(), size, size);
        match self.noise.below(8) {
            0 => {
                let len = self.offset(CAPACITY);
                actions.push(Action::Truncate(len));
                (stable, writable) = (size.min(len), size.min(len));
            }
            1 | 2 => {
                // All append the same record, so that their order does not matter.
                let len = self.length();
                let count = (2 + self.noise.below(4)).min((CAPACITY - size) / len);
                actions = vec![Action::Append(self.data(len)); count];
            }
            3 | 4 => writable = CAPACITY,
            _ => {}
        }
        self.changes(&mut actions, stable, writable);
        actions.extend((0..10).map(|_| self.observation(stable)));
        actions
    }

    /// Changes to disjoint ranges that lie close together. Below `stable`, the file exists all along.
    fn changes(&mut self, actions: &mut Vec<Action<'a>>, stable: usize, writable: usize) {
        let mut offset = match self.noise.below(2) {
            0 => self.offset(stable + 1),
            _ => stable.saturating_sub(self.length()),
        };
        for _ in 0..8 {
            let len = self.length().min(writable.saturating_sub(offset));
            if len == 0 {
                break;
            }
            actions.push(match self.noise.below(8) {
                0 if offset + len <= stable => Action::Punch(offset, len),
                1..=3 if offset + len <= stable => Action::Store(offset, self.data(len)),
                _ => Action::Write(offset, self.data(len)),
            });
            offset = match self.noise.below(4) {
                0 => (offset + len).next_multiple_of(PAGE),
                1 => offset + len + self.length(),
                _ => offset + len,
            };
        }
    }

    /// Something that changes no byte. Reads go anywhere, also where others write or truncate.
    fn observation(&mut self, stable: usize) -> Action<'a> {
        let offset = self.offset(stable + 1);
        let len = 4 * self.length();
        match self.noise.below(64) {
            0 => Action::DropCaches,
            1..=3 => Action::Sync,
            4..=7 => Action::Reopen,
            8..=11 => Action::Stat,
            12..=25 => Action::Evict,
            26..=29 => Action::Read(0, CAPACITY),
            30..=45 => Action::Load(offset, len.min(stable - offset)),
            _ => Action::Read(offset, len),
        }
    }

    fn offset(&mut self, limit: usize) -> usize {
        let offset = self.noise.below(limit);
        match self.noise.below(3) {
            0 => offset - offset % PAGE,
            _ => offset,
        }
    }

    fn length(&mut self) -> usize {
        match self.noise.below(4) {
            0 => 1 + self.noise.below(32),
            1 => 1 + self.noise.below(PAGE / 4),
            2 => 1 + self.noise.below(LONGEST / 2),
            _ => PAGE * (1 + self.noise.below(LONGEST / PAGE)),
        }
    }

    fn data(&mut self, len: usize) -> Data<'a> {
        Data(&self.pool[self.noise.below(self.pool.len() - len)..][..len])
    }
}
