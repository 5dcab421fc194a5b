//! Requests that find, make, move and remove names.

use cxlpod_store::{Entry, Errno, InodeId, RenameFlags, Result};
use fuse_abi::os::*;
use zerocopy::IntoBytes;

use super::{Caching, Reply, Request, Session};

/// The longest target of a symlink, in bytes.
const TARGET_MAX: usize = libc::PATH_MAX as usize - 1;

impl Session {
    /// Gives the guest the file that `find` returns.
    pub(super) fn entry(&self, find: impl FnOnce() -> Result<Entry>) -> Result<fuse_entry_out> {
        let Entry { id, attr } = self.lookups.grant(find)?;
        let out = self.attr(id, attr);
        Ok(fuse_entry_out {
            nodeid: id.0,
            entry_valid: self.caching.name_timeout(),
            attr_valid: out.attr_valid,
            attr: out.attr,
            ..Default::default()
        })
    }

    fn reply_entry(&self, find: impl FnOnce() -> Result<Entry>) -> Result<Reply> {
        Ok(Reply::of(&self.entry(find)?))
    }

    pub(super) fn lookup(&self, parent: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let name = request.name()?;
        match self.entry(|| self.store.lookup(parent, &name)) {
            Ok(entry) => Ok(Reply::of(&fuse_entry_out {
                entry_valid: self.caching.lookup_timeout(parent, &name),
                ..entry
            })),
            // Node id zero is a missing name that the client may remember.
            Err(Errno::NOENT) if self.caching == Caching::Immutable => {
                Ok(Reply::of(&fuse_entry_out {
                    entry_valid: self.caching.name_timeout(),
                    ..Default::default()
                }))
            }
            Err(errno) => Err(errno),
        }
    }

    pub(super) fn create(&self, parent: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_create_in { flags, mode, .. } = request.arg()?;
        let name = request.name()?;
        let entry = match self.entry(|| self.store.create(parent, &name, mode, request.caller())) {
            // Another node was faster. Opening its file here would skip the guest's permission
            // check; `ESTALE` makes the guest's kernel start over, and find the file.
            Err(Errno::EXIST) if flags & libc::O_EXCL as u32 == 0 => Err(Errno::STALE),
            entry => entry,
        }?;
        Ok(self.reply_opened(&entry, flags))
    }

    pub(super) fn tmpfile(&self, parent: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        // The name that follows means nothing.
        let fuse_create_in { flags, mode, .. } = request.arg()?;
        let entry = self.entry(|| self.store.tmpfile(parent, mode, request.caller()))?;
        match self.amend {
            Some(_) => Ok(Reply::of(&entry)),
            None => Ok(self.reply_opened(&entry, flags)),
        }
    }

    fn reply_opened(&self, entry: &fuse_entry_out, flags: u32) -> Reply {
        if flags.cast_signed() & libc::O_ACCMODE == libc::O_RDONLY {
            self.made_without_writer(entry);
        }
        Reply::Body([entry.as_bytes(), self.opened().as_bytes()].concat())
    }

    /// The store has a new file open for writing, and the carrier will send no `RELEASE` that ends
    /// that.
    fn made_without_writer(&self, entry: &fuse_entry_out) {
        if self.caching == Caching::Passthrough {
            self.store.stop_writing(InodeId(entry.nodeid));
        }
    }

    pub(super) fn mknod(&self, parent: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_mknod_in { mode, rdev, .. } = request.arg()?;
        let (name, owner) = (request.name()?, request.caller());
        let entry = self.entry(|| self.store.mknod(parent, &name, mode, rdev, owner))?;
        self.made_without_writer(&entry);
        Ok(Reply::of(&entry))
    }

    pub(super) fn mkdir(&self, parent: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_mkdir_in { mode, .. } = request.arg()?;
        let name = request.name()?;
        self.reply_entry(|| self.store.mkdir(parent, &name, mode, request.caller()))
    }

    pub(super) fn symlink(&self, parent: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let (name, target) = (request.name()?, request.string(TARGET_MAX)?);
        self.reply_entry(|| self.store.symlink(parent, &name, &target, request.caller()))
    }

    pub(super) fn link(&self, parent: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_link_in { oldnodeid } = request.arg()?;
        let (id, name) = (self.known(InodeId(oldnodeid))?, request.name()?);
        self.reply_entry(|| self.store.link(id, parent, &name))
    }

    pub(super) fn unlink(&self, parent: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        self.store.unlink(parent, &request.name()?)?;
        Ok(Reply::EMPTY)
    }

    pub(super) fn rmdir(&self, parent: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        self.store.rmdir(parent, &request.name()?)?;
        Ok(Reply::EMPTY)
    }

    pub(super) fn rename(&self, parent: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_rename_in { newdir } = request.arg()?;
        self.move_name(parent, InodeId(newdir), RenameFlags::empty(), request)
    }

    pub(super) fn rename2(&self, parent: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_rename2_in { newdir, flags, .. } = request.arg()?;
        let flags = RenameFlags::from_bits_retain(flags);
        self.move_name(parent, InodeId(newdir), flags, request)
    }

    fn move_name(
        &self,
        from: InodeId,
        to: InodeId,
        flags: RenameFlags,
        request: &mut Request<'_>,
    ) -> Result<Reply> {
        let (to, name, new_name) = (self.known(to)?, request.name()?, request.name()?);
        self.store
            .rename_as(request.caller(), from, &name, to, &new_name, flags)?;
        Ok(Reply::EMPTY)
    }
}
