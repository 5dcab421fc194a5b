//! What the directory and the nodes have done.

use cxlpod_directory::{NodeId, Usage};
use cxlpod_server::Activity;
use cxlpod_wire as wire;
use vm_memory::{Bytes, GuestAddress};
use zerocopy::{FromZeros, IntoBytes};

use super::{Dpc, Server, lock};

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

impl Dpc {
    /// The counters as they are now.
    pub fn counters(&self) -> Counters {
        let server = lock(&self.server);
        let directory = server.directory();
        let nodes = || directory.nodes().iter();
        Counters {
            requests: server.nodes.answered,
            invalidations: directory.invalidations(),
            migrations: directory.migrations(),
            usage: nodes().map(|node| directory.usage(node)).collect(),
            activity: server.activity().to_vec(),
            reported: nodes().map(|node| self.reported(&server, node)).collect(),
        }
    }

    /// The sum over a node's CPUs. A counter that goes down wraps.
    fn reported(&self, server: &Server, node: NodeId) -> wire::Counters {
        const WORDS: usize = size_of::<wire::Counters>() / 8;
        let mut cpus = <[[u64; WORDS]; wire::MAX_CPUS]>::new_zeroed();
        if let Some(address) = server.nodes.each[node.index()].counters {
            // A node that has named no RAM has done nothing.
            let ram = self.memory.node(node.index());
            let _ = ram.read_slice(cpus.as_mut_bytes(), GuestAddress(address));
        }
        let sum = |word: usize| cpus.iter().fold(0, |sum, cpu| cpu[word].wrapping_add(sum));
        zerocopy::transmute!(std::array::from_fn::<u64, WORDS, _>(sum))
    }
}
