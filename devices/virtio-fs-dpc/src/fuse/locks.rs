//! The locks on one store, for all of its nodes, and the requests that wait for them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use cxlpod_directory::{FileId, Lock, LockKind, LockOwner, LockRefusal, LockTable, NodeId};
use cxlpod_protocol::MAX_LOCK_WAITS;
use cxlpod_store::{Errno, Result};
use cxlpod_virtio::{Chain, Virtqueue};

use super::{Reply, Request};

/// The most pairs of a file and an owner of locks on it that one node may have.
const MAX_OWNERS: usize = 1 << 16;

/// A request that can be answered later, by any thread.
pub(super) struct Pending {
    pub queue: Arc<Virtqueue>,
    pub chain: Chain,
}

impl Pending {
    fn is_current(&self) -> bool {
        self.queue.is_current(&self.chain)
    }

    fn answer(self, outcome: Result<Reply>) {
        // After a reset, its buffers are the guest's again.
        let request = Request::parse(&self.chain).filter(|_| self.is_current());
        let written = request.map_or(0, |request| request.reply(outcome));
        self.queue.complete(self.chain, written);
    }
}

/// A `SETLK` or a `SETLKW`.
#[derive(Clone, Copy)]
pub(super) struct Wish {
    pub file: FileId,
    /// The open file that it came through.
    pub handle: u64,
    pub lock: Lock,
    /// The request's number and the thread that sent it, if it may wait.
    pub waiter: Option<[u64; 2]>,
}

impl Wish {
    fn node(&self) -> NodeId {
        self.lock.owner.node
    }
}

/// The locks that the [sessions](super::Session::with_locks) of one store share.
#[derive(Default)]
pub struct Locks(Mutex<State>);

impl Locks {
    /// Answers go out when the mutex is free again, since each may interrupt a node.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let result = change(&mut state);
        let answers = std::mem::take(&mut state.answers);
        drop(state);
        for (request, outcome) in answers {
            request.answer(outcome);
        }
        result
    }
}

#[derive(Default)]
pub(super) struct State {
    table: LockTable,
    /// By node: each file and owner that may have locks, with the open file of the latest.
    owners: BTreeMap<NodeId, BTreeMap<(FileId, u64), u64>>,
    /// The oldest comes first.
    waits: Vec<(Wish, Pending)>,
    /// Requests for a node's list of waiters, while that is empty.
    watchers: BTreeMap<NodeId, Pending>,
    answers: Vec<(Pending, Result<Reply>)>,
}

impl State {
    pub fn answer(&mut self, request: Pending, outcome: Result<Reply>) {
        self.answers.push((request, outcome));
    }

    pub fn conflict(&self, file: FileId, wish: &Lock) -> Option<Lock> {
        self.table.conflict(file, wish)
    }

    /// Answers `request` now, or when its wait ends.
    pub fn set(&mut self, wish: Wish, request: Pending) {
        let Wish { file, lock, .. } = wish;
        // `flock` gives up the old lock first, or two readers that both want to write would hang.
        if lock.is_flock && self.conflict(file, &lock).is_some() {
            self.unlock(file, lock.owner, true);
        }
        match self.try_set(wish) {
            Err(Errno::AGAIN) if wish.waiter.is_some() => self.wait(wish, request),
            outcome => self.answer(request, outcome),
        }
        self.grant(|it| it == file);
    }

    /// A process has closed a descriptor of `file`, which ends its POSIX locks there.
    pub fn flush(&mut self, file: FileId, owner: LockOwner) {
        if self.end_owner(file, owner) {
            self.grant(|it| it == file);
        }
    }

    /// An open file has ended. Each process has flushed it, so an owner that is left is the open
    /// file itself. The client does not say that its OFD locks end, or even that they are such.
    pub fn release(&mut self, node: NodeId, file: FileId, handle: u64) {
        let owners = self.owners.entry(node).or_default();
        let of_file = owners.range((file, 0)..=(file, u64::MAX));
        let left = of_file.filter(|(_, through)| **through == handle);
        for id in Vec::from_iter(left.map(|(&(_, id), _)| id)) {
            self.flush(file, LockOwner { node, id });
        }
    }

    /// Ends all that `node` holds and waits for.
    pub fn leave(&mut self, node: NodeId) {
        let waits = self.waits.extract_if(.., |(wish, _)| wish.node() == node);
        let requests = waits.map(|(_, it)| it).chain(self.watchers.remove(&node));
        (self.answers).extend(requests.map(|request| (request, Err(Errno::NOTCONN))));
        self.owners.remove(&node);
        self.table.release_all(node);
        self.grant(|_| true);
    }

