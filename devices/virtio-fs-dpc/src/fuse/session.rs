//! One guest's connection: its set-up, and the dispatch of its requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cxlpod_store::{Attr, Errno, InodeId, Result, Store};
use cxlpod_virtio::Chain;
use fuse_abi::os::*;

use super::locking::Locking;
use super::lookups::Lookups;
use super::{Caching, Reply, Request};

/// The most pages in one read or write.
pub(super) const MAX_PAGES: u16 = 256;
/// The most bytes in one read, write or listing.
pub(super) const MAX_TRANSFER: usize = MAX_PAGES as usize * 4096;
/// The first protocol version with virtio-fs.
const OLDEST_MINOR_VERSION: u32 = 31;
/// How many read-ahead and write-back requests a client may have in flight.
const MAX_BACKGROUND: u16 = 64;

/// What DPC's module is told of a file besides its attributes.
#[derive(Clone, Copy, Default)]
pub struct Extras {
    /// For `fuse_attr::flags`.
    pub flags: u32,
    /// In place of the timeout: a time of the change clock at which the answer held.
    pub as_of: u64,
}

type Amend = Box<dyn Fn(InodeId, &mut Attr) -> Extras + Send + Sync>;

/// One guest's view of a store. Its references to inodes end with `DESTROY`, with another `INIT`,
/// or when it is dropped.
pub struct Session {
    pub(super) store: Arc<Store>,
    pub(super) caching: Caching,
    pub(super) lookups: Lookups,
    pub(super) amend: Option<Amend>,
    /// Whether the client has left it to the server to clear set-id bits.
    pub(super) kills_privileges: AtomicBool,
    pub(super) copies_data: bool,
    pub(super) has_acls: bool,
    pub(super) locking: Option<Locking>,
}

impl Session {
    /// A guest that knows only the root.
    pub fn new(store: Arc<Store>, caching: Caching) -> Self {
        Self {
            lookups: Lookups::new(store.clone()),
            store,
            caching,
            amend: None,
            kills_privileges: AtomicBool::new(false),
            copies_data: false,
            has_acls: false,
            locking: None,
        }
    }

    /// Makes this process itself copy file data to and from the guest's memory, for memory whose
    /// every access must be seen, which those of the host's kernel are not.
    #[must_use]
    pub fn copying_data(mut self, copy: bool) -> Self {
        self.copies_data = copy;
        self
    }

    /// Serves DPC's module. `amend` adds what the cache knows to every reply with attributes, and
    /// is called with no lock held. A listing ends with an entry that has no name.
    #[must_use]
    pub fn amending(
        mut self,
        amend: impl Fn(InodeId, &mut Attr) -> Extras + Send + Sync + 'static,
    ) -> Self {
        self.amend = Some(Box::new(amend));
        self
    }

    /// Whether the guest has a reference to `id`.
    pub fn knows(&self, id: InodeId) -> bool {
        self.lookups.contains(id)
    }

    /// Serves one request, and returns the length of the reply.
    pub fn handle(&self, chain: &Chain) -> u32 {
        let Some(mut request) = Request::parse(chain) else {
            return 0;
        };
        let outcome = self.dispatch(&mut request);
        // A boot alone has thousands.
        tracing::trace!(
            request = ?fuse_opcode::try_from(request.header.opcode).ok(),
            file = request.inode().0,
            error = ?outcome.as_ref().err(),
        );
        request.reply(outcome)
    }

    /// Checks an id from the guest.
    pub(super) fn known(&self, id: InodeId) -> Result<InodeId> {
        self.knows(id).then_some(id).ok_or(Errno::STALE)
    }

    fn dispatch(&self, request: &mut Request<'_>) -> Result<Reply> {
        use fuse_opcode::*;
        let opcode = fuse_opcode::try_from(request.header.opcode).map_err(|_| Errno::NOSYS)?;
        match opcode {
            FUSE_INIT => self.init(request),
            FUSE_DESTROY => {
                self.lookups.forget_all();
                Ok(Reply::EMPTY)
            }
            // These have no reply, not even to say that they are malformed.
            FUSE_FORGET => self.forget(request).or(Ok(Reply::Silence)),
            FUSE_BATCH_FORGET => self.batch_forget(request).or(Ok(Reply::Silence)),
            FUSE_INTERRUPT => Ok(Reply::Silence),
            FUSE_SYNCFS => self.store.sync_all().map(|()| Reply::EMPTY),
            _ if self.caching.declines(opcode) => Err(Errno::NOSYS),
            _ => self.dispatch_on(self.known(request.inode())?, opcode, request),
        }
    }

