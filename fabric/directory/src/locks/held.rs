//! The locks that are held, found by owner and by the bytes that they cover.

use std::collections::BTreeMap;

use super::overlaps::{Overlaps, Range};
use super::{Lock, LockKind, LockOwner};
use crate::ids::{FileId, MAX_NODES, NodeId};

/// An owner, a file, whether the lock is of `flock`, and its first byte.
type Key = (LockOwner, FileId, bool, u64);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Held {
    /// Locks whose keys differ only in the first byte never overlap.
    by_owner: BTreeMap<Key, Lock>,
    by_bytes: Overlaps<(FileId, bool, LockKind), LockOwner>,
    counts: [usize; MAX_NODES],
}

fn key(file: FileId, lock: &Lock, byte: u64) -> Key {
    (lock.owner, file, lock.is_flock, byte)
}

fn range(lock: &Lock) -> Range<LockOwner> {
    let (first, last, tag) = (lock.first, lock.last, lock.owner);
    Range { first, last, tag }
}

impl Held {
    /// How many locks `node` holds.
    pub fn count(&self, node: NodeId) -> usize {
        self.counts[node.index()]
    }

    pub fn insert(&mut self, file: FileId, lock: Lock) {
        self.by_owner.insert(key(file, &lock, lock.first), lock);
        (self.by_bytes).insert((file, lock.is_flock, lock.kind), range(&lock));
        self.counts[lock.owner.node.index()] += 1;
    }

    pub fn remove(&mut self, file: FileId, lock: Lock) {
        self.by_owner.remove(&key(file, &lock, lock.first));
        (self.by_bytes).remove((file, lock.is_flock, lock.kind), range(&lock));
        self.counts[lock.owner.node.index()] -= 1;
    }

    /// Every lock of `node`, with its file.
    pub fn of_node(&self, node: NodeId) -> impl Iterator<Item = (FileId, Lock)> {
        let lowest = (LockOwner { node, id: 0 }, FileId(0), false, 0);
        let locks = self.by_owner.range(lowest..);
        let locks = locks.map(|(&(_, file, ..), &lock)| (file, lock));
        locks.take_while(move |(_, lock)| lock.owner.node == node)
    }

    /// The locks of the owner of `wish` that overlap it or are right beside it.
    pub fn own_around(&self, file: FileId, wish: Lock) -> impl Iterator<Item = Lock> {
        let (before, after) = (wish.first.saturating_sub(1), wish.last.saturating_add(1));
        let starting_in_time = key(file, &wish, 0)..=key(file, &wish, after);
        let locks = self.by_owner.range(starting_in_time).map(|(_, &lock)| lock);
        locks.rev().take_while(move |lock| lock.last >= before)
    }

    /// The locks of other owners that stand in the way of `wish`, in [runs](Overlaps::runs).
    pub fn conflicts(
        &self,
        file: FileId,
        wish: Lock,
    ) -> impl Iterator<Item = impl Iterator<Item = Lock>> {
        let kinds: &[_] = match wish.kind {
            LockKind::Exclusive => &[LockKind::Shared, LockKind::Exclusive],
            LockKind::Shared => &[LockKind::Exclusive],
            LockKind::None => &[],
        };
        let groups = kinds.iter().map(move |&kind| (file, wish.is_flock, kind));
        let runs = groups.flat_map(move |group| self.by_bytes.runs(group, wish.first, wish.last));
        runs.map(move |run| {
            run.filter(move |range| range.tag != wish.owner)
                .map(move |range| self.by_owner[&(range.tag, file, wish.is_flock, range.first)])
        })
    }
}
