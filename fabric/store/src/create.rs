//! Making files and names.

use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode};

use crate::event::type_flag;
use crate::host::{Descriptor, check_name};
use crate::identity::{Identity, PERMISSIONS};
use crate::records::Records;
use crate::table::{Link, Sighting};
use crate::times::Touch;
use crate::{Entry, Errno, Event, EventKind, InodeId, Owner, Policy, Result, Store};

impl Store {
    /// Makes an empty regular file. Like the other ways to make one, it gives `EEXIST` if the name
    /// is taken, and takes `mode` as it is: the guest has applied its umask.
    pub fn create(&self, parent: InodeId, name: &[u8], mode: u32, owner: Owner) -> Result<Entry> {
        self.mknod(parent, name, libc::S_IFREG | mode & PERMISSIONS, 0, owner)
    }

    /// Makes a regular file, a FIFO, a socket or a device node, as the type bits of `mode` say.
    pub fn mknod(
        &self,
        parent: InodeId,
        name: &[u8],
        mode: u32,
        rdev: u32,
        owner: Owner,
    ) -> Result<Entry> {
        let kind = FileType::from_raw_mode(mode);
        let (host_kind, rdev) = match kind {
            FileType::RegularFile | FileType::Fifo | FileType::Socket => (kind, 0),
            FileType::CharacterDevice | FileType::BlockDevice => match self.policy {
                Policy::Passthrough => (kind, rdev),
                Policy::Guarded | Policy::View => (FileType::RegularFile, rdev),
            },
            _ => return Err(Errno::INVAL),
        };
        let wanted = Identity::new(owner, kind, mode, rdev);
        self.make(parent, name, wanted, |folder, mode| {
            if host_kind == FileType::RegularFile {
                return folder.create(name, mode);
            }
            fs::mknodat(folder, name, host_kind, mode, rdev.into())?;
            folder.below(name)
        })
    }

    /// Makes an empty folder.
    pub fn mkdir(&self, parent: InodeId, name: &[u8], mode: u32, owner: Owner) -> Result<Entry> {
        let wanted = Identity::new(owner, FileType::Directory, mode, 0);
        self.make(parent, name, wanted, |folder, mode| {
            fs::mkdirat(folder, name, mode)?;
            folder.below(name)
        })
    }

    /// Makes a symlink. Only guests ever follow it, so `target` may be anything.
    pub fn symlink(
        &self,
        parent: InodeId,
        name: &[u8],
        target: &[u8],
        owner: Owner,
    ) -> Result<Entry> {
        let wanted = Identity::new(owner, FileType::Symlink, 0o777, 0);
        self.make(parent, name, wanted, |folder, _| {
            fs::symlinkat(target, folder, name)?;
            folder.below(name)
        })
    }

    /// Makes an empty regular file with no name, as `O_TMPFILE` does. It lasts while it is
    /// referenced, unless [`link`](Self::link) gives it one.
    pub fn tmpfile(&self, parent: InodeId, mode: u32, owner: Owner) -> Result<Entry> {
        let wanted = Identity::new(owner, FileType::RegularFile, mode, 0);
        let _names = self.change_names();
        let folder = self.folder_to_change(parent)?;
        let (wanted, host_mode) = self.adapt(parent, &folder, wanted)?;
        let file = Arc::new(folder.create_unnamed(host_mode)?);
        let sighting = self.christen(&file, wanted)?;
        self.table(|table| table.enter_unnamed(sighting, &file))
    }

    /// Gives the file `id` one more name.
    pub fn link(&self, id: InodeId, parent: InodeId, name: &[u8]) -> Result<Entry> {
        check_name(name)?;
        let names = self.change_names();
        let folder = self.folder_to_change(parent)?;
        let file = self.resolve(id)?;
        let own = self.own_change(id, &file)?;
        fs::linkat(fs::CWD, file.path(), &folder, name, AtFlags::SYMLINK_FOLLOW)?;
        own.end(Touch::ATTRIBUTES);
        self.expect_event(parent, name);
        self.table(|table| table.linked(id, Link::new(parent, name)));
        let entry = (file.status()).and_then(|status| self.table(|table| table.refer(id, &status)));
        drop(names);
        self.announce_name(parent, name, Some(id));
        self.announce_event(Event::of_inode(id, EventKind::ATTRIB));
        self.announce_event(Event::of_name(parent, name, EventKind::CREATE));
        entry
    }

