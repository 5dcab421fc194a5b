//! A host folder that guests cannot leave.
//!
//! A [`Store`] names files by [`InodeId`] and has no open handles. For each inode in use it
//! remembers the names that led to it, and opens it again when a bounded cache of descriptors no
//! longer has it. Three rules confine a guest:
//!
//! - A name from a guest is one path component, and never `.` or `..`.
//! - The host follows no symlink: a name is opened with `O_PATH | O_NOFOLLOW`, and everything else
//!   is done through that descriptor.
//! - A descriptor is opened for I/O only once it is known to be a regular file or a folder.
//!
//! Guests check permissions themselves. The host needs Linux 5.6 or later, with `/proc` mounted.
//!
//! # Lock order
//!
//! `Store::names` or a folder's cursor, then `Store::watches` or a tracked file's record, then
//! `Store::table`. File data moves under no lock, and the table's is never held across a system call.

mod attr;
mod create;
mod data;
mod descriptors;
mod disk;
mod event;
mod filter;
mod host;
mod identity;
mod list;
mod lookup;
mod metadata;
mod numbering;
mod open;
mod records;
mod remove;
mod resolve;
mod syscalls;
mod table;
mod times;
mod tracking;
mod transfer;
mod watch;
mod xattr;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub use rustix::fs::{FallocateFlags, FileType, RenameFlags, StatVfs, Timespec, XattrFlags};
pub use rustix::io::Errno;

pub use attr::{Attr, Entry, Owner, SetAttr, SetTime};
pub use data::{Counters, Region};
pub use event::{Event, EventKind};
pub use list::DirEntry;
pub use lookup::Hold;
pub use open::{FolderLock, OpenError};
pub use syscalls::SYSCALLS;
pub use tracking::{HostChange, Tracker};
pub use transfer::Route;
pub use watch::{Forwarder, Overflow, Watch};
pub use xattr::ACL_XATTRS;

use disk::Disk;
use host::Descriptor;
use table::Table;
use watch::Watches;

/// The outcome of an operation on a store. The error is fit to pass on to the guest.
pub type Result<T, E = Errno> = std::result::Result<T, E>;

/// A file in a store. Hard links share one id, and no id is ever used for a second file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeId(pub u64);

impl InodeId {
    /// The top folder, which needs no reference.
    pub const ROOT: Self = Self(1);
}

/// Something that a guest may have cached and that is no longer true.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// A name appeared, vanished or now means another file.
    Name {
        /// The folder that has the name.
        parent: InodeId,
        /// The name.
        name: &'a [u8],
    },
    /// An inode's attributes, extended attributes, data or listing changed.
    Inode(InodeId),
    /// An inode's owner, mode or an extended attribute outside `user.*` changed, or a folder has
    /// moved. It comes with an [`Inode`](Self::Inode).
    Permissions(InodeId),
    /// The same changes once more, for guests that watch files. It comes after the others.
    Event(Event<'a>),
    /// An inode lost its last name. It takes this many bytes until every guest has forgotten it.
    Deleted(InodeId, u64),
    /// A tracked file was found under a new name. The host may have edited it there unheard.
    Found(InodeId),
}

/// The callback of [`Store::observe`].
pub type Observer = Box<dyn Fn(Change<'_>) + Send + Sync>;

/// How far the store trusts its client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Policy {
    /// Writable. What the host cannot or must not hold is kept in extended attributes.
    Guarded,
    /// Read-only.
    View,
    /// Writable. Every request goes to the host as it came.
    Passthrough,
}

/// A tree of host files, shared by all guests and all threads.
pub struct Store {
    /// Where the tree was when it was opened. For messages only.
    dir: PathBuf,
    root: Arc<Descriptor>,
    policy: Policy,
    /// Keeps the host's names and owners in step with the table's: exclusive while either changes,
    /// shared while a name is followed.
    names: RwLock<()>,
    table: Mutex<Table>,
    observer: OnceLock<Observer>,
    reports_events: AtomicBool,
    renames: AtomicU32,
    watches: Mutex<Option<Watches>>,
    disk: Option<Disk>,
    route: Route,
    zeroes_buffers: bool,
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
    writes: AtomicU64,
}

impl Store {
    /// Has `observer` called after each change made through this store, on the thread that made it,
    /// before the operation returns and with none of the store's locks held.
    ///
    /// # Panics
    ///
    /// If the store has an observer already.
    pub fn observe(&self, observer: Observer) {
        assert!(
            self.observer.set(observer).is_ok(),
            "a store has one observer"
        );
    }

    /// Whether this is a [view](Self::view), which refuses every change.
    pub fn is_view(&self) -> bool {
        self.policy == Policy::View
    }

    /// Whether this is a [passthrough](Self::passthrough), which shows the host as it is.
    pub fn is_passthrough(&self) -> bool {
        self.policy == Policy::Passthrough
    }

    fn announce<'a>(&self, changes: impl IntoIterator<Item = Change<'a>>) {
        if let Some(observer) = self.observer.get() {
            changes.into_iter().for_each(observer);
        }
    }

    /// Announces that `name` in `parent` changed meaning, and with it the link count of `inode`.
    fn announce_name(&self, parent: InodeId, name: &[u8], inode: Option<InodeId>) {
        self.announce([Change::Name { parent, name }, Change::Inode(parent)]);
        self.announce(inode.map(Change::Inode));
    }

    fn check_writable(&self, id: InodeId) -> Result<()> {
        if self.is_view() || self.table(|table| table.get(id).map(|inode| inode.is_synthetic()))? {
            return Err(Errno::ROFS);
        }
        Ok(())
    }

    fn follow_names(&self) -> RwLockReadGuard<'_, ()> {
        self.names.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn change_names(&self) -> RwLockWriteGuard<'_, ()> {
        self.names.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs `action` on the table. Descriptors that it lets go are closed after the lock is
    /// released, because the last close of a deleted file frees all its blocks.
    fn table<T>(&self, action: impl FnOnce(&mut Table) -> T) -> T {
        let mut table = self.table.lock().unwrap_or_else(PoisonError::into_inner);
        let result = action(&mut table);
        let retired = table.descriptors.take_retired();
        drop(table);
        drop(retired);
        result
    }
}
