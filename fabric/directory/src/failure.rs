//! A node that has stopped for good, or that keeps the others waiting.

use std::collections::BTreeSet;

use crate::Directory;
use crate::frames::Phase;
use crate::ids::{FileId, Frame, NodeId, NodeSet};
use crate::outbox::Outbox;

/// Something that a node has yet to do, and that others may be waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Debt {
    /// To answer the revocation or the recall of a frame.
    Frame(Frame),
    /// To read or decline the pages of a file that move to it.
    Move(FileId),
    /// To acknowledge a file's round.
    Round(FileId),
    /// To unlock a file's size.
    Size(FileId),
}

impl Directory {
    /// Does for a stopped node what it would have done to leave: releases what it maps and evicts
    /// what it owns. Every such page that it could write to counts as dirty.
    ///
    /// Returns the files that it has attached, to be detached and written back.
    pub fn fail(&mut self, node: NodeId) -> Vec<FileId> {
        self.failed.insert(node);
        for frame in self.frames.enrolled().collect::<Vec<_>>() {
            let entry = self.frames.get(frame);
            let file = self.files.get(&entry.file);
            let dirty = self.is_writable(entry) && file.is_some_and(|it| it.writers.contains(node));
            match entry.phase {
                _ if self.frames.owner(frame) != node => self.release(node, frame, dirty),
                Phase::Filling => self.abort(frame),
                Phase::Cached => {
                    self.cancel_move(frame);
                    self.begin_eviction(frame, dirty);
                }
                Phase::Evicting | Phase::Free => {
                    self.cancel_move(frame);
                    self.advance_eviction(frame);
                }
            }
        }
        let files = self.files.iter();
        let attached = files.filter(|(_, file)| file.attached.contains(node));
        attached.map(|(&id, _)| id).collect()
    }

    /// Evicts once more the frames of failed nodes that had to be kept, as a live owner would.
    pub fn evict_abandoned(&mut self) {
        for node in self.failed.iter() {
            let kept = std::mem::take(&mut self.outboxes[node.index()].kept);
            for frame in kept.iter() {
                if self.frames.get(frame).phase == Phase::Cached {
                    self.begin_eviction(frame, false);
                }
            }
        }
    }

    /// Comes before [`fail`](Self::fail) if the node's memory has gone with it: nothing that it
    /// owns will be written back. Returns the files that may have had dirty pages there.
    pub fn lose_memory(&mut self, node: NodeId) -> BTreeSet<FileId> {
        let mut damaged = BTreeSet::new();
        let frames = self.frames.enrolled();
        let owned: Vec<_> = frames.filter(|&f| self.frames.owner(f) == node).collect();
        for frame in owned {
            self.frames.update(frame, |entry| entry.lost = true);
            self.cancel_move(frame);
            let entry = self.frames.get(frame);
            let is_writable = self.is_writable(entry);
            if let Some(file) = self.files.get_mut(&entry.file).filter(|_| !entry.orphan)
                && (file.dirty.remove(entry.index)
                    || entry.writing
                    || is_writable && !file.writers.is_empty())
            {
                damaged.insert(entry.file);
            }
            self.advance_eviction(frame);
        }
        damaged
    }

    /// The files that `node` may have written to.
    pub fn writable_by(&self, node: NodeId) -> impl Iterator<Item = FileId> {
        let files = self.files.iter();
        files.filter_map(move |(&id, file)| file.writers.contains(node).then_some(id))
    }

    /// Lets a failed node begin a new life in its old RAM, unless some of that is still in use.
    pub fn rejoin(&mut self, node: NodeId) -> bool {
        let is_clear = self.usage(node).owned == 0;
        if is_clear {
            self.outboxes[node.index()] = Outbox::default();
            self.failed.remove(node);
        }
        is_clear
    }

    /// The nodes that have failed, and have not rejoined.
    pub fn failed(&self) -> NodeSet {
        self.failed
    }

    /// What the nodes owe. A request waits for each file in `wanted`: some debts matter only then.
    pub fn debts<'a>(
        &'a self,
        wanted: &'a BTreeSet<FileId>,
    ) -> impl Iterator<Item = (NodeId, Debt)> {
        let revoked = self.revoking.iter().flat_map(|frame| {
            let sharers = self.frames.get(frame).sharers.iter();
            sharers.map(move |node| (node, Debt::Frame(frame)))
        });
        // Until its owner answers, a page that is to move can still be used by all.
        let recalled = self.recalled.iter().filter(move |&frame| {
            !self.targets.contains_key(&frame)
                || self.dirty_local && wanted.contains(&self.frames.get(frame).file)
        });
        let recalled = recalled.map(|frame| (self.frames.owner(frame), Debt::Frame(frame)));
        let moves = self.targets.iter().filter(|(_, target)| target.is_due);
        let moves = moves.map(|(&frame, it)| (it.node, Debt::Move(self.frames.get(frame).file)));
        let files = self.unsettled.union(wanted);
        let files = files.filter_map(|id| self.files.get_key_value(id));
        let files = files
            .filter(move |(id, file)| file.outdated || file.cut().is_some() || wanted.contains(id));
        let about_files = files.flat_map(|(&id, file)| {
            let silent = file.round.iter().flat_map(|round| round.waiting.iter());
            let holder = file.size_holder.map(|node| (node, Debt::Size(id)));
            silent
                .map(move |node| (node, Debt::Round(id)))
                .chain(holder)
        });
        about_files.chain(moves).chain(recalled).chain(revoked)
    }
}
