//! Moving a page to the node that uses it most.
//!
//! A move is an eviction with a *target*. The owner is asked to evict the page, and the sharers give
//! it up as ever. But where the frame would be freed, the target is told, and its next
//! [`read`](Directory::read) copies the page out of it. Whatever calls the eviction off, or takes the
//! target away, leaves the page with its old owner.

use std::collections::BTreeMap;

use cxlpod_migration::{Threshold, Vote};

use crate::Directory;
use crate::frames::Phase;
use crate::ids::{FileId, Frame, NodeId};

/// The most pages that are on the move at once. The others' turn comes when they are next used.
const MAX_MOVES: usize = 4096;

/// Votes are allocated this many at a time.
const CHUNK: u32 = 512;

/// When a page changes its owner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Migration {
    /// Never.
    #[default]
    Off,
    /// When another node has won the [`Vote`] on it.
    ByVote,
    /// Whenever another node uses it, as a baseline.
    Always,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Target {
    pub node: NodeId,
    /// Nobody maps the old frame any more, and the store has what was written to it.
    pub is_due: bool,
}

/// The vote on each frame's page.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Votes(BTreeMap<u32, Box<[Vote; CHUNK as usize]>>);

impl Votes {
    fn on(&mut self, Frame(frame): Frame) -> &mut Vote {
        let chunk = self.0.entry(frame / CHUNK);
        &mut chunk.or_insert_with(|| Box::new([Vote::default(); _]))[(frame % CHUNK) as usize]
    }

    fn take(&mut self, Frame(frame): Frame) -> Option<Vote> {
        let chunk = self.0.get_mut(&(frame / CHUNK))?;
        Some(std::mem::take(&mut chunk[(frame % CHUNK) as usize]))
    }
}

impl Directory {
    /// Lets pages move.
    #[must_use]
    pub fn with_migration(mut self, migration: Migration) -> Self {
        self.migration = migration;
        self
    }

    /// How many pages have moved.
    pub fn migrations(&self) -> u64 {
        self.totals.migrations
    }

    /// `node` has used a run of pages, which is one vote on each. `seen` gets those that it still
    /// has, and whether they are in its own RAM.
    pub fn used(
        &mut self,
        node: NodeId,
        id: FileId,
        (first, count): (u32, u32),
        mut seen: impl FnMut(u32, bool),
    ) {
        let file = self.files.get(&id);
        let Some(file) = file.filter(|file| file.attached.contains(node)) else {
            return;
        };
        let (voter, mut won) = (node.index() as u8, Vec::new());
        let pages = file.pages.from(first);
        for (index, frame) in pages.take_while(|&(index, _)| index - first < count) {
            let is_local = self.frames.owner(frame) == node;
            if !is_local && !self.is_granted(node, frame) {
                continue;
            }
            seen(index, is_local);
            let wins = match self.migration {
                Migration::Off => false,
                Migration::ByVote => {
                    let vote = self.votes.on(frame);
                    vote.cast(voter, Threshold::DEFAULT);
                    vote.winner() == Some(voter)
                }
                Migration::Always => true,
            };
            won.extend((wins && !is_local).then_some(frame));
        }
        for frame in won {
            if self.frames.get(frame).phase == Phase::Cached && self.targets.len() < MAX_MOVES {
                let is_due = false;
                self.targets.entry(frame).or_insert(Target { node, is_due });
                self.recall_frame(frame);
            }
        }
    }

    /// `node` has dealt with its [`Move`](crate::Notice::Move), and wants no more of `pages`.
    pub fn decline(&mut self, node: NodeId, id: FileId, pages: &[u32]) {
        self.outboxes[node.index()].is_moving = false;
        let is_due = true;
        for &index in pages {
            if let Some(frame) = self.files.get(&id).and_then(|file| file.pages.get(index))
                && self.targets.get(&frame) == Some(&Target { node, is_due })
            {
                self.keep(frame);
            }
        }
    }

    /// Tells the target of an evicted frame to come for it. Returns whether there is one.
    pub(crate) fn offer_move(&mut self, frame: Frame) -> bool {
        let Some(target) = self.targets.get_mut(&frame) else {
            return false;
        };
        if !std::mem::replace(&mut target.is_due, true) {
            let entry = self.frames.get(frame);
            let outbox = &mut self.outboxes[target.node.index()];
            outbox.moves.insert((entry.file, entry.index));
            self.progress = true;
        }
        true
    }

    /// The target has the page in `to`. It keeps its lead, which holds the page there for a while.
    pub(crate) fn end_move(&mut self, from: Frame, to: Frame) {
        if let Some(vote) = self.votes.take(from) {
            *self.votes.on(to) = vote;
        }
        self.cancel_move(from);
        self.frames.update(from, |entry| entry.orphan = true);
        self.advance_eviction(from);
        self.totals.migrations += 1;
    }

    /// The page in `frame` is not on the move, and whoever wants it must win it anew.
    pub(crate) fn cancel_move(&mut self, frame: Frame) {
        if self.migration == Migration::Off {
            return;
        }
        self.votes.take(frame);
        if let Some(target) = self.targets.remove(&frame) {
            let entry = self.frames.get(frame);
            let outbox = &mut self.outboxes[target.node.index()];
            outbox.moves.remove(&(entry.file, entry.index));
        }
    }

    /// Calls off the moves of a file's pages to `node`.
    pub(crate) fn cancel_moves_to(&mut self, node: NodeId, id: FileId) {
        let targets = self
            .targets
            .iter()
            .filter(|(_, target)| target.node == node);
        let frames = targets.map(|(&frame, _)| frame);
        let frames = frames.filter(|&frame| self.frames.get(frame).file == id);
        for frame in frames.collect::<Vec<_>>() {
            self.cancel_move(frame);
            self.end_recall(frame);
            self.keep(frame);
        }
    }
}
