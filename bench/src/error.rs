//! What can go wrong.

use std::io;

/// Why a measurement could not be made.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The pod failed.
    #[error(transparent)]
    Pod(#[from] cxlpod_vmm::Error),
    /// The files to measure with could not be made or read.
    #[error("cannot use the benchmark's files: {0}")]
    Files(#[from] io::Error),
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

/// Why a trace cannot be replayed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    /// It cannot be read or decompressed.
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    /// A line is not a request.
    #[error("line {number}: {fault}")]
    BadLine {
        /// Counted from 1.
        number: u64,
        /// What is wrong with it.
        fault: String,
    },
    /// It has nothing to replay.
    #[error("it has no requests")]
    Empty,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;
