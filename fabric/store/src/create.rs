//! Making files and names.

use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode};

use crate::host::{Descriptor, Status, check_name};
use crate::identity::{Identity, PERMISSIONS};
use crate::table::{Link, Sighting};
use crate::{Entry, Errno, InodeId, Owner, Policy, Result, Store};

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

    /// Gives the file `id` one more name.
    pub fn link(&self, id: InodeId, parent: InodeId, name: &[u8]) -> Result<Entry> {
        check_name(name)?;
        let names = self.change_names();
        let folder = self.folder_to_change(parent)?;
        let file = self.resolve(id)?;
        let own = self.own_change(id, &file);
        fs::linkat(fs::CWD, file.path(), &folder, name, AtFlags::SYMLINK_FOLLOW)?;
        drop(own);
        self.expect_event(parent, name);
        let entry = file.status().and_then(|status| {
            self.table(|table| {
                let sighting = Sighting {
                    status,
                    identity: table.get(id)?.identity,
                    filter: None,
                };
                table.enter(Link::new(parent, name), sighting)
            })
        });
        drop(names);
        self.announce_name(parent, name, Some(id));
        entry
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
        let (wanted, host_mode) = match self.policy {
            Policy::Passthrough => (wanted, wanted.mode),
            Policy::Guarded | Policy::View => {
                let wanted = wanted.inherit(&self.present(parent, &folder.status()?)?);
                (wanted, wanted.host_permissions())
            }
        };
        let file = Arc::new(make(&folder, Mode::from_raw_mode(host_mode))?);
        self.expect_event(parent, name);
        let entry = self.christen(&file, wanted).and_then(|(status, identity)| {
            self.expect_identity(parent, name, &file, &status);
            let sighting = Sighting {
                status,
                identity,
                filter: None,
            };
            self.enter(Link::new(parent, name), sighting, &file)
        });
        if entry.is_err() {
            let flags = match wanted.kind() {
                FileType::Directory => AtFlags::REMOVEDIR,
                _ => AtFlags::empty(),
            };
            // The first error is the one to report, whether or not the half-made file goes.
            _ = fs::unlinkat(&folder, name, flags);
        }
        drop(names);
        self.announce_name(parent, name, None);
        entry
    }

    /// Corrects a new file, which has the host process's owner and umask.
    fn christen(&self, file: &Descriptor, wanted: Identity) -> Result<(Status, Option<Identity>)> {
        let status = file.status()?;
        if self.policy == Policy::Passthrough {
            let masked = wanted.mode & !status.attr.mode & 0o777;
            if masked != 0 {
                file.chmod(status.attr.mode | masked)?;
            }
            return Ok((file.status()?, None));
        }
        if !wanted.fits(status.fingerprint.kind) {
            // The host has put something else under the name already.
            return Err(Errno::EXIST);
        }
        let identity = self.save_identity(file, &status, None, wanted)?;
        Ok((file.status()?, identity))
    }
}
