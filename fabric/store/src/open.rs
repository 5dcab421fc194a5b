//! Opening a store, and keeping other pods out of it.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use rustix::fs::{self, FlockOperation, Mode, OFlags};

use crate::descriptors::Budget;
use crate::filter::NameFilter;
use crate::host::{Access, Descriptor};
use crate::records::Records;
use crate::table::{Sighting, Table};
use crate::{Errno, Policy, Store};

/// Why a folder cannot be used. Each message names the cause and the fix.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// Nothing is at the path.
    #[error("the folder {0} does not exist; create it with `mkdir -p {0}`, or name another")]
    Missing(PathBuf),
    /// Something else is at the path.
    #[error("{0} is not a folder; name the folder that holds your files")]
    NotAFolder(PathBuf),
    /// The user may not list or enter the folder.
    #[error(
        "the folder {0} is not readable by this user; allow it with `chmod u+rx {0}`, or name \
         another"
    )]
    Unreadable(PathBuf),
    /// Another process has a [`FolderLock`] on the folder.
    #[error("the store {0} is in use by another pod; stop that pod, or name another folder")]
    InUse(PathBuf),
    /// The folder is part of `/proc`, `/sys` or the like.
    #[error("{0} belongs to the host's kernel and holds no files; name an ordinary folder")]
    KernelInterface(PathBuf),
    /// The host lacks `openat2` or `/proc`.
    #[error(
        "cannot serve files on this host ({0}); it needs Linux 5.6 or later, with /proc mounted"
    )]
    UnfitHost(io::Error),
    /// Any other failure.
    #[error("cannot open the folder {0}: {1}")]
    Other(PathBuf, io::Error),
}

impl OpenError {
    fn new(dir: &Path, errno: Errno) -> Self {
        let dir = dir.to_owned();
        match errno {
            Errno::NOENT => Self::Missing(dir),
            Errno::NOTDIR => Self::NotAFolder(dir),
            Errno::ACCESS => Self::Unreadable(dir),
            _ => Self::Other(dir, errno.into()),
        }
    }
}

/// The sole right to run a pod on a folder. It ends when dropped, or with the process.
#[derive(Debug)]
#[must_use = "the lock ends when it is dropped"]
pub struct FolderLock {
    _locked: OwnedFd,
}

impl Store {
    /// Opens `dir` for guests to read and write. It takes no [lock](Self::lock).
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, OpenError> {
        Self::new(dir.as_ref(), Policy::Guarded, None)
    }

    /// Opens a read-only tree that has only `paths`, which are absolute with `base` as their root.
    ///
    /// The folders above them are otherwise empty. A path that is missing, or is in `/proc`, `/sys`
    /// or `/dev`, is left out. A path that ends in a symlink shows the link, and not its target.
    pub fn view(base: &Path, paths: &[PathBuf]) -> Result<Self, OpenError> {
        Self::new(base, Policy::View, Some(NameFilter::showing(base, paths)))
    }

    /// Opens `dir` for a trusted client, which acts with the rights of this process and sees owners,
    /// modes and extended attributes as the host has them.
    pub fn passthrough(dir: impl AsRef<Path>) -> Result<Self, OpenError> {
        Self::new(dir.as_ref(), Policy::Passthrough, None)
    }

    /// Locks `dir` against other pods. The lock is on the folder itself, so it leaves no file.
    pub fn lock(dir: impl AsRef<Path>) -> Result<FolderLock, OpenError> {
        let dir = dir.as_ref();
        let folder = open_folder(dir)?;
        match fs::flock(&folder, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(FolderLock { _locked: folder }),
            Err(Errno::WOULDBLOCK) => Err(OpenError::InUse(dir.to_owned())),
            Err(errno) => Err(OpenError::new(dir, errno)),
        }
    }

    fn new(dir: &Path, policy: Policy, filter: Option<Arc<NameFilter>>) -> Result<Self, OpenError> {
        let failed = |errno| OpenError::new(dir, errno);
        let root = Descriptor::new(open_folder(dir)?, Access::Read);
        match root.below(b".").and_then(|it| it.reopen(Access::Path)) {
            Ok(_) => {}
            Err(errno @ (Errno::NOSYS | Errno::PERM | Errno::NOENT)) => {
                return Err(OpenError::UnfitHost(errno.into()));
            }
            Err(errno) => return Err(failed(errno)),
        }
        if root.is_kernel_interface().map_err(failed)? {
            return Err(OpenError::KernelInterface(dir.to_owned()));
        }
        let status = root.status().map_err(failed)?;
        let records = match policy {
            Policy::Guarded => Records::read(&root, &status).map_err(failed)?,
            Policy::View | Policy::Passthrough => Records::default(),
        };
        let sighting = Sighting {
            status,
            records,
            filter,
        };
        Ok(Self {
            dir: dir.to_owned(),
            root: Arc::new(root),
            policy,
            names: Default::default(),
            table: Mutex::new(Table::new(sighting, Budget::from_limit()).map_err(failed)?),
            observer: Default::default(),
            reports_events: Default::default(),
            renames: Default::default(),
            watches: Default::default(),
            disk: None,
            route: Default::default(),
            zeroes_buffers: false,
            read_bytes: Default::default(),
            written_bytes: Default::default(),
            writes: Default::default(),
        })
    }
}

fn open_folder(dir: &Path) -> Result<OwnedFd, OpenError> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    fs::open(dir, flags, Mode::empty()).map_err(|errno| OpenError::new(dir, errno))
}
