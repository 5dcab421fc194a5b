//! What a batch of events means for the inodes in use.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::{Heard, NAME_EVENTS};
use crate::host::{Access, Descriptor, Status};
use crate::table::Link;
use crate::{Change, Errno, Event, EventKind, InodeId, Result, Store};

/// The inodes in use that one name has led to.
#[derive(Default)]
struct Holders {
    /// At the event that is being reported. It starts with all that were ever seen there.
    then: Vec<InodeId>,
    now: Option<InodeId>,
    /// The place in the batch of the last event that changed the name.
    last_change: usize,
}

type Names<'a> = HashMap<&'a Link, Holders>;

/// Reports what is out of date, and then the events.
pub(super) fn batch(store: &Store, heard: &[Heard], mut report: impl FnMut(Change<'_>)) {
    let mut names = find_holders(store, heard);
    report_changes(heard, &names, &mut report);
    let mut events = Events {
        store,
        report: |event: Event<'_>| report(Change::Event(event)),
        moving: (heard.iter().filter(|it| it.has(EventKind::MOVED_TO)))
            .map(|it| (it.cookie, Vec::new()))
            .collect(),
    };
    for (place, heard) in heard.iter().enumerate().filter(|(_, it)| !it.is_doubtful) {
        match names.get_mut(&heard.link) {
            Some(holders) => events.about_name(heard, holders, place),
            // For any other folder, the one above it has the same event.
            None if heard.link.parent == InodeId::ROOT => {
                events.about(&[InodeId::ROOT], heard, heard.kind);
            }
            None => {}
        }
    }
}

fn find_holders<'a>(store: &Store, heard: &'a [Heard]) -> Names<'a> {
    let named = || (heard.iter().enumerate()).filter(|(_, it)| !it.link.name.is_empty());
    let mut names = Names::new();
    for (place, heard) in named() {
        let holders = names.entry(&heard.link).or_insert_with(|| Holders {
            then: store.table(|table| table.seen_at(&heard.link)),
            ..Default::default()
        });
        if heard.has(NAME_EVENTS) {
            holders.last_change = place;
        }
    }
    // The moves go first, for the other names may be in a folder that has moved.
    let sources: HashMap<_, _> = (heard.iter().filter(|it| it.has(EventKind::MOVED_FROM)))
        .map(|it| (it.cookie, &it.link))
        .collect();
    let (moves, others): (Vec<_>, Vec<_>) = (named().map(|(_, it)| it))
        .filter(|it| !it.is_unknown)
        .partition(|it| it.has(EventKind::MOVED_TO));
    let mut looked_at = HashSet::new();
    for heard in moves.into_iter().chain(others) {
        if let Some(holders) = names.get_mut(&heard.link)
            && looked_at.insert(&heard.link)
        {
            let source = sources.get(&heard.cookie).copied();
            holders.now = store.occupant(&heard.link, source.filter(|&it| *it != heard.link));
        }
    }
    names
}

fn report_changes(heard: &[Heard], names: &Names<'_>, mut report: impl FnMut(Change<'_>)) {
    let keeps_permissions = EventKind::MODIFY | EventKind::CLOSE_WRITE | EventKind::ISDIR;
    let (mut links, mut inodes, mut permissions) =
        <(HashSet<_>, BTreeSet<_>, BTreeSet<_>)>::default();
    for heard in heard {
        let Link { parent, ref name } = heard.link;
        if heard.has(NAME_EVENTS) && links.insert(&heard.link) {
            report(Change::Name { parent, name });
            inodes.insert(parent);
        }
        let holders = match names.get(&heard.link) {
            Some(holders) => holders.then.iter().copied().chain(holders.now).collect(),
            None => vec![parent],
        };
        if !keeps_permissions.contains(heard.kind) {
            permissions.extend(holders.iter().copied());
        }
        inodes.extend(holders);
    }
    for id in inodes {
        report(Change::Inode(id));
        if permissions.contains(&id) {
            report(Change::Permissions(id));
        }
    }
}

struct Events<'a, R> {
    store: &'a Store,
    report: R,
    /// By cookie, for each rename that ends in this batch: what it moves.
    moving: HashMap<u32, Vec<InodeId>>,
}

