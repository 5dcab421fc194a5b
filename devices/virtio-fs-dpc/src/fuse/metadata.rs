//! Requests about attributes, plain and extended.

use std::sync::atomic::Ordering::Relaxed;

use cxlpod_store::{
    ACL_XATTRS, Attr, Errno, InodeId, Result, SetAttr, SetTime, Timespec, XattrFlags,
};
use cxlpod_wire::ATTR_PRIVILEGED;
use fuse_abi::os::*;

use super::{Reply, Request, Session};

/// The longest value of an extended attribute, in bytes.
const XATTR_MAX: usize = 65536;

impl Session {
    /// Serves a client that enforces POSIX ACLs. Attributes tell it which files have privileged
    /// extended attributes, and the padding of its `LISTXATTR` says whether the caller may see
    /// `trusted.*`.
    #[must_use]
    pub fn with_acls(mut self) -> Self {
        self.has_acls = true;
        self
    }

    pub(super) fn attr(&self, id: InodeId, mut attr: Attr) -> fuse_attr_out {
        let extras = (self.amend.as_ref()).map(|amend| amend(id, &mut attr));
        let is_privileged = self.has_acls && attr.has_privileged_xattrs;
        // Times before 1970 travel in two's complement.
        let attr = fuse_attr {
            ino: attr.ino,
            size: attr.size,
            blocks: attr.blocks,
            atime: attr.atime.tv_sec.cast_unsigned(),
            mtime: attr.mtime.tv_sec.cast_unsigned(),
            ctime: attr.ctime.tv_sec.cast_unsigned(),
            atimensec: attr.atime.tv_nsec as u32,
            mtimensec: attr.mtime.tv_nsec as u32,
            ctimensec: attr.ctime.tv_nsec as u32,
            mode: attr.mode,
            nlink: attr.nlink,
            uid: attr.uid,
            gid: attr.gid,
            rdev: attr.rdev,
            blksize: attr.block_size,
            flags: extras.unwrap_or_default().flags | (ATTR_PRIVILEGED * u32::from(is_privileged)),
        };
        fuse_attr_out {
            attr_valid: extras.map_or(self.caching.attr_timeout(), |extras| extras.as_of),
            attr,
            ..Default::default()
        }
    }

    pub(super) fn getattr(&self, id: InodeId) -> Result<Reply> {
        Ok(Reply::of(&self.attr(id, self.store.stat(id)?)))
    }

    pub(super) fn setattr(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let arg: fuse_setattr_in = request.arg()?;
        let has = |flags| arg.valid & flags != 0;
        let time = |given, now, seconds: u64, nanoseconds: u32| {
            let moment = Timespec {
                tv_sec: seconds.cast_signed(),
                tv_nsec: nanoseconds.into(),
            };
            let now = has(now).then_some(SetTime::Now);
            now.or(has(given).then_some(SetTime::At(moment)))
        };
        // A stock client sends an empty request before a write to a set-id file, and for
        // `chown(-1, -1)`. It caches the mode in the reply, so the bits must go now.
        let is_empty = !has(!(FATTR_FH | FATTR_LOCKOWNER | FATTR_CTIME));
        let changes = SetAttr {
            mode: has(FATTR_MODE).then_some(arg.mode),
            uid: has(FATTR_UID).then_some(arg.uid),
            gid: has(FATTR_GID).then_some(arg.gid),
            size: has(FATTR_SIZE).then_some(arg.size),
            atime: time(FATTR_ATIME, FATTR_ATIME_NOW, arg.atime, arg.atimensec),
            mtime: time(FATTR_MTIME, FATTR_MTIME_NOW, arg.mtime, arg.mtimensec),
            drop_privileges: has(FATTR_KILL_SUIDGID)
                || is_empty && self.kills_privileges.load(Relaxed),
        };
        Ok(Reply::of(&self.attr(id, self.store.setattr(id, &changes)?)))
    }

    pub(super) fn statfs(&self, id: InodeId) -> Result<Reply> {
        let host = self.store.statfs(id)?;
        let st = fuse_kstatfs {
            blocks: host.f_blocks,
            bfree: host.f_bfree,
            bavail: host.f_bavail,
            files: host.f_files,
            ffree: host.f_ffree,
            bsize: host.f_bsize as u32,
            frsize: host.f_frsize as u32,
            namelen: host.f_namemax.min(255) as u32,
            ..Default::default()
        };
        Ok(Reply::of(&fuse_statfs_out { st }))
    }

    pub(super) fn getxattr(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_getxattr_in { size, .. } = request.arg()?;
        value_or_size(self.store.getxattr(id, &self.xattr_name(request)?)?, size)
    }

    pub(super) fn listxattr(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_getxattr_in { size, padding } = request.arg()?;
        let is_admin = match self.has_acls {
            true => padding != 0,
            false => request.caller().uid == 0,
        };
        let is_shown = |entry: &&[u8]| {
            let name = entry.strip_suffix(b"\0").unwrap_or(entry);
            self.serves_xattr(name) && (is_admin || !name.starts_with(b"trusted."))
        };
        let list = self.store.listxattr(id)?;
        let shown = list.split_inclusive(|&byte| byte == 0).filter(is_shown);
        value_or_size(shown.flatten().copied().collect(), size)
    }

    pub(super) fn setxattr(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        // Without `FUSE_SETXATTR_EXT`, only the first half of `fuse_setxattr_in` is sent.
        let [size, flags]: [u32; 2] = request.arg()?;
        let name = self.xattr_name(request)?;
        let value = request.args(size as usize, XATTR_MAX)?;
        let flags = XattrFlags::from_bits_retain(flags);
        self.store.setxattr(id, &name, &value, flags)?;
        Ok(Reply::EMPTY)
    }

    pub(super) fn removexattr(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        self.store.removexattr(id, &self.xattr_name(request)?)?;
        Ok(Reply::EMPTY)
    }

    fn xattr_name(&self, request: &mut Request<'_>) -> Result<Vec<u8>> {
        let name = request.name()?;
        self.serves_xattr(&name)
            .then_some(name)
            .ok_or(Errno::OPNOTSUPP)
    }

    /// An ACL is served only if someone enforces it: the client, or for a passthrough, the host.
    fn serves_xattr(&self, name: &[u8]) -> bool {
        self.has_acls || self.store.is_passthrough() || !ACL_XATTRS.contains(&name)
    }
}

/// A guest that offers no room asks how much it would need.
fn value_or_size(value: Vec<u8>, room: u32) -> Result<Reply> {
    let size = value.len() as u32;
    match room {
        0 => Ok(Reply::of(&fuse_getxattr_out { size, padding: 0 })),
        _ if size > room => Err(Errno::RANGE),
        _ => Ok(Reply::Body(value)),
    }
}
