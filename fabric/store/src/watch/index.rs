//! Which inodes were seen at a name.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use crate::InodeId;
use crate::table::Link;

/// The links of the inodes in use. It keeps a hash of each, and not the name.
#[derive(Default)]
pub(crate) struct LinkIndex {
    hasher: RandomState,
    entries: BTreeSet<(u64, InodeId)>,
}

impl LinkIndex {
    pub fn insert(&mut self, link: &Link, id: InodeId) {
        self.entries.insert((self.hasher.hash_one(link), id));
    }

    pub fn remove(&mut self, link: &Link, id: InodeId) {
        self.entries.remove(&(self.hasher.hash_one(link), id));
    }

    pub fn get(&self, link: &Link) -> Vec<InodeId> {
        let hash = self.hasher.hash_one(link);
        let all = (hash, InodeId(0))..=(hash, InodeId(u64::MAX));
        self.entries.range(all).map(|&(_, id)| id).collect()
    }
}
