//! Nodes that stop without a word, and their return.

use cxlpod_directory::{FileId, NodeId};
use cxlpod_store::{Errno, Result};

use super::state::{Node, State};
use super::{Dpc, inode};

impl Dpc {
    /// Clears up after a node that stopped without writing back. Its vCPUs and its device must have
    /// ended. Whatever it may have written is taken from the pod's RAM to the store.
    ///
    /// Calling it again renews the eviction of pages that a peer had pinned.
    pub fn fail(&self, node: usize) {
        tracing::debug!(node, "clearing up after a node");
        let node = NodeId::new(node);
        self.clock.unregister(node);
        let files = self.with(|state| {
            self.end_leases(state, node);
            state.nodes[node.index()] = Node::default();
            state.locks.release_all(node);
            state.directory.fail(node)
        });
        for file in files {
            // This fails only for a file that is not attached.
            let _ = self.detach(node, file);
        }
        self.run_tasks();
    }

    /// As [`fail`](Self::fail), for a node whose memory has gone too. On every node, the next
    /// `fsync` of a file that may have had dirty pages there fails.
    pub fn cut_power(&self, node: usize) {
        self.with(|state| {
            self.end_leases(state, NodeId::new(node));
            let mut damaged = state.directory.lose_memory(NodeId::new(node));
            if self.policy.relaxed {
                damaged.extend(state.directory.writable_by(NodeId::new(node)));
            }
            for id in damaged {
                if let Some(file) = state.files.get(&id) {
                    let to_tell = self.nodes().collect();
                    state.damaged.insert(id, (file.io.clone(), to_tell));
                    self.clock.tick(inode(id), b"");
                }
            }
        });
        self.fail(node);
    }

    /// Whether no peer uses a failed node's RAM any more, so that it may boot again.
    pub fn rejoin(&self, node: usize) -> bool {
        self.with(|state| state.directory.rejoin(NodeId::new(node)))
    }

    /// For each node that others are waiting for, a number that grows whenever it answers.
    pub fn awaited(&self) -> Vec<Option<u64>> {
        self.with(|state| {
            let mut awaited = vec![None; state.nodes.len()];
            let requests_wait = state.nodes.iter().any(|node| node.waits_from.is_some());
            for node in state.directory.awaited(requests_wait) {
                awaited[node.index()] = Some(state.nodes[node.index()].answers);
            }
            awaited
        })
    }

    fn end_leases(&self, state: &mut State, node: NodeId) {
        for id in state.leased_by(node) {
            self.end_lease(state, id);
        }
    }

    /// Fails once for each node after a power cut has damaged the file.
    pub(super) fn report_damage(&self, node: NodeId, id: FileId) -> Result<()> {
        let (to_tell, _last_hold) = self.with(|state| {
            let Some((_, nodes)) = state.damaged.get_mut(&id) else {
                return (false, None);
            };
            let to_tell = nodes.remove(&node);
            (to_tell, nodes.is_empty().then(|| state.damaged.remove(&id)))
        });
        if to_tell { Err(Errno::IO) } else { Ok(()) }
    }
}
