//! Telling the host's changes to a file from the store's own.
//!
//! A tracked file has a stamp: its size and times after the store's last change. Each change by the
//! store first compares the stamp and then renews it, so it hides only what the host does meanwhile.
//! The same two looks keep the [times that guests see](crate::times).

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use crate::host::{Access, Descriptor, HostInode, Status};
use crate::table::Table;
use crate::times::{Shown, Touch, set_times};
use crate::{Attr, Errno, Hold, InodeId, Region, Result, SetTime, Store, Timespec};

/// The unit in which a file system gives space to a file, in bytes.
const BLOCK: u64 = 4096;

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

/// A file, which need not be in use.
#[derive(Clone, Copy)]
struct Subject {
    id: Option<InodeId>,
    host: HostInode,
}

impl Subject {
    /// Runs `action` on the file's times, wherever they are by now.
    fn times<T>(self, store: &Store, action: impl FnOnce(&mut Option<Box<Shown>>) -> T) -> T {
        store.table(|table| table.update_times(self.id, self.host, action))
    }
}

#[derive(Default)]
struct Record {
    stamp: Option<Stamp>,
    /// How many changes by the store are under way. Meanwhile the stamp says nothing.
    changing: usize,
    found: Option<HostChange>,
    /// The threads that are in a [`Tracker::batch`].
    batches: Vec<ThreadId>,
    /// A batch has moved the host's times.
    is_written: bool,
}

impl Record {
    /// Whether there is a stamp or a time to keep true.
    fn is_needed(&self, store: &Store, file: Subject) -> bool {
        self.stamp.is_some() || file.times(store, |shown| shown.is_some())
    }

    /// Renews the stamp if there is one, and returns how it differed.
    fn renew(&mut self, host: &Attr) -> Option<HostChange> {
        let now = Stamp::of(host);
        match std::mem::replace(self.stamp.as_mut()?, now) {
            stamp if now == stamp => None,
            stamp if now.is_deleted && !stamp.is_deleted => Some(HostChange::Gone),
            _ => Some(HostChange::Edited),
        }
    }

    /// Notes what the host has done to `file`. The caller took `host` with the record locked.
    fn compare(&mut self, store: &Store, file: Subject, host: &Attr) {
        if self.changing > 0 {
            return;
        }
        let found = self.renew(host);
        self.found = self.found.max(found);
        file.times(store, |slot| {
            slot.take_if(|shown| !shown.holds_for(host));
            match (slot.as_mut().filter(|shown| shown.is_tracked), found) {
                (Some(shown), Some(_)) if shown.is_modified(host) => *shown = Shown::new(host),
                // The time of a write that is still cached must outlast a `chmod`.
                (Some(shown), Some(_)) => shown.apply(Touch::ATTRIBUTES, host),
                _ => {}
            }
        });
    }
}

/// What all trackers of one file, and all changes to it, share.
#[derive(Default)]
pub(crate) struct Track(Mutex<Record>);

impl Track {
    fn of(table: &mut Table, id: InodeId) -> Result<(Arc<Self>, Subject)> {
        let inode = table.get_mut(id)?;
        let track = inode.track.upgrade().unwrap_or_default();
        inode.track = Arc::downgrade(&track);
        let (id, host) = (Some(id), inode.fingerprint.inode);
        Ok((track, Subject { id, host }))
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Whatever happens to the file until this is dropped is the store's doing.
pub(crate) struct OwnChange<'a> {
    store: &'a Store,
    track: Arc<Track>,
    subject: Subject,
    file: &'a Descriptor,
    touch: Touch,
    /// How to see what it has left.
    look: fn(&Descriptor) -> Result<Status>,
}

impl<'a> OwnChange<'a> {
    fn begin(
        store: &'a Store,
        (track, subject): (Arc<Track>, Subject),
        file: &'a Descriptor,
        look: fn(&Descriptor) -> Result<Status>,
    ) -> Self {
        let mut record = track.record();
        // If the look fails, the change itself will fail in the same way, and say so.
        if record.changing == 0
            && record.is_needed(store, subject)
            && let Ok(status) = look(file)
        {
            record.compare(store, subject, &status.attr);
        }
        record.changing += 1;
        drop(record);
        Self {
            store,
            track,
            subject,
            file,
            touch: Touch::default(),
            look: Descriptor::fresh_status,
        }
    }

