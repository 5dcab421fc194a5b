//! The options that describe a pod, and a command to run in one.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueEnum};
use cxlpod_vmm::stdio::{Blocking, say};
use cxlpod_vmm::{
    Accel, Cache, Coherence, Gdb, Job, Migrate, Needs, Network, PodConfig, Publish, Stop,
    accelerator, ensure_kvm,
};

use crate::config_file::{Config, Task};
use crate::{nodes, units};

#[derive(Args, Clone)]
pub struct JobOptions {
    /// The nodes that run the command, such as n1, 0,2 or 0-2 [default: all]
    #[arg(long, value_name = "NODES", value_delimiter = ',', value_parser = nodes::range)]
    on: Option<Vec<RangeInclusive<usize>>>,
    /// Kill the command after this long, and exit with 124
    #[arg(long, value_name = "SECS", value_parser = units::duration)]
    timeout: Option<Duration>,
    /// Once the command has failed on one node, stop it on the others
    #[arg(long)]
    fail_fast: bool,
    /// The program to run, and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true)]
    pub command: Vec<OsString>,
}

impl JobOptions {
    pub fn job(self) -> Job {
        let mut job = Job::new(self.command);
        (job.on, job.timeout) = (self.on.map(nodes::flatten), self.timeout);
        (job.fail_fast, job.names_failures) = (self.fail_fast, true);
        job.stdin = Some(Box::new(Blocking::stdin()));
        job
    }
}

#[derive(Args)]
#[command(next_help_heading = "Pod")]
pub struct PodOptions {
    #[command(flatten)]
    pub hardware: HardwareOptions,
    /// How much of the pool is coherent between nodes, from its start [default: full, or none for check]
    #[arg(long, value_name = "full|none|SIZE", value_parser = units::coherence)]
    pub coherence: Option<Coherence>,
    /// Evict lines that are not coherent at random, as hardware may [default: never]
    #[arg(long, value_name = "SEED")]
    evict: Option<u64>,
    /// How the nodes cache /dpc [default: strong, or per-node with a --kernel that DPC cannot load into]
    #[arg(long, value_name = "MODE", ignore_case = true)]
    cache: Option<CacheMode>,
    /// Keep each dirty page in the RAM of the node that wrote it
    #[arg(long)]
    dirty_local: bool,
    /// The fast path for sequential reads and writes
    #[arg(long, default_value = "on", value_name = "on|off", ignore_case = true)]
    stream_cache: Switch,
    /// Move a page to the node that uses it most
    #[arg(long, default_value = "off", value_name = "WHEN", ignore_case = true)]
    migrate: MigrateChoice,
    /// Write a trace for `cxlpod sim`: a sample of the accesses to /dpc, or for check all to the pool
    #[arg(long, value_name = "FILE")]
    record_trace: Option<PathBuf>,
    /// Stop a node that touches a peer's page without a grant
    #[arg(long)]
    isolate: bool,
    /// Stop a node that is silent, or keeps its peers waiting, for this long [default: 25 or more]
    #[arg(long, value_name = "SECS", value_parser = units::duration)]
    fence_after: Option<Duration>,
    /// Offer a node's TCP port on this machine's loopback, at any free port with 0; can be repeated
    #[arg(long, value_name = "[HOSTPORT:]NODE:PORT", value_parser = nodes::publish)]
    publish: Vec<Publish>,
    /// Whether the nodes have a way out of the pod
    #[arg(
        long,
        default_value = "none",
        value_name = "none|user",
        ignore_case = true
    )]
    network: NetworkChoice,
    /// Give each node a GDB server, for `cxlpod gdb`
    #[arg(long)]
    gdb: bool,
    /// The same, and stop these nodes before their first instruction
    #[arg(long, value_name = "NODES", value_delimiter = ',', value_parser = nodes::range)]
    gdb_wait: Option<Vec<RangeInclusive<usize>>>,
    #[command(flatten)]
    pub accel: AccelOption,
}

