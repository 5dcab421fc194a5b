//! Reading and changing attributes.

use rustix::fs::{self, FileType, StatVfs};

use crate::host::{Access, Descriptor, Status};
use crate::identity::{Identity, PERMISSIONS};
use crate::times::{Touch, set_times};
use crate::{Attr, Change, Errno, EventKind, InodeId, Policy, Result, SetAttr, SetTime, Store};

/// What a change has done so far.
pub(crate) struct Effect {
    pub touch: Touch,
    /// What inotify would say.
    pub event: EventKind,
    /// Whether it may have changed who can use the file.
    pub permissions: bool,
    /// Whether its last call was one that sets attributes, and so has brought the new ones.
    pub has_status: bool,
}

impl Effect {
    pub const MODIFIED: Self = Self {
        touch: Touch::DATA,
        event: EventKind::MODIFY,
        permissions: false,
        has_status: false,
    };

    pub fn add_attributes(&mut self) {
        self.touch.ctime = true;
        self.event |= EventKind::ATTRIB;
    }

    fn add_times(&mut self, atime: Option<SetTime>, mtime: Option<SetTime>) {
        self.touch = Touch {
            atime,
            mtime: mtime.or(self.touch.mtime),
            ctime: true,
        };
        self.event |= match (atime, mtime) {
            (Some(_), Some(_)) => EventKind::ATTRIB,
            (Some(_), None) => EventKind::ACCESS,
            (None, _) => EventKind::MODIFY,
        };
    }
}

impl Store {
    /// The file's attributes, as they are on the host now.
    pub fn stat(&self, id: InodeId) -> Result<Attr> {
        self.present(id, &self.with(id, Access::Path, Descriptor::fresh_status)?)
    }

    /// Changes attributes, and returns them all. If it fails, some may have changed.
    pub fn setattr(&self, id: InodeId, changes: &SetAttr) -> Result<Attr> {
        let status = self.mutate(id, Access::Path, |file, effect| {
            if let Some(size) = changes.size {
                self.with(id, Access::Write, |file| fs::ftruncate(file, size))?;
                *effect = Effect::MODIFIED;
            }
            if changes.mode.or(changes.uid).or(changes.gid).is_some() || changes.drop_privileges {
                self.set_identity(id, file, changes, effect)?;
            }
            if changes.atime.or(changes.mtime).is_some() {
                set_times(file, changes.atime, changes.mtime)?;
                effect.add_times(changes.atime, changes.mtime);
            }
            if !effect.touch.ctime {
                file.chown(None, None)?;
                effect.touch.ctime = true;
            }
            effect.has_status = true;
            file.status()
        })?;
        self.present(id, &status)
    }

    /// Sets the modification and change times to now.
    pub fn touch(&self, id: InodeId) -> Result<()> {
        let now = Some(SetTime::Now);
        self.mutate(id, Access::Path, |file, effect| {
            match set_times(file, None, now) {
                // Whoever may write a file but does not own it can only set both times.
                Err(Errno::PERM) => set_times(file, now, now),
                result => result,
            }
            .map(|()| *effect = Effect::MODIFIED)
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
        mut action: impl FnMut(&Descriptor, &mut Effect) -> Result<T>,
    ) -> Result<T> {
        self.check_writable(id)?;
        let mut effect = Effect {
            touch: Touch::default(),
            event: EventKind::empty(),
            permissions: false,
            has_status: false,
        };
        let result = self.with(id, access, |file| {
            let mut own = self.own_change(id, file)?;
            let _expected = self.expect_change(id, file, access);
            let result = action(file, &mut effect);
            if effect.has_status {
                own.trust_cache();
            }
            own.end(effect.touch);
            result
        });
        self.announce([Change::Inode(id)]);
        self.announce(effect.permissions.then_some(Change::Permissions(id)));
        self.announce_events(id, effect.event);
        result
    }

    fn set_identity(
        &self,
        id: InodeId,
        file: &Descriptor,
        changes: &SetAttr,
        effect: &mut Effect,
    ) -> Result<()> {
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
        let host = file.status()?;
        let before = self.present(id, &host)?;
        if before.kind() == FileType::Symlink && changes.mode.is_some() {
            return Err(Errno::OPNOTSUPP);
        }
        let sets_owner = changes.uid.or(changes.gid).is_some();
        let wanted = change(Identity::of(&before));
        let sets_mode = changes.mode.is_some() || wanted.mode != before.mode;
        if !sets_owner && !sets_mode {
            return Ok(());
        }
        effect.permissions = true;
        self.expect_permissions(id);
        if self.policy == Policy::Passthrough {
            if sets_owner {
                file.chown(changes.uid, changes.gid)?;
            }
            if sets_mode {
                file.chmod(wanted.mode)?;
            }
        } else {
            self.change_identity(id, file, change)?;
            // The change time moves even if the host file needed no change.
            if file.status()?.attr.ctime == host.attr.ctime {
                file.chown(None, None)?;
            }
        }
        effect.add_attributes();
        Ok(())
    }
}
