//! This node's place in the pod, and keeping in step with the others.

use std::os::unix::net::UnixStream;

use cxlpod_protocol::barrier;

/// The nodes that run this command, as one of them sees it.
#[derive(Clone, Copy)]
pub struct Pod {
    pub node: usize,
    pub nodes: usize,
}

impl Pod {
    pub fn join() -> Self {
        let variable = |name| match std::env::var(name) {
            Ok(value) => crate::number(&value),
            Err(_) => crate::usage(&format!("{name} is not set: this command needs a pod")),
        };
        Self {
            node: variable("CXLPOD_NODE"),
            nodes: variable("CXLPOD_NODES"),
        }
    }

    /// Waits until every node has called this.
    #[track_caller]
    pub fn barrier(self) {
        if let Err(node) = self.try_barrier() {
            panic!("expected node {node} at the barrier, but it has ended");
        }
    }

    /// The error is a node that has ended.
    pub fn try_barrier(self) -> Result<(), u32> {
        let outcome = UnixStream::connect(barrier::SOCKET).and_then(barrier::wait);
        outcome.expect("the agent should serve the barrier")
    }

    /// One node does `step`, and all wait for it.
    #[track_caller]
    pub fn on<T>(self, node: usize, step: impl FnOnce() -> T) -> Option<T> {
        let result = (self.node == node).then(step);
        self.barrier();
        result
    }

    /// Every node does `step`, and waits for the others.
    #[track_caller]
    pub fn all<T>(self, step: impl FnOnce() -> T) -> T {
        let result = step();
        self.barrier();
        result
    }

    /// Every node but one does `step`, and all wait for them.
    #[track_caller]
    pub fn except(self, node: usize, step: impl FnOnce()) {
        self.all(|| (self.node != node).then(step));
    }

    /// The node that follows `node` in a ring.
    pub fn after(self, node: usize) -> usize {
        (node + 1) % self.nodes
    }
}
