//! Files whose dirty pages the store has refused.
//!
//! Such pages cannot be evicted, so a writer that went on would fill its node's RAM. It gets the
//! store's error instead, as it would from a local disk.

use std::collections::BTreeMap;

use cxlpod_directory::FileId;

use crate::calls::{Event, Outcome, Setback};
use crate::{Errno, Nodes, Server};

/// Once a full store has refused as much as this part of one node's RAM, no file gets new pages.
const RAM_SHARE: u32 = 16;

#[derive(Clone, Hash)]
pub(crate) struct Space {
    /// Why each file's last write-back failed.
    failures: BTreeMap<FileId, Errno>,
    /// How many pages failed, for those of them that need more space, and for all together.
    lacking: BTreeMap<FileId, usize>,
    total: usize,
    limit: usize,
}

impl Space {
    pub fn new(frames_per_node: u32) -> Self {
        Self {
            failures: BTreeMap::new(),
            lacking: BTreeMap::new(),
            total: 0,
            limit: (frames_per_node / RAM_SHARE) as usize,
        }
    }

    pub fn failure(&self, id: FileId) -> Option<Errno> {
        self.failures.get(&id).copied()
    }

    pub fn is_lacking(&self) -> bool {
        !self.lacking.is_empty()
    }

    pub fn note_failure(&mut self, id: FileId, errno: Errno, pages: usize) {
        self.forget(id);
        self.failures.insert(id, errno);
        if matches!(errno, Errno::NOSPC | Errno::DQUOT) {
            self.lacking.insert(id, pages);
            self.total += pages;
        }
    }

    pub fn forget(&mut self, id: FileId) {
        self.failures.remove(&id);
        self.total -= self.lacking.remove(&id).unwrap_or(0);
    }

    /// A file that must be written back before `id` may get more dirty pages.
    fn obstacle(&self, id: FileId) -> Option<FileId> {
        let other = self
            .lacking
            .keys()
            .next()
            .filter(|_| self.total > self.limit);
        self.failure(id).map(|_| id).or(other.copied())
    }
}

impl<N: Nodes> Server<N> {
    /// Comes first in a handler that adds dirty pages. The store is asked again before that fails,
    /// since space may have been freed.
    pub(crate) fn check_space(&self, id: FileId, event: &Event) -> Outcome<()> {
        match (self.space.obstacle(id), event) {
            (None, _) => Ok(()),
            (Some(_), &Event::WrittenBack(Err(errno))) => Err(errno.into()),
            (Some(obstacle), _) => Err(Setback::WriteBack(obstacle)),
        }
    }

    pub(crate) fn retry_failed_write_backs(&mut self) {
        let failed = self.space.failures.keys().copied();
        let idle = failed.filter(|&id| !self.write_backs.has_any(id));
        for id in idle.collect::<Vec<_>>() {
            self.start_write_back(id);
        }
    }
}