/// Those that mean the same under every cache mode.
#[derive(Args)]
pub struct HardwareOptions {
    /// How many nodes, from 1 to 32
    #[arg(long, value_name = "N", default_value_t = 4)]
    nodes: usize,
    /// RAM per node
    #[arg(long, value_name = "SIZE", default_value = "512M", value_parser = units::size)]
    memory: u64,
    /// vCPUs per node
    #[arg(long, value_name = "N", default_value_t = 1)]
    cpus: usize,
    /// One more device that all nodes share, at /dev/dax0.0 and /dev/cxlpod/pool
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pool: Option<u64>,
    /// Keep the pool's contents in this file, so that they outlive the pod
    #[arg(long, value_name = "FILE")]
    pool_file: Option<PathBuf>,
    /// What mappings of the pool must be aligned to [default: 2M]
    #[arg(long, value_name = "4K|2M", value_parser = units::size)]
    pool_align: Option<u64>,
    /// A device of each node's own, online as NUMA node 1
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    expander: Option<u64>,
    /// A TOML file with any of these options as keys, larger topologies, and tasks
    #[arg(long, value_name = "FILE", value_parser = Config::parser())]
    config: Option<Config>,
    /// The folder behind /dpc [default: an empty temporary one]
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,
    /// Model a disk that takes this long for each access, such as 80us
    #[arg(long, value_name = "T", value_parser = units::duration)]
    store_latency: Option<Duration>,
    /// Model a disk that moves this much a second, such as 2G
    #[arg(long, value_name = "R", value_parser = units::rate)]
    store_bandwidth: Option<u64>,
    /// Use O_DIRECT on the store, so that the host keeps no second copy
    #[arg(long)]
    store_direct: bool,
    /// Bind each node's vCPUs and RAM to one NUMA node of the host, and take the RAM at boot
    #[arg(long)]
    pin: bool,
    /// Keep the nodes from seeing that they are guests, so that any kernel can commit regions
    #[arg(long)]
    hide_hypervisor: bool,
    #[command(flatten)]
    software: crate::software::SoftwareOptions,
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
    /// The same, but peers see a write that misses only after close, fsync or unlock
    Relaxed,
    /// The kernel's own virtio-fs client: a copy in each node, and no coherence
    PerNode,
    /// The same client with no cache
    Off,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Switch {
    On,
    Off,
}

#[derive(Clone, Copy, ValueEnum)]
enum MigrateChoice {
    /// When another node clearly dominates its use
    On,
    /// Never
    Off,
    /// Whenever another node is seen to use it, as a baseline
    Always,
}

#[derive(Clone, Copy, ValueEnum)]
enum NetworkChoice {
    /// They reach only each other
    None,
    /// They also reach what you do, through passt. The name `host` is this machine's loopback
    User,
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

impl HardwareOptions {
    pub fn config(&self) -> PodConfig {
        let mut config = PodConfig::default();
        config.nodes = self.nodes;
        config.memory = self.memory;
        config.cpus = self.cpus;
        config.pool = self.pool;
        config.pool_file = self.pool_file.clone();
        config.pool_align = self.pool_align.unwrap_or(config.pool_align);
        config.expander = self.expander;
        config.devices = self.config.iter().flat_map(Config::devices).collect();
        config.store = self.store.clone();
        config.store_latency = self.store_latency;
        config.store_bandwidth = self.store_bandwidth;
        config.store_direct = self.store_direct;
        config.pin = self.pin;
        config.hide_hypervisor = self.hide_hypervisor;
        config.software = self.software.software();
        config
    }

    /// For a command that runs no tasks.
    pub fn pass_over_tasks(&self) {
        // The process in the carrier would say it again.
        if self.config.iter().any(|it| !it.tasks().is_empty()) && accelerator() != "carrier" {
            say("the tasks in --config are left out: only `cxlpod run` starts them");
        }
    }
}

impl PodOptions {
    pub fn tasks(&self) -> &[Task] {
        self.hardware.config.as_ref().map_or(&[], Config::tasks)
    }

    /// `name` is what a debugger finds the pod by.
    pub fn config(&self, name: &str) -> PodConfig {
        let mut config = self.hardware.config();
        config.gdb = (self.gdb || self.gdb_wait.is_some()).then(|| {
            let mut gdb = Gdb::new(name);
            gdb.wait = nodes::flatten(self.gdb_wait.clone().unwrap_or_default());
            gdb
        });
        config.coherence = self.coherence.unwrap_or_default();
        config.evict = self.evict;
        config.dirty_local = self.dirty_local;
        config.stream_cache = self.stream_cache == Switch::On;
        config.migrate = match self.migrate {
            MigrateChoice::On => Migrate::On,
            MigrateChoice::Off => Migrate::Off,
            MigrateChoice::Always => Migrate::Always,
        };
        config.record_trace = self.record_trace.clone();
        config.isolate = self.isolate;
        config.fence_after = self.fence_after;
        config.publish = self.publish.clone();
        config.network = match self.network {
            NetworkChoice::None => Network::None,
            NetworkChoice::User => Network::User,
        };
        config.software.programs = Some(Vec::new());
        config.software.warns_of_unkept_files = true;
        config.software.may_fall_back = self.cache.is_none();
        config.cache = match self.cache.unwrap_or(CacheMode::Strong) {
            CacheMode::Strong => Cache::Strong,
            CacheMode::Relaxed => Cache::Relaxed,
            CacheMode::PerNode => Cache::PerNode,
            CacheMode::Off => Cache::Off,
        };
        config
    }
}

impl AccelOption {
    pub fn choice(self) -> Accel {
        match self.accel {
            AccelChoice::Auto => Accel::Auto,
            AccelChoice::Kvm => Accel::Kvm,
            AccelChoice::Carrier => Accel::Carrier,
        }
    }

    /// Runs `action` where there is KVM: in this process, or else in its twin in the carrier.
    pub fn with_kvm(self, needs: &Needs, action: impl FnOnce(&Stop) -> Result<u8>) -> Result<u8> {
        match ensure_kvm(self.choice(), needs)? {
            Some(code) => Ok(code),
            None => action(&Stop::on_signals()),
        }
    }
}
