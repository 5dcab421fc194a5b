//! Advisory locks, between the wire and the lock table.

use cxlpod_directory::{FileId, Lock, LockKind, LockOwner, LockRefusal, NodeId};
use cxlpod_store::{Errno, Result};

use super::{Dpc, wire};

/// By their numbers in Linux: `F_RDLCK`, `F_WRLCK` and `F_UNLCK`.
const KINDS: [LockKind; 3] = [LockKind::Shared, LockKind::Exclusive, LockKind::None];

impl Dpc {
    pub(super) fn set_lock(&self, node: NodeId, file: FileId, lock: wire::Lock) -> Result<()> {
        let lock = decode(node, lock)?;
        let set = self.with(|state| state.locks.set(file, lock));
        set.map_err(|refusal| match refusal {
            LockRefusal::Conflict => Errno::AGAIN,
            LockRefusal::TooMany => Errno::NOLCK,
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
        is_flock: lock.is_flock != 0,
        kind: *kind
            .filter(|_| lock.first <= lock.last)
            .ok_or(Errno::INVAL)?,
        first: lock.first,
        last: lock.last,
        pid: lock.pid,
    })
}
