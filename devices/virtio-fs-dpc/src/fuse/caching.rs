//! What a stock client may cache, and which requests it can spare itself.

use cxlpod_store::InodeId;
use fuse_abi::os::*;

/// Seconds that outlast any pod.
const FOREVER: u64 = 365 * 24 * 60 * 60;

/// How the kernel's own virtio-fs client is told to cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    /// For files that do not change: everything is cached for good, missing names included. Once
    /// warm, the client sends nothing.
    Immutable,
    /// The client at its fastest, with no coherence: data, attributes and names are cached for
    /// good, and writes go back later. Missing names and listings are not cached, so what another
    /// node has made can be found.
    PerNode,
    /// Nothing is cached, except pages that are mapped.
    Off,
    /// For the carrier. Data, listings and every path come from the host each time. Only an `fstat`
    /// without `AT_STATX_FORCE_SYNC` may be up to a second old, which saves a `GETATTR` for each
    /// permission check on a path.
    Passthrough,
}

impl Caching {
    /// For how many seconds a name stays valid.
    pub(super) fn name_timeout(self) -> u64 {
        match self {
            Self::Immutable | Self::PerNode => FOREVER,
            Self::Off | Self::Passthrough => 0,
        }
    }

    /// The same for one name. The carrier mounts its own file systems over some, and the store goes
    /// through `/proc/self/fd` for most of what it does.
    pub(super) fn lookup_timeout(self, parent: InodeId, name: &[u8]) -> u64 {
        match (self, parent, name) {
            (Self::Passthrough, InodeId::ROOT, b"dev" | b"proc" | b"sys") => FOREVER,
            _ => self.name_timeout(),
        }
    }

    /// For how many seconds attributes stay valid.
    pub(super) fn attr_timeout(self) -> u64 {
        match self {
            Self::Immutable | Self::PerNode => FOREVER,
            Self::Passthrough => 1,
            Self::Off => 0,
        }
    }

    /// Whether file data goes around the client's page cache.
    pub(super) fn is_direct(self) -> bool {
        matches!(self, Self::Off | Self::Passthrough)
    }

    /// The reply to an `OPEN`.
    pub(super) fn open_flags(self) -> u32 {
        if self.is_direct() {
            FOPEN_DIRECT_IO | FOPEN_PARALLEL_DIRECT_WRITES
        } else {
            FOPEN_KEEP_CACHE
        }
    }

    /// Whether a request gets `ENOSYS`, after which the client never sends it again. A client that
    /// sends no `OPEN` or `OPENDIR` keeps its cached data or listings.
    pub(super) fn declines(self, opcode: fuse_opcode) -> bool {
        use fuse_opcode::*;
        match opcode {
            FUSE_OPEN => !self.is_direct(),
            FUSE_OPENDIR | FUSE_GETXATTR | FUSE_LISTXATTR => self == Self::Immutable,
            _ => false,
        }
    }

    /// The `INIT` flags to agree to, if the client offers them.
    pub(super) fn features(self) -> u64 {
        // Without KILLPRIV_V2 the client asks for `security.capability` before each write.
        const ALWAYS: u32 = FUSE_ASYNC_READ
            | FUSE_ASYNC_DIO
            | FUSE_BIG_WRITES
            | FUSE_MAX_PAGES
            | FUSE_PARALLEL_DIROPS
            | FUSE_HANDLE_KILLPRIV_V2
            | FUSE_INIT_EXT;
        // READDIRPLUS costs a host lookup for each name and fits a fifth as many in a reply. That
        // pays only where names stay cached and most of them get used.
        const PLUS: u32 = FUSE_DO_READDIRPLUS | FUSE_READDIRPLUS_AUTO;
        u64::from(ALWAYS)
            | match self {
                Self::Immutable => FUSE_CACHE_SYMLINKS.into(),
                Self::PerNode => (FUSE_CACHE_SYMLINKS | FUSE_WRITEBACK_CACHE | PLUS).into(),
                Self::Off => FUSE_DIRECT_IO_ALLOW_MMAP,
                Self::Passthrough => FUSE_DIRECT_IO_ALLOW_MMAP | u64::from(FUSE_CACHE_SYMLINKS),
            }
    }
}
