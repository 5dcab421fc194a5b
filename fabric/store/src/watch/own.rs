//! Telling the store's own events from the host's. inotify does not say who raised one.
//!
//! | The store | Its events are |
//! |---|---|
//! | Changes a name | The last one about that name, straight afterwards |
//! | Changes a file | Those about that file that come meanwhile: the queue is read before and after |
//! | Closes a file | The next close under that name, once its descriptor has gone |
//!
//! An event that matches none of these passes for the host's, which costs time and loses nothing.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use rustix::fs;

use super::{Heard, NAME_EVENTS};
use crate::host::{Access, Descriptor, Status};
use crate::table::Link;
use crate::{EventKind, InodeId, Store};

/// More than the store can have open. Past it, closes that have raised no event are forgotten.
const MAX_WRITERS: usize = 1 << 16;

/// What the store is doing, as far as that raises events.
#[derive(Default)]
pub(super) struct Own {
    changes: Vec<Changing>,
    last_ticket: u64,
    /// The store's descriptors for writing, until their close has been heard.
    writers: HashMap<Link, Vec<Weak<Descriptor>>>,
    /// The first half of the latest rename, with its cookie and its writers.
    moving: Option<(u32, Link, Vec<Weak<Descriptor>>)>,
}

/// A change to a file that is under way.
struct Changing {
    ticket: u64,
    id: InodeId,
    names: Names,
    kinds: EventKind,
    sets_permissions: bool,
}

/// The names under which events come for what is done through one descriptor.
#[derive(Default)]
struct Names {
    links: Vec<Link>,
    /// The name that it had, if that has been removed. Another file may have it now.
    removed: Option<Box<[u8]>>,
}

impl Own {
    /// What is left of an event without the store's part in it. Those about names all pass.
    pub fn sift(&mut self, mut heard: Heard) -> Option<Heard> {
        if heard.kind.intersects(NAME_EVENTS) {
            self.follow_name(&heard);
            return Some(heard);
        }
        if heard.kind.contains(EventKind::CLOSE_WRITE) {
            return (!self.has_closed(&heard.link)).then_some(heard);
        }
        for Changing { names, kinds, .. } in &self.changes {
            if names.links.contains(&heard.link) {
                heard.kind -= *kinds;
            }
            heard.is_doubtful |= names.removed.as_ref() == Some(&heard.link.name);
        }
        (!(heard.kind - EventKind::ISDIR).is_empty()).then_some(heard)
    }

    /// A descriptor's events come under the name that its file has at the time.
    fn follow_name(&mut self, heard: &Heard) {
        let link = &heard.link;
        if heard.kind.contains(EventKind::CREATE) {
            return;
        }
        let writers = self.writers.remove(link).unwrap_or_default();
        if heard.kind.contains(EventKind::MOVED_FROM) {
            self.moving = Some((heard.cookie, link.clone(), writers));
            return;
        }
        let moved = self.moving.take_if(|(cookie, ..)| *cookie == heard.cookie);
        for Changing { names, .. } in &mut self.changes {
            names.links.retain(|it| it != link);
            let from = moved.as_ref().map(|(_, from, _)| from);
            if let Some(from) = names.links.iter_mut().find(|it| Some(&**it) == from) {
                *from = link.clone();
            }
        }
        if let Some((.., writers)) = moved.filter(|(.., writers)| !writers.is_empty()) {
            self.writers.insert(link.clone(), writers);
        }
    }

    /// Whether the store has closed a descriptor of `link` since the last call.
    fn has_closed(&mut self, link: &Link) -> bool {
        let Some(writers) = self.writers.get_mut(link) else {
            return false;
        };
        let closed = writers.extract_if(.., |it| it.strong_count() == 0).count();
        if writers.is_empty() {
            self.writers.remove(link);
        }
        closed > 0
    }

    fn add_writer(&mut self, link: Link, file: &Arc<Descriptor>) {
        if self.writers.len() >= MAX_WRITERS {
            let is_open = |it: &Weak<Descriptor>| it.strong_count() > 0;
            self.writers.retain(|_, all| all.iter().any(is_open));
        }
        let writers = self.writers.entry(link).or_default();
        writers.push(Arc::downgrade(file));
    }
}

/// Until this is dropped, the events about a file are the store's own.
pub(crate) struct ExpectedChange<'a> {
    store: &'a Store,
    file: &'a Descriptor,
    ticket: u64,
    /// The permissions from before, if the change can hide the host's `chmod` or `chown`.
    permissions: Option<[u32; 3]>,
}

