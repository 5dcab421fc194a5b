//! The inodes in use, and the names that lead to them. No I/O happens here.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use rustix::fs::FileType;

use crate::descriptors::{Budget, Descriptors};
use crate::filter::NameFilter;
use crate::host::{Descriptor, Fingerprint, HostInode, Status};
use crate::identity::{Chown, Identity, Unsaved};
use crate::numbering::Numbering;
use crate::records::Records;
use crate::times::{Kept, Shown};
use crate::tracking::Track;
use crate::watch::LinkIndex;
use crate::{Attr, Entry, Errno, InodeId, Result};

/// How many of a file's hard links are remembered.
const MAX_LINKS: usize = 8;
/// How deep folders may nest, which bounds the work of finding one again.
const MAX_DEPTH: usize = 2048;

/// A name in a folder.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Link {
    pub parent: InodeId,
    pub name: Box<[u8]>,
}

impl Link {
    pub fn new(parent: InodeId, name: &[u8]) -> Self {
        let name = name.into();
        Self { parent, name }
    }
}

/// What was learned about a file by looking at it.
pub(crate) struct Sighting {
    pub status: Status,
    pub records: Records,
    pub filter: Option<Arc<NameFilter>>,
}

pub(crate) struct Inode {
    pub fingerprint: Fingerprint,
    /// The number that guests see.
    pub ino: u64,
    pub records: Records,
    /// The times that guests see, if they may not be the host's.
    pub shown: Option<Box<Shown>>,
    /// It was made with no name, and has not had one since.
    is_unnamed: bool,
    /// Guests see a folder that lets all users in, whatever its mode.
    pub is_open_to_all: bool,
    /// Set on a folder that hides some of its names.
    pub filter: Option<Arc<NameFilter>>,
    /// Where it was seen, most recently last. The host may have changed any of them since.
    pub links: Vec<Link>,
    /// References from [`Entry`]s.
    pub lookups: u64,
    /// References from [`Hold`](crate::Hold)s.
    holds: u64,
    /// How many of those are [`Tracker`](crate::Tracker)s.
    pub trackers: u64,
    /// Alive while the file has a tracker, or the store is changing it.
    pub track: Weak<Track>,
    /// References from the links of other inodes.
    children: u64,
}

impl Inode {
    fn new(sighting: Sighting, ino: u64) -> Self {
        Self {
            fingerprint: sighting.status.fingerprint,
            ino,
            records: sighting.records,
            shown: None,
            is_unnamed: false,
            is_open_to_all: false,
            filter: sighting.filter,
            links: Vec::new(),
            lookups: 0,
            holds: 0,
            trackers: 0,
            track: Weak::new(),
            children: 0,
        }
    }

    /// The file's type as guests see it.
    pub fn kind(&self) -> FileType {
        (self.records.identity).map_or(self.fingerprint.kind, Identity::kind)
    }

    /// Whether this folder only stands in for the host's.
    pub fn is_synthetic(&self) -> bool {
        self.filter.as_deref().is_some_and(NameFilter::is_opaque)
    }

    /// Turns the host's attributes of this file into the guests'.
    pub fn present(&self, status: &Status) -> Attr {
        let mut attr = Attr {
            ino: self.ino,
            has_privileged_xattrs: self.records.has_privileged_xattrs,
            ..status.attr
        };
        if self.is_synthetic() {
            // One link is how a folder says that it does not count its subfolders.
            (attr.mode, attr.uid, attr.gid, attr.nlink) = (libc::S_IFDIR | 0o755, 0, 0, 1);
        } else if let Some(identity) = self.records.identity {
            identity.overlay(&mut attr);
        }
        if let Some(shown) = &self.shown {
            shown.overlay(&mut attr);
        }
        if self.is_open_to_all {
            attr.mode |= libc::S_ISVTX | 0o777;
        }
        attr
    }
}

