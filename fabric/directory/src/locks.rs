//! Advisory locks across nodes: `flock`, and the byte ranges of `fcntl`.
//!
//! Nobody waits here. A node that is refused is told when the file's locks have changed, and asks
//! again. The table knows of a wait only in order to find deadlocks.

use std::collections::{BTreeMap, BTreeSet};

use crate::ids::{FileId, MAX_NODES, NodeId, NodeSet};

/// The most locks that one node may hold, after neighbouring ranges are merged.
const MAX_LOCKS: usize = 1 << 16;

/// The most waits that are known for one node. Others take no part in finding deadlocks.
const MAX_WAITS: usize = 1 << 10;
/// The most owners that one search for a deadlock follows, and the most waits.
const MAX_SEARCH: usize = 128;

/// What a lock keeps others from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    /// From exclusive locks.
    Shared,
    /// From all locks.
    Exclusive,
    /// From nothing: setting this unlocks.
    None,
}

/// A process or an open file, by a number of its node's choosing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockOwner {
    /// The node that it is on.
    pub node: NodeId,
    /// Its number there.
    pub id: u64,
}

/// A lock, or a wish for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    fn meets(&self, other: &Self, gap: u64) -> bool {
        self.is_flock == other.is_flock
            && self.first <= other.last.saturating_add(gap)
            && other.first <= self.last.saturating_add(gap)
    }

    fn blocks(&self, wish: &Self) -> bool {
        use LockKind::*;
        let clash = matches!((self.kind, wish.kind), (Exclusive, Shared) | (_, Exclusive));
        clash && self.owner != wish.owner && self.meets(wish, 0)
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

#[derive(Debug, Default)]
struct FileLocks {
    held: Vec<Lock>,
    refused: NodeSet,
}

/// The locks on all files.
#[derive(Debug, Default)]
pub struct LockTable {
    files: BTreeMap<FileId, FileLocks>,
    counts: [usize; MAX_NODES],
    to_wake: BTreeSet<NodeId>,
    /// By node. An owner with several threads can have several.
    waits: [Vec<(FileId, Lock)>; MAX_NODES],
}

impl LockTable {
    /// A lock that stands in the way of `wish`.
    pub fn conflict(&self, file: FileId, wish: &Lock) -> Option<Lock> {
        self.conflicts(file, *wish).next().copied()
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
            waits.extend((waits.len() < MAX_WAITS).then_some((file, wish)));
        }
        outcome
    }

    /// The owner of `wish` no longer waits for it.
    pub fn cancel_wait(&mut self, file: FileId, wish: &Lock) {
        self.waits[wish.owner.node.index()].retain(|wait| *wait != (file, *wish));
    }

    /// Replaces whatever the owner holds in the range of `wish`.
    pub fn set(&mut self, file: FileId, mut wish: Lock) -> Result<(), LockRefusal> {
        let node = wish.owner.node;
        if self.conflict(file, &wish).is_some() {
            self.files.entry(file).or_default().refused.insert(node);
            return Err(LockRefusal::Conflict);
        }
        let mut held = Vec::new();
        let before = self.files.get(&file).map_or(&[][..], |locks| &locks.held);
        for &lock in before {
            if lock.owner == wish.owner && lock.kind == wish.kind && lock.meets(&wish, 1) {
                (wish.first, wish.last) = (wish.first.min(lock.first), wish.last.max(lock.last));
            } else if lock.owner == wish.owner && lock.meets(&wish, 0) {
                let (last, first) = (wish.first.wrapping_sub(1), wish.last.wrapping_add(1));
                held.extend((lock.first < wish.first).then_some(Lock { last, ..lock }));
                held.extend((lock.last > wish.last).then_some(Lock { first, ..lock }));
            } else {
                held.push(lock);
            }
        }
        held.extend((wish.kind != LockKind::None).then_some(wish));
        let count = self.counts[node.index()] + held.len() - before.len();
        if count > MAX_LOCKS {
            return Err(LockRefusal::TooMany);
        }
        self.counts[node.index()] = count;
        self.replace(file, held, wish.kind != LockKind::Exclusive);
        Ok(())
    }

    /// Ends every lock of `node`.
    pub fn release_all(&mut self, node: NodeId) {
        for file in self.files.keys().copied().collect::<Vec<_>>() {
            let mut held = self.files[&file].held.clone();
            held.retain(|lock| lock.owner.node != node);
            self.replace(file, held, true);
        }
        self.counts[node.index()] = 0;
        self.waits[node.index()].clear();
    }

    /// Whether a lock that `node` was refused may be free by now.
    pub fn should_wake(&self, node: NodeId) -> bool {
        self.to_wake.contains(&node)
    }

    /// Takes what [`should_wake`](Self::should_wake) tells.
    pub fn wake(&mut self, node: NodeId) -> bool {
        self.to_wake.remove(&node)
    }

    fn conflicts(&self, file: FileId, wish: Lock) -> impl Iterator<Item = &Lock> {
        let held = self.files.get(&file).into_iter().flat_map(|it| &it.held);
        held.filter(move |lock| lock.blocks(&wish))
    }

    fn would_deadlock(&self, file: FileId, wish: Lock) -> bool {
        let (mut waits, mut followed) = (vec![(file, wish)], Vec::new());
        for _ in 0..MAX_SEARCH {
            let Some((file, wait)) = waits.pop() else {
                break;
            };
            for &Lock { owner, .. } in self.conflicts(file, wait) {
                if owner == wish.owner {
                    return true;
                }
                if followed.len() < MAX_SEARCH && !followed.contains(&owner) {
                    followed.push(owner);
                    let of_node = self.waits[owner.node.index()].iter();
                    waits.extend(of_node.filter(|(_, wait)| wait.owner == owner));
                }
            }
        }
        false
    }

    fn replace(&mut self, file: FileId, held: Vec<Lock>, looser: bool) {
        let mut refused = self.files.remove(&file).unwrap_or_default().refused;
        if looser {
            self.to_wake.extend(std::mem::take(&mut refused).iter());
        }
        if !held.is_empty() {
            self.files.insert(file, FileLocks { held, refused });
        }
    }
}
