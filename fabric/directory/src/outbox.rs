//! What the directory has yet to tell a node.

use std::collections::{BTreeMap, BTreeSet};

use crate::ids::{FileId, Frame};

/// Something that every node with the file attached must do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Order {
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
    /// Carry out `order`, and answer `acknowledge`.
    Round {
        /// The file in question.
        file: FileId,
        /// What the answer must quote.
        round: u32,
        /// What to do.
        order: Order,
    },
}

/// Sets, not queues: a node that never listens holds at most one item per frame and file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Outbox {
    pub revoke: BTreeSet<Frame>,
    pub freed: BTreeSet<Frame>,
    pub kept: BTreeSet<Frame>,
    pub recall: BTreeSet<Frame>,
    pub rounds: BTreeMap<FileId, (u32, Order)>,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.revoke.is_empty()
            && self.freed.is_empty()
            && self.kept.is_empty()
            && self.recall.is_empty()
            && self.rounds.is_empty()
    }

    pub fn pop(&mut self, max_frames: usize) -> Option<Notice> {
        let batch = |set: &mut BTreeSet<Frame>| {
            let frames = || set.pop_first();
            let frames: Vec<_> = std::iter::from_fn(frames).take(max_frames).collect();
            (!frames.is_empty()).then_some(frames)
        };
        (batch(&mut self.freed).map(Notice::Freed))
            .or_else(|| batch(&mut self.kept).map(Notice::Kept))
            .or_else(|| batch(&mut self.revoke).map(Notice::Revoke))
            .or_else(|| batch(&mut self.recall).map(Notice::Recall))
            .or_else(|| {
                let (file, (round, order)) = self.rounds.pop_first()?;
                Some(Notice::Round { file, round, order })
            })
    }
}
