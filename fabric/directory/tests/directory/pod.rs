//! Three nodes and a file.

use cxlpod_directory::*;
use proptest::test_runner::{Config, RngSeed};

pub const A: NodeId = NodeId::new(0);
pub const B: NodeId = NodeId::new(1);
pub const C: NodeId = NodeId::new(2);
pub const NODES: [NodeId; 3] = [A, B, C];
pub const FRAMES_PER_NODE: u32 = 400;

pub const FILE: FileId = FileId(7);
pub const PAGE: u32 = PAGE_SIZE as u32;
/// The file ends 100 bytes into page 4.
pub const SIZE: u64 = 4 * PAGE_SIZE + 100;

/// A directory in which every node has the file attached, and may write to it.
pub fn pod() -> Directory {
    let mut directory = Directory::new(NODES.len(), FRAMES_PER_NODE);
    for node in NODES {
        directory.attach(node, FILE, SIZE).unwrap();
        directory.admit_writer(node, FILE).unwrap();
    }
    directory
}

pub fn frame(node: NodeId, number: u32) -> Frame {
    Frame(node.index() as u32 * FRAMES_PER_NODE + number)
}

pub fn is_invalid<T>(result: Result<T, Refusal>) -> bool {
    matches!(result, Err(Refusal::Invalid(_)))
}

pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0xd1c),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Shorthands for what the tests do with the file.
pub trait Steps {
    /// Has `owner` read a page from the store, and then `sharers` map it.
    fn cache(&mut self, index: u32, owner: NodeId, sharers: &[NodeId]) -> Frame;
    /// Asks for one page, and offers no frame.
    fn map(&mut self, node: NodeId, index: u32) -> Result<Vec<Grant>, Refusal>;
    fn states(&self, index: u32) -> [PageState; 3];
    fn notices(&mut self, node: NodeId) -> Vec<Notice>;
    fn tasks(&mut self) -> Vec<Task>;
    /// Runs a whole write-back, and returns the indices of its pages.
    fn write_back(&mut self, written: bool) -> Vec<u32>;
    /// Whether `step` would wake the requests that wait.
    fn wakes<T>(&mut self, step: impl FnOnce(&mut Self) -> T) -> bool;
}

impl Steps for Directory {
    fn cache(&mut self, index: u32, owner: NodeId, sharers: &[NodeId]) -> Frame {
        let frame = frame(owner, index);
        let grants = self.read(owner, FILE, (index, 1), &[frame]);
        assert_eq!(grants, Ok(vec![Grant::Fill(frame)]));
        self.commit(frame);
        for &sharer in sharers {
            assert_eq!(self.map(sharer, index), Ok(vec![Grant::Map(frame)]));
        }
        frame
    }

    fn map(&mut self, node: NodeId, index: u32) -> Result<Vec<Grant>, Refusal> {
        self.read(node, FILE, (index, 1), &[])
    }

    fn states(&self, index: u32) -> [PageState; 3] {
        NODES.map(|node| self.state(node, FILE, index))
    }

    fn notices(&mut self, node: NodeId) -> Vec<Notice> {
        std::iter::from_fn(|| self.next_notice(node, usize::MAX)).collect()
    }

    fn tasks(&mut self) -> Vec<Task> {
        std::iter::from_fn(|| self.next_task()).collect()
    }

    fn write_back(&mut self, written: bool) -> Vec<u32> {
        let pages = self.begin_write_back(FILE, 0..u32::MAX, usize::MAX);
        self.end_write_back(&pages, written);
        pages.iter().map(|page| page.index).collect()
    }

    fn wakes<T>(&mut self, step: impl FnOnce(&mut Self) -> T) -> bool {
        self.take_progress();
        step(self);
        self.take_progress()
    }
}
