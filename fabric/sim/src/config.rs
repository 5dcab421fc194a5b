//! The machine's parameters.

use std::fmt::{self, Debug};
use std::ops::RangeInclusive;
use std::time::Duration;

use cxlpod_migration::Threshold;

use crate::hardware::{
    DIRECTORY_WAYS, GLOBAL_ENTRY_BYTES, LINE_BYTES, LOCAL_ENTRY_BYTES, MAX_WAYS, PAGE_BYTES,
    TABLE_CACHE_WAYS,
};
use crate::{Error, Result};

/// The most cores in all hosts together.
const MAX_CORES: usize = 128;

/// Twice the lines of all the LLCs. The paper's directory has an eighth of this, and so keeps three
/// quarters of each LLC empty. That costs little beside its tens of gigabytes of data. Beside a
/// small footprint it adds misses that migrated lines, which need no entry, are spared.
const DIRECTORY_ENTRIES: u64 = 1 << 20;

/// A machine to simulate. The default is the paper's, scaled down by [`Config::DEFAULT_SCALE`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// 1 to 32.
    pub hosts: usize,
    /// In each host.
    pub cores: usize,
    /// Each core's private cache.
    pub l1_bytes: u64,
    /// Its associativity, up to 16.
    pub l1_ways: u64,
    /// Each core's share of its host's last-level cache.
    pub llc_bytes: u64,
    /// Its associativity, up to 16.
    pub llc_ways: u64,
    /// The lines that the device's directory can track.
    pub directory_entries: u64,
    /// The device's cache of the global remapping table.
    pub global_cache_bytes: u64,
    /// Each host's cache of its local remapping table.
    pub local_cache_bytes: u64,
    /// The DRAM that each host has for migrated pages.
    pub local_memory: u64,
    /// In each direction.
    pub link_latency: Duration,
    /// Bytes a second, in each direction.
    pub link_bandwidth: u64,
    /// The lead that wins the vote, and the count that makes a page hot for HeMem.
    pub threshold: Threshold,
    /// How often the kernels migrate.
    pub interval: Duration,
    /// Strict MSI: a sole reader gets a shared copy, so only written lines migrate.
    pub msi: bool,
    /// How many misses in the LLC each core can have under way, up to 128.
    pub misses: usize,
    /// How many of the first accesses only fill the caches and let data migrate. The outcome
    /// leaves them out.
    pub warm_up: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self::divided(Self::DEFAULT_SCALE)
    }
}

impl Config {
    /// The scale at which the paper's L1 has one set left.
    pub const DEFAULT_SCALE: u32 = 64;

    /// The paper's machine, with every capacity and the interval divided by `scale`, which is a
    /// power of two up to 256. The L1 keeps at least one set. Latencies and bandwidths stay.
    pub fn scaled(scale: u32) -> Result<Self> {
        if !scale.is_power_of_two() || scale > 256 {
            let cause = format!("the scale is {scale}: give a power of two from 1 to 256");
            return Err(Error::Config(cause));
        }
        Ok(Self::divided(scale))
    }

    fn divided(scale: u32) -> Self {
        let part = |whole: u64| whole / u64::from(scale);
        Self {
            hosts: 4,
            cores: 4,
            l1_bytes: part(32 << 10).max(8 * LINE_BYTES),
            l1_ways: 8,
            llc_bytes: part(2 << 20),
            llc_ways: 16,
            directory_entries: part(DIRECTORY_ENTRIES),
            global_cache_bytes: part(16 << 10),
            local_cache_bytes: part(1 << 20),
            local_memory: part(32 << 30),
            link_latency: Duration::from_nanos(50),
            link_bandwidth: 5_000_000_000,
            threshold: Threshold::DEFAULT,
            interval: Duration::from_millis(10) / scale,
            msi: false,
            misses: 16,
            warm_up: 0,
        }
    }

    /// Every core's L1 and share of an LLC, together.
    pub fn cache_bytes(&self) -> u64 {
        (self.l1_bytes + self.llc_bytes) * (self.hosts * self.cores) as u64
    }

    /// Fails if there can be no such machine, or if it is beyond the simulator's limits.
    pub fn check(&self) -> Result<()> {
        within("the number of hosts", self.hosts, 1..=32)?;
        let cores = format!("the number of cores in each of {} hosts", self.hosts);
        within(&cores, self.cores, 1..=MAX_CORES / self.hosts)?;
        within("the number of misses under way", self.misses, 1..=128)?;
        within("the number of ways in the L1", self.l1_ways, 1..=MAX_WAYS)?;
        within("the number of ways in the LLC", self.llc_ways, 1..=MAX_WAYS)?;
        sets("the L1", self.l1_bytes, self.l1_ways, LINE_BYTES)?;
        sets("the LLC", self.llc_bytes, self.llc_ways, LINE_BYTES)?;
        let (global, local) = (self.global_cache_bytes, self.local_cache_bytes);
        sets(
            "the global table's cache",
            global,
            TABLE_CACHE_WAYS,
            GLOBAL_ENTRY_BYTES,
        )?;
        sets(
            "the local table's cache",
            local,
            TABLE_CACHE_WAYS,
            LOCAL_ENTRY_BYTES,
        )?;
        let directory = self.directory_entries.saturating_mul(LINE_BYTES);
        sets(
            "what the directory tracks",
            directory,
            DIRECTORY_WAYS,
            LINE_BYTES,
        )?;
        within(
            "the size of all caches, in bytes,",
            self.cache_bytes(),
            1..=512 << 20,
        )?;
        within(
            "the local memory, in bytes,",
            self.local_memory,
            PAGE_BYTES..=1 << 40,
        )?;
        let (nanos, millis) = (Duration::from_nanos, Duration::from_millis);
        within(
            "the link's latency",
            self.link_latency,
            nanos(1)..=nanos(100_000),
        )?;
        let bandwidth = "the link's bandwidth, in bytes a second,";
        within(
            bandwidth,
            self.link_bandwidth,
            100_000_000..=256_000_000_000,
        )?;
        within(
            "the interval",
            self.interval,
            nanos(20_000)..=millis(10_000),
        )
    }
}

fn within<T: Debug + PartialOrd>(what: &str, value: T, range: RangeInclusive<T>) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    let cause = format!("{what} is {value:?}: give {least:?} to {most:?}");
    Err(Error::Config(cause))
}

/// A cache is a whole number of sets.
fn sets(what: &str, bytes: u64, ways: u64, entry_bytes: u64) -> Result<()> {
    const MOST: u64 = 64 << 20;
    let set = ways * entry_bytes;
    if (set..=MOST).contains(&bytes) && bytes.is_multiple_of(set) {
        return Ok(());
    }
    Err(Error::Config(format!(
        "{what} cannot be {bytes} bytes in {ways} ways of {entry_bytes}-byte entries: \
         give a multiple of {set} bytes, from {set} to {}M",
        MOST >> 20
    )))
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} hosts of {} cores, each core with {} B of L1, {} KiB of LLC and {} misses at once; \
             links of {:?} and {:.1} GB/s; threshold {}; interval {:?}; {}",
            self.hosts,
            self.cores,
            self.l1_bytes,
            self.llc_bytes as f64 / 1024.0,
            self.misses,
            self.link_latency,
            self.link_bandwidth as f64 / 1e9,
            self.threshold.get(),
            self.interval,
            if self.msi { "MSI" } else { "MESI" },
        )?;
        match self.warm_up {
            0 => Ok(()),
            accesses => write!(f, "; a warm-up of {accesses} accesses"),
        }
    }
}
