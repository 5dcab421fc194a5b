//! What the server has seen of each node, and the nodes' reports of the pages that they use.

use std::hash::{Hash, Hasher};

use cxlpod_directory::{FileId, NodeId};
use cxlpod_wire::Sample;

use crate::calls::{Event, Outcome, Setback};
use crate::{Io, Nodes, Server};

/// Pages, for one node, through all its lives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    /// Found in a peer's RAM by a miss.
    pub peer_hits: u64,
    /// Read from the store.
    pub misses: u64,
    /// Reported as used.
    pub sampled: u64,
    /// Reported as used, and in its own RAM.
    pub sampled_local: u64,
}

/// A page that a node has reported as used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Access {
    /// Its file.
    pub file: FileId,
    /// Its place there.
    pub index: u32,
    /// Whether any page of its run was written.
    pub is_write: bool,
}

#[derive(Clone)]
pub(crate) struct Counters {
    activity: Vec<Activity>,
    is_recording: bool,
}

/// No decision depends on them, so states that differ only here are the same to a model checker.
impl Hash for Counters {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl Counters {
    pub fn new(nodes: usize) -> Self {
        Self {
            activity: vec![Activity::default(); nodes],
            is_recording: false,
        }
    }

    pub fn of(&mut self, node: NodeId) -> &mut Activity {
        &mut self.activity[node.index()]
    }
}

impl<N: Nodes> Server<N> {
    /// By node.
    pub fn activity(&self) -> &[Activity] {
        &self.counters.activity
    }

    /// From now on, each report of used pages leads to an [`Io::Record`].
    pub fn record(&mut self) {
        self.counters.is_recording = true;
    }

    /// Each page is one vote on its owner.
    pub(crate) fn used(&mut self, node: NodeId, samples: &[Sample], event: &Event) -> Outcome<()> {
        if let Event::Completed(..) = event {
            return Ok(());
        }
        let (is_recording, mut accesses) = (self.counters.is_recording, Vec::new());
        let activity = self.counters.of(node);
        // Samples are in order. What lies before this page has had its vote.
        let mut next = (0, 0);
        for sample in samples {
            let end = sample.index.saturating_add(sample.count.into());
            let start = next.max((sample.file, sample.index));
            if start >= (sample.file, end) {
                continue;
            }
            next = (sample.file, end);
            let (file, is_write) = (FileId(sample.file), sample.written != 0);
            let run = (start.1, end - start.1);
            self.directory.used(node, file, run, |index, is_local| {
                activity.sampled += 1;
                activity.sampled_local += u64::from(is_local);
                accesses.extend(is_recording.then_some(Access {
                    file,
                    index,
                    is_write,
                }));
            });
        }
        match accesses.is_empty() {
            true => Ok(()),
            false => Err(Setback::Order(Io::Record(node, accesses))),
        }
    }
}
