//! Rounds: a notice to all nodes that have a file attached, and the wait for their answers.
//!
//! A file has one round at a time. It lasts until [`Directory::end_round`], which is due when
//! [`Task::EndRound`] comes up.

use crate::file::{attached, check_size};
use crate::ids::{FileId, NodeId, NodeSet, PAGE_SIZE};
use crate::outbox::RoundKind;
use crate::{Directory, Refusal, Task};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Round {
    /// Tells this round's answers from those to an earlier one.
    number: u32,
    pub kind: RoundKind,
    pub waiting: NodeSet,
    failed: bool,
}

impl Directory {
    /// Locks the size for a truncation by `node`, so that the caller can cut the stored file
    /// first. [`truncate`](Self::truncate) or [`unlock_size`](Self::unlock_size) must follow.
    pub fn prepare_truncate(&mut self, node: NodeId, id: FileId, size: u64) -> Result<(), Refusal> {
        check_size(size)?;
        if attached(&mut self.files, node, id)?.round.is_some() {
            return Err(Refusal::Wait);
        }
        self.lock_size(node, id)?;
        attached(&mut self.files, node, id)?.truncating = true;
        Ok(())
    }

    /// Sets the size, and begins a round in which the nodes drop what lies past it.
    pub fn truncate(&mut self, node: NodeId, id: FileId, size: u64) -> Result<(), Refusal> {
        self.prepare_truncate(node, id, size)?;
        let file = attached(&mut self.files, node, id)?;
        let shrinks = size < file.size;
        file.size = size;
        file.unlock_size(node);
        let nodes = if shrinks {
            let nodes = file.attached;
            self.orphan_from(id, size.div_ceil(PAGE_SIZE) as u32);
            nodes
        } else {
            NodeSet::EMPTY
        };
        self.begin_round(id, RoundKind::Truncate(size), nodes);
        Ok(())
    }

    /// Begins a round in which the other writers write back their dirty pages.
    pub fn sync(&mut self, node: NodeId, id: FileId) -> Result<(), Refusal> {
        let file = attached(&mut self.files, node, id)?;
        if file.round.is_some() || file.truncating {
            return Err(Refusal::Wait);
        }
        let mut others = file.writers;
        others.remove(node);
        self.begin_round(id, RoundKind::Sync, others);
        Ok(())
    }

    /// `node` has done its part in round `number`, with success or without. Returns whether that
    /// was awaited.
    pub fn acknowledge(&mut self, node: NodeId, id: FileId, number: u32, failed: bool) -> bool {
        let round = self.files.get_mut(&id).and_then(|file| file.round.as_mut());
        let Some(round) = round.filter(|r| r.number == number && r.waiting.contains(node)) else {
            return false;
        };
        round.failed |= failed;
        self.leave_round(node, id);
        true
    }

    /// Ends the file's round, and returns whether every node succeeded.
    pub fn end_round(&mut self, id: FileId) -> bool {
        self.progress = true;
        let round = self.files.get_mut(&id).and_then(|file| file.round.take());
        self.begin_due_reload(id);
        if !self.is_reloading(id) {
            self.unsettled.remove(&id);
        }
        round.is_some_and(|round| !round.failed)
    }

    pub(crate) fn begin_round(&mut self, id: FileId, kind: RoundKind, waiting: NodeSet) {
        self.rounds_begun = self.rounds_begun.wrapping_add(1);
        let number = self.rounds_begun;
        for node in waiting.iter() {
            let rounds = &mut self.outboxes[node.index()].rounds;
            rounds.insert(id, (number, kind));
        }
        if waiting.is_empty() {
            self.tasks.insert(Task::EndRound(id));
        }
        if let Some(file) = self.files.get_mut(&id) {
            self.unsettled.insert(id);
            file.round = Some(Round {
                number,
                kind,
                waiting,
                failed: false,
            });
        }
        // Requests that wait must now be sent back instead.
        self.progress = true;
    }

    /// Stops waiting for `node`.
    pub(crate) fn leave_round(&mut self, node: NodeId, id: FileId) {
        self.outboxes[node.index()].rounds.remove(&id);
        if let Some(round) = self.files.get_mut(&id).and_then(|file| file.round.as_mut())
            && round.waiting.remove(node)
            && round.waiting.is_empty()
        {
            self.tasks.insert(Task::EndRound(id));
        }
    }
}
