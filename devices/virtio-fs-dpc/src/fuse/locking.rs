//! Requests about locks.
//!
//! The virtio-fs client sends no `INTERRUPT`, so not even `SIGKILL` ends a wait for a lock. Nor may
//! the server end one by itself: the client turns `EINTR` into `ERESTARTSYS`, which a program that
//! has no signal pending gets as error 512. So the node's agent looks for the waiters that have
//! one, and names them through [`LOCK_WAITS`].

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cxlpod_directory::{FileId, Lock, LockKind, LockOwner, NodeId};
use cxlpod_protocol::LOCK_WAITS;
use cxlpod_store::{Errno, InodeId, Result};
use cxlpod_virtio::{Chain, Virtqueue};
use fuse_abi::os::{fuse_opcode::*, *};

use super::locks::{Locks, Pending, Wish};
use super::{Reply, Request, Session};

/// A node's part in the locks of its store. They end when it is dropped.
pub(super) struct Locking {
    locks: Arc<Locks>,
    node: NodeId,
    /// How many files it has opened.
    handles: AtomicU64,
}

/// What is left to do for a request that has been read.
enum Step {
    Answer(Reply),
    Set(Wish),
    Watch,
}

impl Session {
    /// Serves `flock` and `fcntl` locks as `node`, which has no other session with `locks`. Only a
    /// [`VirtioFs`](super::VirtioFs) can, since a request may have to wait.
    ///
    /// # Panics
    ///
    /// If `node` is more than a pod can have.
    #[must_use]
    pub fn with_locks(mut self, locks: Arc<Locks>, node: usize) -> Self {
        self.locking = Some(Locking {
            locks,
            node: NodeId::new(node),
            handles: AtomicU64::new(0),
        });
        self
    }

    /// The `INIT` flags that make the client send its locks.
    pub(super) fn lock_features(&self) -> u64 {
        (self.locking.as_ref()).map_or(0, |_| (FUSE_POSIX_LOCKS | FUSE_FLOCK_LOCKS).into())
    }

    /// The `fh` for a file that is being opened.
    pub(super) fn new_handle(&self) -> u64 {
        (self.locking.as_ref()).map_or(0, |it| it.handles.fetch_add(1, Relaxed))
    }

    /// Takes a request about locks, to answer it now or later. Any other comes back.
    pub(super) fn serve_locks(&self, queue: &Arc<Virtqueue>, chain: Chain) -> Option<Chain> {
        let read = |it| {
            Some((
                it,
                Locking::read(it, self, Request::parse(&chain)?).transpose()?,
            ))
        };
        let Some((locking, step)) = self.locking.as_ref().and_then(read) else {
            return Some(chain);
        };
        let queue = queue.clone();
        let request = Pending { queue, chain };
        locking.locks.change(|state| match step {
            Ok(Step::Set(wish)) => state.set(wish, request),
            Ok(Step::Watch) => state.watch(locking.node, request),
            Ok(Step::Answer(reply)) => state.answer(request, Ok(reply)),
            Err(errno) => state.answer(request, Err(errno)),
        });
        None
    }
}

impl Locking {
    /// Ends the node's locks and waits.
    pub fn leave(&self) {
        self.locks.change(|state| state.leave(self.node));
    }

    /// Gives nothing for a request that the session has to serve, even if it has ended some locks.
    fn read(&self, session: &Session, mut request: Request<'_>) -> Result<Option<Step>> {
        let (node, id) = (self.node, request.inode());
        let (file, done) = (FileId(id.0), Some(Step::Answer(Reply::EMPTY)));
        Ok(match fuse_opcode::try_from(request.header.opcode) {
            Ok(opcode @ (FUSE_GETLK | FUSE_SETLK | FUSE_SETLKW)) => {
                session.known(id)?;
                let wish = self.wish(&mut request, opcode == FUSE_SETLKW)?;
                Some(match opcode {
                    FUSE_GETLK => Step::Answer(self.test(&wish)),
                    _ => Step::Set(wish),
                })
            }
            Ok(FUSE_FLUSH) => {
                let fuse_flush_in { lock_owner: id, .. } = request.arg()?;
                (self.locks).change(|state| state.flush(file, LockOwner { node, id }));
                done
            }
            Ok(FUSE_RELEASE) => {
                let fuse_release_in { fh, .. } = request.arg()?;
                self.locks.change(|state| state.release(node, file, fh));
                None
            }
            Ok(FUSE_INIT | FUSE_DESTROY) => {
                self.leave();
                None
            }
            Ok(FUSE_GETXATTR) if is_about_waits(&mut request) => Some(Step::Watch),
            Ok(FUSE_SETXATTR) if is_about_waits(&mut request) => {
                let unique = request.arg()?;
                self.locks.change(|state| state.interrupt(node, unique));
                done
            }
            _ => None,
        })
    }

    fn wish(&self, request: &mut Request<'_>, may_wait: bool) -> Result<Wish> {
        let arg: fuse_lk_in = request.arg()?;
        let kind = match arg.lk.type_.cast_signed() {
            _ if arg.lk.start > arg.lk.end => return Err(Errno::INVAL),
            libc::F_RDLCK => LockKind::Shared,
            libc::F_WRLCK => LockKind::Exclusive,
            libc::F_UNLCK => LockKind::None,
            _ => return Err(Errno::INVAL),
        };
        let (node, id, header) = (self.node, arg.owner, &request.header);
        Ok(Wish {
            file: FileId(header.nodeid),
            handle: arg.fh,
            lock: Lock {
                owner: LockOwner { node, id },
                is_flock: arg.lk_flags & FUSE_LK_FLOCK != 0,
                kind,
                first: arg.lk.start,
                last: arg.lk.end,
                pid: arg.lk.pid,
            },
            waiter: may_wait.then_some([header.unique, header.pid.into()]),
        })
    }

    fn test(&self, wish: &Wish) -> Reply {
        let conflict = (self.locks).change(|state| state.conflict(wish.file, &wish.lock));
        let mut lk = fuse_file_lock {
            type_: libc::F_UNLCK as u32,
            ..Default::default()
        };
        if let Some(lock) = conflict {
            let is_shared = lock.kind == LockKind::Shared;
            lk.type_ = if is_shared {
                libc::F_RDLCK
            } else {
                libc::F_WRLCK
            } as u32;
            (lk.start, lk.end) = (lock.first, lock.last.min(i64::MAX as u64));
            // The client would take a peer's process for one of its own.
            lk.pid = if lock.owner.node == self.node {
                lock.pid
            } else {
                0
            };
        }
        Reply::of(&fuse_lk_out { lk })
    }
}

impl Drop for Locking {
    fn drop(&mut self) {
        self.leave();
    }
}

/// Reads a `GETXATTR` or a `SETXATTR` up to the end of the name, which two words come before.
fn is_about_waits(request: &mut Request<'_>) -> bool {
    request.inode() == InodeId::ROOT
        && request.arg::<[u32; 2]>().is_ok()
        && (request.name()).is_ok_and(|name| name == LOCK_WAITS.as_bytes())
}
