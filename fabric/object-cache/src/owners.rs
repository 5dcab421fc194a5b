//! Owner sets: for each object, a bitmap of the nodes that may have a copy.
//!
//! They lie in a hash table that any node inserts into with one CAS, and that nothing leaves. So
//! an object whose bucket is full has no set for any node, and its writers broadcast.

use std::sync::atomic::AtomicU64;

use crate::link::{End, Verb};
use crate::words::{WORD, Word, key, place};
use crate::{Client, Strategy};

/// Eight keys, each followed by its bitmap.
const BUCKET_WORDS: usize = 16;

/// Four sets for each entry of one node's index.
pub fn words_for(entries: usize) -> usize {
    entries.div_ceil(2) * BUCKET_WORDS
}

/// Where a bitmap is.
#[derive(Clone, Copy)]
pub struct OwnerSet(u32);

impl Client {
    /// Finds or makes an object's set.
    pub(crate) fn owner_set(&self, address: u64) -> Option<OwnerSet> {
        let (table, key) = (self.pool().owner_sets(), key(address));
        if table.is_empty() {
            return None;
        }
        self.post_to_sets(Verb::Read, BUCKET_WORDS * WORD);
        self.port.wait();
        let start = place(key, table.len() / BUCKET_WORDS) * BUCKET_WORDS;
        let found = (start..start + BUCKET_WORDS).step_by(2).find(|&at| {
            if table[at].get() == 0 {
                self.post_to_sets(Verb::Atomic, WORD);
                self.port.wait();
                let _ = table[at].replace(0, key);
            }
            table[at].get() == key
        });
        found.map(|at| OwnerSet(at as u32 + 1))
    }

    pub(crate) fn owners(&self, set: OwnerSet) -> &AtomicU64 {
        &self.pool().owner_sets()[set.0 as usize]
    }

    /// A central manager has the sets in its own memory.
    pub(crate) fn post_to_sets(&self, verb: Verb, bytes: usize) {
        if self.strategy() != Strategy::Manager {
            self.port.post(End::Memory, verb, bytes);
        }
    }
}
