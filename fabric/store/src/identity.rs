//! Owners and modes that the host cannot hold, or must not.
//!
//! The host file gets as much of a guest's wish as is possible and harmless. If that is not all of
//! it, the whole wish goes into the extended attribute [`XATTR`]. What is possible is learned from
//! the host's errors: on FUSE, being root says nothing.

use std::collections::HashMap;
use std::fmt;

use libc::{S_IFMT, S_ISGID, S_ISUID, S_IXGRP};
use rustix::fs::{self, FileType, XattrFlags};

use crate::host::{Descriptor, Fingerprint, HostInode, Status};
use crate::table::Inode;
use crate::{Attr, Change, Errno, InodeId, Owner, Policy, Result, Store};

/// Holds `uid:gid:mode:rdev`, with the mode in octal and the rest in decimal.
pub(crate) const XATTR: &str = "user.cxlpod.stat";
/// The bits of a mode that `chmod` sets.
pub(crate) const PERMISSIONS: u32 = 0o7777;
const SET_ID: u32 = S_ISUID | S_ISGID;
/// How many identities [`Unsaved`] takes.
const MAX_UNSAVED: usize = 1 << 20;

/// A file's owner, type and permissions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
    pub rdev: u32,
}

impl Identity {
    pub fn new(Owner { uid, gid }: Owner, kind: FileType, permissions: u32, rdev: u32) -> Self {
        Self {
            uid,
            gid,
            mode: kind.as_raw_mode() | permissions & PERMISSIONS,
            rdev,
        }
    }

    pub fn of(attr: &Attr) -> Self {
        let (uid, gid) = (attr.uid, attr.gid);
        Self::new(Owner { uid, gid }, attr.kind(), attr.mode, attr.rdev)
    }

    fn owner(self) -> Owner {
        let Self { uid, gid, .. } = self;
        Owner { uid, gid }
    }

    pub fn kind(self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    /// Applies the rule of a setgid folder to a file that is made in it.
    pub fn inherit(mut self, folder: &Attr) -> Self {
        if folder.mode & S_ISGID != 0 {
            self.gid = folder.gid;
            if self.kind() == FileType::Directory {
                self.mode |= S_ISGID;
            }
        }
        self
    }

    /// Clears the bits that make a program run as someone else.
    pub fn unprivileged(mut self) -> Self {
        if self.kind() != FileType::Directory {
            self.mode &= match self.mode & S_IXGRP {
                0 => !S_ISUID,
                _ => !SET_ID,
            };
        }
        self
    }

    /// The permissions for the host file: never set-id, and never shutting out the host's user.
    pub fn host_permissions(self) -> u32 {
        let needed = match self.kind() {
            FileType::Directory => 0o700,
            FileType::Fifo | FileType::Socket => 0,
            _ => 0o600,
        };
        self.mode & PERMISSIONS & !SET_ID | needed
    }

    /// Whether a host file of type `host` can have this identity.
    pub fn fits(self, host: FileType) -> bool {
        self.kind() == host || is_device(self.kind()) && host == FileType::RegularFile
    }

    /// Replaces the host's part of `attr`. A later `chmod` on the host wins over the saved mode.
    pub fn overlay(self, attr: &mut Attr) {
        let unchanged = attr.mode & PERMISSIONS == self.host_permissions();
        let permissions = if unchanged || is_device(attr.kind()) {
            self.mode
        } else {
            attr.mode
        };
        attr.mode = self.mode & S_IFMT | permissions & PERMISSIONS;
        (attr.uid, attr.gid, attr.rdev) = (self.uid, self.gid, self.rdev);
    }

    fn parse(text: &[u8]) -> Option<Self> {
        let mut fields = str::from_utf8(text).ok()?.split(':');
        let mut field = |radix| u32::from_str_radix(fields.next()?, radix).ok();
        let identity = Self {
            uid: field(10)?,
            gid: field(10)?,
            mode: field(8).filter(|mode| mode & !(S_IFMT | PERMISSIONS) == 0)?,
            rdev: field(10)?,
        };
        fields.next().is_none().then_some(identity)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{:o}:{}", self.uid, self.gid, self.mode, self.rdev)
    }
}

fn is_device(kind: FileType) -> bool {
    matches!(kind, FileType::CharacterDevice | FileType::BlockDevice)
}

/// Linux allows `user.*` attributes on regular files and folders only.
pub(crate) fn takes_xattrs(status: &Status) -> bool {
    status.attr.is_file() || status.attr.is_dir()
}

/// Identities of files that can have no extended attribute. They last as long as the store is open.
#[derive(Default)]
pub(crate) struct Unsaved(HashMap<HostInode, (Fingerprint, Identity)>);

impl Unsaved {
    pub fn get(&self, file: &Fingerprint) -> Option<Identity> {
        let (owner, identity) = self.0.get(&file.inode)?;
        (owner == file).then_some(*identity)
    }

    fn insert(&mut self, file: Fingerprint, identity: Identity) -> Result<()> {
        if self.0.len() >= MAX_UNSAVED {
            return Err(Errno::NOSPC);
        }
        self.0.insert(file.inode, (file, identity));
        Ok(())
    }

