//! Gathering a pod's counters.

use cxlpod_protocol::Status;
use cxlpod_virtio_fs_dpc::dpc::{Counters, Dpc};

use super::{DirectoryStats, NodeStats, Pod, Stats, StoreStats, StreamStats};
use crate::host::accelerator;
use crate::vm::Fabric;

impl Pod {
    /// The counters as they are now.
    pub fn stats(&self) -> Stats {
        let Fabric {
            store, dpc, memory, ..
        } = &self.members.fabric;
        let (bytes, dpc) = (store.counters(), dpc.as_deref().map(Dpc::counters));
        let dpc = dpc.unwrap_or_default();
        let nodes = (0..self.members.count()).map(|node| self.node_stats(node, &dpc));
        Stats {
            accel: accelerator().to_owned(),
            huge_pages: memory.huge_pages().to_string(),
            boot_ms: self.boot_time.as_millis() as u64,
            store: StoreStats {
                read_bytes: bytes.read_bytes,
                written_bytes: bytes.written_bytes,
                writes: store.writes(),
            },
            directory: DirectoryStats {
                requests: dpc.requests,
                invalidations: dpc.invalidations,
                migrations: dpc.migrations,
            },
            nodes: nodes.collect(),
        }
    }

    fn node_stats(&self, node: usize, dpc: &Counters) -> NodeStats {
        let usage = dpc.usage.get(node).copied().unwrap_or_default();
        let activity = dpc.activity.get(node).copied().unwrap_or_default();
        let reported = dpc.reported.get(node).copied().unwrap_or_default();
        let status = self.statuses.lock()[node];
        NodeStats {
            node,
            state: self.members.state(node),
            reason: self.members.link(node).ending(),
            exit_code: status.map(Status::code),
            signal: match status {
                Some(Status::Signal(signal)) => Some(signal),
                _ => None,
            },
            owned_pages: usage.owned,
            remote_pages: usage.remote,
            device_exits: self.members.device_exits(node),
            hits: reported.hits,
            peer_hits: activity.peer_hits,
            misses: activity.misses,
            sampled: activity.sampled,
            sampled_local: activity.sampled_local,
            stream_cache: StreamStats {
                streams: reported.streams,
                written_runs: reported.written_runs,
                written_pages: reported.written_pages,
                evicted_runs: reported.evicted_runs,
                evicted_pages: reported.evicted_pages,
                pool_hits: reported.free_list_hits,
                pool_misses: reported.free_list_misses,
                recycled_pages: reported.recycled_pages,
            },
        }
    }
}
