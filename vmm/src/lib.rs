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
//! A pod needs KVM. A program that may not have it starts with [`ensure_kvm`], and a `#[test]` puts
//! its body in [`test_with_kvm`].

// A user can name every type that a public item mentions.
#![deny(unnameable_types)]

// Each of these folders imports only from those before it, which `tests/layers` checks:
// base, host, config, link, vm, job, network, pod, carrier, control.
mod base;
mod carrier;
mod config;
pub mod control;
pub mod debugger;
mod host;
mod job;
mod link;
mod network;
mod pod;
mod vm;

pub use base::error::Error;
pub use base::scratch::Scratch;
#[doc(hidden)]
pub use base::stdio;
pub use base::stop::Stop;
pub use carrier::{Accel, Needs, ensure_kvm, test_with_kvm};
pub use config::{
    Cache, Coherence, Device, Gdb, Migrate, Network, PodConfig, Publish, Share, Software, Use, User,
};
pub use host::{Kvm, Machine, accelerator};
pub use job::{Job, Outcome, Terminal};
pub use pod::{
    BridgeView, DeviceView, DirectoryStats, NodeState, NodeStats, Pod, Service, Stats, StoreStats,
    StreamStats, Topology,
};

/// What `cxlpod-bench` needs to run a pod's guests under QEMU. It may change in any release.
#[doc(hidden)]
pub mod for_bench {
    pub use crate::host::in_carrier::cache_files;
    pub use crate::link::qemu::Helper;
    pub use crate::pod::qemu_nodes::QemuNodes;
}

/// What `cxlpod check` needs. It may change in any release.
#[doc(hidden)]
pub mod for_check {
    pub use crate::pod::checked::Checked;
}
