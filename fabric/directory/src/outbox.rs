//! What the directory has yet to tell a node.

use std::collections::{BTreeMap, BTreeSet};

use crate::ids::{FileId, Frame};
use crate::page_set::FrameSet;

/// Something that every node with the file attached must do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RoundKind {
    /// Drop every page that lies wholly past this size.
    Truncate(u64),
    /// Write back every dirty page.
    Sync,
    /// Drop every page, and answer with a failure if any was dirty.
    Reload,
}

/// A message from the directory to a node.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Notice {
    /// To a sharer: stop mapping these, and answer `release` or `busy`.
    Revoke(Vec<Frame>),
    /// To an owner: these evictions are over, and the frames are yours again.
    Freed(Vec<Frame>),
    /// To an owner: these evictions failed. The frames still hold their pages.
    Kept(Vec<Frame>),
    /// To an owner: a peer waits for these pages. Answer `evict` or `busy`.
    Recall(Vec<Frame>),
    /// To a target: `read` these pages of a file with frames on offer, and then `decline` them all.
    Move(FileId, Vec<u32>),
    /// Do what the `kind` of round asks, and answer `acknowledge`.
    Round {
        /// The file in question.
        file: FileId,
        /// What the answer must quote.
        round: u32,
        /// What to do.
        kind: RoundKind,
    },
}

/// Sets, not queues: a node that never listens holds at most one item per frame and file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Outbox {
    pub revoke: FrameSet,
    pub freed: FrameSet,
    pub kept: FrameSet,
    pub recall: FrameSet,
    pub moves: BTreeSet<(FileId, u32)>,
    /// The next such notice waits for the answer to the last.
    pub is_moving: bool,
    pub rounds: BTreeMap<FileId, (u32, RoundKind)>,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.revoke.is_empty()
            && self.freed.is_empty()
            && self.kept.is_empty()
            && self.recall.is_empty()
            && self.rounds.is_empty()
            && (self.moves.is_empty() || self.is_moving)
    }

    pub fn pop(&mut self, max_frames: usize) -> Option<Notice> {
        (self.freed.take(max_frames).map(Notice::Freed))
            .or_else(|| self.kept.take(max_frames).map(Notice::Kept))
            .or_else(|| self.revoke.take(max_frames).map(Notice::Revoke))
            .or_else(|| self.recall.take(max_frames).map(Notice::Recall))
            .or_else(|| {
                let (file, (round, kind)) = self.rounds.pop_first()?;
                Some(Notice::Round { file, round, kind })
            })
            .or_else(|| self.pop_move(max_frames))
    }

    fn pop_move(&mut self, max_pages: usize) -> Option<Notice> {
        let &(file, _) = self.moves.first().filter(|_| !self.is_moving)?;
        self.is_moving = true;
        let pages = self.moves.extract_if(..=(file, u32::MAX), |_| true);
        let pages = pages.take(max_pages).map(|(_, index)| index);
        Some(Notice::Move(file, pages.collect()))
    }
}
