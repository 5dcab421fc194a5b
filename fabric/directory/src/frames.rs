//! What each frame of the pod holds, and who maps it.

use crate::Usage;
use crate::ids::{FileId, Frame, NodeId, NodeSet};

/// Entries are allocated this many at a time, so RAM that never caches a page costs nothing.
const CHUNK: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Phase {
    /// The frame is its node's own business.
    Free,
    /// E: the store is being read into it.
    Filling,
    /// O: it may be granted to sharers.
    Cached,
    /// TBI: its owner wants it back.
    Evicting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Entry {
    pub file: FileId,
    pub index: u32,
    /// Includes every node that maps the frame. A node may discard a grant without saying so.
    pub sharers: NodeSet,
    pub phase: Phase,
    /// The page was cut from its file, and its contents no longer matter. The frame still
    /// waits for its sharers.
    pub orphan: bool,
    /// The frame is being written to the store.
    pub writing: bool,
    /// The frame's memory has lost its power, and must not be written to the store.
    pub lost: bool,
    /// The page is its owner's alone, until it is evicted.
    pub claimed: bool,
}

impl Entry {
    const FREE: Self = Self {
        file: FileId(0),
        index: 0,
        sharers: NodeSet::EMPTY,
        phase: Phase::Free,
        orphan: false,
        writing: false,
        lost: false,
        claimed: false,
    };
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FrameTable {
    frames_per_node: u32,
    chunks: Vec<Option<Box<[Entry; CHUNK]>>>,
    usage: Vec<Usage>,
}

impl FrameTable {
    pub fn new(nodes: usize, frames_per_node: u32) -> Self {
        Self {
            frames_per_node,
            chunks: vec![None; (nodes * frames_per_node as usize).div_ceil(CHUNK)],
            usage: vec![Usage::default(); nodes],
        }
    }

    /// The node whose RAM `frame` is in.
    pub fn home(&self, frame: Frame) -> Option<NodeId> {
        let node = frame.0.checked_div(self.frames_per_node)? as usize;
        (node < self.usage.len()).then(|| NodeId::new(node))
    }

    pub fn usage(&self, node: NodeId) -> Usage {
        self.usage[node.index()]
    }

    /// A frame that does not exist reads as free.
    pub fn get(&self, frame: Frame) -> Entry {
        let at = frame.0 as usize;
        match self.chunks.get(at / CHUNK) {
            Some(Some(chunk)) => chunk[at % CHUNK],
            _ => Entry::FREE,
        }
    }

    /// Every frame that holds a page.
    pub fn enrolled(&self) -> impl Iterator<Item = Frame> {
        let chunks = self.chunks.iter().enumerate();
        let chunks = chunks.filter_map(|(number, chunk)| Some((number, chunk.as_deref()?)));
        let entries = chunks.flat_map(|(number, chunk)| (number * CHUNK..).zip(chunk));
        let enrolled = entries.filter(|(_, entry)| entry.phase != Phase::Free);
        enrolled.map(|(at, _)| Frame(at as u32))
    }

    /// The entry of a frame that is known to exist.
    pub fn entry(&mut self, frame: Frame) -> &mut Entry {
        let at = frame.0 as usize;
        let chunk = self.chunks[at / CHUNK].get_or_insert_with(|| Box::new([Entry::FREE; CHUNK]));
        &mut chunk[at % CHUNK]
    }

    /// Puts a page in `frame`, if that is a free frame of `node`.
    pub fn enrol(
        &mut self,
        node: NodeId,
        frame: Frame,
        (file, index): (FileId, u32),
        phase: Phase,
    ) -> bool {
        if self.home(frame) != Some(node) || self.get(frame).phase != Phase::Free {
            return false;
        }
        *self.entry(frame) = Entry {
            file,
            index,
            phase,
            ..Entry::FREE
        };
        self.usage[node.index()].owned += 1;
        true
    }

    /// Forgets an enrolled frame, which has no sharers.
    pub fn free(&mut self, frame: Frame) {
        *self.entry(frame) = Entry::FREE;
        let owner = self.owner(frame);
        self.usage[owner.index()].owned -= 1;
    }

    /// The home of an enrolled frame.
    pub fn owner(&self, frame: Frame) -> NodeId {
        NodeId::new((frame.0 / self.frames_per_node) as usize)
    }

    /// Whether `node` can have an enrolled frame as it is: to map, or to `claim` for itself.
    pub fn is_on_offer(&self, node: NodeId, frame: Frame, claim: bool) -> bool {
        let entry = self.get(frame);
        let is_alone = || self.owner(frame) == node && entry.sharers.is_empty();
        entry.phase == Phase::Cached && (!(claim || entry.claimed) || is_alone())
    }

    pub fn share(&mut self, node: NodeId, frame: Frame) {
        if self.entry(frame).sharers.insert(node) {
            self.usage[node.index()].remote += 1;
        }
    }

    pub fn unshare(&mut self, node: NodeId, frame: Frame) {
        if self.entry(frame).sharers.remove(node) {
            self.usage[node.index()].remote -= 1;
        }
    }
}
