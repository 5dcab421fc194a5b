//! Hearing of the host's changes, through inotify on the folders in use.
//!
//! Events collect in a [`Queue`], less those that [the store itself](own) has raised. A [`Watch`]
//! takes them from there and [reports](report) what they mean. If the store's folder is served by
//! another store, the queue is that one's, and the events come [over a socket](remote).

mod index;
mod own;
mod queue;
mod remote;
mod report;

use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::event::epoll;

use crate::host::{Access, Descriptor, Fingerprint};
use crate::table::Link;
use crate::{Change, Entry, Errno, EventKind, InodeId, Store};

pub(crate) use index::LinkIndex;
use queue::Queue;
pub use remote::Forwarder;
use remote::Remote;

/// The most events that wait to be taken, which is as many as Linux queues by default.
const MAX_EVENTS: usize = 1 << 14;

const NAME_EVENTS: EventKind = EventKind::CREATE
    .union(EventKind::DELETE)
    .union(EventKind::MOVED_FROM)
    .union(EventKind::MOVED_TO);

/// Events were lost or never raised, so anything may have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overflow;

/// One event.
#[derive(Clone, Debug, PartialEq)]
struct Heard {
    /// With an empty name, it is about `parent` itself, which may then be any inode.
    link: Link,
    /// The number under which the store shows `link.parent`.
    parent_ino: u64,
    kind: EventKind,
    cookie: u32,
    /// It may be the store's own, so it outdates what is cached but is not passed on as an event.
    is_doubtful: bool,
    /// The name is known to lead to no inode in use.
    is_unknown: bool,
}

/// The store's side of a [`Watch`] or a [`Forwarder`].
pub(crate) struct Watches {
    /// There is none if the events come over a socket.
    queue: Option<Queue>,
    /// A forwarder's folder. It watches only that and those below.
    top: Option<Fingerprint>,
    /// Folders in which a change may raise no event.
    unheard: InUse,
    /// Files that may have a name in no watched folder.
    linked: InUse,
}

/// Inodes, for as long as they are in use.
#[derive(Default)]
struct InUse {
    ids: HashSet<InodeId>,
    swept_len: usize,
}

impl InUse {
    fn insert(&mut self, store: &Store, id: InodeId) {
        if self.ids.insert(id) && self.ids.len() > 2 * self.swept_len {
            self.sweep(store);
        }
    }

    fn sweep(&mut self, store: &Store) -> &HashSet<InodeId> {
        store.table(|table| self.ids.retain(|&id| table.get(id).is_ok()));
        self.swept_len = self.ids.len();
        &self.ids
    }
}

/// The host's changes to a store. Its descriptor is readable while there may be some to take.
pub struct Watch {
    store: Arc<Store>,
    /// An epoll instance.
    ready: OwnedFd,
    remote: Option<Mutex<Remote>>,
}

