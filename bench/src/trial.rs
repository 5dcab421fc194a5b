//! What a run is asked to measure, and the trials that it is divided into.

use std::ffi::OsString;
use std::fmt;

use cxlpod_vmm::PodConfig;

use crate::system::System;

/// A group of measurements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suite {
    /// Single operations, by where their page is.
    Micro,
    /// Programs whose data fits the pod's memory, but not one node's.
    Apps,
    /// The time to the first command, and the host's memory then.
    Boot,
    /// The host's memory when four nodes read one file.
    Memory,
    /// The directory by itself, as it grows.
    Directory,
    /// The object cache, which has no trials in pods: see [`ObjectCacheBench`](crate::ObjectCacheBench).
    ObjectCache,
    /// The user's command.
    Own,
    /// Sequential reads and writes, with and without `--stream-cache`.
    Stream,
    /// Where pages end up under `--migrate`.
    Migration,
    /// The pool and the expander, against local RAM.
    Cxl,
    /// Cached requests, while other files keep a slow store busy.
    Contention,
    /// Everyday programs on small files, and the cost of a file among very many.
    Files,
    /// What a pool without coherence costs: see [`measure_coherence`](crate::measure_coherence).
    Coherence,
}

impl Suite {
    /// Those that run when none is named.
    pub const BUILT_IN: [Self; 5] = [
        Self::Micro,
        Self::Apps,
        Self::Boot,
        Self::Memory,
        Self::Directory,
    ];

    /// Those that run only when they are named.
    pub const NAMED: [Self; 7] = [
        Self::Stream,
        Self::Migration,
        Self::Cxl,
        Self::Contention,
        Self::Files,
        Self::Coherence,
        Self::ObjectCache,
    ];
}

impl fmt::Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ObjectCache => f.pad("object-cache"),
            _ => f.pad(&format!("{self:?}").to_lowercase()),
        }
    }
}

/// What to measure.
pub struct Options {
    /// The suites.
    pub suites: Vec<Suite>,
    /// The systems, or else those that each suite takes by itself.
    pub systems: Option<Vec<System>>,
    /// Smaller files, shorter times and fewer systems.
    pub quick: bool,
    /// How often everything is measured.
    pub repeats: usize,
    /// The pod for the user's command. The other suites take `pin` and the store's options from it.
    pub pod: PodConfig,
    /// The user's command.
    pub command: Vec<OsString>,
}

/// One pod's worth of measuring.
#[derive(Clone, Copy)]
pub(crate) struct Trial {
    pub suite: Suite,
    pub system: System,
    pub nodes: usize,
    /// Whether the store is a modelled disk.
    pub modelled: bool,
}