    /// Spares a round trip after a write or a change of attributes, which make a FUSE client ignore
    /// the replies to earlier looks. After a punched hole, a rename or a new extended attribute, such
    /// a reply can bring the old times back into its cache.
    pub fn trust_cache(&mut self) {
        self.look = Descriptor::status;
    }

    /// Ends a change that has done `touch`. One that is only dropped moves no time that guests see.
    pub fn end(mut self, touch: Touch) {
        self.touch = touch;
    }
}

impl Drop for OwnChange<'_> {
    fn drop(&mut self) {
        let mut record = self.track.record();
        record.changing -= 1;
        if !record.batches.is_empty() && record.batches.contains(&thread::current().id()) {
            record.is_written = true;
            return;
        }
        if (record.changing == 0 || self.touch != Touch::default())
            && record.is_needed(self.store, self.subject)
            && let Ok(Status { attr, .. }) = (self.look)(self.file)
        {
            if let Some((id, before)) = self.subject.id.zip(record.stamp) {
                self.store.table(|table| {
                    let inode = table.get_mut(id);
                    inode
                        .map(|inode| inode.records.follow(before.ctime, attr.ctime))
                        .ok()
                });
            }
            record.renew(&attr);
            self.subject.times(self.store, |shown| {
                shown.as_mut().map(|shown| shown.apply(self.touch, &attr))
            });
        }
    }
}

/// A change within which this thread's changes move no time.
struct Batch<'a>(OwnChange<'a>, InodeId);

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        let Self(own, id) = self;
        let mut record = own.track.record();
        let thread = thread::current().id();
        if let Some(index) = record.batches.iter().position(|&it| it == thread) {
            record.batches.swap_remove(index);
        }
        let is_written = std::mem::take(&mut record.is_written);
        let due = |shown: &mut Shown| (is_written || shown.is_unsaved()).then(|| shown.offer());
        if let Some(times) = own.store.tracked_times(*id, due).flatten() {
            let [atime, mtime] = [times.atime, times.mtime].map(|time| Some(SetTime::At(time)));
            let _expected = own.store.expect_change(*id, own.file, Access::Path);
            // Only the file's owner may.
            let _ = set_times(own.file, atime, mtime);
        }
    }
}

/// A [`Hold`] that also notices what the host does to the file, and keeps the times that guests
/// see, from the first [`stat`](Self::stat) on.
pub struct Tracker {
    hold: Hold,
    track: Arc<Track>,
    subject: Subject,
}

impl Tracker {
    /// As [`Store::stat`].
    pub fn stat(&self) -> Result<Attr> {
        self.look(false)
    }

    /// As [`Store::stat`], and takes the file as it is now for unedited, with the host's times.
    pub fn accept(&self) -> Result<Attr> {
        self.look(true)
    }

