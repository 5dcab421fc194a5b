//! What a pod is made of, and its limits.

mod boot_files;
mod coherence;
mod debugging;
mod device;
pub(crate) mod fallback;
mod network;
pub(crate) mod pool_file;
mod share;
mod software;
mod surroundings;
mod user;
mod view;

use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use cxlpod_store::Store;
use cxlpod_virtio_fs_dpc::dpc::{Migration, Policy};

use crate::base::error::{Error, Result};
use crate::base::size::{MIB, Size};
use crate::host;
pub(crate) use boot_files::BootFiles;
pub use coherence::Coherence;
pub use debugging::Gdb;
pub use device::{Device, Use};
pub use network::{Network, Publish};
pub use share::Share;
pub use software::Software;
pub(crate) use software::{RESULTS, bad_path};
pub(crate) use surroundings::Surroundings;
pub use user::User;
pub(crate) use user::no_such_user;
pub(crate) use view::{View, not_started};

const NODES: RangeInclusive<usize> = 1..=32;
const CPUS: RangeInclusive<usize> = 1..=64;
/// The kernel and the agent need the least. The most of these three together keeps a frame's
/// number within 31 bits.
const MEMORY: RangeInclusive<u64> = 96 * MIB..=128 << 30;
pub(crate) const POOL: RangeInclusive<u64> = MIB..=256 << 30;
pub(crate) const EXPANDER: RangeInclusive<u64> = MIB..=128 << 30;

/// From a few heartbeats to a day.
const FENCE_AFTER: RangeInclusive<Duration> = Duration::from_secs(3)..=Duration::from_secs(86_400);

/// Well below the wait after which a node is fenced.
const MAX_STORE_LATENCY: Duration = Duration::from_secs(5);

/// Linux describes memory in sections of this size, with 2 MiB of page structures for each.
const SECTION: u64 = 128 * MIB;
const SECTION_OVERHEAD: u64 = 2 * MIB;
/// Device DAX shares most of those among the pages of each 2 MiB.
const DAX_SECTION_OVERHEAD: u64 = SECTION_OVERHEAD / 4;

/// With more peers, the DPC module describes their pages as it needs them.
const PEERS_DESCRIBED_AT_BOOT: u64 = cxlpod_wire::SMALL_POD as u64 - 1;

/// Pools with this much in all are [sparse](PodConfig::has_sparse_pools) on any host.
const SPARSE: u64 = 32 << 30;

/// A page table has 8 bytes for each 4 KiB.
const BYTES_PER_TABLE_BYTE: u64 = 512;

/// How the nodes cache the store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cache {
    /// DPC: one coherent copy of each page for the whole pod.
    #[default]
    Strong,
    /// DPC, in which peers see a write that misses only once its node has merged it.
    Relaxed,
    /// The kernel's own virtio-fs client, with a copy in each node and no coherence.
    PerNode,
    /// The same client, with no cache.
    Off,
}

impl fmt::Display for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Strong => "strong",
            Self::Relaxed => "relaxed",
            Self::PerNode => "per-node",
            Self::Off => "off",
        })
    }
}

/// When a page of `/dpc` changes its owner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Migrate {
    /// Never: it stays with the node that first needed it.
    #[default]
    Off,
    /// When another node clearly uses it most.
    On,
    /// Whenever another node is seen to use it. This is a baseline.
    Always,
}

/// The options of a pod. Start from the default, and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PodConfig {
    /// How many nodes, from 1 to 32.
    pub nodes: usize,
    /// Bytes of RAM per node. What its kernel needs to describe the peers' pages comes on top, as far
    /// as the host has room.
    pub memory: u64,
    /// vCPUs per node.
    pub cpus: usize,
    /// Bytes in one more device that all nodes share, rounded up to a multiple of 256 MiB.
    pub pool: Option<u64>,
    /// The host file that holds the pool's contents. It is made if it is missing.
    pub pool_file: Option<PathBuf>,
    /// What mappings of the pool must be aligned to: 2 MiB, or 4 KiB.
    pub pool_align: u64,
    /// How much of each shared device is coherent between nodes, unless it says so itself. Anything
    /// but [`Coherence::Full`] needs the carrier.
    pub coherence: Coherence,
    /// The seed by which the nodes' caches evict lines that are not coherent. Without one, they keep
    /// each until it is flushed.
    pub evict: Option<u64>,
    /// What `cxlpod check` observes of the shared devices.
    pub(crate) watch: Option<cxlpod_coherence::Watch>,
    /// Bytes in a device of each node's own, which is a NUMA node there. Rounded as the pool is.
    pub expander: Option<u64>,
    /// More pools and expanders, for larger topologies.
    pub devices: Vec<Device>,
    /// The folder behind `/dpc`, or else an empty temporary one.
    pub store: Option<PathBuf>,
    /// The host folder that the nodes have and start in, or else the current one.
    pub folder: Option<PathBuf>,
    /// What the nodes run, and which other host folders they have.
    pub software: Software,
    /// Whether the nodes have a way out of the pod.
    pub network: Network,
    /// The nodes' ports that the host's loopback offers.
    pub publish: Vec<Publish>,
    /// How the nodes cache the store.
    pub cache: Cache,
    /// Under DPC, a node stores only to pages in its own RAM that no peer maps.
    pub dirty_local: bool,
    /// Under DPC, sequential reads and writes take the fast path.
    pub stream_cache: bool,
    /// Under DPC, when a page changes its owner.
    pub migrate: Migrate,
    /// Under DPC, the file that gets a sample of the nodes' page accesses, as a trace to simulate.
    pub record_trace: Option<PathBuf>,
    /// A node can reach only those of its peers' pages that the directory has granted it.
    pub isolate: bool,
    /// The least time that a read, write or sync of the store takes.
    pub store_latency: Option<Duration>,
    /// The most bytes per second that the store moves.
    pub store_bandwidth: Option<u64>,
    /// File data goes around the host's page cache, so that the pod's copy is the only one.
    pub store_direct: bool,
    /// Each node's threads and RAM are on one NUMA node of the host, and the RAM is taken at boot.
    pub pin: bool,
    /// How long a node may be silent, or keep its peers waiting, before it is stopped for good. The
    /// default is 20 seconds, and 5 more for each vCPU that a host core has to run.
    pub fence_after: Option<Duration>,
    /// Whether debuggers can attach to the nodes.
    pub gdb: Option<Gdb>,
    /// The nodes' CPUID does not say that they are guests, so that any kernel commits regions.
    pub hide_hypervisor: bool,
}

