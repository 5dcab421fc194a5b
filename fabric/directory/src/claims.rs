//! The policy that dirty pages stay local: a node stores only to pages that are its alone.
//!
//! A claimed page is never shared, and a shared page is never claimed. To get from one to the other
//! the owner is asked to evict it, and whoever comes next reads it from the store.

use crate::frames::{Entry, Phase};
use crate::ids::{FileId, Frame, NodeId};
use crate::{Directory, Grant, Refusal};

impl Directory {
    /// Puts the policy in force. Pages that a node writes afresh are then claimed from the start.
    #[must_use]
    pub fn with_dirty_pages_local(mut self) -> Self {
        self.dirty_local = true;
        self
    }

    /// As [`read`](Self::read), for pages that `node` wants to store to.
    pub fn claim(
        &mut self,
        node: NodeId,
        id: FileId,
        run: (u32, u32),
        offered: &[Frame],
    ) -> Result<Vec<Grant>, Refusal> {
        match self.dirty_local {
            true => self.grant(node, id, run, offered, true),
            false => Err(Refusal::Invalid("any page may be stored to")),
        }
    }

    /// Whether the policy lets any node store to a frame.
    pub(crate) fn is_writable(&self, entry: Entry) -> bool {
        entry.claimed || !self.dirty_local
    }

    /// Asks for the eviction of the pages in a run that `node` cannot have as they are.
    pub(crate) fn recall(
        &mut self,
        node: NodeId,
        id: FileId,
        (first, count): (u32, u32),
        claim: bool,
    ) {
        let pages = self
            .files
            .get(&id)
            .into_iter()
            .flat_map(|file| file.pages.from(first));
        let pages = pages.take_while(|&(index, _)| index - first < count);
        for (_, frame) in pages.collect::<Vec<_>>() {
            if self.frames.get(frame).phase == Phase::Cached
                && !self.frames.is_on_offer(node, frame, claim)
            {
                self.recall_frame(frame);
            }
        }
    }

    /// Has a cached frame evicted: by its owner, or at once if that has failed.
    pub(crate) fn recall_frame(&mut self, frame: Frame) {
        let owner = self.frames.owner(frame);
        if self.failed.contains(owner) {
            self.begin_eviction(frame, false);
        } else if !self.recalled.contains(frame) {
            self.recalled.insert(frame);
            self.outboxes[owner.index()].recall.insert(frame);
        }
    }

    /// The owner of `frame` has answered its recall, if there is one. Whoever still waits asks anew.
    pub(crate) fn end_recall(&mut self, frame: Frame) {
        if self.recalled.remove(frame) {
            self.outboxes[self.frames.owner(frame).index()]
                .recall
                .remove(frame);
            self.progress = true;
        }
    }
}