impl Watch {
    /// Reports what may have changed since the last call, and then the host's events in their
    /// order. It does not wait for any.
    pub fn take(&self, report: impl FnMut(Change<'_>)) -> Result<(), Overflow> {
        let heard = match &self.remote {
            Some(remote) => lock(remote).take(&self.store)?,
            None => self.store.take_heard()?,
        };
        if self.remote.is_none() && !heard.is_empty() {
            self.store.await_lookups();
        }
        report::batch(&self.store, &heard, report);
        Ok(())
    }

    /// As [`take`](Self::take), for all that the host has finished by now. It fails unless every
    /// folder in use is watched.
    pub fn take_all(&self, mut report: impl FnMut(Change<'_>)) -> Result<(), Overflow> {
        let flushed = (self.remote.as_ref()).map_or(Ok(()), |remote| lock(remote).flush());
        self.take(&mut report).and(flushed)?;
        let store = &self.store;
        let linked = store.watches().as_mut().and_then(|watches| {
            let hears_all = watches.unheard.sweep(store).is_empty();
            hears_all.then(|| watches.linked.sweep(store).clone())
        });
        for id in linked.ok_or(Overflow)? {
            report(Change::Inode(id));
            report(Change::Permissions(id));
        }
        Ok(())
    }
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ready.as_fd()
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
        self.begin_watch(Some(Queue::new()?), None, None)
    }

    /// The same for a folder that another store serves, whose [`Forwarder`] has the other end of
    /// `socket`.
    pub fn watch_through(self: &Arc<Self>, socket: UnixStream) -> io::Result<Watch> {
        self.begin_watch(None, None, Some(Remote::new(socket)?))
    }

    fn begin_watch(
        self: &Arc<Self>,
        queue: Option<Queue>,
        top: Option<Fingerprint>,
        remote: Option<Remote>,
    ) -> io::Result<Watch> {
        let ready = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let sources = queue.iter().flat_map(Queue::sources);
        for source in sources.chain(remote.as_ref().and_then(Remote::source)) {
            let no_data = epoll::EventData::new_u64(0);
            epoll::add(&ready, source, no_data, epoll::EventFlags::IN)?;
        }
        match &mut *self.watches() {
            Some(_) => return Err(Errno::BUSY.into()),
            vacant => {
                *vacant = Some(Watches {
                    queue,
                    top,
                    unheard: InUse::default(),
                    linked: InUse::default(),
                });
            }
        }
        for id in self.table(|table| table.folders()) {
            let folder = self.descriptor(id, Access::Path).ok();
            self.watch_folder(None, id, folder.as_deref());
        }
        Ok(Watch {
            store: self.clone(),
            ready,
            remote: remote.map(Mutex::new),
        })
    }

    /// A guest is about to learn of `entry`, which is `file` in the folder `parent`.
    pub(crate) fn watch_entry(&self, parent: InodeId, entry: &Entry, file: &Arc<Descriptor>) {
        let Entry { id, attr } = *entry;
        if attr.is_dir() {
            let has_changed = || !file.status().is_ok_and(|now| now.attr.ctime == attr.ctime);
            if self.watch_folder(Some(parent), id, Some(file)) && has_changed() {
                self.doubt(id);
            }
        } else if attr.nlink > 1 {
            self.note_other_name(id);
        }
        self.expect_close(id, file);
    }

    /// `id` may have a name in a folder that is not watched.
    fn note_other_name(&self, id: InodeId) {
        if let Some(watches) = self.watches().as_mut().filter(|it| it.top.is_none()) {
            watches.linked.insert(self, id);
        }
    }

    /// Returns whether a watch has begun.
    fn watch_folder(
        &self,
        parent: Option<InodeId>,
        id: InodeId,
        folder: Option<&Descriptor>,
    ) -> bool {
        let mut watches = self.watches();
        let Some(watches) = watches.as_mut().filter(|it| !it.unheard.ids.contains(&id)) else {
            return false;
        };
        let Ok((found, ino)) = self.table(|table| table.get(id).map(|it| (it.fingerprint, it.ino)))
        else {
            return false;
        };
        let Some(queue) = &mut watches.queue else {
            // The other store does not serve what is mounted on top of it.
            if found.inode.device != self.device() {
                watches.unheard.insert(self, id);
            }
            return false;
        };
        let is_wanted = |top| found == top || parent.is_some_and(|it| queue.watches(it));
        if queue.watches(id) || !watches.top.is_none_or(is_wanted) {
            return false;
        }
        // A forwarder's client may know a folder for longer than this store does.
        if watches.top.is_none() {
            queue.sweep_now_and_then(self);
        }
        if !folder.is_some_and(|folder| queue.watch(id, ino, folder)) {
            // For the same reason it blames the root, which stays in use.
            let blamed = watches.top.map_or(id, |_| InodeId::ROOT);
            watches.unheard.insert(self, blamed);
        }
        queue.watches(id)
    }

    /// Has `id` reported as changed, with no event.
    fn doubt(&self, id: InodeId) {
        if let Ok(ino) = self.table(|table| table.get(id).map(|inode| inode.ino)) {
            self.with_queue(|queue| queue.add_doubt(id, ino));
        }
    }

    fn take_heard(&self) -> Result<Vec<Heard>, Overflow> {
        // With no change to a name under way, the store's own events have been taken out.
        let _names = self.follow_names();
        self.with_queue(Queue::take).unwrap_or(Ok(Vec::new()))
    }

    /// A lookup may have seen a file before an event, and not yet have put it in the table.
    fn await_lookups(&self) {
        drop(self.change_names());
    }

    /// The file system of the top folder.
    fn device(&self) -> u64 {
        let root = self.table(|table| table.get(InodeId::ROOT).map(|it| it.fingerprint));
        root.map_or(0, |root| root.inode.device)
    }

    /// Runs `action` on the queue, once that has all that inotify has raised so far.
    fn with_queue<T>(&self, action: impl FnOnce(&mut Queue) -> T) -> Option<T> {
        let mut watches = self.watches();
        let queue = watches.as_mut()?.queue.as_mut()?;
        queue.fill();
        let result = action(queue);
        queue.update_wake_up();
        Some(result)
    }

    fn has_queue(&self) -> bool {
        self.watches().as_ref().is_some_and(|it| it.queue.is_some())
    }

    fn watches(&self) -> MutexGuard<'_, Option<Watches>> {
        lock(&self.watches)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
