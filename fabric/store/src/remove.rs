//! Removing and moving names.

use std::sync::Arc;

use rustix::fs::{self, AtFlags, RenameFlags};

use crate::event::type_flag;
use crate::host::{Descriptor, Status, check_name};
use crate::table::Link;
use crate::times::Touch;
use crate::tracking::OwnChange;
use crate::{Change, Errno, Event, EventKind, InodeId, Owner, Result, Store};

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
    fn begin_change<'a>(&'a self, store: &'a Store, is_removal: bool) -> OwnChange<'a> {
        store.own_change_of(&self.status, &self.descriptor, is_removal)
    }

    /// The file's `id`, if it is deleted when it loses the name.
    fn deleted(&self, id: Option<InodeId>) -> Option<InodeId> {
        id.filter(|_| self.status.has_one_name())
    }

    fn deletion(&self, id: Option<InodeId>) -> Option<Change<'static>> {
        let bytes = self.status.attr.blocks.saturating_mul(512);
        Some(Change::Deleted(self.deleted(id)?, bytes))
    }

    /// The file's `id`, if it is a folder.
    fn folder(&self, id: Option<InodeId>) -> Option<InodeId> {
        id.filter(|_| self.status.attr.is_dir())
    }

    fn event(&self, kind: EventKind) -> EventKind {
        kind | type_flag(self.status.attr.kind())
    }
}

/// A rename that has happened.
struct Move {
    from: Link,
    to: Link,
    is_exchange: bool,
    source: Occupant,
    target: Option<Occupant>,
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
        let own = victim.begin_change(self, true);
        fs::unlinkat(&folder, name, flags)?;
        own.end(Touch::ATTRIBUTES);
        self.expect_event(parent, name);
        let link = Link::new(parent, name);
        let id = self.table(|table| table.unlinked(&victim.status, &link, &victim.descriptor));
        drop(names);
        self.announce_name(parent, name, id);
        self.announce(victim.deletion(id));
        self.announce_self(
            id.filter(|_| !victim.status.attr.is_dir()),
            EventKind::ATTRIB,
        );
        self.announce_self(victim.deleted(id), EventKind::DELETE_SELF);
        self.announce_event(Event::of_name(
            parent,
            name,
            victim.event(EventKind::DELETE),
        ));
        Ok(())
    }

    /// Moves a name, as `renameat2` does. A whiteout belongs to root.
    pub fn rename(
        &self,
        parent: InodeId,
        name: &[u8],
        new_parent: InodeId,
        new_name: &[u8],
        flags: RenameFlags,
    ) -> Result<()> {
        self.rename_as(Owner::ROOT, parent, name, new_parent, new_name, flags)
    }

    /// As [`rename`](Self::rename), with a whiteout that belongs to `owner`. If the host has no
    /// room for that, the name has moved in spite of the error.
    pub fn rename_as(
        &self,
        owner: Owner,
        parent: InodeId,
        name: &[u8],
        new_parent: InodeId,
        new_name: &[u8],
        flags: RenameFlags,
    ) -> Result<()> {
        check_name(name)?;
        check_name(new_name)?;
        let is_exchange = flags == RenameFlags::EXCHANGE;
        if !is_exchange && !(RenameFlags::NOREPLACE | RenameFlags::WHITEOUT).contains(flags) {
            return Err(Errno::INVAL);
        }
        let host_flags = match self.is_passthrough() {
            true => flags,
            false => flags - RenameFlags::WHITEOUT,
        };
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
        let is_source = |other: &Occupant| other.status.fingerprint == source.status.fingerprint;
        let rename = || fs::renameat_with(&folder, name, &new_folder, new_name, host_flags);
        if target.as_ref().is_some_and(is_source) {
            // Both names are links to one file, and POSIX leaves both.
            return rename();
        }
        let own = [
            Some(source.begin_change(self, false)),
            (target.as_ref()).map(|target| target.begin_change(self, !is_exchange)),
        ];
        rename()?;
        (own.into_iter().flatten()).for_each(|own| own.end(Touch::ATTRIBUTES));

        let done = Move {
            from: Link::new(parent, name),
            to: Link::new(new_parent, new_name),
            is_exchange,
            source,
            target,
        };
        let (moved, displaced) = self.note_move(&done);
        let whiteout = (host_flags != flags).then(|| self.whiteout(parent, &folder, name, owner));
        drop(names);
        self.announce_move(&done, moved, displaced);
        whiteout.unwrap_or(Ok(()))
    }

    /// Returns the ids of the source and the target, if they are in use.
    fn note_move(&self, done: &Move) -> (Option<InodeId>, Option<InodeId>) {
        let Move { from, to, .. } = done;
        // An exchange raises the events of two renames.
        for _ in 0..=u8::from(done.is_exchange) {
            self.expect_event(from.parent, &from.name);
            self.expect_event(to.parent, &to.name);
        }
        self.table(|table| {
            let moved = table.moved(&done.source.status, from, to.clone());
            let displaced = done.target.as_ref().and_then(|target| {
                if done.is_exchange {
                    table.moved(&target.status, to, from.clone())
                } else {
                    table.unlinked(&target.status, to, &target.descriptor)
                }
            });
            (moved, displaced)
        })
    }

    fn announce_move(&self, done: &Move, moved: Option<InodeId>, displaced: Option<InodeId>) {
        let Move {
            from, to, source, ..
        } = done;
        let exchanged = done.target.as_ref().filter(|_| done.is_exchange);
        let replaced = done.target.as_ref().filter(|_| !done.is_exchange);
        let deleted = replaced.and_then(|target| target.deleted(displaced));
        self.announce_name(from.parent, &from.name, moved);
        self.announce_name(to.parent, &to.name, displaced);
        let folders = [
            source.folder(moved),
            exchanged.and_then(|target| target.folder(displaced)),
        ];
        self.announce(folders.into_iter().flatten().map(Change::Permissions));
        self.announce(replaced.and_then(|target| target.deletion(displaced)));

        self.announce_halves(source, from, to);
        if let Some(target) = replaced {
            self.announce_self(displaced, target.event(EventKind::ATTRIB));
        }
        self.announce_self(moved, source.event(EventKind::MOVE_SELF));
        if let Some(target) = exchanged {
            self.announce_halves(target, to, from);
            self.announce_self(displaced, target.event(EventKind::MOVE_SELF));
        }
        self.announce_self(deleted, EventKind::DELETE_SELF);
    }

    fn announce_halves(&self, file: &Occupant, from: &Link, to: &Link) {
        let cookie = self.cookie();
        for (link, kind) in [(from, EventKind::MOVED_FROM), (to, EventKind::MOVED_TO)] {
            let event = Event::of_name(link.parent, &link.name, file.event(kind));
            self.announce_event(Event { cookie, ..event });
        }
    }

    fn announce_self(&self, id: Option<InodeId>, kind: EventKind) {
        if let Some(id) = id {
            self.announce_event(Event::of_inode(id, kind));
        }
    }
}
