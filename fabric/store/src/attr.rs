//! File attributes as guests see and set them.

use rustix::fs::{FileType, Timespec};

use crate::InodeId;

/// What `stat` says about a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attr {
    /// Unique in the store, across host file systems, and the same for as long as it is open.
    pub ino: u64,
    /// Length in bytes.
    pub size: u64,
    /// Space taken, in units of 512 bytes.
    pub blocks: u64,
    /// The host's preferred I/O size in bytes.
    pub block_size: u32,
    /// Last read.
    pub atime: Timespec,
    /// Last change of the data.
    pub mtime: Timespec,
    /// Last change of the data or the attributes.
    pub ctime: Timespec,
    /// File type and permission bits.
    pub mode: u32,
    /// Number of hard links.
    pub nlink: u32,
    /// Owner.
    pub uid: u32,
    /// Group.
    pub gid: u32,
    /// A device node's number, in the kernel's 32-bit encoding.
    pub rdev: u32,
    /// Whether a guest has given the file an ACL, or a `security.*` or `trusted.*` attribute.
    pub has_privileged_xattrs: bool,
}

impl Attr {
    /// The file's type.
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    /// Whether this is a regular file.
    pub fn is_file(&self) -> bool {
        self.kind() == FileType::RegularFile
    }

    /// Whether this is a folder.
    pub fn is_dir(&self) -> bool {
        self.kind() == FileType::Directory
    }
}

/// A file that was found or made. It comes with one reference, which
/// [`Store::forget`](crate::Store::forget) gives back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The file.
    pub id: InodeId,
    /// Its attributes.
    pub attr: Attr,
}

/// The guest user on whose behalf a file is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    /// User id in the guest.
    pub uid: u32,
    /// Group id in the guest.
    pub gid: u32,
}

impl Owner {
    /// The guest's superuser.
    pub const ROOT: Self = Self { uid: 0, gid: 0 };
}

/// A new value for a timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    /// The host's clock.
    Now,
    /// This moment.
    At(Timespec),
}

/// The attributes to change. The default changes only the change time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAttr {
    /// Permission bits. Type bits are ignored.
    pub mode: Option<u32>,
    /// Owner.
    pub uid: Option<u32>,
    /// Group.
    pub gid: Option<u32>,
    /// Length in bytes.
    pub size: Option<u64>,
    /// Time of the last read.
    pub atime: Option<SetTime>,
    /// Time of the last change of the data.
    pub mtime: Option<SetTime>,
    /// Clear setuid, and setgid if the group may execute, as a write or a change of owner does.
    pub drop_privileges: bool,
}