    fn dispatch_on(
        &self,
        id: InodeId,
        opcode: fuse_opcode,
        request: &mut Request<'_>,
    ) -> Result<Reply> {
        use fuse_opcode::*;
        match opcode {
            FUSE_LOOKUP => self.lookup(id, request),
            FUSE_CREATE => self.create(id, request),
            FUSE_TMPFILE => self.tmpfile(id, request),
            FUSE_MKNOD => self.mknod(id, request),
            FUSE_MKDIR => self.mkdir(id, request),
            FUSE_SYMLINK => self.symlink(id, request),
            FUSE_LINK => self.link(id, request),
            FUSE_UNLINK => self.unlink(id, request),
            FUSE_RMDIR => self.rmdir(id, request),
            FUSE_RENAME => self.rename(id, request),
            FUSE_RENAME2 => self.rename2(id, request),

            FUSE_GETATTR => self.getattr(id),
            FUSE_SETATTR => self.setattr(id, request),
            FUSE_READLINK => self.store.readlink(id).map(Reply::Body),
            FUSE_STATFS => self.statfs(id),
            FUSE_GETXATTR => self.getxattr(id, request),
            FUSE_LISTXATTR => self.listxattr(id, request),
            FUSE_SETXATTR => self.setxattr(id, request),
            FUSE_REMOVEXATTR => self.removexattr(id, request),

            FUSE_OPEN => self.open(id, request),
            FUSE_RELEASE => self.release(id, request),
            FUSE_READ => self.read(id, request),
            FUSE_WRITE => self.write(id, request),
            FUSE_FSYNC | FUSE_FSYNCDIR => self.fsync(id, request),
            FUSE_FALLOCATE => self.fallocate(id, request),
            FUSE_LSEEK => self.lseek(id, request),

            FUSE_OPENDIR => Ok(Reply::of(&fuse_open_out::default())),
            FUSE_RELEASEDIR => Ok(Reply::EMPTY),
            FUSE_READDIR => self.readdir(id, request, false),
            FUSE_READDIRPLUS => self.readdir(id, request, true),

            // The client does without the rest, FLUSH included.
            _ => Err(Errno::NOSYS),
        }
    }

    fn init(&self, request: &mut Request<'_>) -> Result<Reply> {
        // The start of `fuse_init_in`, which is all that clients before 7.36 send.
        let [major, minor, max_readahead, flags]: [u32; 4] = request.arg()?;
        if major != FUSE_KERNEL_VERSION || minor < OLDEST_MINOR_VERSION {
            return Err(Errno::PROTO);
        }
        let flags2: u32 = match flags & FUSE_INIT_EXT {
            0 => 0,
            _ => request.arg()?,
        };
        let features = self.caching.features() | self.lock_features();
        let agreed = (u64::from(flags2) << 32 | u64::from(flags)) & features;
        let (flags, flags2) = (agreed as u32, (agreed >> 32) as u32);

        self.lookups.forget_all();
        let kills_privileges = flags & FUSE_HANDLE_KILLPRIV_V2 != 0;
        self.kills_privileges.store(kills_privileges, Relaxed);
        Ok(Reply::of(&fuse_init_out {
            major,
            minor: minor.min(FUSE_KERNEL_MINOR_VERSION),
            max_readahead,
            flags,
            flags2,
            max_background: MAX_BACKGROUND,
            congestion_threshold: MAX_BACKGROUND / 4 * 3,
            max_write: MAX_TRANSFER as u32,
            max_pages: MAX_PAGES,
            time_gran: 1,
            ..Default::default()
        }))
    }

    fn forget(&self, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_forget_in { nlookup } = request.arg()?;
        self.lookups.forget(request.inode(), nlookup);
        Ok(Reply::Silence)
    }

    fn batch_forget(&self, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_batch_forget_in { count, .. } = request.arg()?;
        let limit = MAX_TRANSFER / size_of::<fuse_forget_one>();
        for fuse_forget_one { nodeid, nlookup } in request.args(count as usize, limit)? {
            self.lookups.forget(InodeId(nodeid), nlookup);
        }
        Ok(Reply::Silence)
    }
}
