//! `cxlpod sim`.

use std::fmt::Display;
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use cxlpod_bench::sim::Study;
use cxlpod_sim::{Config, Scheme, Threshold, Trace, Workload};
use cxlpod_vmm::Error::{self, BadOption};
use cxlpod_vmm::stdio::Blocking;

use crate::measure::{cannot_write, named, prepare_out};
use crate::units;

#[derive(clap::Args)]
pub struct Arguments {
    /// Some of native, nomad, memtis, hemem, os-skew, hw-static, pipm and ideal
    #[arg(long, value_name = "A,B", default_value = "all", value_parser = |names: &str| some_of(names, Scheme::ALL))]
    scheme: Box<[Scheme]>,
    /// Some of pagerank, bfs, sssp, cc, bc, tc, xsbench, ycsb and oltp; or all
    #[arg(long, value_name = "A,B", default_value = "pagerank", value_parser = |names: &str| some_of(names, Workload::ALL))]
    workload: Box<[Workload]>,
    /// Your own accesses: CSV with the header host,core,op,address,gap, plain, gzip or zstd; - is stdin
    #[arg(long, value_name = "FILE", conflicts_with_all = ["workload", "seed", "accesses"])]
    trace: Option<PathBuf>,
    /// For a workload's data and choices
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The length of a workload's run [default: 32 for each byte of cache]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1 << 40))]
    accesses: Option<u64>,
    /// Accesses that come first and are not counted [default: half of --accesses; 0 for a trace]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..=1 << 40))]
    warm_up: Option<u64>,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// Also run the sweeps, and write report.html and results.json into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Machine (defaults at scale 64)")]
    machine: MachineOptions,
}

#[derive(clap::Args)]
struct MachineOptions {
    /// Divide the paper's capacities and interval by this power of two, up to 256
    #[arg(long, value_name = "N", default_value_t = Config::DEFAULT_SCALE)]
    scale: u32,
    /// 1 to 32 [default: 4]
    #[arg(long, value_name = "N")]
    hosts: Option<usize>,
    /// In each host; up to 128 in all [default: 4]
    #[arg(long, value_name = "N")]
    cores: Option<usize>,
    /// How many misses each core can have under way, 1 to 128 [default: 16]
    #[arg(long, value_name = "N")]
    misses: Option<usize>,
    /// Each core's private cache [default: 512]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    l1: Option<u64>,
    /// 1 to 16 [default: 8]
    #[arg(long, value_name = "N")]
    l1_ways: Option<u64>,
    /// Each core's share of its host's last-level cache [default: 32K]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    llc: Option<u64>,
    /// 1 to 16 [default: 16]
    #[arg(long, value_name = "N")]
    llc_ways: Option<u64>,
    /// The lines that the device's directory can track [default: 16384]
    #[arg(long, value_name = "N")]
    directory: Option<u64>,
    /// The device's cache of the global remapping table [default: 256]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    global_cache: Option<u64>,
    /// Each host's cache of its local remapping table [default: 16K]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    local_cache: Option<u64>,
    /// Each host's DRAM for migrated pages [default: 512M]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    local_memory: Option<u64>,
    /// In each direction [default: 50ns]
    #[arg(long, value_name = "T", value_parser = units::duration)]
    link_latency: Option<Duration>,
    /// Bytes a second in each direction [default: 5000000000]
    #[arg(long, value_name = "R", value_parser = units::rate)]
    link_bandwidth: Option<u64>,
    /// The lead that wins the vote, 1 to 63 [default: 8]
    #[arg(long, value_name = "N", value_parser = threshold)]
    threshold: Option<Threshold>,
    /// How often the kernels migrate [default: 156.25us]
    #[arg(long, value_name = "T", value_parser = units::duration)]
    interval: Option<Duration>,
    /// Strict MSI: a sole reader gets a shared copy, so only written lines migrate
    #[arg(long)]
    msi: bool,
}

/// Each one once, in the order given.
fn some_of<T: Copy + Display + PartialEq>(names: &str, all: &[T]) -> Result<Box<[T]>, String> {
    if names.trim().eq_ignore_ascii_case("all") {
        return Ok(all.into());
    }
    let mut chosen = Vec::new();
    for name in names.split(',') {
        let choice = named(name, all)?;
        if !chosen.contains(&choice) {
            chosen.push(choice);
        }
    }
    Ok(chosen.into())
}

fn threshold(text: &str) -> Result<Threshold, String> {
    let threshold = text.trim().parse().ok().and_then(Threshold::new);
    threshold.ok_or_else(|| format!("give 1 to {}", Threshold::MAX.get()))
}

impl MachineOptions {
    fn config(&self) -> Result<Config, cxlpod_sim::Error> {
        fn set<T>(field: &mut T, option: Option<T>) {
            if let Some(value) = option {
                *field = value;
            }
        }
        let mut config = Config::scaled(self.scale)?;
        set(&mut config.hosts, self.hosts);
        set(&mut config.cores, self.cores);
        set(&mut config.misses, self.misses);
        set(&mut config.l1_bytes, self.l1);
        set(&mut config.l1_ways, self.l1_ways);
        set(&mut config.llc_bytes, self.llc);
        set(&mut config.llc_ways, self.llc_ways);
        set(&mut config.directory_entries, self.directory);
        set(&mut config.global_cache_bytes, self.global_cache);
        set(&mut config.local_cache_bytes, self.local_cache);
        set(&mut config.local_memory, self.local_memory);
        set(&mut config.link_latency, self.link_latency);
        set(&mut config.link_bandwidth, self.link_bandwidth);
        set(&mut config.threshold, self.threshold);
        set(&mut config.interval, self.interval);
        config.msi = self.msi;
        config.check().map(|()| config)
    }
}

pub fn run(arguments: &Arguments) -> Result<u8> {
    let bad = |error: cxlpod_sim::Error| BadOption(error.to_string());
    let mut config = arguments.machine.config().map_err(bad)?;
    let length = arguments.accesses.unwrap_or(Workload::length(&config));
    let usual = if arguments.trace.is_some() {
        0
    } else {
        length / 2
    };
    config.warm_up = arguments.warm_up.unwrap_or(usual);
    arguments.out.as_deref().map(prepare_out).transpose()?;
    let mut study = Study::new(&config, &arguments.scheme, arguments.out.is_some());
    if let Some(path) = &arguments.trace {
        add_trace(&mut study, path, &config)?;
    } else {
        for &workload in &arguments.workload {
            study
                .add_workload(workload, arguments.seed, length)
                .map_err(bad)?;
        }
    }
    let printed = if arguments.json {
        writeln!(Blocking::stdout(), "{}", study.json()?)
    } else {
        write!(Blocking::stdout(), "{study}")
    };
    if let Some(folder) = &arguments.out {
        study.save(folder).with_context(|| cannot_write(folder))?;
    }
    Ok(printed.map(|()| 0)?)
}

fn add_trace(study: &mut Study, path: &Path, config: &Config) -> Result<(), Error> {
    let bad = |cause: &dyn Display| BadOption(format!("--trace {}: {cause}", path.display()));
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(Blocking::stdin())
    } else {
        Box::new(File::open(path).map_err(|cause| bad(&cause))?)
    };
    let name = path.file_name().unwrap_or_default().display().to_string();
    let added = Trace::new(source, config).and_then(|trace| study.add(name, trace));
    added.map_err(|cause| bad(&cause))
}