impl<R: FnMut(Event<'_>)> Events<'_, R> {
    /// Reports an event for its folder, and for the inodes that it concerns.
    fn about_name(&mut self, heard: &Heard, holders: &mut Holders, place: usize) {
        let is_last = place >= holders.last_change;
        let former = match heard.has(NAME_EVENTS) {
            true => std::mem::take(&mut holders.then),
            false => Vec::new(),
        };
        if heard.has(EventKind::DELETE) {
            self.unlinked(&former, heard);
        }
        (self.report)(Event {
            watched: heard.link.parent,
            name: &heard.link.name,
            kind: heard.kind,
            cookie: heard.cookie,
        });
        if heard.has(EventKind::MOVED_FROM) {
            match self.moving.get_mut(&heard.cookie) {
                Some(moving) => *moving = former,
                None => {
                    former.iter().for_each(|&id| self.store.note_other_name(id));
                    self.about(&former, heard, EventKind::MOVE_SELF);
                }
            }
        } else if heard.has(EventKind::MOVED_TO) {
            holders.then = self.moving.remove(&heard.cookie).unwrap_or_default();
            self.about(&holders.then, heard, EventKind::MOVE_SELF);
            let is_replaced = |id: &InodeId| !holders.then.contains(id) && Some(*id) != holders.now;
            let replaced: Vec<_> = former.into_iter().filter(is_replaced).collect();
            self.unlinked(&replaced, heard);
        } else if !heard.has(NAME_EVENTS) {
            let ids = match is_last && holders.now.is_some() {
                true => holders.now.as_slice(),
                false => &holders.then,
            };
            self.about(ids, heard, heard.kind);
        }
    }

    /// These have lost a name.
    fn unlinked(&mut self, ids: &[InodeId], heard: &Heard) {
        for &id in ids {
            if !heard.has(EventKind::ISDIR) {
                self.about(&[id], heard, EventKind::ATTRIB);
            }
            if matches!(
                self.store.stat(id).map(|it| it.nlink),
                Ok(0) | Err(Errno::STALE)
            ) {
                self.about(&[id], heard, EventKind::DELETE_SELF);
            }
        }
    }

    fn about(&mut self, ids: &[InodeId], heard: &Heard, kind: EventKind) {
        for &watched in ids {
            (self.report)(Event {
                watched,
                name: b"",
                kind: kind | heard.kind & EventKind::ISDIR,
                cookie: 0,
            });
        }
    }
}

impl Heard {
    fn has(&self, kinds: EventKind) -> bool {
        self.kind.intersects(kinds)
    }
}

impl Store {
    /// Whether the host has deleted or replaced the file, as of the store's last look at it. That
    /// is not so for one that a guest has deleted, and never costs a round trip.
    pub fn is_deleted_by_host(&self, id: InodeId) -> bool {
        let has_no_name = |status: Status| status.attr.nlink == 0;
        if !(self.with(id, Access::Path, Descriptor::cached_status)).is_ok_and(has_no_name) {
            return false;
        }
        // The store drops the links of a file that it deletes before it lets go of this lock.
        let _names = self.follow_names();
        self.table(|table| table.get(id).is_ok_and(|inode| !inode.links.is_empty()))
    }

    /// The file that has a name now, if it is in use. It is found under that name from now on, and
    /// no longer at the `source` from which the host has moved it.
    fn occupant(&self, link: &Link, source: Option<&Link>) -> Option<InodeId> {
        let _names = self.follow_names();
        let status = self.status_at(link).ok()?;
        self.table(|table| match source {
            Some(source) => table.moved(&status, source, link.clone()),
            None => table.find(&status.fingerprint),
        })
    }

    /// The caller holds the names lock.
    pub(super) fn status_at(&self, link: &Link) -> Result<Status> {
        let find = || self.resolve(link.parent)?.below(&link.name)?.status();
        find().or_else(|error| match error {
            // On FUSE and NFS a descriptor can go stale while the name is still good.
            Errno::STALE => {
                self.close(link.parent);
                find()
            }
            error => Err(error),
        })
    }
}
