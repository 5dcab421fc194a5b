//! What each frame of the pod holds, and who maps it.

use crate::Usage;
use crate::extents::{ExtentId, Extents};
use crate::ids::{FileId, Frame, NodeId, NodeSet};

/// Entries are allocated this many at a time, so RAM that never caches a page costs nothing.
const CHUNK: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

/// What is known of a frame. Its `file` and `index` last until it is freed.
#[derive(Clone, Copy, Debug)]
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

/// An entry as it is kept. All zeros is a free frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C, packed(2))]
struct Packed {
    extent: ExtentId,
    sharers: NodeSet,
    /// The page's place in its extent.
    offset: u8,
    /// The phase in two bits, and then the flags.
    state: u8,
}
const _: () = assert!(size_of::<Packed>() == 10);

impl Packed {
    fn phase(self) -> Phase {
        use Phase::*;
        [Free, Filling, Cached, Evicting][usize::from(self.state & 3)]
    }

    #[inline(always)]
    fn unpack(self, extents: &Extents) -> Entry {
        let (file, index) = match self.phase() {
            Phase::Free => (FileId(0), 0),
            _ => extents.page(self.extent, self.offset),
        };
        let [orphan, writing, lost, claimed] = [2, 3, 4, 5].map(|bit| self.state >> bit & 1 != 0);
        let (sharers, phase) = (self.sharers, self.phase());
        Entry {
            file,
            index,
            sharers,
            phase,
            orphan,
            writing,
            lost,
            claimed,
        }
    }

    #[inline(always)]
    fn pack(&mut self, entry: Entry) {
        let flags = [entry.orphan, entry.writing, entry.lost, entry.claimed];
        let bits = flags
            .into_iter()
            .zip(2..)
            .map(|(flag, bit)| u8::from(flag) << bit);
        self.state = entry.phase as u8 | bits.sum::<u8>();
        self.sharers = entry.sharers;
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FrameTable {
    frames_per_node: u32,
    chunks: Vec<Option<Box<[Packed; CHUNK]>>>,
    extents: Extents,
    usage: Vec<Usage>,
}

impl FrameTable {
    pub fn new(nodes: usize, frames_per_node: u32) -> Self {
        Self {
            frames_per_node,
            chunks: vec![None; (nodes * frames_per_node as usize).div_ceil(CHUNK)],
            extents: Extents::default(),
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
    ///
    /// Each page of a run comes here several times. Inlined, it unpacks only what its caller reads.
    #[inline(always)]
    pub fn get(&self, frame: Frame) -> Entry {
        let at = frame.0 as usize;
        let chunk = self.chunks.get(at / CHUNK).and_then(Option::as_ref);
        let packed = chunk.map(|chunk| chunk[at % CHUNK]).unwrap_or_default();
        packed.unpack(&self.extents)
    }

    /// Every frame that holds a page.
    pub fn enrolled(&self) -> impl Iterator<Item = Frame> {
        let chunks = self.chunks.iter().enumerate();
        let chunks = chunks.filter_map(|(number, chunk)| Some((number, chunk.as_deref()?)));
        let entries = chunks.flat_map(|(number, chunk)| (number * CHUNK..).zip(chunk));
        let enrolled = entries.filter(|(_, entry)| entry.phase() != Phase::Free);
        enrolled.map(|(at, _)| Frame(at as u32))
    }

    /// Changes the sharers, phase or flags of an enrolled frame.
    #[inline(always)]
    pub fn update<T>(&mut self, frame: Frame, change: impl FnOnce(&mut Entry) -> T) -> T {
        let mut entry = self.get(frame);
        let result = change(&mut entry);
        self.packed(frame).pack(entry);
        result
    }

    fn packed(&mut self, frame: Frame) -> &mut Packed {
        let at = frame.0 as usize;
        let chunk = &mut self.chunks[at / CHUNK];
        &mut chunk.get_or_insert_with(|| Box::new([Packed::default(); CHUNK]))[at % CHUNK]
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
        let (extent, offset) = self.extents.hold(file, index);
        *self.packed(frame) = Packed {
            extent,
            offset,
            sharers: NodeSet::EMPTY,
            state: phase as u8,
        };
        self.usage[node.index()].owned += 1;
        true
    }

    /// Forgets an enrolled frame, which has no sharers.
    pub fn free(&mut self, frame: Frame) {
        let freed = std::mem::take(self.packed(frame));
        self.extents.release(freed.extent);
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
        if self.update(frame, |entry| entry.sharers.insert(node)) {
            self.usage[node.index()].remote += 1;
        }
    }

    pub fn unshare(&mut self, node: NodeId, frame: Frame) {
        if self.update(frame, |entry| entry.sharers.remove(node)) {
            self.usage[node.index()].remote -= 1;
        }
    }
}
