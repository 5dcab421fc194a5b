//! The workloads and reports behind `cxlpod bench` and `cxlpod demo`.
//!
//! Emulated CXL memory is as fast as local RAM, and in the carrier a VM exit is very slow. So each
//! figure stands beside a peer's from the same run, and beside counts that hold on any machine.

pub mod demo;
mod html;
pub mod micro;
mod results;
mod rig;
pub mod workload;

pub use results::Results;
pub use rig::pod_config;

/// Why a measurement could not be made.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The pod failed.
    #[error(transparent)]
    Pod(#[from] cxlpod_vmm::Error),
    /// The files to measure with could not be made.
    #[error("cannot make the benchmark's files: {0}")]
    Files(#[from] std::io::Error),
    /// A workload failed in its node, or a kernel warned.
    #[error("{0}")]
    Workload(String),
}
