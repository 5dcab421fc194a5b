//! Eviction: getting a frame back to its owner.
//!
//! These messages name frames, not pages, so they still work once a page has been cut from its
//! file. They may cross any notice in flight: one that no longer applies does nothing.

use crate::frames::Phase;
use crate::ids::{Frame, NodeId};
use crate::{Directory, Refusal, Task};

impl Directory {
    /// The owner has dropped the page in `frame` from its cache, and wants the frame back.
    /// It will hear [`Freed`](crate::Notice::Freed) or [`Kept`](crate::Notice::Kept).
    pub fn evict(&mut self, node: NodeId, frame: Frame, dirty: bool) -> Result<(), Refusal> {
        let entry = self.frames.get(frame);
        if self.frames.home(frame) != Some(node) || entry.phase != Phase::Cached {
            return Err(Refusal::Invalid("the node does not own the frame"));
        }
        self.begin_eviction(frame, dirty);
        Ok(())
    }

    pub(crate) fn begin_eviction(&mut self, frame: Frame, dirty: bool) {
        self.end_recall(frame);
        let sharers = self.frames.update(frame, |entry| {
            entry.phase = Phase::Evicting;
            entry.sharers
        });
        if !sharers.is_empty() {
            self.revoking.insert(frame);
        }
        for sharer in sharers.iter() {
            self.outboxes[sharer.index()].revoke.insert(frame);
            self.totals.invalidations += 1;
        }
        if dirty {
            self.mark_dirty(frame);
        }
        self.advance_eviction(frame);
    }

    /// `node` does not map `frame`, and will use no grant of it that it has asked for so far.
    pub fn release(&mut self, node: NodeId, frame: Frame, dirty: bool) {
        if !self.frames.get(frame).sharers.contains(node) {
            return;
        }
        if dirty {
            self.take_over_dirty(frame);
        }
        self.frames.unshare(node, frame);
        self.outboxes[node.index()].revoke.remove(frame);
        self.advance_eviction(frame);
    }

    /// `node` cannot give `frame` up for now. An eviction that waits for it is called off, because
    /// the page is out of everybody's reach while that lasts.
    pub fn busy(&mut self, node: NodeId, frame: Frame, dirty: bool) {
        if self.frames.home(frame) == Some(node) && self.recalled.contains(frame) {
            self.cancel_move(frame);
            self.end_recall(frame);
        }
        if !self.frames.get(frame).sharers.contains(node) {
            return;
        }
        // A frame that cannot be taken from a survivor has survived too, with all that is in it.
        let survived = self
            .frames
            .update(frame, |entry| std::mem::take(&mut entry.lost));
        self.keep(frame);
        if survived || dirty {
            self.take_over_dirty(frame);
        }
    }

    /// A sharer has stopped tracking a dirty page. If that stays cached, no node will write it back.
    fn take_over_dirty(&mut self, frame: Frame) {
        self.note_store(frame);
        let entry = self.frames.get(frame);
        if entry.phase == Phase::Cached && !entry.orphan {
            self.tasks.insert(Task::WriteBack(entry.file));
        }
    }

    /// Calls off the eviction of `frame`, if there is one.
    pub(crate) fn keep(&mut self, frame: Frame) {
        if self.frames.get(frame).phase == Phase::Evicting {
            self.cancel_move(frame);
            self.frames
                .update(frame, |entry| entry.phase = Phase::Cached);
            self.outboxes[self.frames.owner(frame).index()]
                .kept
                .insert(frame);
            self.revoking.remove(frame);
            self.progress = true;
        }
    }

    /// Takes the eviction of `frame`, if there is one, as far as it can go.
    pub(crate) fn advance_eviction(&mut self, frame: Frame) {
        let entry = self.frames.get(frame);
        if entry.phase != Phase::Evicting || !entry.sharers.is_empty() || entry.writing {
            return;
        }
        let file = self.files.get(&entry.file).filter(|_| !entry.orphan);
        if file.is_some_and(|file| file.dirty.contains(entry.index)) {
            self.tasks.insert(Task::WriteBack(entry.file));
            return;
        }
        if self.offer_move(frame) {
            return;
        }
        self.forget(frame);
        self.outboxes[self.frames.owner(frame).index()]
            .freed
            .insert(frame);
    }

    /// Removes an enrolled frame, and its page if it still has one.
    pub(crate) fn forget(&mut self, frame: Frame) {
        let entry = self.frames.get(frame);
        if let Some(file) = self.files.get_mut(&entry.file).filter(|_| !entry.orphan) {
            file.pages.remove(entry.index);
        }
        self.cancel_move(frame);
        self.frames.free(frame);
        self.revoking.remove(frame);
        self.progress = true;
    }
}
