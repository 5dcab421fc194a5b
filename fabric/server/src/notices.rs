//! What the server tells a node unasked.

use std::collections::{BTreeMap, BTreeSet};

use cxlpod_directory::{FileId, Frame, NodeId, Notice, RoundKind};
use cxlpod_wire::{self as wire, NOTICE_BATCH, notice};

use crate::{Nodes, Server};

/// The most deleted files that wait to be told to a node. Past it, the node finds out by itself.
const MAX_DELETED: usize = 1 << 16;

/// The deleted files that each node has yet to hear of. No set is empty.
#[derive(Clone, Default, Hash)]
pub(crate) struct Deletions(BTreeMap<NodeId, BTreeSet<FileId>>);

impl Deletions {
    pub fn forget(&mut self, node: NodeId) {
        self.0.remove(&node);
    }

    fn pop(&mut self, node: NodeId) -> Option<FileId> {
        let files = self.0.get_mut(&node)?;
        let id = files.pop_first();
        if files.is_empty() {
            self.forget(node);
        }
        id
    }
}

impl<N: Nodes> Server<N> {
    /// Whether [`next_notice`](Self::next_notice) has something for `node`.
    pub fn has_notice(&self, node: NodeId) -> bool {
        !self.directory.failed().contains(node)
            && (self.directory.has_notice(node)
                || self.locks.should_wake(node)
                || self.events.has_any(node)
                || self.deletions.0.contains_key(&node))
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
            None => (about(notice::DELETED, self.deletions.pop(node)?), vec![]),
        })
    }

    /// Tells the nodes that know the file, so that they let go of it and its space is freed.
    pub(crate) fn announce_deleted(&mut self, id: FileId) {
        for node in self.directory.nodes().iter() {
            if self.nodes.knows(node, id) {
                let files = self.deletions.0.entry(node).or_default();
                files.extend((files.len() < MAX_DELETED).then_some(id));
            }
        }
    }
}
