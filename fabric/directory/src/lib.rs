//! The DPC directory: who owns and who maps each cached file page.
//!
//! The design is that of "DPC: A Distributed Page Cache over CXL". A cached
//! page lives in one frame, on its *owner*; other nodes, its *sharers*, map that
//! frame. An owner gets a frame back only once no sharer is left and the store
//! has every byte that was written to it.
//!
//! This is a pure state machine, with no I/O and no clock. Requests are method
//! calls. What they cause is collected from [`Directory::next_notice`] and
//! [`Directory::next_task`]. Every argument may come from a hostile node.
//!
//! | From | Event | To |
//! |---|---|---|
//! | I | [`read`](Directory::read) of a page that nobody holds | E |
//! | I | [`read`](Directory::read) of a page that a peer owns | S |
//! | I | [`write`](Directory::write) of a page that nobody holds | O |
//! | I | [`reserve`](Directory::reserve) of a page that nobody holds | E |
//! | I | [`read`](Directory::read) of a page that is on the move to this node | O |
//! | E | [`commit`](Directory::commit), [`abort`](Directory::abort) | O, I |
//! | O | [`evict`](Directory::evict) | TBI |
//! | S | [`release`](Directory::release), asked for or not | I |
//! | TBI | the last sharer has released, and write-back has ended | I |
//! | TBI | a sharer is [`busy`](Directory::busy), or write-back failed | O |

mod access;
mod claims;
mod extents;
mod failure;
mod file;
mod frames;
mod ids;
mod leases;
mod locks;
mod moves;
mod outbox;
mod page_map;
mod page_set;
mod patches;
mod reclaim;
mod reload;
mod rounds;
mod write_back;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};

pub use access::Grant;
pub use failure::Debt;
pub use ids::{FileId, Frame, MAX_FILE_SIZE, MAX_NODES, NodeId, NodeSet, PAGE_SIZE};
pub use locks::{Lock, LockKind, LockOwner, LockRefusal, LockTable};
pub use moves::Migration;
pub use outbox::{Notice, RoundKind};
pub use patches::Place;
pub use write_back::DirtyPage;

use file::File;
use frames::{FrameTable, Phase};
use moves::{Target, Votes};
use outbox::Outbox;
use page_set::FrameSet;

/// Why a request was not carried out. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// Something that is under way must end first, and will without the sender's help. The
    /// request may be held, and repeated after [progress](Directory::take_progress).
    #[error("the page or file is in transition")]
    Wait,
    /// As `Wait`, but the sender must first drop its locks, so the request must not be held.
    #[error("the file is being truncated or reloaded")]
    Retry,
    /// No correct node sends this.
    #[error("{0}")]
    Invalid(&'static str),
}

/// Work for whoever drives the directory and can reach the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Task {
    /// The file has dirty pages that no node will ask to have written: see [`Directory::begin_write_back`].
    WriteBack(FileId),
    /// Every node has answered the file's round: see [`Directory::end_round`].
    EndRound(FileId),
    /// A node has written to a page of the file whose memory has lost its power.
    ReportLoss(FileId),
}

/// One node's relation to one page, in the paper's terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageState {
    /// No frame and no mapping.
    Invalid,
    /// The node's frame is being filled, and nobody may map it yet.
    Exclusive,
    /// The node holds the page's frame.
    Owner,
    /// The node maps the owner's frame.
    Shared,
    /// The node is evicting the page, and nobody may map it any more.
    ToBeInvalidated,
}

/// How many pages a node holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Usage {
    /// Frames of its own that the directory knows.
    pub owned: u64,
    /// Peers' frames that it may map.
    pub remote: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Totals {
    invalidations: u64,
    migrations: u64,
}

