//! A trace-driven simulator of hosts that share CXL memory and migrate parts of it.
//!
//! The machine and the schemes are those of "PIPM: Partial and Incremental Page Migration for
//! Multi-host CXL Disaggregated Shared Memory". The same accesses always give the same outcome.
//!
//! ```
//! use cxlpod_sim::{Config, Scheme, Trace, simulate};
//!
//! let (text, config) = ("host,core,op,address,gap\n0,0,W,0x40,0\n1,0,R,0x40,9", Config::default());
//! let trace = Trace::new(text.as_bytes(), &config)?;
//! let outcomes = simulate(&[(Scheme::Pipm, config)], trace)?;
//! assert_eq!((outcomes[0].cxl_accesses, outcomes[0].inter_host_accesses), (1, 1));
//! # Ok::<(), cxlpod_sim::Error>(())
//! ```

// A user can name every type that a public item mentions.
#![deny(unnameable_types)]

mod config;
mod hardware;
mod machine;
mod protocol;
mod run;
mod scheme;
mod trace;
mod workloads;

pub use config::Config;
// A release has had these two, so they stay.
#[doc(hidden)]
pub use cxlpod_csv::{text as decode_text, without_zstd};
pub use cxlpod_migration::Threshold;
pub use run::simulate;
pub use scheme::Scheme;
pub use trace::Trace;
pub use workloads::Workload;

/// One load or store of shared data.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Access {
    /// From 0.
    pub host: u8,
    /// From 0 in each host.
    pub core: u8,
    /// Whether it is a store.
    pub write: bool,
    /// In bytes.
    pub address: u64,
    /// The other instructions since this core's last access.
    pub gap: u32,
}

impl Access {
    #[inline]
    fn check(&self, hosts: usize, cores: usize) -> Result<(), String> {
        in_range("host", self.host.into(), hosts)?;
        in_range("core", self.core.into(), cores).map(drop)
    }
}

#[inline]
fn in_range(what: &str, number: u64, count: usize) -> Result<u8, String> {
    if number < count as u64 {
        return Ok(number as u8);
    }
    Err(format!(
        "{what} {number} is out of range: the machine has {what}s 0 to {}, unless --{what}s gives it more",
        count.saturating_sub(1)
    ))
}

/// What happened on one machine after its warm-up. An access that no `_accesses` count has was a hit in a cache.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Outcome {
    /// Simulated cycles of 4 GHz, until the last access ended.
    pub cycles: u64,
    /// All loads and stores.
    pub accesses: u64,
    /// Misses that the host's own DRAM served.
    pub local_accesses: u64,
    /// Misses that the CXL device served, and writes to a shared copy.
    pub cxl_accesses: u64,
    /// Misses that another host's cache or DRAM served.
    pub inter_host_accesses: u64,
    /// Lines that moved to a host's DRAM. A whole page is 64.
    pub migrated_lines: u64,
    /// How often a page, or the first of its lines, moved to a host.
    pub migrations: u64,
    /// Those that cost the other hosts more latency than they saved that one.
    pub harmful_migrations: u64,
    /// How often a host lost a page.
    pub revocations: u64,
    /// The data that crossed a link.
    pub link_bytes: u64,
    /// The footprint, in pages of 4 KiB.
    pub pages: u64,
    /// The most of them that one host had frames for.
    pub peak_local_pages: u64,
}

/// Why there is no outcome.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There can be no such machine, or it is beyond the simulator's limits.
    #[error("{0}")]
    Config(String),
    /// One line of a trace is wrong.
    #[error("line {number}: {cause}")]
    Line {
        /// From 1, as in an editor.
        number: u64,
        /// What is wrong with it.
        cause: String,
    },
    /// There are no accesses, or they do not fit the machine or the simulator's limits.
    #[error("{0}")]
    Accesses(String),
    /// A trace could not be read or decompressed.
    #[error("cannot read it: {0}")]
    Read(std::io::Error),
}

type Result<T, E = Error> = std::result::Result<T, E>;
