//! Nodes that stop without a word, and their return.

use std::collections::BTreeMap;

use cxlpod_directory::{DirtyPage, FileId, NodeId, NodeSet};
use cxlpod_wire::Request;

use crate::calls::Kind;
use crate::{Errno, Nodes, Server};

/// Files that may have lost data in a power cut, and the nodes that have yet to hear of it.
#[derive(Clone, Default, Hash)]
pub(crate) struct Damage(BTreeMap<FileId, NodeSet>);

impl Damage {
    pub fn has(&self, id: FileId) -> bool {
        self.0.contains_key(&id)
    }

    pub fn forget(&mut self, id: FileId) {
        self.0.remove(&id);
    }

    /// Fails once for each node.
    pub fn report(&mut self, node: NodeId, id: FileId) -> Result<(), Errno> {
        let mut nodes = self.0.remove(&id).unwrap_or_default();
        let is_news = nodes.remove(node);
        self.0.extend((!nodes.is_empty()).then_some((id, nodes)));
        if is_news { Err(Errno::IO) } else { Ok(()) }
    }
}

impl<N: Nodes> Server<N> {
    /// Clears up after a node whose vCPUs have stopped for good. Whatever it may have written goes
    /// from the pod's RAM to the store. Returns the files that it had attached.
    pub fn fail(&mut self, node: NodeId) -> Vec<FileId> {
        self.end_leases(node);
        self.locks.release_all(node);
        self.deletions.forget(node);
        self.end_watches(node);
        let files = self.directory.fail(node);
        self.calls.wake_all();
        for &id in &files {
            (self.calls).begin(None, node, id, Kind::Dpc(Request::Detach(Vec::new())));
        }
        self.catch_up();
        files
    }

    /// As [`fail`](Self::fail), for a node whose memory has gone too. On every node, the next
    /// `fsync` of a file that may have had dirty pages there fails.
    pub fn cut_power(&mut self, node: NodeId) -> Vec<FileId> {
        self.end_leases(node);
        let mut damaged = self.directory.lose_memory(node);
        if self.policy.relaxed {
            damaged.extend(self.directory.writable_by(node));
        }
        damaged.into_iter().for_each(|id| self.note_damage(id));
        self.fail(node)
    }

    pub(crate) fn note_damage(&mut self, id: FileId) {
        self.damage.0.insert(id, self.directory.nodes());
        self.nodes.invalidate(id);
    }

    /// Whether neither a peer nor an order uses a failed node's RAM any more, so that it may boot
    /// again. If not, the eviction of its pages is tried once more.
    pub fn rejoin(&mut self, node: NodeId) -> bool {
        self.directory.evict_abandoned();
        self.catch_up();
        self.fencing.forget(node);
        !self.calls.has_any(node) && self.directory.rejoin(node)
    }

    /// The last resort after a panic, when all nodes have stopped: the pages of a file that the
    /// store may lack. It relies on as little of the server's state as it can.
    pub fn salvage(&mut self, id: FileId) -> Vec<DirtyPage> {
        self.update_lease(id);
        self.directory.possibly_dirty(id).collect()
    }

    fn end_leases(&mut self, node: NodeId) {
        for id in self.leases.of(node) {
            self.end_lease(id);
        }
    }
}