impl Default for PodConfig {
    fn default() -> Self {
        Self {
            nodes: 4,
            memory: 512 * MIB,
            cpus: 1,
            pool: None,
            pool_file: None,
            pool_align: device::HUGE_ALIGN,
            coherence: Coherence::Full,
            evict: None,
            watch: None,
            expander: None,
            devices: Vec::new(),
            store: None,
            folder: None,
            software: Default::default(),
            network: Network::None,
            publish: Vec::new(),
            cache: Cache::default(),
            dirty_local: false,
            stream_cache: true,
            migrate: Migrate::Off,
            record_trace: None,
            isolate: false,
            store_latency: None,
            store_bandwidth: None,
            store_direct: false,
            pin: false,
            fence_after: None,
            gdb: None,
            hide_hypervisor: false,
        }
    }
}

impl PodConfig {
    /// Refuses what could not boot, without booting anything.
    pub fn check(&self) -> Result<(), Error> {
        let count = |option: &str, value: usize, range: RangeInclusive<usize>| {
            let (least, most) = (range.start(), range.end());
            let message = format!("{option} {value} is out of range: give {least} to {most}");
            (range.contains(&value).then_some(())).ok_or(Error::BadOption(message))
        };
        count("--nodes", self.nodes, NODES)?;
        count("--cpus", self.cpus, CPUS)?;
        if let Some(limit) = self
            .fence_after
            .filter(|limit| !FENCE_AFTER.contains(limit))
        {
            return Err(Error::BadOption(format!(
                "--fence-after {limit:?} is out of range: give 3s to 24h"
            )));
        }
        if let Some(option) = self.needs_dpc().filter(|_| self.policy().is_none()) {
            return Err(Error::BadOption(format!(
                "{option} is a policy of DPC: leave it out, or leave out --cache {}",
                self.cache
            )));
        }
        if let Some(latency) = self
            .store_latency
            .filter(|&latency| latency > MAX_STORE_LATENCY)
        {
            return Err(Error::BadOption(format!(
                "--store-latency {latency:?} is out of range: give up to {MAX_STORE_LATENCY:?}, with a unit, as in 80us"
            )));
        }
        if let Some(rate) = self.store_bandwidth.filter(|&rate| rate < MIB).map(Size) {
            return Err(Error::BadOption(format!(
                "--store-bandwidth {rate} is out of range: give 1M a second or more"
            )));
        }
        self.check_sizes()?;
        self.check_network()?;
        self.check_debugging()?;
        pool_file::check_all(self)?;
        if let Some(store) = &self.store {
            Store::open(store)?;
        }
        self.software.check()
    }

    fn check_sizes(&self) -> Result<()> {
        for (option, size, range, to) in [
            ("--memory", Some(self.memory), MEMORY, "each node"),
            ("--pool", self.pool, POOL, "it"),
            ("--expander", self.expander, EXPANDER, "each node"),
        ] {
            if let Some(size) = size.filter(|size| !range.contains(size)) {
                let [size, least, most] = [size, *range.start(), *range.end()].map(Size);
                return Err(Error::BadOption(format!(
                    "{option} {size} is out of range: give {to} {least} to {most}"
                )));
            }
        }
        self.check_devices()?;
        self.check_coherence()?;
        let Some(host) = host::memory().filter(|&host| host < self.total_ram()) else {
            return Ok(());
        };
        let [memory, total, host] = [self.memory, self.total_ram(), host].map(Size);
        let (devices, options) = match self.expander {
            Some(_) => (" and their devices", "--memory, --nodes or --expander"),
            None if !self.devices.is_empty() => {
                (" and their devices", "--memory, --nodes or a device's size")
            }
            None => ("", "--memory or --nodes"),
        };
        Err(Error::BadOption(format!(
            "{} nodes of {memory} need {total} of memory with their maps of each other{devices}, \
             and this machine has {host}: lower {options}",
            self.nodes
        )))
    }

