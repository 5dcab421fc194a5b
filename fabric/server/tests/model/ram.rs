//! The nodes' RAM. A page has two halves, and each holds a number that says who wrote it.

use std::ops::Range;

use cxlpod_directory::{FileId, Frame, NodeId, PAGE_SIZE};
use cxlpod_server::{Errno, Nodes};
use cxlpod_wire::MountIn;

pub const NODES: usize = 3;
pub const FRAMES_PER_NODE: usize = 6;
pub const FRAMES: usize = NODES * FRAMES_PER_NODE;
pub const FILES: usize = 2;
pub const PAGES: usize = 3;
pub const HALVES: usize = 2 * PAGES;
pub const HALF: u64 = PAGE_SIZE / 2;

/// The writer's number times 1000, and which of its writes this was. Zero is zeros.
pub type Value = u16;
/// What no program may ever read.
pub const JUNK: Value = Value::MAX;

/// Where every file is.
pub const FOLDER: FileId = FileId(100);

/// A node, and one of its tasks.
pub type Ticket = (usize, usize);

/// The words of a file in a node.
pub const SIZE: usize = 0;
pub const USERS: usize = 1;
pub const LEASE: usize = 2;
pub const WRITTEN_AT: usize = 3;
pub const CLEAN_AT: usize = 4;
pub const READ_AT: usize = 5;
pub const HELD: usize = 6;
pub const WRITING: usize = 7;
pub const WAITERS: usize = 8;
const WORDS: usize = 9;

#[derive(Clone, Default, Hash)]
pub struct Ram {
    pub frames: [[Value; 2]; FRAMES],
    pub words: [[[u64; WORDS]; FILES]; NODES],
    /// The change clock has outdated the node's attributes of the file.
    pub is_stale: [[bool; FILES]; NODES],
    /// As under `--isolate`.
    pub is_allowed: [[bool; FRAMES]; NODES],
    pub is_dead: [bool; NODES],
    /// What the server has told the store of the last write and read.
    pub times: [u64; 2],
    pub watches: u64,
}

pub fn address(file: usize, word: usize) -> u64 {
    (WORDS * file + word) as u64 * 8
}

pub fn owner(frame: usize) -> usize {
    frame / FRAMES_PER_NODE
}

pub fn halves(bytes: Range<usize>) -> Range<usize> {
    assert_eq!((bytes.start | bytes.end) % HALF as usize, 0);
    bytes.start / HALF as usize..bytes.end / HALF as usize
}

impl Ram {
    fn word(&mut self, node: NodeId, address: u64) -> &mut u64 {
        &mut self.words[node.index()].as_flattened_mut()[address as usize / 8]
    }
}

impl Nodes for Ram {
    type Ticket = Ticket;

    fn is_waiting(&self, &(node, _): &Ticket) -> bool {
        !self.is_dead[node]
    }

    fn knows(&self, node: NodeId, _: FileId) -> bool {
        node.index() < NODES
    }

    fn mount(&mut self, _: NodeId, _: MountIn) -> Result<(), Errno> {
        Ok(())
    }

    fn invalidate(&mut self, FileId(file): FileId) {
        // Single cases may have more files, and do not look at this.
        let nodes = self.is_stale.iter_mut();
        (nodes.filter_map(|files| files.get_mut(file as usize))).for_each(|it| *it = true);
    }

    fn note_write(&mut self, _: FileId, time: u64) {
        self.times[0] = time;
    }

    fn note_read(&mut self, _: FileId, time: u64) {
        self.times[1] = time;
    }

    fn names(&self, _: FileId) -> Vec<(FileId, Box<[u8]>)> {
        vec![(FOLDER, (*b"name").into())]
    }

    fn route(&self, _: FileId) -> Result<Vec<Box<[u8]>>, Errno> {
        Ok(vec![(*b"top").into(), (*b"below").into()])
    }

    fn show_watches(&mut self, watches: u64) {
        self.watches = watches;
    }

    fn load(&self, node: NodeId, address: u64) -> Option<u64> {
        let words = self.words[node.index()].as_flattened();
        words.get(address as usize / 8).copied()
    }

    fn store(&mut self, node: NodeId, address: u64, value: u64) {
        *self.word(node, address) = value;
    }

    fn clear_bits(&mut self, node: NodeId, address: u64, bits: u64) -> u64 {
        let word = self.word(node, address);
        std::mem::replace(word, *word & !bits)
    }

    fn zero(&mut self, Frame(frame): Frame, bytes: Range<usize>) {
        self.frames[frame as usize][halves(bytes)].fill(0);
    }

    fn copy(&mut self, Frame(from): Frame, Frame(to): Frame, bytes: Range<usize>) {
        for half in halves(bytes) {
            self.frames[to as usize][half] = self.frames[from as usize][half];
        }
    }

    fn allow(&mut self, node: NodeId, frames: impl Iterator<Item = Frame>) {
        frames.for_each(|frame| self.is_allowed[node.index()][frame.0 as usize] = true);
    }

    fn forbid(&mut self, node: NodeId, frames: impl Iterator<Item = Frame>) -> bool {
        frames.for_each(|frame| self.is_allowed[node.index()][frame.0 as usize] = false);
        true
    }
}