pub(crate) struct Table {
    inodes: HashMap<InodeId, Inode>,
    by_host: HashMap<HostInode, InodeId>,
    by_link: LinkIndex,
    last_id: InodeId,
    pub numbering: Numbering,
    pub descriptors: Descriptors,
    pub unsaved: Unsaved,
    /// The last change of owner that the host refused. It is not asked for that again.
    pub refused: Option<Chown>,
    kept: Kept,
}

impl Table {
    pub fn new(root: Sighting, budget: Budget) -> Result<Self> {
        let host = root.status.fingerprint.inode;
        let mut numbering = Numbering::default();
        let root = Inode::new(root, numbering.number(host)?);
        Ok(Self {
            inodes: HashMap::from([(InodeId::ROOT, root)]),
            by_host: HashMap::from([(host, InodeId::ROOT)]),
            by_link: LinkIndex::default(),
            last_id: InodeId::ROOT,
            numbering,
            descriptors: Descriptors::new(budget),
            unsaved: Unsaved::default(),
            refused: None,
            kept: Kept::default(),
        })
    }

    pub fn get(&self, id: InodeId) -> Result<&Inode> {
        self.inodes.get(&id).ok_or(Errno::STALE)
    }

    pub fn get_mut(&mut self, id: InodeId) -> Result<&mut Inode> {
        self.inodes.get_mut(&id).ok_or(Errno::STALE)
    }

    /// The inode in use that last had this host number.
    pub fn by_host(&self, host: HostInode) -> Option<&Inode> {
        self.inodes.get(self.by_host.get(&host)?)
    }

    /// The folders in use.
    pub fn folders(&self) -> Vec<InodeId> {
        self.select(|inode| inode.fingerprint.kind == FileType::Directory)
    }

    /// The inodes that were seen at `link`.
    pub fn seen_at(&self, link: &Link) -> Vec<InodeId> {
        self.by_link.get(link)
    }

    fn select(&self, wanted: impl Fn(&Inode) -> bool) -> Vec<InodeId> {
        let selected = self.inodes.iter().filter(|(_, inode)| wanted(inode));
        selected.map(|(&id, _)| id).collect()
    }

    /// The id of a host file, if it is in use.
    pub fn find(&self, fingerprint: &Fingerprint) -> Option<InodeId> {
        let id = *self.by_host.get(&fingerprint.inode)?;
        (self.get(id).ok()?.fingerprint == *fingerprint).then_some(id)
    }

    /// Whether a host file has a tracker, and has not been seen at `link`.
    pub fn is_tracked_elsewhere(&self, fingerprint: &Fingerprint, link: &Link) -> bool {
        let inode = self.find(fingerprint).and_then(|id| self.get(id).ok());
        inode.is_some_and(|it| it.trackers > 0 && !it.links.contains(link))
    }

    /// Takes a reference to the file that was seen at `link`.
    pub fn enter(&mut self, link: Link, sighting: Sighting) -> Result<Entry> {
        self.get(link.parent)?;
        let (status, records) = (sighting.status, sighting.records);
        let id = match self.find(&status.fingerprint) {
            Some(id) => id,
            None => {
                let (id, host) = (self.insert(sighting)?, status.fingerprint.inode);
                self.by_host.insert(host, id);
                let kept = self.kept.take(host);
                self.get_mut(id)?.shown = kept.filter(|shown| shown.holds_for(&status.attr));
                id
            }
        };
        self.get_mut(id)?.records = records;
        self.add_link(id, link);
        self.refer(id, &status)
    }

    /// Takes a reference to a new file that has no name, and keeps its `descriptor`.
    pub fn enter_unnamed(&mut self, seen: Sighting, descriptor: &Arc<Descriptor>) -> Result<Entry> {
        let status = seen.status;
        let id = self.insert(seen)?;
        self.get_mut(id)?.is_unnamed = true;
        self.descriptors.orphan(id, descriptor, false);
        self.refer(id, &status)
    }

