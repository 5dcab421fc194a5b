//! Leases, under which the only user of a file writes on with no request.
//!
//! How far the writer has come is a word in its RAM: see [`cxlpod_wire::Cells`]. So the server can
//! catch up with a lease, or end it, whenever it likes. It never waits for that node, which may be
//! paused or dead.

use std::collections::BTreeMap;

use cxlpod_directory::{FileId, Frame, NodeId, PAGE_SIZE};
use cxlpod_wire::{LEASE_BUSY, LEASE_OPEN, LeaseIn};

use crate::calls::{Event, Outcome};
use crate::cells::{Cells, LEASE, USERS};
use crate::{Nodes, Reply, Server};

/// The most leases in a pod. Each eviction goes through them.
const MAX_LEASES: usize = 1024;

#[derive(Clone, Hash)]
struct Lease {
    holder: Cells,
    /// The reserved frames, and where in the file the first begins.
    frames: Vec<Frame>,
    start: u64,
    /// How many bytes of them the directory has heard of.
    written: u64,
}

impl Lease {
    fn pages_written(&self) -> usize {
        self.written.div_ceil(PAGE_SIZE) as usize
    }
}

#[derive(Clone, Default, Hash)]
pub(crate) struct Leases(BTreeMap<FileId, Lease>);

impl Leases {
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.0.keys().copied()
    }

    pub fn holder(&self, id: FileId) -> Option<NodeId> {
        Some(self.0.get(&id)?.holder.node)
    }

    /// The files that `node` has leased.
    pub fn of(&self, node: NodeId) -> Vec<FileId> {
        let leases = self.0.iter().filter(|(_, it)| it.holder.node == node);
        leases.map(|(&id, _)| id).collect()
    }
}

impl<N: Nodes> Server<N> {
    /// Replies with how many of the frames are reserved. The file has no lease.
    pub(crate) fn lease(
        &mut self,
        node: NodeId,
        id: FileId,
        arg: LeaseIn,
        frames: &[Frame],
        event: &Event,
    ) -> Outcome {
        self.check_space(id, event)?;
        let holder = self.attached.of(node, id)?;
        self.write_behind(id, arg.behind);
        let taken = match self.leases.0.len() < MAX_LEASES && self.stays_only_user(node, id) {
            true => self.directory.reserve(node, id, arg.index, frames)?,
            false => 0,
        };
        if taken > 0 {
            let start = u64::from(arg.index) * PAGE_SIZE;
            holder.store(&mut self.nodes, LEASE, LEASE_OPEN | LEASE_BUSY | start);
            self.unlock_size(node, id);
            let lease = Lease {
                holder,
                frames: frames[..taken].to_vec(),
                start,
                written: 0,
            };
            self.leases.0.insert(id, lease);
        }
        Ok(Reply::Words(vec![taken as u32]))
    }

    /// Whether no peer has the file open, and one that opens it will ask the server first.
    fn stays_only_user(&mut self, node: NodeId, id: FileId) -> bool {
        let is_alone = |nodes: &N| {
            let mut peers = self.attached.peers(node, id);
            peers.all(|peer| peer.load(nodes, USERS) == 0)
        };
        if !is_alone(&self.nodes) {
            return false;
        }
        // A peer that opens the file now is seen by the second look, or else sees the change clock.
        self.nodes.invalidate(id);
        is_alone(&self.nodes)
    }

    /// Tells the directory what has been written under the file's lease, if it has one.
    pub(crate) fn update_lease(&mut self, id: FileId) {
        if let Some(Lease { holder, .. }) = self.leases.0.get(&id) {
            self.take_position(id, holder.load(&self.nodes, LEASE));
        }
    }

    /// As [`update_lease`](Self::update_lease), and the writer gets no further.
    pub(crate) fn end_lease(&mut self, id: FileId) {
        let Some(&Lease { holder, .. }) = self.leases.0.get(&id) else {
            return;
        };
        let word = holder.clear_bits(&mut self.nodes, LEASE, LEASE_OPEN);
        self.take_position(id, word);
        if let Some(lease) = self.leases.0.remove(&id) {
            for &frame in &lease.frames[lease.pages_written()..] {
                self.directory.abort(frame);
            }
        }
        if word & LEASE_BUSY != 0 {
            // Only a peer that has hidden its use of the file can be in the way.
            let _ = self.directory.lock_size(holder.node, id);
        }
        self.show_size(id);
    }

    /// The word is the guest's, so it counts only as far as it goes forward, and stays in the lease.
    fn take_position(&mut self, id: FileId, word: u64) {
        let Some(lease) = self.leases.0.get_mut(&id) else {
            return;
        };
        let written = (word & !(LEASE_OPEN | LEASE_BUSY)).saturating_sub(lease.start);
        let before = lease.pages_written();
        lease.written = written.clamp(lease.written, lease.frames.len() as u64 * PAGE_SIZE);
        let frames = &lease.frames[before..lease.pages_written()];
        (self.directory).redeem(id, frames, lease.start + lease.written);
    }
}
