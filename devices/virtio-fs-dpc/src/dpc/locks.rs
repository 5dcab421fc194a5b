//! Advisory locks, between the wire and the lock table.

use cxlpod_directory::{FileId, Lock, LockKind, LockOwner, LockRefusal, NodeId};
use cxlpod_store::{Errno, Result};

use super::{Dpc, wire};

/// By their numbers in Linux: `F_RDLCK`, `F_WRLCK` and `F_UNLCK`.
const KINDS: [LockKind; 3] = [LockKind::Shared, LockKind::Exclusive, LockKind::None];

const FLAGS: u32 = wire::LOCK_FLOCK | wire::LOCK_OFD | wire::LOCK_WAIT | wire::LOCK_CANCEL;

impl Dpc {
    pub(super) fn set_lock(&self, node: NodeId, file: FileId, lock: wire::Lock) -> Result<()> {
        let wish = decode(node, lock)?;
        let set = self.with(|state| match lock.flags {
            flags if flags & wire::LOCK_CANCEL != 0 => {
                state.locks.cancel_wait(file, &wish);
                Ok(())
            }
            // Only a process can be said to wait. An open file may have other users that go on.
            wire::LOCK_WAIT => state.locks.set_or_wait(file, wish),
            _ => state.locks.set(file, wish),
        });
        set.map_err(|refusal| match refusal {
            LockRefusal::Conflict => Errno::AGAIN,
            LockRefusal::TooMany => Errno::NOLCK,
            LockRefusal::Deadlock => Errno::DEADLK,
        })
    }

    /// Returns a lock that is in the way, or else one of no kind.
    pub(super) fn test_lock(
        &self,
        node: NodeId,
        file: FileId,
        lock: wire::Lock,
    ) -> Result<wire::Lock> {
        let wish = decode(node, lock)?;
        let kind = LockKind::None;
        let conflict = self.with(|state| state.locks.conflict(file, &wish));
        let found = conflict.unwrap_or(Lock { kind, ..wish });
        Ok(wire::Lock {
            first: found.first,
            last: found.last,
            kind: found.kind as u32,
            node: found.owner.node.index() as u32,
            pid: found.pid,
            ..lock
        })
    }
}

fn decode(node: NodeId, lock: wire::Lock) -> Result<Lock> {
    let kind = KINDS.get(lock.kind as usize);
    let id = lock.owner;
    Ok(Lock {
        owner: LockOwner { node, id },
        is_flock: lock.flags & wire::LOCK_FLOCK != 0,
        kind: *kind
            .filter(|_| lock.first <= lock.last && lock.flags & !FLAGS == 0)
            .ok_or(Errno::INVAL)?,
        first: lock.first,
        last: lock.last,
        pid: lock.pid,
    })
}