    /// Answers `request` with the waiters of `node`, as soon as it has any.
    pub fn watch(&mut self, node: NodeId, request: Pending) {
        let waiters = Vec::from_iter(self.waiters(node));
        if !waiters.is_empty() {
            self.answer(request, Ok(Reply::of(&waiters[..])));
        } else if let Some(earlier) = self.watchers.insert(node, request) {
            self.answer(earlier, Ok(Reply::EMPTY));
        }
    }

    /// Ends the wait of the request with the number `unique`, unless it is over.
    pub fn interrupt(&mut self, node: NodeId, unique: u64) {
        let is_it =
            |wish: &Wish| wish.node() == node && wish.waiter.is_some_and(|it| it[0] == unique);
        if let Some(place) = self.waits.iter().position(|(wish, _)| is_it(wish)) {
            self.end_wait(place, Err(Errno::INTR));
        }
    }

    fn waiters(&self, node: NodeId) -> impl Iterator<Item = [u64; 2]> {
        let waits = (self.waits.iter()).filter(move |(wish, _)| wish.node() == node);
        waits.filter_map(|(wish, _)| wish.waiter)
    }

    fn wait(&mut self, wish: Wish, request: Pending) {
        let node = wish.node();
        self.waits.push((wish, request));
        if self.waiters(node).count() > MAX_LOCK_WAITS {
            self.end_wait(self.waits.len() - 1, Err(Errno::NOLCK));
        } else if let Some(watcher) = self.watchers.remove(&node) {
            self.watch(node, watcher);
        }
    }

    fn end_wait(&mut self, place: usize, outcome: Result<Reply>) {
        let (wish, request) = self.waits.remove(place);
        self.table.cancel_wait(wish.file, &wish.lock);
        self.answer(request, outcome);
    }

    /// Tries the waits again, on the files whose locks have changed.
    fn grant(&mut self, has_changed: impl Fn(FileId) -> bool) {
        let mut place = 0;
        while let Some(&(wish, ref request)) = self.waits.get(place) {
            let outcome = match has_changed(wish.file) {
                false => Err(Errno::AGAIN),
                true if request.is_current() => self.try_set(wish),
                true => Err(Errno::NOTCONN),
            };
            if outcome == Err(Errno::AGAIN) {
                place += 1;
                continue;
            }
            self.end_wait(place, outcome);
            // A shared lock may have replaced an exclusive one that kept an earlier wait.
            if wish.lock.kind == LockKind::Shared {
                place = 0;
            }
        }
    }

    fn try_set(&mut self, wish: Wish) -> Result<Reply> {
        let Wish { file, lock, .. } = wish;
        let owners = self.owners.entry(wish.node()).or_default();
        let (key, holds) = ((file, lock.owner.id), lock.kind != LockKind::None);
        if holds && owners.len() >= MAX_OWNERS && !owners.contains_key(&key) {
            return Err(Errno::NOLCK);
        }
        // Linux looks for no deadlock among `flock`s.
        let outcome = match wish.waiter.is_some() && !lock.is_flock {
            true => self.table.set_or_wait(file, lock),
            false => self.table.set(file, lock),
        };
        outcome.map_err(|refusal| match refusal {
            LockRefusal::Conflict => Errno::AGAIN,
            LockRefusal::TooMany => Errno::NOLCK,
            LockRefusal::Deadlock => Errno::DEADLK,
        })?;
        owners.extend(holds.then_some((key, wish.handle)));
        Ok(Reply::EMPTY)
    }

    /// Says whether the owner may have had a lock.
    fn end_owner(&mut self, file: FileId, owner: LockOwner) -> bool {
        let owners = self.owners.entry(owner.node).or_default();
        let is_known = owners.remove(&(file, owner.id)).is_some();
        if is_known {
            self.unlock(file, owner, false);
            self.unlock(file, owner, true);
        }
        is_known
    }

    fn unlock(&mut self, file: FileId, owner: LockOwner, is_flock: bool) {
        let all = Lock {
            owner,
            is_flock,
            kind: LockKind::None,
            first: 0,
            last: u64::MAX,
            pid: 0,
        };
        // This meets no conflict, and splits no lock.
        let _ = self.table.set(file, all);
    }
}