    pub fn remove(&mut self, file: &Fingerprint) -> bool {
        self.0.remove(&file.inode).is_some()
    }
}

/// A change of owner: on which host file system, from whom and to whom.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Chown(u64, Owner, Owner);

/// Reads the identity saved on a file. One that is malformed, or of the wrong type, is ignored.
pub(crate) fn read_saved(file: &Descriptor, status: &Status) -> Result<Option<Identity>> {
    let mut text = [0; 64];
    match fs::getxattr(file.path(), XATTR, &mut text[..]) {
        Ok(len) => Ok(Identity::parse(&text[..len]).filter(|it| it.fits(status.attr.kind()))),
        Err(Errno::NODATA | Errno::OPNOTSUPP | Errno::ACCESS | Errno::RANGE) => Ok(None),
        Err(error) => Err(error),
    }
}

impl Store {
    /// Makes guests see `wanted` on a file whose records have the identity `old`, and returns the
    /// one that they have from now on. The caller holds the names lock exclusively.
    pub(crate) fn save_identity(
        &self,
        file: &Descriptor,
        status: &Status,
        old: Option<Identity>,
        wanted: Identity,
    ) -> Result<Option<Identity>> {
        let host = self.approximate(file, status, wanted)?;
        let fingerprint = status.fingerprint;
        let was_unsaved = self.table(|table| table.unsaved.remove(&fingerprint));
        if host == wanted {
            if old.is_some() && !was_unsaved {
                match fs::removexattr(file.path(), XATTR) {
                    Ok(()) | Err(Errno::NODATA) => {}
                    Err(error) => return Err(error),
                }
            }
            return Ok(None);
        }
        if takes_xattrs(status) {
            let text = wanted.to_string();
            match fs::setxattr(file.path(), XATTR, text.as_bytes(), XattrFlags::empty()) {
                Err(Errno::OPNOTSUPP) => {}
                saved => return saved.map(|()| Some(wanted)),
            }
        }
        self.table(|table| table.unsaved.insert(fingerprint, wanted))?;
        Ok(Some(wanted))
    }

    /// Shows guests the top folder with the mode of `/tmp`, until one of them changes its owner or
    /// its mode. The host's folder stays as it is.
    pub fn open_to_all(&self) {
        let open = |inode: &mut Inode| inode.is_open_to_all = true;
        // The top folder is always there.
        let _ = self.table(|table| table.get_mut(InodeId::ROOT).map(open));
        self.announce([Change::Inode, Change::Permissions].map(|change| change(InodeId::ROOT)));
    }

    /// Changes the identity that guests see. The caller does not hold the names lock.
    pub(crate) fn change_identity(
        &self,
        id: InodeId,
        file: &Descriptor,
        change: impl FnOnce(Identity) -> Identity,
    ) -> Result<()> {
        let _names = self.change_names();
        self.table(|table| table.get_mut(id).map(|inode| inode.is_open_to_all = false))?;
        let status = file.fresh_status()?;
        let wanted = change(Identity::of(&self.present(id, &status)?));
        let old = self.table(|table| table.get(id).map(|inode| inode.records.identity))?;
        let new = self.save_identity(file, &status, old, wanted)?;
        self.table(|table| table.get_mut(id).map(|inode| inode.records.identity = new))
    }

    /// Takes the set-id bits off a host file before a guest writes to it. Linux would leave them
    /// for root, and the guest would have written a setuid program.
    pub(crate) fn disarm(&self, id: InodeId, file: &Descriptor) -> Result<()> {
        if self.policy == Policy::Guarded && file.status()?.attr.mode & SET_ID != 0 {
            let _own = self.own_change(id, file)?;
            self.change_identity(id, file, |identity| identity)?;
        }
        Ok(())
    }

    /// Brings the host file as close to `wanted` as it can and may be, and returns where it got.
    fn approximate(
        &self,
        file: &Descriptor,
        status: &Status,
        wanted: Identity,
    ) -> Result<Identity> {
        let mut host = Identity::of(&status.attr);
        if is_device(host.kind()) {
            // Who may open a real device is not for a guest to say.
            return Ok(host);
        }
        let permissions = wanted.host_permissions();
        if host.kind() != FileType::Symlink && host.mode & PERMISSIONS != permissions {
            file.chmod(permissions)?;
            host.mode = host.mode & S_IFMT | permissions;
        }
        let device = status.fingerprint.inode.device;
        let chown = Some(Chown(device, host.owner(), wanted.owner()));
        if host.owner() != wanted.owner() && self.table(|table| table.refused != chown) {
            match file.chown(Some(wanted.uid), Some(wanted.gid)) {
                Ok(()) => (host.uid, host.gid) = (wanted.uid, wanted.gid),
                // Not privileged, an id outside the user namespace, or a file system without owners.
                Err(Errno::PERM | Errno::INVAL | Errno::OPNOTSUPP) => {
                    self.table(|table| table.refused = chown);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(host)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_format_is_fixed() {
        let owner = Owner { uid: 7, gid: 100 };
        let null = Identity::new(owner, FileType::CharacterDevice, 0o666, 259);
        assert_eq!(null.to_string(), "7:100:20666:259");
        assert_eq!(Identity::parse(b"7:100:20666:259"), Some(null));
    }

    #[test]
    fn malformed_records_are_refused() {
        for text in ["", "0:0:644", "0:0:644:0:0", "0:0:9:0", "0:0:1100644:0"] {
            assert_eq!(Identity::parse(text.as_bytes()), None, "{text}");
        }
    }
}