    /// Notes that `id` has one more name.
    pub fn linked(&mut self, id: InodeId, link: Link) {
        let Ok(inode) = self.get_mut(id) else { return };
        inode.is_unnamed = false;
        let host = inode.fingerprint.inode;
        self.by_host.insert(host, id);
        self.add_link(id, link);
    }

    /// Takes a reference to `id`.
    pub fn refer(&mut self, id: InodeId, status: &Status) -> Result<Entry> {
        let inode = self.get_mut(id)?;
        inode.lookups += 1;
        let attr = inode.present(status);
        Ok(Entry { id, attr })
    }

    fn insert(&mut self, sighting: Sighting) -> Result<InodeId> {
        let ino = self.numbering.number(sighting.status.fingerprint.inode)?;
        self.last_id.0 += 1;
        self.inodes.insert(self.last_id, Inode::new(sighting, ino));
        Ok(self.last_id)
    }

    /// Notes that a [`Hold`](crate::Hold) has begun or ended.
    pub fn count_holds(&mut self, id: InodeId, change: i64) -> Result<()> {
        let inode = self.get_mut(id)?;
        inode.holds = inode.holds.saturating_add_signed(change);
        let is_held = inode.holds > 0;
        self.descriptors.set_held(id, is_held);
        Ok(())
    }

    /// Notes that a [`Tracker`](crate::Tracker) has ended.
    pub fn untrack(&mut self, id: InodeId) {
        let Ok(inode) = self.get_mut(id) else { return };
        inode.trackers -= 1;
        if let Some(shown) = &mut inode.shown {
            shown.is_tracked &= inode.trackers > 0;
        }
        inode.shown.take_if(|shown| !shown.is_needed());
    }

    /// Runs `action` on the times of `id`, or if that is not in use, on those kept for `host`.
    pub fn update_times<T>(
        &mut self,
        id: Option<InodeId>,
        host: HostInode,
        action: impl FnOnce(&mut Option<Box<Shown>>) -> T,
    ) -> T {
        let mut kept = None;
        let slot = match id.and_then(|id| self.inodes.get_mut(&id)) {
            Some(inode) => &mut inode.shown,
            None => {
                kept = self.kept.take(host);
                &mut kept
            }
        };
        let result = action(slot);
        slot.take_if(|shown| !shown.is_needed());
        self.kept.put(host, kept);
        result
    }

    /// Keeps `descriptor` for later, if `id` is still in use.
    pub fn offer(&mut self, id: InodeId, descriptor: &Arc<Descriptor>) {
        if id != InodeId::ROOT && self.inodes.contains_key(&id) {
            self.descriptors.offer(id, descriptor);
        }
    }

    /// Notes that a file was renamed. Returns its id if it is in use.
    pub fn moved(&mut self, file: &Status, from: &Link, to: Link) -> Option<InodeId> {
        let id = self.find(&file.fingerprint)?;
        self.add_link(id, to);
        self.remove_links(id, |link| link == from);
        Some(id)
    }

    /// Notes that a file lost a name, and keeps `descriptor` if no other is known. `file` is its
    /// status from before. Returns its id if it is in use.
    pub fn unlinked(
        &mut self,
        file: &Status,
        from: &Link,
        descriptor: &Arc<Descriptor>,
    ) -> Option<InodeId> {
        let deleted = file.has_one_name();
        let id = self.find(&file.fingerprint);
        if deleted {
            // The next file with this host number is another file.
            self.by_host.remove(&file.fingerprint.inode);
            self.unsaved.remove(&file.fingerprint);
            self.kept.take(file.fingerprint.inode);
        }
        let id = id?;
        self.remove_links(id, |link| deleted || link == from);
        if self.get(id).ok()?.links.is_empty() {
            self.orphan(id, descriptor);
        }
        Some(id)
    }

