//! Descriptors of host files, and what the host says about them.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::{Mutex, OnceLock};

use rustix::fs::{
    self, AtFlags, FileType, Gid, Mode, OFlags, ResolveFlags, Statx, StatxFlags, StatxTimestamp,
    Timespec, Uid,
};

use crate::{Attr, Errno, Result};

/// The longest name, in bytes.
pub(crate) const NAME_MAX: usize = 255;

/// Accepts `name` only if it is one path component that stays in its folder.
pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_MAX {
        Err(Errno::NAMETOOLONG)
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        Err(Errno::INVAL)
    } else {
        Ok(())
    }
}

/// What a descriptor is good for. Each level includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Access {
    /// Naming the file, which is not opened: safe for FIFOs, devices and symlinks.
    Path,
    Read,
    Write,
}

/// A host file, whatever becomes of its names.
pub(crate) struct Descriptor {
    fd: OwnedFd,
    pub access: Access,
    /// Guards the file position and `O_NOATIME`, which only folder listings depend on.
    pub cursor: Mutex<()>,
    direct: OnceLock<Option<OwnedFd>>,
}

impl Descriptor {
    pub fn new(fd: OwnedFd, access: Access) -> Self {
        let (cursor, direct) = Default::default();
        Self {
            fd,
            access,
            cursor,
            direct,
        }
    }

    /// Finds `path` below this folder. A symlink is an error on the way, and is itself the result
    /// at the end.
    pub fn below(&self, path: &[u8]) -> Result<Self> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
        let fd = fs::openat2(self, path, flags, Mode::empty(), resolve)?;
        Ok(Self::new(fd, Access::Path))
    }

    /// Makes a regular file in this folder. `O_EXCL` never follows a symlink.
    pub fn create(&self, name: &[u8], mode: Mode) -> Result<Self> {
        let flags = OFlags::CREATE | OFlags::EXCL | OFlags::RDWR | OFlags::CLOEXEC;
        let fd = fs::openat(self, name, flags, mode)?;
        Ok(Self::new(fd, Access::Write))
    }

    /// Makes a regular file with no name on this folder's file system.
    pub fn create_unnamed(&self, mode: Mode) -> Result<Self> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let fd = fs::openat(self, c".", flags, mode)?;
        Ok(Self::new(fd, Access::Write))
    }

    /// Opens the same file for I/O. The caller has checked that it is no FIFO or device.
    pub fn reopen(&self, access: Access) -> Result<Self> {
        Ok(Self::new(self.open_again(access, OFlags::empty())?, access))
    }

    /// The same open file with `O_DIRECT`, unless the host refuses that.
    pub fn direct(&self) -> Option<BorrowedFd<'_>> {
        let open = || self.open_again(self.access, OFlags::DIRECT).ok();
        self.direct.get_or_init(open).as_ref().map(AsFd::as_fd)
    }

    fn open_again(&self, access: Access, more: OFlags) -> Result<OwnedFd> {
        let flags = match access {
            Access::Path => OFlags::PATH,
            Access::Read => OFlags::RDONLY,
            Access::Write => OFlags::RDWR,
        };
        fs::openat(
            fs::CWD,
            self.path(),
            flags | more | OFlags::CLOEXEC,
            Mode::empty(),
        )
    }

    /// A path for calls that refuse an `O_PATH` descriptor. It leads to this very inode, and no
    /// further if that is a symlink.
    pub fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.fd.as_raw_fd())
    }

    /// The file's status. Straight after a lookup, this costs no round trip on FUSE.
    pub fn status(&self) -> Result<Status> {
        self.statx(AtFlags::empty())
    }

    /// The file's status, past any attribute cache of a network or FUSE file system.
    pub fn fresh_status(&self) -> Result<Status> {
        self.statx(AtFlags::STATX_FORCE_SYNC)
    }

    /// The file's status as last seen, which never costs a round trip.
    pub fn cached_status(&self) -> Result<Status> {
        self.statx(AtFlags::STATX_DONT_SYNC)
    }

    fn statx(&self, sync: AtFlags) -> Result<Status> {
        let mask = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
        fs::statx(self, c"", AtFlags::EMPTY_PATH | sync, mask).map(Status::from)
    }

    pub fn chmod(&self, mode: u32) -> Result<()> {
        let mode = Mode::from_raw_mode(mode);
        fs::chmodat(fs::CWD, self.path(), mode, AtFlags::empty())
    }

    /// Changes the owner. With neither id given, this only sets the change time.
    pub fn chown(&self, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        if uid == Some(u32::MAX) || gid == Some(u32::MAX) {
            return Err(Errno::INVAL);
        }
        let (uid, gid) = (uid.map(Uid::from_raw), gid.map(Gid::from_raw));
        fs::chownat(self, c"", uid, gid, AtFlags::EMPTY_PATH)
    }

    /// Whether the file is on `proc`, `sysfs` or another window into the host's kernel.
    pub fn is_kernel_interface(&self) -> Result<bool> {
        const MAGICS: [libc::c_long; 9] = [
            libc::PROC_SUPER_MAGIC,
            libc::SYSFS_MAGIC,
            libc::DEVPTS_SUPER_MAGIC,
            libc::CGROUP_SUPER_MAGIC,
            libc::CGROUP2_SUPER_MAGIC,
            libc::DEBUGFS_MAGIC,
            libc::TRACEFS_MAGIC,
            libc::SECURITYFS_MAGIC,
            libc::BPF_FS_MAGIC,
        ];
        Ok(MAGICS.contains(&fs::fstatfs(self)?.f_type))
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// An inode number on one of the host's file systems.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct HostInode {
    pub device: u64,
    pub ino: u64,
}

/// Tells a host file from every other, including a later one with the same inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    pub inode: HostInode,
    pub kind: FileType,
    birth: Option<Timespec>,
}

/// A file as the host sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Status {
    pub fingerprint: Fingerprint,
    pub attr: Attr,
}

impl Status {
    /// Whether removing one name deletes the file.
    pub fn has_one_name(&self) -> bool {
        self.attr.is_dir() || self.attr.nlink <= 1
    }
}

impl From<Statx> for Status {
    fn from(stat: Statx) -> Self {
        let time = |time: StatxTimestamp| Timespec {
            tv_sec: time.tv_sec,
            tv_nsec: time.tv_nsec.into(),
        };
        let attr = Attr {
            ino: stat.stx_ino,
            size: stat.stx_size,
            blocks: stat.stx_blocks,
            block_size: stat.stx_blksize,
            atime: time(stat.stx_atime),
            mtime: time(stat.stx_mtime),
            ctime: time(stat.stx_ctime),
            mode: stat.stx_mode.into(),
            nlink: stat.stx_nlink,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            // Linux's device numbers all fit in the low half.
            rdev: fs::makedev(stat.stx_rdev_major, stat.stx_rdev_minor) as u32,
            has_privileged_xattrs: false,
        };
        // ext4 and XFS hand out a freed inode number at once, so the birth time matters there. It
        // misleads on overlayfs, where copying a file up changes it; that has no block device.
        let has_birth = stat.stx_mask & StatxFlags::BTIME.bits() != 0 && stat.stx_dev_major != 0;
        let fingerprint = Fingerprint {
            inode: HostInode {
                device: fs::makedev(stat.stx_dev_major, stat.stx_dev_minor),
                ino: stat.stx_ino,
            },
            kind: attr.kind(),
            birth: has_birth.then(|| time(stat.stx_btime)),
        };
        Self { fingerprint, attr }
    }
}
