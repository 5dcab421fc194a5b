//! Advisory locks across nodes: `flock`, and the byte ranges of `fcntl`.
//!
//! Nobody waits here. A node that is refused is told when the file's locks have changed, and asks
//! again. The table knows of a wait only in order to find deadlocks.

mod held;
mod overlaps;

use std::collections::{BTreeMap, BTreeSet};

use crate::ids::{FileId, MAX_NODES, NodeId, NodeSet};
use held::Held;

/// The most locks that one node may hold, after neighbouring ranges are merged.
const MAX_LOCKS: usize = 1 << 16;

/// The most waits that are known for one node. Others take no part in finding deadlocks.
const MAX_WAITS: usize = 1 << 10;
/// The most owners that one search for a deadlock follows, and the most waits.
const MAX_SEARCH: usize = 128;

/// What a lock keeps others from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LockKind {
    /// From exclusive locks.
    Shared,
    /// From all locks.
    Exclusive,
    /// From nothing: setting this unlocks.
    None,
}

/// A process or an open file, by a number of its node's choosing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LockOwner {
    /// The node that it is on.
    pub node: NodeId,
    /// Its number there.
    pub id: u64,
}

/// A lock, or a wish for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lock {
    /// An owner's locks never conflict with each other.
    pub owner: LockOwner,
    /// Locks of `flock` and of `fcntl` do not see each other.
    pub is_flock: bool,
    /// What it keeps others from.
    pub kind: LockKind,
    /// The first byte.
    pub first: u64,
    /// The last byte.
    pub last: u64,
    /// The process to name to those who ask.
    pub pid: u32,
}

impl Lock {
    /// What is left of it before and after `hole`, which overlaps it.
    fn without(self, hole: Self) -> impl Iterator<Item = Self> {
        let (last, first) = (hole.first.wrapping_sub(1), hole.last.wrapping_add(1));
        let before = (self.first < hole.first).then_some(Self { last, ..self });
        let after = (self.last > hole.last).then_some(Self { first, ..self });
        before.into_iter().chain(after)
    }
}

/// Why a lock was not set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockRefusal {
    /// Another owner is in the way.
    Conflict,
    /// The node holds too many.
    TooMany,
    /// An owner that is in the way waits, itself or through others, for the one that asks.
    Deadlock,
}

/// The locks on all files.
///
/// A call costs the logarithm of their number, plus the locks in its range. Tables with the same
/// locks, waits and nodes to wake are equal, in whatever order those came.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct LockTable {
    held: Held,
    /// The nodes to wake when a lock on the file ends or becomes shared. No set is empty.
    refused: BTreeMap<FileId, NodeSet>,
    to_wake: NodeSet,
    /// By node. An owner with several threads can have several.
    waits: [BTreeSet<(Lock, FileId)>; MAX_NODES],
}

impl LockTable {
    /// A lock that stands in the way of `wish`. If they all have one owner, it is the lowest.
    pub fn conflict(&self, file: FileId, wish: &Lock) -> Option<Lock> {
        let runs = self.held.conflicts(file, *wish);
        (runs.filter_map(|mut run| run.next())).min_by_key(|lock| lock.first)
    }

    /// As [`set`](Self::set), for a process that after a conflict waits and asks again, until it
    /// has another answer or [gives up](Self::cancel_wait).
    pub fn set_or_wait(&mut self, file: FileId, wish: Lock) -> Result<(), LockRefusal> {
        self.cancel_wait(file, &wish);
        let outcome = self.set(file, wish);
        if outcome == Err(LockRefusal::Conflict) {
            if self.would_deadlock(file, wish) {
                return Err(LockRefusal::Deadlock);
            }
            let waits = &mut self.waits[wish.owner.node.index()];
            waits.extend((waits.len() < MAX_WAITS).then_some((wish, file)));
        }
        outcome
    }

    /// The owner of `wish` no longer waits for it.
    pub fn cancel_wait(&mut self, file: FileId, wish: &Lock) {
        self.waits[wish.owner.node.index()].remove(&(*wish, file));
    }

    /// Replaces whatever the owner holds in the range of `wish`.
    pub fn set(&mut self, file: FileId, wish: Lock) -> Result<(), LockRefusal> {
        let node = wish.owner.node;
        if self.conflict(file, &wish).is_some() {
            self.refused.entry(file).or_default().insert(node);
            return Err(LockRefusal::Conflict);
        }
        let (mut merged, mut old, mut new) = (wish, Vec::new(), Vec::new());
        for lock in self.held.own_around(file, wish) {
            if lock.kind == wish.kind {
                merged.first = merged.first.min(lock.first);
                merged.last = merged.last.max(lock.last);
                old.push(lock);
            } else if lock.first <= wish.last && wish.first <= lock.last {
                new.extend(lock.without(wish));
                old.push(lock);
            }
        }
        new.extend((wish.kind != LockKind::None).then_some(merged));
        if self.held.count(node) + new.len() - old.len() > MAX_LOCKS {
            return Err(LockRefusal::TooMany);
        }
        for lock in old {
            self.held.remove(file, lock);
        }
        for lock in new {
            self.held.insert(file, lock);
        }
        if wish.kind != LockKind::Exclusive {
            self.wake_refused(file);
        }
        Ok(())
    }

    /// Ends every lock of `node`.
    pub fn release_all(&mut self, node: NodeId) {
        for (file, lock) in Vec::from_iter(self.held.of_node(node)) {
            self.held.remove(file, lock);
            self.wake_refused(file);
        }
        self.waits[node.index()].clear();
    }

    /// Whether a lock that `node` was refused may be free by now.
    pub fn should_wake(&self, node: NodeId) -> bool {
        self.to_wake.contains(node)
    }

    /// Takes what [`should_wake`](Self::should_wake) tells.
    pub fn wake(&mut self, node: NodeId) -> bool {
        self.to_wake.remove(node)
    }

    fn would_deadlock(&self, file: FileId, wish: Lock) -> bool {
        let (mut waits, mut followed) = (vec![(wish, file)], Vec::new());
        for _ in 0..MAX_SEARCH {
            let Some((wait, file)) = waits.pop() else {
                break;
            };
            for Lock { owner, .. } in self.held.conflicts(file, wait).flatten() {
                if owner == wish.owner {
                    return true;
                }
                if followed.len() < MAX_SEARCH && !followed.contains(&owner) {
                    followed.push(owner);
                    let of_node = self.waits[owner.node.index()].iter();
                    waits.extend(of_node.filter(|(wait, _)| wait.owner == owner));
                }
            }
        }
        false
    }

    fn wake_refused(&mut self, file: FileId) {
        for node in self.refused.remove(&file).unwrap_or_default().iter() {
            self.to_wake.insert(node);
        }
    }
}
