//! Removing and moving names.

use std::sync::Arc;

use rustix::fs::{self, AtFlags, RenameFlags};

use crate::host::{Descriptor, Status, check_name};
use crate::table::Link;
use crate::tracking::OwnChange;
use crate::{Change, Errno, InodeId, Result, Store};

/// The file that has a name, caught before the name changes.
struct Occupant {
    descriptor: Arc<Descriptor>,
    status: Status,
}

impl Occupant {
    fn of(folder: &Descriptor, name: &[u8]) -> Result<Self> {
        let descriptor = Arc::new(folder.below(name)?);
        let status = descriptor.status()?;
        Ok(Self { descriptor, status })
    }

    /// Gaining or losing a name sets a file's change time.
    fn begin_change(&self, store: &Store) -> Option<OwnChange<'_>> {
        store.own_change_of(&self.status, &self.descriptor)
    }

    /// What to announce if the file, known as `id`, loses the name.
    fn deletion(&self, id: Option<InodeId>) -> Option<Change<'static>> {
        let attr = &self.status.attr;
        id.filter(|_| attr.is_dir() || attr.nlink <= 1)
            .map(Change::Deleted)
    }
}

impl Store {
    /// Removes a name of anything but a folder. The file stays usable while it is referenced.
    pub fn unlink(&self, parent: InodeId, name: &[u8]) -> Result<()> {
        self.remove(parent, name, AtFlags::empty())
    }

    /// Removes an empty folder.
    pub fn rmdir(&self, parent: InodeId, name: &[u8]) -> Result<()> {
        self.remove(parent, name, AtFlags::REMOVEDIR)
    }

    fn remove(&self, parent: InodeId, name: &[u8], flags: AtFlags) -> Result<()> {
        check_name(name)?;
        let names = self.change_names();
        let folder = self.folder_to_change(parent)?;
        let victim = Occupant::of(&folder, name)?;
        let own = victim.begin_change(self);
        fs::unlinkat(&folder, name, flags)?;
        drop(own);
        self.expect_event(parent, name);
        let link = Link::new(parent, name);
        let id = self.table(|table| table.unlinked(&victim.status, &link, &victim.descriptor));
        drop(names);
        self.announce_name(parent, name, id);
        self.announce(victim.deletion(id));
        Ok(())
    }

    /// Moves a name, as `renameat2` does. A whiteout is a device node, so that flag gives `EINVAL`.
    pub fn rename(
        &self,
        parent: InodeId,
        name: &[u8],
        new_parent: InodeId,
        new_name: &[u8],
        flags: RenameFlags,
    ) -> Result<()> {
        check_name(name)?;
        check_name(new_name)?;
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE).contains(flags) {
            return Err(Errno::INVAL);
        }
        let names = self.change_names();
        let folder = self.folder_to_change(parent)?;
        let new_folder = if new_parent == parent {
            folder.clone()
        } else {
            self.folder_to_change(new_parent)?
        };
        let source = Occupant::of(&folder, name)?;
        let target = match Occupant::of(&new_folder, new_name) {
            Err(Errno::NOENT) => None,
            target => Some(target?),
        };
        let own = [Some(&source), target.as_ref()].map(|file| file?.begin_change(self));
        fs::renameat_with(&folder, name, &new_folder, new_name, flags)?;
        drop(own);
        let is_source = |other: &Occupant| other.status.fingerprint == source.status.fingerprint;
        if target.as_ref().is_some_and(is_source) {
            // Both names are links to one file, and POSIX leaves both.
            return Ok(());
        }

        // An exchange raises the events of two renames.
        for _ in 0..=u8::from(flags.contains(RenameFlags::EXCHANGE)) {
            self.expect_event(parent, name);
            self.expect_event(new_parent, new_name);
        }
        let (from, to) = (Link::new(parent, name), Link::new(new_parent, new_name));
        let (moved, displaced) = self.table(|table| {
            let moved = table.moved(&source.status, &from, to.clone());
            let displaced = target.as_ref().and_then(|target| {
                if flags.contains(RenameFlags::EXCHANGE) {
                    table.moved(&target.status, &to, from)
                } else {
                    table.unlinked(&target.status, &to, &target.descriptor)
                }
            });
            (moved, displaced)
        });
        drop(names);
        self.announce_name(parent, name, moved);
        self.announce_name(new_parent, new_name, displaced);
        let victim = target.filter(|_| !flags.contains(RenameFlags::EXCHANGE));
        self.announce(victim.and_then(|victim| victim.deletion(displaced)));
        Ok(())
    }
}
