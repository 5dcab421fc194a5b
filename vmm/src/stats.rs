//! A pod's counters, in the shape of `--stats`.

use serde::Serialize;

/// What a pod has done so far.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// `kvm` or `carrier`.
    pub accel: &'static str,
    /// Milliseconds until every node was ready, the carrier's own boot included.
    pub boot_ms: u64,
    /// File data under `/dpc`.
    pub store: StoreStats,
    /// All zero without DPC.
    pub directory: DirectoryStats,
    /// One for each node.
    pub nodes: Vec<NodeStats>,
}

/// File data that has moved between the store and the nodes.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StoreStats {
    /// Bytes read from the store.
    pub read_bytes: u64,
    /// Bytes written to it.
    pub written_bytes: u64,
}

/// The directory's work.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DirectoryStats {
    /// Requests about pages, sizes and locks. One may cover a thousand pages.
    pub requests: u64,
    /// How often a sharer was told to give up a page.
    pub invalidations: u64,
    /// Pages that have moved to another owner.
    pub migrations: u64,
}

/// One node.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeStats {
    /// Its number.
    pub node: usize,
    /// `running` or `failed`.
    pub state: &'static str,
    /// Pages of `/dpc` that its RAM holds for the pod.
    pub owned_pages: u64,
    /// Pages in its peers' RAM that it has been granted.
    pub remote_pages: u64,
    /// VM exits for devices: every access to a register, and every request on a virtqueue.
    pub device_exits: u64,
}
