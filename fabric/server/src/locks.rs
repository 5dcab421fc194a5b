//! Advisory locks, between the wire and the lock table.

use cxlpod_directory::{FileId, Lock, LockKind, LockOwner, LockRefusal, NodeId};
use cxlpod_wire as wire;

use crate::calls::Outcome;
use crate::{Errno, Nodes, Reply, Server};

/// By their numbers in Linux: `F_RDLCK`, `F_WRLCK` and `F_UNLCK`.
const KINDS: [LockKind; 3] = [LockKind::Shared, LockKind::Exclusive, LockKind::None];

const FLAGS: u32 = wire::LOCK_FLOCK + wire::LOCK_OFD + wire::LOCK_WAIT + wire::LOCK_CANCEL;

impl<N: Nodes> Server<N> {
    pub(crate) fn set_lock(&mut self, node: NodeId, id: FileId, lock: wire::Lock) -> Outcome<()> {
        let wish = decode(node, lock)?;
        let set = match lock.flags {
            flags if flags & wire::LOCK_CANCEL != 0 => {
                self.locks.cancel_wait(id, &wish);
                Ok(())
            }
            // Only a process can be said to wait. An open file may have other users that go on.
            wire::LOCK_WAIT => self.locks.set_or_wait(id, wish),
            _ => self.locks.set(id, wish),
        };
        Ok(set.map_err(|refusal| match refusal {
            LockRefusal::Conflict => Errno::AGAIN,
            LockRefusal::TooMany => Errno::NOLCK,
            LockRefusal::Deadlock => Errno::DEADLK,
        })?)
    }

    /// Replies with a lock that is in the way, or else one of no kind.
    pub(crate) fn test_lock(&self, node: NodeId, id: FileId, lock: wire::Lock) -> Outcome {
        let (wish, kind) = (decode(node, lock)?, LockKind::None);
        let found = self.locks.conflict(id, &wish);
        let found = found.unwrap_or(Lock { kind, ..wish });
        Ok(Reply::Lock(wire::Lock {
            first: found.first,
            last: found.last,
            kind: found.kind as u32,
            node: found.owner.node.index() as u32,
            pid: found.pid,
            ..lock
        }))
    }
}

fn decode(node: NodeId, lock: wire::Lock) -> Result<Lock, Errno> {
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