    /// Notes that the host has removed a file's last name, and keeps its descriptor if there is one.
    /// Its links stay, to name it in messages.
    pub fn deleted_by_host(&mut self, id: InodeId) {
        let Ok(inode) = self.get(id) else { return };
        let host = inode.fingerprint.inode;
        if self.by_host.get(&host) != Some(&id) {
            return;
        }
        self.by_host.remove(&host);
        if let Some(descriptor) = self.descriptors.get(id) {
            self.orphan(id, &descriptor);
        }
    }

    fn orphan(&mut self, id: InodeId, descriptor: &Arc<Descriptor>) {
        let is_held = self.get(id).is_ok_and(|inode| inode.holds > 0);
        self.descriptors.orphan(id, descriptor, is_held);
    }

    /// The links from `id` up towards the root, as far as they are known.
    pub fn ancestry(&self, id: InodeId) -> impl Iterator<Item = &Link> {
        let last_link = |id| self.inodes.get(&id)?.links.last();
        std::iter::successors(last_link(id), move |link| last_link(link.parent)).take(MAX_DEPTH)
    }

    /// The names from the root down to `id`.
    pub fn route(&self, id: InodeId) -> Result<Vec<Box<[u8]>>> {
        let links: Vec<_> = self.ancestry(id).collect();
        match links.last().map_or(id, |link| link.parent) {
            InodeId::ROOT => Ok(links.iter().rev().map(|link| link.name.clone()).collect()),
            _ if links.len() == MAX_DEPTH => Err(Errno::NAMETOOLONG),
            _ => Err(Errno::NOENT),
        }
    }

    /// Drops `id` if nothing refers to it, and then each folder that only it kept.
    pub fn collect(&mut self, id: InodeId) {
        let mut candidates = vec![id];
        while let Some(id) = candidates.pop() {
            let unused = |inode: &Inode| inode.lookups | inode.holds | inode.children == 0;
            if id == InodeId::ROOT || !self.get(id).is_ok_and(unused) {
                continue;
            }
            let Some(inode) = self.inodes.remove(&id) else {
                continue;
            };
            if self.by_host.get(&inode.fingerprint.inode) == Some(&id) {
                self.by_host.remove(&inode.fingerprint.inode);
                self.kept.put(inode.fingerprint.inode, inode.shown);
            } else if inode.is_unnamed {
                self.unsaved.remove(&inode.fingerprint);
            }
            self.descriptors.remove(id);
            for link in inode.links {
                self.disown(id, &link);
                candidates.push(link.parent);
            }
        }
    }

    fn add_link(&mut self, id: InodeId, link: Link) {
        let Ok(inode) = self.get(id) else { return };
        if id == InodeId::ROOT || inode.links.contains(&link) {
            return;
        }
        let is_folder = inode.fingerprint.kind == FileType::Directory;
        // A bind mount, or renames on the host, can make a folder appear below itself.
        let is_below = |parent| parent == id || self.ancestry(parent).any(|up| up.parent == id);
        if is_folder && (link.parent == id || inode.children > 0 && is_below(link.parent)) {
            return;
        }
        let room = if is_folder { 1 } else { MAX_LINKS };
        let displaced = (inode.links.len() == room).then(|| inode.links[0].clone());

        let Ok(parent) = self.get_mut(link.parent) else {
            return;
        };
        parent.children += 1;
        self.by_link.insert(&link, id);
        if let Ok(inode) = self.get_mut(id) {
            inode.links.reserve_exact(1);
            inode.links.push(link);
        }
        self.remove_links(id, |link| Some(link) == displaced.as_ref());
        self.descriptors.adopt(id);
    }

    fn remove_links(&mut self, id: InodeId, is_gone: impl Fn(&Link) -> bool) {
        let Ok(inode) = self.get_mut(id) else { return };
        let gone: Vec<_> = inode.links.extract_if(.., |link| is_gone(link)).collect();
        for link in gone {
            self.disown(id, &link);
            self.collect(link.parent);
        }
    }

    fn disown(&mut self, id: InodeId, link: &Link) {
        self.by_link.remove(link, id);
        if let Ok(parent) = self.get_mut(link.parent) {
            parent.children -= 1;
        }
    }
}
