//! What the server tells a node unasked.

use std::collections::{BTreeMap, BTreeSet};

use cxlpod_directory::{FileId, Frame, NodeId, Notice, RoundKind};
use cxlpod_wire::{self as wire, NOTICE_BATCH, notice};

use crate::{Nodes, Server};

/// The most deleted files that wait to be told to a node. Past it, the node finds out by itself.
const MAX_DELETED: usize = 1 << 16;

/// Letting go of a file takes a node several messages, which a batch shares. So it hears at the next
/// tick, unless this many files wait, or they hold this many bytes, or the store is full.
const DUE_FILES: usize = 128;
const DUE_BYTES: u64 = 1 << 20;

/// The deleted files that a node has yet to hear of.
#[derive(Clone, Default, Hash)]
struct Untold {
    files: BTreeSet<FileId>,
    bytes: u64,
}

/// None is empty.
#[derive(Clone, Default, Hash)]
pub(crate) struct Deletions(BTreeMap<NodeId, Untold>);

impl Deletions {
    pub fn forget(&mut self, node: NodeId) {
        self.0.remove(&node);
    }

    pub fn hurry(&mut self) {
        self.0.values_mut().for_each(|it| it.bytes = DUE_BYTES);
    }

    fn is_due(&self, node: NodeId) -> bool {
        let untold = self.0.get(&node);
        untold.is_some_and(|it| it.files.len() >= DUE_FILES || it.bytes >= DUE_BYTES)
    }

    fn take(&mut self, node: NodeId) -> Vec<u32> {
        let mut untold = self.0.remove(&node).unwrap_or_default();
        let files = std::iter::from_fn(|| untold.files.pop_first()).take(NOTICE_BATCH / 2);
        let batch = files.flat_map(|FileId(id)| [id as u32, (id >> 32) as u32]);
        let batch = batch.collect();
        (self.0).extend((!untold.files.is_empty()).then_some((node, untold)));
        batch
    }
}

impl<N: Nodes> Server<N> {
    /// Whether [`next_notice`](Self::next_notice) has something for `node`.
    pub fn has_notice(&self, node: NodeId) -> bool {
        !self.directory.failed().contains(node)
            && (self.directory.has_notice(node)
                || self.locks.should_wake(node)
                || self.events.has_any(node)
                || self.deletions.is_due(node))
    }

    /// Takes a notice for `node`, with its batch.
    pub fn next_notice(&mut self, node: NodeId) -> Option<(wire::Notice, Vec<u32>)> {
        let about = |kind, FileId(file)| wire::Notice {
            kind,
            file,
            ..Default::default()
        };
        let batch = |kind, frames: Vec<Frame>| {
            let frames = frames.into_iter().map(|frame| frame.0);
            (about(kind, FileId(0)), frames.collect())
        };
        Some(match self.directory.next_notice(node, NOTICE_BATCH) {
            Some(Notice::Revoke(frames)) => batch(notice::REVOKE, frames),
            Some(Notice::Freed(frames)) => batch(notice::FREED, frames),
            Some(Notice::Kept(frames)) => batch(notice::KEPT, frames),
            Some(Notice::Recall(frames)) => batch(notice::RECALL, frames),
            Some(Notice::Move(file, pages)) => (about(notice::MOVE, file), pages),
            Some(Notice::Round { file, round, kind }) => {
                let (kind, size) = match kind {
                    RoundKind::Truncate(size) => (notice::TRUNCATE, size),
                    RoundKind::Sync => (notice::SYNC, 0),
                    RoundKind::Reload => (notice::RELOAD, 0),
                };
                let mut header = about(kind, file);
                (header.round, header.size) = (round, size);
                (header, Vec::new())
            }
            None if self.locks.wake(node) => batch(notice::UNLOCKED, Vec::new()),
            None if self.events.has_any(node) => {
                (about(notice::EVENTS, FileId(0)), self.events.take(node))
            }
            None if self.deletions.is_due(node) => {
                (about(notice::DELETED, FileId(0)), self.deletions.take(node))
            }
            None => return None,
        })
    }

    /// Tells the nodes that know the file, so that they let go of it and its space is freed.
    pub(crate) fn announce_deleted(&mut self, id: FileId, bytes: u64) {
        for node in self.directory.nodes().iter() {
            if self.nodes.knows(node, id) {
                let Untold { files, bytes: sum } = self.deletions.0.entry(node).or_default();
                files.extend((files.len() < MAX_DELETED).then_some(id));
                *sum = sum.saturating_add(bytes);
            }
        }
        if self.space.is_lacking() {
            self.deletions.hurry();
        }
    }
}
