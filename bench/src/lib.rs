//! The workloads and reports behind `cxlpod bench` and `cxlpod demo`, and the report of `cxlpod sim`.
//!
//! Emulated CXL memory is as fast as local RAM, and in the carrier a VM exit is very slow. So each
//! figure stands beside a peer's from the same run, and beside counts that hold on any machine.

mod data;
pub mod demo;
mod faults;
mod nfs;
mod object_cache;
mod plan;
mod report;
mod rig;
pub mod sim;
mod suites;
mod system;
mod tools;
pub mod workloads;

pub use object_cache::{ObjectCacheBench, TraceError};
pub use plan::{Bench, Options};
pub use report::Results;
pub use suites::Suite;
pub use system::{System, Variant};

const MIB: u64 = 1 << 20;

/// Why a measurement could not be made.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The pod failed.
    #[error(transparent)]
    Pod(#[from] cxlpod_vmm::Error),
    /// The files to measure with could not be made or read.
    #[error("cannot use the benchmark's files: {0}")]
    Files(#[from] std::io::Error),
    /// The object cache refused a call.
    #[error(transparent)]
    ObjectCache(#[from] cxlpod_object_cache::Error),
    /// The user's trace is no good.
    #[error("cannot replay --trace {}: {fault}", path.display())]
    Trace {
        /// The file.
        path: std::path::PathBuf,
        /// What is wrong with it.
        fault: TraceError,
    },
    /// A workload failed in its node, or a kernel had a fault.
    #[error("{0}")]
    Workload(String),
}

type Result<T, E = Error> = std::result::Result<T, E>;