    /// Leaves a guest's character device 0:0 at `name`. The caller holds the names lock exclusively.
    pub(crate) fn whiteout(
        &self,
        parent: InodeId,
        folder: &Descriptor,
        name: &[u8],
        owner: Owner,
    ) -> Result<()> {
        let wanted = Identity::new(owner, FileType::CharacterDevice, 0, 0);
        let (wanted, host_mode) = self.adapt(parent, folder, wanted)?;
        let file = folder.create(name, host_mode)?;
        let entry = self.enter_new(parent, folder, name, file, wanted)?;
        self.forget(entry.id, 1);
        Ok(())
    }

    /// Has `make` create a file with the given host permissions, then gives it its identity.
    fn make(
        &self,
        parent: InodeId,
        name: &[u8],
        wanted: Identity,
        make: impl FnOnce(&Descriptor, Mode) -> Result<Descriptor>,
    ) -> Result<Entry> {
        check_name(name)?;
        let names = self.change_names();
        let folder = self.folder_to_change(parent)?;
        let (wanted, host_mode) = self.adapt(parent, &folder, wanted)?;
        let file = make(&folder, host_mode)?;
        let entry = self.enter_new(parent, &folder, name, file, wanted);
        drop(names);
        self.announce_name(parent, name, None);
        if entry.is_ok() {
            let kind = EventKind::CREATE | type_flag(wanted.kind());
            self.announce_event(Event::of_name(parent, name, kind));
        }
        entry
    }

    /// The identity of a file that is to be made in `folder`, and its permissions on the host.
    fn adapt(
        &self,
        parent: InodeId,
        folder: &Descriptor,
        wanted: Identity,
    ) -> Result<(Identity, Mode)> {
        if self.policy == Policy::Passthrough {
            return Ok((wanted, Mode::from_raw_mode(wanted.mode)));
        }
        let wanted = wanted.inherit(&self.present(parent, &folder.status()?)?);
        Ok((wanted, Mode::from_raw_mode(wanted.host_permissions())))
    }

    /// Takes a reference to a file that was just made at `name`, or else removes it.
    fn enter_new(
        &self,
        parent: InodeId,
        folder: &Descriptor,
        name: &[u8],
        file: Descriptor,
        wanted: Identity,
    ) -> Result<Entry> {
        self.expect_event(parent, name);
        let (link, file) = (Link::new(parent, name), Arc::new(file));
        let entry = self.christen(&file, wanted).and_then(|seen| {
            self.expect_identity(parent, name, &file, &seen.status);
            self.enter(link, seen, &file)
        });
        if entry.is_err() {
            let flags = match wanted.kind() {
                FileType::Directory => AtFlags::REMOVEDIR,
                _ => AtFlags::empty(),
            };
            // The first error is the one to report, whether or not the half-made file goes.
            _ = fs::unlinkat(folder, name, flags);
        }
        entry
    }

    /// Corrects a new file, which has the host process's owner and umask.
    fn christen(&self, file: &Descriptor, wanted: Identity) -> Result<Sighting> {
        let (mut status, mut identity) = (file.status()?, None);
        if self.policy == Policy::Passthrough {
            let masked = wanted.mode & !status.attr.mode & 0o777;
            if masked != 0 {
                file.chmod(status.attr.mode | masked)?;
                status = file.status()?;
            }
        } else if !wanted.fits(status.fingerprint.kind) {
            // The host has put something else under the name already.
            return Err(Errno::EXIST);
        } else if Identity::of(&status.attr) != wanted
            || wanted.mode & PERMISSIONS != wanted.host_permissions()
        {
            identity = self.save_identity(file, &status, None, wanted)?;
            status = file.status()?;
        }
        Ok(Sighting {
            status,
            records: Records::of_new_file(identity, &status),
            filter: None,
        })
    }
}
