//! Reading and changing attributes.

use rustix::fs::{self, AtFlags, FileType, StatVfs, Timespec, Timestamps};

use crate::host::{Access, Descriptor, Status};
use crate::identity::{Identity, PERMISSIONS};
use crate::{Attr, Change, Errno, InodeId, Policy, Result, SetAttr, SetTime, Store};

impl Store {
    /// The file's attributes, as they are on the host now.
    pub fn stat(&self, id: InodeId) -> Result<Attr> {
        self.present(id, &self.with(id, Access::Path, Descriptor::fresh_status)?)
    }

    /// Changes attributes, and returns them all. If it fails, some may have changed.
    pub fn setattr(&self, id: InodeId, changes: &SetAttr) -> Result<Attr> {
        self.mutate(id, Access::Path, |file| {
            if let Some(size) = changes.size {
                self.with(id, Access::Write, |file| fs::ftruncate(file, size))?;
            }
            if changes.mode.or(changes.uid).or(changes.gid).is_some() || changes.drop_privileges {
                self.set_identity(id, file, changes)?;
            }
            if changes.atime.or(changes.mtime).is_some() {
                set_times(file, changes.atime, changes.mtime)?;
            }
            self.present(id, &file.status()?)
        })
    }

    /// Sets the modification and change times to now.
    pub fn touch(&self, id: InodeId) -> Result<()> {
        let now = Some(SetTime::Now);
        self.mutate(id, Access::Path, |file| match set_times(file, None, now) {
            // Whoever may write a file but does not own it can only set both times.
            Err(Errno::PERM) => set_times(file, now, now),
            result => result,
        })
    }

    /// The target of a symlink.
    pub fn readlink(&self, id: InodeId) -> Result<Vec<u8>> {
        if self.table(|table| table.get(id).map(|inode| inode.kind()))? != FileType::Symlink {
            return Err(Errno::INVAL);
        }
        // With room for any target, one call is enough.
        let room = || Vec::with_capacity(libc::PATH_MAX as usize);
        let target = self.with(id, Access::Path, |link| fs::readlinkat(link, c"", room()))?;
        Ok(target.into_bytes())
    }

    /// Size and free space of the host file system that has `id`.
    pub fn statfs(&self, id: InodeId) -> Result<StatVfs> {
        self.with(id, Access::Path, |file| fs::fstatvfs(file))
    }

    pub(crate) fn present(&self, id: InodeId, status: &Status) -> Result<Attr> {
        self.table(|table| table.get(id).map(|inode| inode.present(status)))
    }

    /// Runs an `action` that changes `id`, and announces that even if it fails part of the way.
    pub(crate) fn mutate<T>(
        &self,
        id: InodeId,
        access: Access,
        mut action: impl FnMut(&Descriptor) -> Result<T>,
    ) -> Result<T> {
        self.check_writable(id)?;
        let result = self.with(id, access, |file| {
            let _own = self.own_change(id, file);
            let _expected = self.expect_change(id, file, access);
            action(file)
        });
        self.announce([Change::Inode(id)]);
        result
    }

    fn set_identity(&self, id: InodeId, file: &Descriptor, changes: &SetAttr) -> Result<()> {
        let change = |mut identity: Identity| {
            if changes.drop_privileges {
                identity = identity.unprivileged();
            }
            if let Some(mode) = changes.mode {
                identity.mode = identity.mode & !PERMISSIONS | mode & PERMISSIONS;
            }
            identity.uid = changes.uid.unwrap_or(identity.uid);
            identity.gid = changes.gid.unwrap_or(identity.gid);
            identity
        };
        let before = self.present(id, &file.status()?)?;
        if before.kind() == FileType::Symlink && changes.mode.is_some() {
            return Err(Errno::OPNOTSUPP);
        }
        let sets_owner = changes.uid.or(changes.gid).is_some();
        let wanted = change(Identity::of(&before));
        let sets_mode = changes.mode.is_some() || wanted.mode != before.mode;
        if sets_owner || sets_mode {
            self.expect_permissions(id);
        }
        if self.policy == Policy::Passthrough {
            if sets_owner {
                file.chown(changes.uid, changes.gid)?;
            }
            if sets_mode {
                file.chmod(wanted.mode)?;
            }
        } else if sets_owner || sets_mode {
            self.change_identity(id, file, change)?;
            // The change time moves even if the host file needed no change.
            if file.status()?.attr.ctime == before.ctime {
                file.chown(None, None)?;
            }
        }
        Ok(())
    }
}

fn set_times(file: &Descriptor, atime: Option<SetTime>, mtime: Option<SetTime>) -> Result<()> {
    let special = |tv_nsec| Ok(Timespec { tv_sec: 0, tv_nsec });
    let encode = |time| match time {
        None => special(fs::UTIME_OMIT),
        Some(SetTime::Now) => special(fs::UTIME_NOW),
        Some(SetTime::At(time)) if (0..1_000_000_000).contains(&time.tv_nsec) => Ok(time),
        Some(SetTime::At(_)) => Err(Errno::INVAL),
    };
    let times = Timestamps {
        last_access: encode(atime)?,
        last_modification: encode(mtime)?,
    };
    fs::utimensat(fs::CWD, file.path(), &times, AtFlags::empty())
}
