//! What is measured.

use std::fmt;

use cxlpod_object_cache::{Link, Strategy};
use cxlpod_vmm::{Cache, Migrate, PodConfig};

use crate::tools::{self, Tool};
use crate::{nfs, peer};

/// The baselines read ahead by the first, in KiB, as DPC does. A fault reads that much around it
/// too, so what maps a file is also tried with the others, of which the last is Linux's default.
pub(crate) const READAHEADS: [u32; 3] = [2048, 512, 128];

/// A way for several nodes to share a folder, or objects in a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum System {
    /// A pod with this cache.
    Pod(Cache),
    /// A pod in strong mode, with one thing changed.
    Variant(Variant),
    /// QEMU with virtiofsd.
    Qemu,
    /// NFS, from one more node of a pod.
    Nfs,
    /// The object cache, or one of its baselines.
    Objects(Strategy),
}

/// What a suite compares strong mode with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    /// `--stream-cache off`.
    NoStreams,
    /// Streams are tracked, and no more.
    Tracking,
    /// They are also written back and evicted in runs, but have no free lists of frames.
    Sweeping,
    /// `--migrate on`.
    Voting,
    /// `--migrate always`.
    AlwaysMoving,
    /// `--coherence none`.
    NoCoherence,
    /// `cxlpod check`.
    Checked,
}

impl Variant {
    pub(crate) const ALL: [Self; 7] = [
        Self::NoStreams,
        Self::Tracking,
        Self::Sweeping,
        Self::Voting,
        Self::AlwaysMoving,
        Self::NoCoherence,
        Self::Checked,
    ];

    pub(crate) fn configure(self, config: &mut PodConfig) {
        config.stream_cache = self != Self::NoStreams;
        config.migrate = match self {
            Self::Voting => Migrate::On,
            Self::AlwaysMoving => Migrate::Always,
            _ => Migrate::Off,
        };
    }

    /// The DPC module's `streams` parameter, if no option gives that value.
    pub(crate) fn mechanisms(self) -> Option<u8> {
        match self {
            Self::Tracking => Some(1),
            Self::Sweeping => Some(3),
            _ => None,
        }
    }

    /// Its name, and how it differs.
    fn words(self) -> [&'static str; 2] {
        match self {
            Self::NoStreams => ["stream-off", "--stream-cache off"],
            Self::Tracking => [
                "+tracking",
                "only the tracking of streams, with its leases and readahead",
            ],
            Self::Sweeping => ["+sweeping", "streams, but no free lists of frames"],
            Self::Voting => ["migrate-on", "--migrate on"],
            Self::AlwaysMoving => ["migrate-always", "--migrate always"],
            Self::NoCoherence => ["coherence-none", "--coherence none"],
            Self::Checked => ["check", "a pool without coherence, and the checker"],
        }
    }
}

impl System {
    pub(crate) const STRONG: Self = Self::Pod(Cache::Strong);
    pub(crate) const RELAXED: Self = Self::Pod(Cache::Relaxed);
    pub(crate) const PER_NODE: Self = Self::Pod(Cache::PerNode);

    /// Every system that shares a folder, in the order of the reports.
    pub const ALL: [Self; 6] = [
        Self::STRONG,
        Self::RELAXED,
        Self::PER_NODE,
        Self::Pod(Cache::Off),
        Self::Qemu,
        Self::Nfs,
    ];

    pub(crate) fn tools(self) -> &'static [Tool] {
        match self {
            Self::Pod(_) | Self::Variant(_) | Self::Objects(_) => &[],
            Self::Qemu => &[tools::VIRTIOFSD],
            Self::Nfs => &[tools::NFSD, tools::MKFS],
        }
    }

    pub(crate) fn is_dpc(self) -> bool {
        matches!(self, Self::STRONG | Self::RELAXED | Self::Variant(_))
    }

    /// Whether it has Linux's own readahead, which can be set.
    pub(crate) fn has_linuxs_readahead(self) -> bool {
        matches!(self, Self::PER_NODE | Self::Qemu | Self::Nfs)
    }

    /// How many nodes it has beside those that run the workloads.
    pub(crate) fn servers(self) -> usize {
        usize::from(self == Self::Nfs)
    }

    /// How it is set up, for the results.
    pub(crate) fn settings(self) -> String {
        const READAHEAD: &str = "readahead 2 MiB, or for mapped files the best of 128 KiB to 2 MiB";
        match self {
            Self::PER_NODE => format!(
                "the kernel's virtio-fs client; data, names and attributes cached for good; \
                 write-back with no strict limit; {READAHEAD}"
            ),
            Self::Pod(Cache::Off) => "the kernel's virtio-fs client, with direct I/O".to_owned(),
            Self::Pod(cache) => {
                format!("DPC in {cache} mode; write-back; readahead 2 MiB, two windows at a time")
            }
            Self::Variant(variant) => format!("strong mode with {}", variant.words()[1]),
            Self::Objects(strategy) => format!(
                "the object cache with Strategy::{strategy:?}; modelled cases are simulated, on {:?} \
                 unless they name CXL; synthetic clusters are made from Twitter's published \
                 cache-trace statistics (Yang, Yue and Vinayak, OSDI 2020; CC BY 4.0)",
                Link::RDMA
            ),
            Self::Nfs => format!("{}; {READAHEAD}", nfs::settings()),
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
            Self::Variant(variant) => f.pad(variant.words()[0]),
            Self::Qemu => f.pad("qemu"),
            Self::Nfs => f.pad("nfs"),
            Self::Objects(strategy) => f.pad(&format!("{strategy:?}").to_lowercase()),
        }
    }
}
