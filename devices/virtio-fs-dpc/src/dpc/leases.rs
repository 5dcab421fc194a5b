//! Leases, under which the only user of a file writes on with no request. `guest/dpc/proto.h` has
//! the rules.
//!
//! How far the writer has come is a word in its RAM. So the server can take stock of a lease, or end
//! it, whenever it likes: it never waits for that node, which may be paused or dead.

use std::mem::offset_of;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, fence};

use cxlpod_directory::{FileId, Frame, NodeId, PAGE_SIZE};
use cxlpod_store::Errno;
use vm_memory::{GuestAddress, GuestMemoryBackend, VolatileMemory};

use super::state::{Cells, Outcome, State};
use super::wire::{self, LEASE_BUSY, LEASE_OPEN};
use super::{Dpc, inode};

/// The most leases in a pod. Each eviction goes through them.
const MAX_LEASES: usize = 1024;

pub(super) struct Lease {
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

impl Dpc {
    /// Returns how many of the frames are reserved. The file has no lease.
    pub(super) fn lease(
        &self,
        node: NodeId,
        id: FileId,
        arg: wire::LeaseIn,
        mut frames: Vec<Frame>,
    ) -> Outcome<u32> {
        self.check_room(id)?;
        self.write_behind(id, arg.behind_index, arg.behind_count);
        self.with(|state| {
            let cells = &state.file(id)?.cells;
            let holder = *cells
                .iter()
                .find(|it| it.node == node)
                .ok_or(Errno::INVAL)?;
            let users = |it| self.at(it, offset_of!(wire::Cells, users), |n| n.load(SeqCst));
            let is_alone = || {
                cells
                    .iter()
                    .all(|&it| it.node == node || users(it) == Some(0))
            };
            if !is_alone() {
                return Ok(0);
            }
            // A peer that opens the file now is seen by the second look, or else sees the tick.
            self.clock.tick(inode(id), b"");
            fence(SeqCst);
            if !is_alone() || state.leases.len() == MAX_LEASES || state.leases.contains_key(&id) {
                return Ok(0);
            }

            let taken = state.ask(|directory| directory.reserve(node, id, arg.index, &frames))?;
            if taken > 0 {
                frames.truncate(taken);
                let start = u64::from(arg.index) * PAGE_SIZE;
                self.word(holder, |word| {
                    word.store(LEASE_OPEN | LEASE_BUSY | start, SeqCst)
                });
                state.directory.unlock_size(node, id);
                let lease = Lease {
                    holder,
                    frames,
                    start,
                    written: 0,
                };
                state.leases.insert(id, lease);
            }
            Ok(taken as u32)
        })
    }

    /// Tells the directory what has been written under the file's lease, if it has one.
    pub(super) fn settle_lease(&self, state: &mut State, id: FileId) {
        if let Some(lease) = state.leases.get(&id) {
            let word = self.word(lease.holder, |word| word.load(SeqCst));
            settle(state, id, word);
        }
    }

    /// As [`settle_lease`](Self::settle_lease), and the writer gets no further.
    pub(super) fn end_lease(&self, state: &mut State, id: FileId) {
        let Some(lease) = state.leases.get(&id) else {
            return;
        };
        let word = self.word(lease.holder, |word| word.fetch_and(!LEASE_OPEN, SeqCst));
        settle(state, id, word);
        if let Some(lease) = state.leases.remove(&id) {
            for &frame in &lease.frames[lease.pages_written()..] {
                state.directory.abort(frame);
            }
            if word & LEASE_BUSY != 0 {
                // Only a peer that has hidden its use of the file can be in the way.
                let _ = state.directory.lock_size(lease.holder.node, id);
            }
        }
        self.show_size(state, id);
    }

    /// The size for `node`. A peer will cache it, so it must then stay true.
    pub(super) fn size_for(&self, node: NodeId, id: FileId) -> Option<u64> {
        self.with(|state| {
            match state.leases.get(&id) {
                Some(lease) if lease.holder.node == node => self.settle_lease(state, id),
                _ => self.end_lease(state, id),
            }
            state.directory.size(id)
        })
    }

    fn word<T: Default>(&self, cells: Cells, action: impl FnOnce(&AtomicU64) -> T) -> T {
        // It was checked when the file was attached.
        self.at(cells, offset_of!(wire::Cells, lease), action)
            .unwrap_or_default()
    }

    /// Whether all of a node's `struct dpc_cells` can be reached.
    pub(super) fn has_cells(&self, cells: Cells) -> bool {
        let offsets = [
            offset_of!(wire::Cells, users),
            offset_of!(wire::Cells, lease),
        ];
        offsets
            .into_iter()
            .all(|offset| self.at(cells, offset, |_| ()).is_some())
    }

    fn at<T>(
        &self,
        cells: Cells,
        offset: usize,
        action: impl FnOnce(&AtomicU64) -> T,
    ) -> Option<T> {
        let address = GuestAddress(cells.others.checked_add(offset as u64)?);
        let slice = self
            .memory
            .node(cells.node.index())
            .get_slice(address, 8)
            .ok()?;
        slice.get_atomic_ref(0).ok().map(action)
    }
}

impl State {
    pub(super) fn leased_by(&self, node: NodeId) -> Vec<FileId> {
        let leases = self
            .leases
            .iter()
            .filter(|(_, lease)| lease.holder.node == node);
        leases.map(|(&id, _)| id).collect()
    }
}

/// The word is the guest's, so it counts only as far as it goes forward, and stays in the lease.
fn settle(state: &mut State, id: FileId, word: u64) {
    let Some(lease) = state.leases.get_mut(&id) else {
        return;
    };
    let written = (word & !(LEASE_OPEN | LEASE_BUSY)).saturating_sub(lease.start);
    let before = lease.pages_written();
    lease.written = written.clamp(lease.written, lease.frames.len() as u64 * PAGE_SIZE);
    let frames = &lease.frames[before..lease.pages_written()];
    state
        .directory
        .redeem(id, frames, lease.start + lease.written);
}