    /// An option that is set, and means nothing without DPC.
    pub(crate) fn needs_dpc(&self) -> Option<&'static str> {
        let options = [
            (self.dirty_local, "--dirty-local"),
            (self.migrate != Migrate::Off, "--migrate"),
            (self.record_trace.is_some(), "--record-trace"),
        ];
        options
            .into_iter()
            .find_map(|(is_set, option)| is_set.then_some(option))
    }

    /// How DPC works, if the pod has it.
    pub(crate) fn policy(&self) -> Option<Policy> {
        matches!(self.cache, Cache::Strong | Cache::Relaxed).then_some(Policy {
            relaxed: self.cache == Cache::Relaxed,
            dirty_local: self.dirty_local,
            poll: self.nodes * self.cpus <= host::cores(),
            streams: self.stream_cache,
            samples: self.migrate != Migrate::Off || self.record_trace.is_some(),
            migration: match self.migrate {
                Migrate::Off => Migration::Off,
                Migrate::On => Migration::ByVote,
                Migrate::Always => Migration::Always,
            },
        })
    }

    pub(crate) fn node_ram(&self) -> u64 {
        self.node_ram_on(host::real_memory())
    }

    /// On a host with too little memory for every node to describe all its peers, a node that maps
    /// pages all over the pod describes them in the RAM that was asked for.
    fn node_ram_on(&self, host_memory: u64) -> u64 {
        let peers = self.nodes as u64 - 1;
        match self.node_ram_with(peers) {
            ample if self.nodes as u64 * ample <= host_memory => ample,
            _ => self.node_ram_with(peers.min(PEERS_DESCRIBED_AT_BOOT)),
        }
    }

    /// What was asked for, and page structures for a node's devices and for the RAM of `peers`, which
    /// has those too. With at most 31 peers at a 64th each, that converges.
    fn node_ram_with(&self, peers: u64) -> u64 {
        let overhead = |device: Device| match device.shared && device.align == device::HUGE_ALIGN {
            true => device.capacity() / SECTION * DAX_SECTION_OVERHEAD,
            false => device.capacity() / SECTION * SECTION_OVERHEAD,
        };
        let devices: u64 = self.all_devices().into_iter().map(overhead).sum();
        let asked = (self.memory + devices).next_multiple_of(2 * MIB);
        let mut ram = asked;
        loop {
            match asked + peers * ram.div_ceil(SECTION) * SECTION_OVERHEAD {
                needed if needed > ram => ram = needed,
                _ => return ram,
            }
        }
    }

    /// Whether the pools are too large to count as taken. They then get the host's memory by the
    /// small page, and the pod ends if there is none left.
    pub(crate) fn has_sparse_pools(&self) -> bool {
        let with_pools = self.ram_without_pools() + self.plain_pools();
        self.capacity(true) >= SPARSE
            || (self.plain_pools() > 0 && with_pools > host::real_memory())
    }

    /// The bytes in the pools that are not modelled. The others are outside the carrier.
    pub(crate) fn plain_pools(&self) -> u64 {
        self.capacity(true) - self.view_size()
    }

    /// A modelled pool counts with its page tables.
    fn ram_without_pools(&self) -> u64 {
        let tables = self.view_size() / BYTES_PER_TABLE_BYTE;
        self.nodes as u64 * (self.node_ram() + self.capacity(false) + tables)
    }

    /// The memory that the pod must be sure of.
    pub(crate) fn total_ram(&self) -> u64 {
        match self.has_sparse_pools() {
            true => self.ram_without_pools(),
            false => self.ram_without_pools() + self.plain_pools(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_peers_page_structures_come_on_top() {
        let ram = |nodes, memory| {
            let config = PodConfig {
                nodes,
                memory,
                ..Default::default()
            };
            config.node_ram_on(24 << 30) / MIB
        };
        assert_eq!(ram(16, 512 * MIB), 512 + 15 * 6 * 2);
        assert_eq!(ram(32, 512 * MIB), 512 + 3 * 5 * 2);
        assert_eq!(ram(1, 512 * MIB), 512);
        assert_eq!(ram(4, 512 * MIB), 512 + 3 * 5 * 2);
        assert_eq!(ram(32, 128 * MIB), 128 + 31 * 2 * 2);
        assert_eq!(ram(1, 100 * MIB + 1), 102);
    }

    #[test]
    fn the_largest_pod_has_frames_of_31_bits() {
        let config = PodConfig {
            nodes: 32,
            memory: *MEMORY.end(),
            pool: Some(*POOL.end()),
            expander: Some(*EXPANDER.end()),
            ..Default::default()
        };
        assert!(32 * config.node_ram_on(u64::MAX) / 4096 < 1 << 31);
    }
}