impl Drop for ExpectedChange<'_> {
    fn drop(&mut self) {
        let ended = self.store.with_queue(|queue| {
            let changes = &mut queue.own.changes;
            let place = changes.iter().position(|it| it.ticket == self.ticket)?;
            Some(changes.swap_remove(place))
        });
        if let Some(change) = ended.flatten().filter(|it| !it.sets_permissions)
            && self.permissions.is_some()
            && self.permissions != permissions(self.file)
        {
            self.store.doubt(change.id);
        }
    }
}

fn permissions(file: &Descriptor) -> Option<[u32; 3]> {
    let attr = file.cached_status().ok()?.attr;
    Some([attr.mode, attr.uid, attr.gid])
}

impl Store {
    /// The store has just made or removed `name`. The caller holds the names lock.
    pub(crate) fn expect_event(&self, parent: InodeId, name: &[u8]) {
        self.with_queue(|queue| {
            let is_own = |it: &Heard| it.kind.intersects(NAME_EVENTS) && it.is_at(parent, name);
            if let Some(own) = queue.heard.iter().rposition(is_own) {
                queue.heard.remove(own);
            }
        });
    }

    /// The store has just given its new `file` an owner and a mode, and then seen `status`. The
    /// caller holds the names lock.
    pub(crate) fn expect_identity(
        &self,
        parent: InodeId,
        name: &[u8],
        file: &Descriptor,
        status: &Status,
    ) {
        self.with_queue(|queue| {
            let is_own = |it: &Heard| it.kind.contains(EventKind::ATTRIB) && it.is_at(parent, name);
            let seen = [status.attr.mode, status.attr.uid, status.attr.gid];
            if queue.heard.iter().any(is_own) && permissions(file) == Some(seen) {
                queue.heard.retain(|it| !is_own(it));
            }
        });
    }

    /// The store is about to change `id` through `file`: only its data if `access` is to write.
    pub(crate) fn expect_change<'a>(
        &'a self,
        id: InodeId,
        file: &'a Descriptor,
        access: Access,
    ) -> Option<ExpectedChange<'a>> {
        let mut names = self.has_queue().then(|| self.names_of(id, file))?;
        names.links.push(Link::new(id, b""));
        let (kinds, permissions) = match access {
            Access::Write => (EventKind::MODIFY, None),
            _ => (EventKind::MODIFY | EventKind::ATTRIB, permissions(file)),
        };
        let ticket = self.with_queue(|queue| {
            let own = &mut queue.own;
            own.last_ticket += 1;
            own.changes.push(Changing {
                ticket: own.last_ticket,
                id,
                names,
                kinds,
                sets_permissions: false,
            });
            own.last_ticket
        })?;
        Some(ExpectedChange {
            store: self,
            file,
            ticket,
            permissions,
        })
    }

    /// The change to `id` that is under way sets its owner or its mode, and will announce that.
    pub(crate) fn expect_permissions(&self, id: InodeId) {
        self.with_queue(|queue| {
            let changes = queue.own.changes.iter_mut().filter(|it| it.id == id);
            changes.for_each(|change| change.sets_permissions = true);
        });
    }

    /// The store has opened `file`, and will close it some time.
    pub(crate) fn expect_close(&self, id: InodeId, file: &Arc<Descriptor>) {
        if file.access == Access::Write
            && self.has_queue()
            && let Some(link) = self.names_of(id, file).links.pop()
        {
            self.with_queue(|queue| {
                if queue.watches(link.parent) {
                    queue.own.add_writer(link, file);
                }
            });
        }
    }

    /// The table also has names that the host has given to other files since, so the kernel is asked.
    fn names_of(&self, id: InodeId, file: &Descriptor) -> Names {
        let room = Vec::with_capacity(libc::PATH_MAX as usize);
        let Ok(path) = fs::readlinkat(fs::CWD, file.path(), room) else {
            return Names::default();
        };
        let name = path.as_bytes().rsplit(|&byte| byte == b'/').next();
        let name = name.unwrap_or_default();
        let links: Vec<_> = self.table(|table| {
            let links = table.get(id).into_iter().flat_map(|inode| &inode.links);
            links.filter(|it| *it.name == *name).cloned().collect()
        });
        let removed = name.strip_suffix(b" (deleted)");
        Names {
            removed: removed.filter(|_| links.is_empty()).map(Into::into),
            links,
        }
    }
}

impl Heard {
    fn is_at(&self, parent: InodeId, name: &[u8]) -> bool {
        self.link.parent == parent && *self.link.name == *name
    }
}
