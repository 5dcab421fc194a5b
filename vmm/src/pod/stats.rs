//! A pod's counters, in the shape of `--stats`.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What a pod has done so far.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// `kvm` or `carrier`.
    pub accel: String,
    /// How the nodes' RAM got huge pages: `transparent`, `collapsed`, `hugetlb` or `none`.
    #[serde(default)]
    pub huge_pages: String,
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
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct StoreStats {
    /// Bytes read from the store.
    pub read_bytes: u64,
    /// Bytes written to it.
    pub written_bytes: u64,
    /// How many writes those took. One may cover many pages.
    #[serde(default)]
    pub writes: u64,
}

/// The directory's work.
#[derive(Clone, Debug, Deserialize, Serialize)]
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
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct NodeStats {
    /// Its number.
    pub node: usize,
    /// Whether it runs.
    pub state: NodeState,
    /// How it ended, if it has, in words that follow "it".
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The status of the last command that has ended on it. A signal gives 128 more than its number.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exit_code: Option<u8>,
    /// The signal that has killed that command, if one has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signal: Option<u8>,
    /// Pages of `/dpc` that its RAM holds for the pod.
    pub owned_pages: u64,
    /// Pages in its peers' RAM that it has been granted.
    pub remote_pages: u64,
    /// VM exits for devices: every access to a register that leaves the guest, and every request
    /// on a virtqueue.
    pub device_exits: u64,
    /// Pages that `read` has found in its cache since it booted.
    #[serde(default)]
    pub hits: u64,
    /// Pages that its misses have found in the pod.
    #[serde(default)]
    pub peer_hits: u64,
    /// Pages that it has read from the store.
    #[serde(default)]
    pub misses: u64,
    /// Uses of pages that it has reported, for `--migrate` or `--record-trace`.
    #[serde(default)]
    pub sampled: u64,
    /// Those of them that were in its own RAM.
    #[serde(default)]
    pub sampled_local: u64,
    /// Its streams, since it booted.
    #[serde(default)]
    pub stream_cache: StreamStats,
}

/// What `--stream-cache` has done in one node. Pages over runs is the mean length of a run.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[non_exhaustive]
pub struct StreamStats {
    /// How many streams it tracks now.
    pub streams: u64,
    /// Runs that were written back behind their writer.
    pub written_runs: u64,
    /// The pages in those.
    pub written_pages: u64,
    /// Runs that were evicted to make room for a stream.
    pub evicted_runs: u64,
    /// The pages in those.
    pub evicted_pages: u64,
    /// Frames for streams that came from a free list kept for them.
    pub pool_hits: u64,
    /// Those that the kernel's allocator had to find one by one.
    pub pool_misses: u64,
    /// The pool's hits whose frames a stream had just evicted.
    #[serde(default)]
    pub recycled_pages: u64,
}

/// Where a node is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NodeState {
    /// It cannot take commands yet.
    Booting,
    /// It can.
    Running,
    /// Its CPUs are held.
    Paused,
    /// The user has stopped it.
    Killed,
    /// It has panicked, hung or powered off, or was fenced.
    Failed,
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
