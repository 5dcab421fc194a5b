//! The attributes that a write changes before the store has its data: times and blocks.
//!
//! A node leaves the time of each write in its cells, with no request. The server takes it from
//! there for whoever asks. If that is a peer, which will cache it, the writer's next write sends
//! `TOUCH`. So a file that nobody looks at costs nothing, and nobody has an old time.

use std::collections::{BTreeMap, BTreeSet};

use cxlpod_directory::{FileId, NodeId, PAGE_SIZE};
use cxlpod_wire::WAITS_FOR_TIMES;

use crate::cells::{CLEAN_AT, Cells, READ_AT, USERS, WRITTEN_AT};
use crate::{Nodes, Server};

/// What the cache adds to the attributes of an open file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cached {
    /// In place of the stored file's.
    pub size: u64,
    /// It may have dirty pages.
    pub is_dirty: bool,
    /// Past the stored file's end, it may have a page that nobody has written.
    pub has_hole: bool,
}

#[derive(Clone, Default, Hash)]
pub(crate) struct Attributes {
    /// The time of each node's last write that has been taken.
    taken: BTreeMap<(FileId, NodeId), u64>,
    with_holes: BTreeSet<FileId>,
}

impl Attributes {
    pub fn forget_node(&mut self, node: NodeId, id: FileId) {
        self.taken.remove(&(id, node));
    }

    pub fn forget_holes(&mut self, id: FileId) {
        self.with_holes.remove(&id);
    }
}

impl<N: Nodes> Server<N> {
    /// `node` is about to cache a file's attributes, with `stored_size` from the store. Passes the
    /// newest times to [`Nodes`], and returns the rest if the file is open.
    pub fn attributes(&mut self, node: NodeId, id: FileId, stored_size: u64) -> Option<Cached> {
        match self.leases.holder(id) {
            Some(holder) if holder == node => self.update_lease(id),
            // A peer's copy would go out of date with no change to the clock.
            _ => self.end_lease(id),
        }
        for peer in self.attached.peers(node, id) {
            peer.add_waiter(&mut self.nodes, WAITS_FOR_TIMES);
        }
        self.take_times(id);
        self.catch_up();
        let size = self.directory.size(id)?;
        Some(Cached {
            size,
            is_dirty: size > stored_size || self.may_be_dirty(id),
            has_hole: size > stored_size && self.attributes.with_holes.contains(&id),
        })
    }

    /// Whether no node has the file open, and the store has all its data.
    pub fn is_idle(&self, id: FileId) -> bool {
        let is_open = |cells: &Cells| cells.load(&self.nodes, USERS) > 0;
        !self.attached.all(id).iter().any(is_open)
            && !self.may_be_dirty(id)
            && !self.orders.has_any(id)
    }

    fn may_be_dirty(&self, id: FileId) -> bool {
        let load = |cells: &Cells, cell| cells.load(&self.nodes, cell);
        let has_written = |cells| load(cells, WRITTEN_AT) != load(cells, CLEAN_AT);
        self.attached.all(id).iter().any(has_written)
            || self.directory.last_dirty(id).is_some()
            || self.write_backs.has_any(id)
    }

    /// Comes before a write from page `index` on makes the file longer.
    pub(crate) fn note_growth(&mut self, id: FileId, index: u64) {
        let size = self.directory.size(id);
        if size.is_some_and(|size| index > size.div_ceil(PAGE_SIZE)) {
            self.attributes.with_holes.insert(id);
        }
    }

    /// Peers may have cached the times before this node had cells to say so in.
    pub(crate) fn expect_touch(&mut self, cells: Cells, id: FileId) {
        let mut nodes = self.directory.nodes().iter();
        if nodes.any(|node| node != cells.node && self.nodes.knows(node, id)) {
            cells.add_waiter(&mut self.nodes, WAITS_FOR_TIMES);
        }
    }

    pub(crate) fn take_times(&mut self, id: FileId) {
        let (mut written, mut read) = (0, 0);
        for cells in self.attached.all(id) {
            let time = cells.load(&self.nodes, WRITTEN_AT);
            if time != 0 && self.attributes.taken.insert((id, cells.node), time) != Some(time) {
                written = written.max(time);
            }
            read = read.max(cells.clear_bits(&mut self.nodes, READ_AT, !0));
        }
        if written != 0 {
            self.nodes.note_write(id, written);
        }
        if read != 0 {
            self.nodes.note_read(id, read);
        }
    }

    /// A file's first read mostly misses, which then spares it a `TOUCH`.
    pub(crate) fn show_read(&mut self, node: NodeId, id: FileId) {
        let cells = self.attached.of(node, id);
        if cells.is_ok_and(|cells| cells.load(&self.nodes, READ_AT) != 0) {
            self.show_times(node, id);
        }
    }

    /// Outdates the attributes, if a peer of `node` has cached them.
    pub(crate) fn show_times(&mut self, node: NodeId, id: FileId) {
        let cells = self.attached.of(node, id);
        if cells.is_ok_and(|cells| cells.has_waiter(&self.nodes, WAITS_FOR_TIMES)) {
            self.invalidate(id);
        }
    }

    /// Has every node ask for the attributes again.
    pub(crate) fn invalidate(&mut self, id: FileId) {
        self.nodes.invalidate(id);
        // Only now: a node that finds no waiter counts on the clock.
        for cells in self.attached.all(id) {
            cells.remove_waiter(&mut self.nodes, WAITS_FOR_TIMES);
        }
    }
}