    /// What the host has done to the file. Within a [`batch`](Self::batch) this costs no I/O.
    pub fn host_change(&self) -> Option<HostChange> {
        let (store, id) = (&self.hold.store, self.hold.id());
        let compared = store.with(id, Access::Path, |file| {
            let mut record = self.track.record();
            if record.stamp.is_some() && record.changing == 0 {
                record.compare(store, self.subject, &file.fresh_status()?.attr);
            }
            Ok(())
        });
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

    /// Runs a write-back. What `changes` does to the file on this thread moves none of the times
    /// that guests see, and the host is given them afterwards. It takes one look at the file before
    /// and one after.
    pub fn batch<T>(&self, changes: impl FnOnce() -> T) -> T {
        let (store, id) = (&self.hold.store, self.hold.id());
        let file = store.descriptor(id, Access::Path);
        let _batch = file.as_ref().map(|file| {
            let track = (self.track.clone(), self.subject);
            let mut own = OwnChange::begin(store, track, file, Descriptor::fresh_status);
            own.trust_cache();
            self.track.record().batches.push(thread::current().id());
            Batch(own, id)
        });
        changes()
    }

    /// Gives the host the modification time that guests see, and with it the access time. It costs
    /// no I/O if the host has that already.
    pub fn save_times(&self) {
        let (store, id) = (&self.hold.store, self.hold.id());
        if store.tracked_times(id, |shown| shown.is_unsaved()) == Some(true) {
            self.batch(|| ());
        }
    }

    /// Whether the stored file, whose attributes are `attr`, has no hole and no space reserved past
    /// its end. Pages that are appended then simply add to its blocks.
    pub fn is_dense(&self, attr: &Attr) -> bool {
        let (store, id) = (&self.hold.store, self.hold.id());
        let data = attr.size.div_ceil(BLOCK).saturating_mul(BLOCK);
        // A large file needs some blocks for its extents.
        let expected = data..=data.saturating_add(attr.size / 1024);
        expected.contains(&attr.blocks.saturating_mul(512))
            && (attr.size == 0 || store.seek(id, 0, Region::Hole) == Ok(attr.size))
    }

    fn look(&self, accept: bool) -> Result<Attr> {
        let (store, id) = (&self.hold.store, self.hold.id());
        let status = store.with(id, Access::Path, |file| {
            let mut record = self.track.record();
            let status = file.fresh_status()?;
            let host = &status.attr;
            record.compare(store, self.subject, host);
            record.stamp.get_or_insert(Stamp::of(host));
            // A deletion is still to be noticed.
            (record.found).take_if(|found| accept && *found == HostChange::Edited);
            self.subject.times(store, |slot| match slot {
                Some(shown) if !accept => shown.is_tracked = true,
                _ => *slot = host.is_file().then(|| Shown::new(host)),
            });
            Ok(status)
        })?;
        store.present(id, &status)
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.hold.store.table(|table| table.untrack(self.hold.id()));
    }
}

impl Store {
    /// Takes a reference to `id`, through which the host's changes to it can be found.
    pub fn track(self: &Arc<Self>, id: InodeId) -> Result<Tracker> {
        let hold = self.hold(id)?;
        let (track, subject) = self.table(|table| {
            table.get_mut(id)?.trackers += 1;
            Track::of(table, id)
        })?;
        Ok(Tracker {
            hold,
            track,
            subject,
        })
    }

    /// Begins a change to `id`, which `file` is a descriptor of.
    pub(crate) fn own_change<'a>(
        &'a self,
        id: InodeId,
        file: &'a Descriptor,
    ) -> Result<OwnChange<'a>> {
        let track = self.table(|table| Track::of(table, id))?;
        let look = Descriptor::fresh_status;
        Ok(OwnChange::begin(self, track, file, look))
    }

    /// As [`own_change`](Self::own_change), for a file that was just found by name, and that is
    /// about to lose it for good if `is_removal`. The caller holds the names lock exclusively.
    pub(crate) fn own_change_of<'a>(
        &'a self,
        status: &Status,
        file: &'a Descriptor,
        is_removal: bool,
    ) -> OwnChange<'a> {
        let in_use = self.table(|table| Track::of(table, table.find(&status.fingerprint)?).ok());
        let host = status.fingerprint.inode;
        let track = in_use.unwrap_or_else(|| (Arc::default(), Subject { id: None, host }));
        // For a file that is being deleted, what the lookup has brought will do.
        let look = match is_removal && status.has_one_name() {
            true => Descriptor::status,
            false => Descriptor::fresh_status,
        };
        OwnChange::begin(self, track, file, look)
    }
}
