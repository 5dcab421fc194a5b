//! What is measured.

use std::fmt;
use std::time::Duration;

use cxlpod_vmm::{Cache, PodConfig, peer};

use crate::tools::{self, Tool};

/// The paper's disk: four SSDs of 1 GB/s, from which a 4 KiB miss takes 205 µs.
const DISK_LATENCY: Duration = Duration::from_micros(200);
const DISK_BANDWIDTH: u64 = 4_000_000_000;

/// A way for several nodes to share a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum System {
    /// A pod with this cache.
    Pod(Cache),
    /// QEMU with virtiofsd.
    Qemu,
}

impl System {
    pub(crate) const STRONG: Self = Self::Pod(Cache::Strong);
    pub(crate) const RELAXED: Self = Self::Pod(Cache::Relaxed);
    pub(crate) const PER_NODE: Self = Self::Pod(Cache::PerNode);

    /// Every system, in the order of the reports.
    pub const ALL: [Self; 5] = [
        Self::STRONG,
        Self::RELAXED,
        Self::PER_NODE,
        Self::Pod(Cache::Off),
        Self::Qemu,
    ];

    pub(crate) fn tools(self) -> &'static [Tool] {
        match self {
            Self::Pod(_) => &[],
            Self::Qemu => &[tools::VIRTIOFSD],
        }
    }

    /// How it is set up, for the results.
    pub(crate) fn settings(self) -> String {
        const READAHEAD: &str = "readahead 2 MiB";
        match self {
            Self::PER_NODE => format!(
                "the kernel's virtio-fs client; data, names and attributes cached for good; \
                 write-back with no strict limit; {READAHEAD}"
            ),
            Self::Pod(Cache::Off) => "the kernel's virtio-fs client, with direct I/O".to_owned(),
            Self::Pod(cache) => format!("DPC in {cache} mode; write-back; {READAHEAD}"),
            Self::Qemu => {
                format!(
                    "-machine {}; virtiofsd {}; {READAHEAD}",
                    peer::MACHINE,
                    peer::SERVER
                )
            }
        }
    }
}

impl fmt::Display for System {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pod(cache) => cache.fmt(f),
            Self::Qemu => f.pad("qemu"),
        }
    }
}

/// Puts the paper's disk behind the store.
pub(crate) fn model_disk(config: &mut PodConfig) {
    config.store_latency = Some(DISK_LATENCY);
    config.store_bandwidth = Some(DISK_BANDWIDTH);
}
