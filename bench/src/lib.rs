//! The workloads and reports behind `cxlpod bench` and `cxlpod demo`, and the report of `cxlpod sim`.
//!
//! Emulated CXL memory is as fast as local RAM, and in the carrier a VM exit is very slow. So each
//! figure stands beside a peer's from the same run, and beside counts that hold on any machine.

// These import each other in one direction, whose order `tests/layers.rs` has.
mod coherence;
mod data;
pub mod demo;
mod disk;
mod error;
mod faults;
mod nfs;
mod object_cache;
mod peer;
mod plan;
mod report;
mod results;
mod rig;
pub mod sim;
mod stage;
mod suites;
mod system;
mod tools;
mod trial;
mod units;
pub mod workloads;

pub use coherence::measure_coherence;
pub use error::{Error, TraceError};
pub use object_cache::ObjectCacheBench;
pub use plan::Bench;
pub use results::Results;
pub use system::{System, Variant};
pub use trial::{Options, Suite};
