//! What the directory and the nodes have done.

use std::sync::atomic::Ordering::Relaxed;

use cxlpod_directory::{NodeId, Usage};
use vm_memory::{Bytes, GuestAddress};
use zerocopy::{FromZeros, IntoBytes};

use super::state::State;
use super::{Dpc, wire};

/// What the directory has done, and what it knows.
#[derive(Clone, Debug, Default)]
pub struct Counters {
    /// Requests about pages, sizes and locks. Those about names are plain FUSE, and not counted.
    pub requests: u64,
    /// How often a sharer was told to give up a page.
    pub invalidations: u64,
    /// Pages that have changed their owner.
    pub migrations: u64,
    /// The pages of each node.
    pub usage: Vec<Usage>,
    /// What the server has seen of each node.
    pub activity: Vec<Activity>,
    /// What each node says of itself, since it last booted.
    pub reported: Vec<wire::Counters>,
}

/// Pages, for one node.
#[derive(Clone, Copy, Debug, Default)]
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

impl Dpc {
    /// The counters as they are now.
    pub fn counters(&self) -> Counters {
        self.with(|state| Counters {
            requests: self.requests.load(Relaxed),
            invalidations: state.directory.invalidations(),
            migrations: state.directory.migrations(),
            usage: self
                .nodes()
                .map(|node| state.directory.usage(node))
                .collect(),
            activity: state.activity.clone(),
            reported: self
                .nodes()
                .map(|node| self.reported(state, node))
                .collect(),
        })
    }

    /// The sum over a node's CPUs. A counter that goes down wraps.
    fn reported(&self, state: &State, node: NodeId) -> wire::Counters {
        const WORDS: usize = size_of::<wire::Counters>() / 8;
        let mut cpus = <[[u64; WORDS]; wire::MAX_CPUS]>::new_zeroed();
        if let Some(address) = state.nodes[node.index()].counters {
            // A node that has named no RAM has done nothing.
            let ram = self.memory.node(node.index());
            let _ = ram.read_slice(cpus.as_mut_bytes(), GuestAddress(address));
        }
        let sum = |word: usize| cpus.iter().fold(0, |sum, cpu| cpu[word].wrapping_add(sum));
        zerocopy::transmute!(std::array::from_fn::<u64, WORDS, _>(sum))
    }
}
