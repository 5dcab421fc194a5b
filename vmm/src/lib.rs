//! A pod of Linux guests that see each other's RAM as CXL memory, and share one page cache.
//!
//! ```no_run
//! use cxlpod_vmm::{Job, Pod, PodConfig, Stop};
//!
//! let pod = Pod::boot(&PodConfig::default(), &Stop::default())?;
//! let outcome = pod.run(Job::new(["sh", "-c", "echo hello >> /dpc/greetings"]))?;
//! assert_eq!(outcome.exit_code(), 0);
//! pod.shut_down()?;
//! # Ok::<(), cxlpod_vmm::Error>(())
//! ```
//!
//! A pod needs KVM. A program that may not have it starts with [`ensure_kvm`].

mod accel;
mod carrier;
mod config;
mod console;
pub mod control;
mod device;
mod error;
mod host;
mod job;
mod kernel_log;
mod link;
mod node;
#[doc(hidden)]
pub mod peer;
mod pod;
mod pool_file;
mod qemu;
mod scratch;
mod sentry;
mod software;
mod stats;
#[doc(hidden)]
pub mod stdio;
mod stop;
mod threads;
mod topology;
mod view;

pub use accel::{Accel, Kvm, accelerator, ensure_kvm};
pub use carrier::Needs;
pub use config::{Cache, Migrate, PodConfig};
pub use device::{Device, Use};
pub use error::Error;
pub use host::Machine;
pub use job::{Job, Outcome, Terminal};
pub use pod::Pod;
pub use scratch::Scratch;
pub use software::{Share, Software};
pub use stats::{NodeState, Stats};
pub use stop::Stop;
pub use topology::{BridgeView, DeviceView, Topology};
