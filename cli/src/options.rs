//! The options that describe a pod.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};
use cxlpod_vmm::{Accel, Cache, Needs, PodConfig, Stop, ensure_kvm};

use crate::units;

#[derive(Args)]
#[command(next_help_heading = "Pod")]
pub struct PodOptions {
    /// How many nodes, from 1 to 32
    #[arg(long, value_name = "N", default_value_t = 4)]
    nodes: usize,
    /// RAM per node
    #[arg(long, value_name = "SIZE", default_value = "512M", value_parser = units::size)]
    memory: u64,
    /// vCPUs per node
    #[arg(long, value_name = "N", default_value_t = 1)]
    cpus: usize,
    /// The folder behind /dpc [default: an empty temporary one]
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,
    /// How the nodes cache /dpc
    #[arg(
        long,
        value_name = "MODE",
        default_value = "strong",
        ignore_case = true
    )]
    cache: CacheMode,
    #[command(flatten)]
    pub accel: AccelOption,
}

#[derive(Args, Clone, Copy)]
pub struct AccelOption {
    /// What the nodes run on
    #[arg(long, default_value = "auto", ignore_case = true)]
    accel: AccelChoice,
}

#[derive(Clone, Copy, ValueEnum)]
enum CacheMode {
    /// One coherent copy of each page for the whole pod
    Strong,
    /// The kernel's own virtio-fs client: a copy in each node, and no coherence
    PerNode,
    /// The same client with no cache
    Off,
}

#[derive(Clone, Copy, ValueEnum)]
enum AccelChoice {
    /// This machine's KVM if it is usable, and otherwise the carrier
    Auto,
    /// This machine's KVM
    Kvm,
    /// An emulated machine that has KVM
    Carrier,
}

impl PodOptions {
    pub fn config(&self) -> PodConfig {
        let mut config = PodConfig::default();
        config.nodes = self.nodes;
        config.memory = self.memory;
        config.cpus = self.cpus;
        config.store = self.store.clone();
        config.cache = match self.cache {
            CacheMode::Strong => Cache::Strong,
            CacheMode::PerNode => Cache::PerNode,
            CacheMode::Off => Cache::Off,
        };
        config
    }
}

impl AccelOption {
    /// Runs `action` where there is KVM: in this process, or else in its twin in the carrier.
    pub fn with_kvm(self, needs: &Needs, action: impl FnOnce(&Stop) -> Result<u8>) -> Result<u8> {
        let accel = match self.accel {
            AccelChoice::Auto => Accel::Auto,
            AccelChoice::Kvm => Accel::Kvm,
            AccelChoice::Carrier => Accel::Carrier,
        };
        match ensure_kvm(accel, needs)? {
            Some(code) => Ok(code),
            None => action(&Stop::on_signals()),
        }
    }
}