/// No decision depends on them, so states that differ only here are the same to a model checker.
impl Hash for Totals {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

/// The directory of one pod.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Directory {
    frames: FrameTable,
    files: BTreeMap<FileId, File>,
    /// The files that have a round, or wait for a reload.
    unsettled: BTreeSet<FileId>,
    /// The frames that had sharers when they entered TBI, and are still in it.
    revoking: FrameSet,
    /// The frames whose owners have been asked to evict them, and have not answered.
    recalled: FrameSet,
    dirty_local: bool,
    migration: Migration,
    votes: Votes,
    /// The frames whose pages are on the move.
    targets: BTreeMap<Frame, Target>,
    outboxes: Vec<Outbox>,
    tasks: BTreeSet<Task>,
    rounds_begun: u32,
    /// The nodes that have stopped, and have not rejoined.
    failed: NodeSet,
    progress: bool,
    totals: Totals,
}

impl Directory {
    /// An empty directory. Node `n` has the frames from `n * frames_per_node` on.
    ///
    /// # Panics
    ///
    /// If there are more than [`MAX_NODES`] nodes.
    pub fn new(nodes: usize, frames_per_node: u32) -> Self {
        assert!(nodes <= MAX_NODES);
        Self {
            frames: FrameTable::new(nodes, frames_per_node),
            files: BTreeMap::new(),
            unsettled: BTreeSet::new(),
            revoking: FrameSet::default(),
            recalled: FrameSet::default(),
            dirty_local: false,
            migration: Migration::Off,
            votes: Votes::default(),
            targets: BTreeMap::new(),
            outboxes: vec![Outbox::default(); nodes],
            tasks: BTreeSet::new(),
            rounds_begun: 0,
            failed: NodeSet::EMPTY,
            progress: false,
            totals: Totals::default(),
        }
    }

    /// All nodes of the pod.
    pub fn nodes(&self) -> NodeSet {
        (0..self.outboxes.len()).map(NodeId::new).collect()
    }

    /// Whether [`next_notice`](Self::next_notice) has something for `node`.
    pub fn has_notice(&self, node: NodeId) -> bool {
        !self.outboxes[node.index()].is_empty()
    }

    /// Takes a notice for `node`, with a batch of at most `max_frames`.
    pub fn next_notice(&mut self, node: NodeId, max_frames: usize) -> Option<Notice> {
        self.outboxes[node.index()].pop(max_frames)
    }

    /// Takes a piece of work that involves the store.
    pub fn next_task(&mut self) -> Option<Task> {
        self.tasks.pop_first()
    }

    /// Whether a request that was told to [wait](Refusal::Wait) might fare differently than it
    /// would have at the last call.
    pub fn take_progress(&mut self) -> bool {
        std::mem::take(&mut self.progress)
    }

    /// How many times a sharer was told to give up a page.
    pub fn invalidations(&self) -> u64 {
        self.totals.invalidations
    }

    /// How many pages `node` holds.
    pub fn usage(&self, node: NodeId) -> Usage {
        self.frames.usage(node)
    }

    /// Whether `node` may map a peer's `frame`.
    pub fn is_granted(&self, node: NodeId, frame: Frame) -> bool {
        self.frames.get(frame).sharers.contains(node)
    }

    /// Whether any node may map `frame` that does not own it.
    pub fn is_shared(&self, frame: Frame) -> bool {
        !self.frames.get(frame).sharers.is_empty()
    }

    /// The state of page `index` of `file` on `node`.
    pub fn state(&self, node: NodeId, file: FileId, index: u32) -> PageState {
        let Some(frame) = self.files.get(&file).and_then(|file| file.pages.get(index)) else {
            return PageState::Invalid;
        };
        let entry = self.frames.get(frame);
        match entry.phase {
            _ if entry.sharers.contains(node) => PageState::Shared,
            _ if self.frames.home(frame) != Some(node) => PageState::Invalid,
            Phase::Free => PageState::Invalid,
            Phase::Filling => PageState::Exclusive,
            Phase::Cached => PageState::Owner,
            Phase::Evicting => PageState::ToBeInvalidated,
        }
    }
}
