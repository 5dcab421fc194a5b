//! A node that has stopped for good, or that keeps the others waiting.

use std::collections::BTreeSet;

use crate::Directory;
use crate::frames::Phase;
use crate::ids::{FileId, NodeId, NodeSet};
use crate::outbox::Outbox;

impl Directory {
    /// Does for a stopped node what it would have done to leave: releases what it maps and evicts
    /// what it owns. Every such page of a file that it could write counts as dirty.
    ///
    /// Returns the files that it has attached, to be written back and then detached.
    pub fn fail(&mut self, node: NodeId) -> Vec<FileId> {
        for frame in self.frames.enrolled().collect::<Vec<_>>() {
            let entry = self.frames.get(frame);
            let file = self.files.get(&entry.file);
            let dirty = file.is_some_and(|file| file.writers.contains(node));
            match entry.phase {
                _ if self.frames.owner(frame) != node => self.release(node, frame, dirty),
                Phase::Filling => self.abort(frame),
                Phase::Cached => {
                    self.drop_heir(frame);
                    self.begin_eviction(frame, dirty);
                }
                Phase::Evicting | Phase::Free => {
                    self.drop_heir(frame);
                    self.advance_eviction(frame);
                }
            }
        }
        let files = self.files.iter();
        let attached = files.filter(|(_, file)| file.attached.contains(node));
        attached.map(|(&id, _)| id).collect()
    }

    /// Comes before [`fail`](Self::fail) if the node's memory has gone with it: nothing that it
    /// owns will be written back. Returns the files that may have had dirty pages there.
    pub fn lose_memory(&mut self, node: NodeId) -> BTreeSet<FileId> {
        let mut damaged = BTreeSet::new();
        let frames = self.frames.enrolled();
        let owned: Vec<_> = frames.filter(|&f| self.frames.owner(f) == node).collect();
        for frame in owned {
            self.frames.update(frame, |entry| entry.lost = true);
            self.drop_heir(frame);
            let entry = self.frames.get(frame);
            let is_writable = entry.claimed || !self.dirty_local;
            if let Some(file) = self.files.get_mut(&entry.file).filter(|_| !entry.orphan)
                && (file.dirty.remove(entry.index) || is_writable && !file.writers.is_empty())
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
        }
        is_clear
    }

    /// The nodes that an eviction, a move, a truncation or a reload waits for and, if
    /// `requests_wait`, those that a sync waits for or that have a size locked. It goes through all
    /// files.
    pub fn awaited(&self, requests_wait: bool) -> impl Iterator<Item = NodeId> + use<> {
        let sharers = self
            .revoking
            .iter()
            .flat_map(|f| self.frames.get(f).sharers.iter());
        let files = self
            .files
            .values()
            .filter(|file| requests_wait || file.outdated || file.cut().is_some());
        let holders = files.flat_map(|file| {
            let silent = file.round.iter().flat_map(|round| round.waiting.iter());
            silent.chain(file.size_holder)
        });
        // Until its owner answers, a page that is to move stays in everybody's reach.
        let may_be_needed = self.dirty_local && requests_wait;
        let recalled = self.recalled.iter();
        let needed = recalled.filter(|frame| may_be_needed || !self.heirs.contains_key(frame));
        let owners = needed.map(|frame| self.frames.owner(frame));
        let heirs = self.heirs.values().filter(|heir| heir.is_due);
        let mut awaited = NodeSet::EMPTY;
        sharers
            .chain(owners)
            .chain(heirs.map(|heir| heir.node))
            .chain(holders)
            .for_each(|node| _ = awaited.insert(node));
        awaited.iter()
    }
}
