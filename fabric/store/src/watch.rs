//! Hearing of the host's changes, through inotify on the folders in use.
//!
//! The store's own changes raise events too. It counts those that it causes to names, and that many
//! are passed over. Whether a file's data was changed by the host is for its
//! [`Tracker`](crate::Tracker) to say.

use std::collections::{HashMap, HashSet};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, MutexGuard, PoisonError};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::host::{Access, Descriptor};
use crate::table::Link;
use crate::{Change, Errno, InodeId, Store};

/// The most folders that are watched. The user's other programs draw on the same allowance.
const MAX_WATCHES: usize = 1 << 14;
/// The most events that are taken at once, which is as many as Linux queues by default.
const MAX_EVENTS: usize = 1 << 14;
/// The watches of folders that have gone out of use end after this many new folders.
const SWEEP_PERIOD: usize = 1 << 10;

const NAME_EVENTS: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE);
/// Stores through a mapping raise no event before the file is closed.
const FILE_EVENTS: WatchFlags = WatchFlags::MODIFY
    .union(WatchFlags::ATTRIB)
    .union(WatchFlags::CLOSE_WRITE);

/// The store's side of a [`Watch`].
pub(crate) struct Watches {
    inotify: Arc<OwnedFd>,
    /// By watch descriptor.
    folders: HashMap<i32, InodeId>,
    watched: HashSet<InodeId>,
    folders_met: usize,
    /// How many events about each name in the queue are the store's own.
    expected: HashMap<Link, usize>,
}

/// What a batch of events was about.
#[derive(Default)]
struct News {
    names: HashSet<Link>,
    /// Files that have changed in place.
    files: HashSet<Link>,
    inodes: HashSet<InodeId>,
    overflowed: bool,
}

impl Watches {
    fn read(&mut self) -> News {
        let mut news = News::default();
        let mut expected = std::mem::take(&mut self.expected);
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&*self.inotify, &mut buffer);
        for count in 0.. {
            if count >= MAX_EVENTS && events.is_buffer_empty() {
                break;
            }
            let Ok(event) = events.next() else { break };
            news.overflowed |= event.events().contains(ReadFlags::QUEUE_OVERFLOW);
            let Some(&folder) = self.folders.get(&event.wd()) else {
                continue;
            };
            let is_about_name = event.events().bits() & NAME_EVENTS.bits() != 0;
            match (event.file_name()).map(|name| Link::new(folder, name.to_bytes())) {
                Some(link) if is_about_name => match expected.get_mut(&link) {
                    Some(own @ 1..) => *own -= 1,
                    _ => _ = news.names.insert(link),
                },
                Some(link) => _ = news.files.insert(link),
                None if event.events().contains(ReadFlags::IGNORED) => {
                    self.folders.remove(&event.wd());
                    self.watched.remove(&folder);
                }
                None => _ = news.inodes.insert(folder),
            }
        }
        news
    }
}

/// Events were lost, so anything may have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overflow;

/// The host's changes to a store. Its descriptor is readable while there may be some to take.
pub struct Watch {
    store: Arc<Store>,
    inotify: Arc<OwnedFd>,
}

impl Watch {
    /// Reports what may have changed since the last call. It does not wait.
    pub fn take(&self, mut report: impl FnMut(Change<'_>)) -> Result<(), Overflow> {
        let store = &self.store;
        // With no change to a name under way, every expected event is in the queue.
        let names = store.follow_names();
        let news = store.watches().as_mut().map(Watches::read);
        drop(names);
        let mut news = news.unwrap_or_default();
        if news.overflowed {
            return Err(Overflow);
        }
        if !news.names.is_empty() {
            let former = store.table(|table| table.seen_at(&news.names));
            news.inodes.extend(former);
        }
        let links = news.names.union(&news.files);
        news.inodes
            .extend(links.filter_map(|it| store.occupant(it)));
        for &Link { parent, ref name } in &news.names {
            report(Change::Name { parent, name });
            news.inodes.insert(parent);
        }
        news.inodes.into_iter().map(Change::Inode).for_each(report);
        Ok(())
    }
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inotify.as_fd()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        *self.store.watches() = None;
    }
}

impl Store {
    /// Watches the folders that are in use, now or later. A store has one watch at a time.
    pub fn watch(self: &Arc<Self>) -> io::Result<Watch> {
        let inotify = Arc::new(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?);
        match &mut *self.watches() {
            Some(_) => return Err(Errno::BUSY.into()),
            vacant => {
                *vacant = Some(Watches {
                    inotify: inotify.clone(),
                    folders: HashMap::new(),
                    watched: HashSet::new(),
                    folders_met: 0,
                    expected: HashMap::new(),
                });
            }
        }
        for id in self.table(|table| table.folders()) {
            if let Ok(folder) = self.descriptor(id, Access::Path) {
                self.watch_folder(id, &folder);
            }
        }
        let store = self.clone();
        Ok(Watch { store, inotify })
    }

    /// Watches a folder in use, unless there is no room or the host refuses.
    pub(crate) fn watch_folder(&self, id: InodeId, folder: &Descriptor) {
        let mut watches = self.watches();
        let Some(watches) = watches.as_mut().filter(|it| !it.watched.contains(&id)) else {
            return;
        };
        watches.folders_met += 1;
        if watches.folders_met.is_multiple_of(SWEEP_PERIOD) {
            self.sweep(watches);
        }
        let events = NAME_EVENTS | FILE_EVENTS | WatchFlags::EXCL_UNLINK;
        if watches.folders.len() < MAX_WATCHES
            && let Ok(watch) = inotify::add_watch(&*watches.inotify, folder.path(), events)
        {
            if let Some(earlier_id) = watches.folders.insert(watch, id) {
                watches.watched.remove(&earlier_id);
            }
            watches.watched.insert(id);
        }
    }

    /// The store has just made or removed `name`. The caller holds the names lock.
    pub(crate) fn expect_event(&self, parent: InodeId, name: &[u8]) {
        if let Some(watches) = &mut *self.watches()
            && watches.watched.contains(&parent)
            && watches.expected.len() < MAX_EVENTS
        {
            *watches.expected.entry(Link::new(parent, name)).or_default() += 1;
        }
    }

    fn sweep(&self, watches: &mut Watches) {
        let unused: Vec<_> = self.table(|table| {
            let unused = watches.folders.extract_if(|_, id| table.get(*id).is_err());
            unused.collect()
        });
        for (watch, id) in unused {
            watches.watched.remove(&id);
            // It has ended by itself if the folder was deleted.
            let _ = inotify::remove_watch(&*watches.inotify, watch);
        }
    }

    /// The file that has a name now, if it is in use.
    fn occupant(&self, link: &Link) -> Option<InodeId> {
        let find = |folder: &Descriptor| folder.below(&link.name)?.status();
        let status = self.with(link.parent, Access::Path, find).ok()?;
        self.table(|table| table.find(&status.fingerprint))
    }

    fn watches(&self) -> MutexGuard<'_, Option<Watches>> {
        self.watches.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
