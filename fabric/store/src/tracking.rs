//! Telling the host's changes to a file from the store's own.
//!
//! A tracked file has a stamp: its size and times after the store's last change. Each change by the
//! store first compares the stamp and then renews it, so it hides only what the host does meanwhile.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::host::{Access, Descriptor, Status};
use crate::{Attr, Errno, Hold, InodeId, Result, Store, Timespec};

/// What someone other than the store has done to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HostChange {
    /// Its data may be different.
    Edited,
    /// It was deleted or replaced, or has moved to where the store cannot find it.
    Gone,
}

#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    size: u64,
    mtime: Timespec,
    ctime: Timespec,
    is_deleted: bool,
}

impl Stamp {
    fn of(attr: &Attr) -> Self {
        Self {
            size: attr.size,
            mtime: attr.mtime,
            ctime: attr.ctime,
            is_deleted: attr.nlink == 0,
        }
    }
}

#[derive(Default)]
struct Record {
    stamp: Option<Stamp>,
    /// How many changes by the store are under way. Meanwhile the stamp says nothing.
    changing: usize,
    found: Option<HostChange>,
}

impl Record {
    /// Notes how `file` differs from the stamp.
    fn compare(&mut self, file: &Descriptor) -> Result<()> {
        let Some(stamp) = self.stamp.filter(|_| self.changing == 0) else {
            return Ok(());
        };
        let found = match Stamp::of(&file.fresh_status()?.attr) {
            now if now == stamp => None,
            now if now.is_deleted && !stamp.is_deleted => Some(HostChange::Gone),
            _ => Some(HostChange::Edited),
        };
        self.found = self.found.max(found);
        Ok(())
    }
}

/// What all trackers of one file share.
#[derive(Default)]
pub(crate) struct Track(Mutex<Record>);

impl Track {
    fn record(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn begin_change(self: Arc<Self>, file: &Descriptor) -> OwnChange<'_> {
        let mut record = self.record();
        // The change itself will fail in the same way, and say so.
        let _ = record.compare(file);
        record.changing += 1;
        drop(record);
        OwnChange { track: self, file }
    }
}

/// Whatever happens to the file until this is dropped is the store's doing.
pub(crate) struct OwnChange<'a> {
    track: Arc<Track>,
    file: &'a Descriptor,
}

impl Drop for OwnChange<'_> {
    fn drop(&mut self) {
        let mut record = self.track.record();
        record.changing -= 1;
        if record.changing == 0
            && let Ok(status) = self.file.fresh_status()
        {
            record.stamp = Some(Stamp::of(&status.attr));
        }
    }
}

/// A [`Hold`] that also notices what the host does to the file, from the first
/// [`stat`](Self::stat) on.
pub struct Tracker {
    hold: Hold,
    track: Arc<Track>,
}

impl Tracker {
    /// As [`Store::stat`].
    pub fn stat(&self) -> Result<Attr> {
        self.look(|record, now| _ = record.stamp.get_or_insert(now))
    }

    /// As [`Store::stat`], and takes the file as it is now for unedited.
    pub fn accept(&self) -> Result<Attr> {
        self.look(|record, now| {
            // A deletion is still to be noticed.
            let is_deleted = record.stamp.is_some_and(|stamp| stamp.is_deleted);
            record.stamp = Some(Stamp { is_deleted, ..now });
            record.found.take_if(|found| *found == HostChange::Edited);
        })
    }

    /// What the host has done to the file.
    pub fn host_change(&self) -> Option<HostChange> {
        let (store, id) = (&self.hold.store, self.hold.id());
        let compared = store.with(id, Access::Path, |file| self.track.record().compare(file));
        let (found, stamp) = {
            let record = self.track.record();
            (record.found, record.stamp)
        };
        if found == Some(HostChange::Gone) {
            store.table(|table| table.deleted_by_host(id));
        }
        let is_lost = compared == Err(Errno::STALE) && stamp.is_some_and(|it| !it.is_deleted);
        found.max(is_lost.then_some(HostChange::Gone))
    }

    /// Runs `changes` to the file with one look at it before them and one after, not two for each.
    pub fn batch<T>(&self, changes: impl FnOnce() -> T) -> T {
        let file = self.hold.store.descriptor(self.hold.id(), Access::Path);
        let _own = (file.as_ref()).map(|file| self.track.clone().begin_change(file));
        changes()
    }

    fn look(&self, note: impl Fn(&mut Record, Stamp)) -> Result<Attr> {
        let (store, id) = (&self.hold.store, self.hold.id());
        let status = store.with(id, Access::Path, |file| {
            let mut record = self.track.record();
            let status = file.fresh_status()?;
            note(&mut record, Stamp::of(&status.attr));
            Ok(status)
        })?;
        store.present(id, &status)
    }
}

impl Store {
    /// Takes a reference to `id`, through which the host's changes to it can be found.
    pub fn track(self: &Arc<Self>, id: InodeId) -> Result<Tracker> {
        let hold = self.hold(id)?;
        // A removal that began untracked would pass for the host's.
        let _names = self.follow_names();
        let track = self.table(|table| {
            let inode = table.get_mut(id)?;
            let track = inode.track.upgrade().unwrap_or_default();
            inode.track = Arc::downgrade(&track);
            Ok::<_, Errno>(track)
        })?;
        Ok(Tracker { hold, track })
    }

    /// Begins a change to `id`, which `file` is a descriptor of.
    pub(crate) fn own_change<'a>(
        &self,
        id: InodeId,
        file: &'a Descriptor,
    ) -> Option<OwnChange<'a>> {
        let track = self.table(|table| table.get(id).ok()?.track.upgrade())?;
        Some(track.begin_change(file))
    }

    /// As [`own_change`](Self::own_change), for a file that was found by name.
    pub(crate) fn own_change_of<'a>(
        &self,
        status: &Status,
        file: &'a Descriptor,
    ) -> Option<OwnChange<'a>> {
        self.own_change(self.table(|table| table.find(&status.fingerprint))?, file)
    }
}
