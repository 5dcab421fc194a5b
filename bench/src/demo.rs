//! `cxlpod demo`: the nodes read one file in turn, with a cache each and with DPC.

use std::fmt;

use cxlpod_vmm::stdio::say;
use cxlpod_vmm::{Cache, Needs, PodConfig, Stop, accelerator};

use crate::data::Data;
use crate::error::Result;
use crate::rig::Rig;
use crate::system::System;
use crate::units::MIB;

const FILE_BYTES: u64 = 128 * MIB;

/// A demonstration that is ready to start.
pub struct Demo(Data);

/// What it measured. It displays as a table.
pub struct Outcome([Trial; 2]);

struct Trial {
    cache: Cache,
    cached_bytes: f64,
    store_bytes: u64,
    /// How long each node's read took.
    seconds: Vec<f64>,
}

impl Demo {
    /// Makes the file.
    pub fn prepare() -> Result<Self> {
        Ok(Self(Data::prepare(|data| {
            data.make_file("data", FILE_BYTES)
        })?))
    }

    /// What it needs of the carrier.
    pub fn needs(&self) -> Needs {
        self.0.needs(PodConfig::default())
    }

    /// Boots a pod for each cache mode, with progress on stderr.
    pub fn run(&self, stop: &Stop) -> Result<Outcome> {
        Ok(Outcome([
            self.trial(Cache::PerNode, stop)?,
            self.trial(Cache::Strong, stop)?,
        ]))
    }

    fn trial(&self, cache: Cache, stop: &Stop) -> Result<Trial> {
        let mut config = PodConfig::default();
        self.0.lend(&mut config);
        say(format_args!(
            "booting {} nodes with --cache {cache}",
            config.nodes
        ));
        let rig = Rig::boot(System::Pod(cache), &config, None, stop)?;
        rig.touch_memory(FILE_BYTES + 16 * MIB)?;
        let on_each = |workload| -> Result<Vec<f64>> {
            let run = |node| rig.workload(node, workload).map(|[number]| number);
            (0..rig.nodes).map(run).collect()
        };
        let cached = || on_each("cached-bytes").map(|bytes| bytes.iter().sum::<f64>());
        let cached_before = cached()?;
        let trial = Trial {
            cache,
            seconds: on_each("scan /dpc/data")?,
            store_bytes: rig.stats().map_or(0, |stats| stats.store.read_bytes),
            cached_bytes: cached()? - cached_before,
        };
        rig.shut_down().map(|()| trial)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (nodes, size) = (self.0[0].seconds.len(), FILE_BYTES / MIB);
        let accel = accelerator();
        writeln!(
            f,
            "{nodes} nodes read one {size} MiB file in turn (accelerator: {accel}).\n"
        )?;
        let mut row = |label: &str, cell: &dyn Fn(&Trial) -> String| {
            let [first, second] = self.0.each_ref().map(cell);
            writeln!(f, "{label:<26}{first:>10}{second:>10}")
        };
        let millis = |seconds: &[f64]| format!("{:.0} ms", seconds.iter().sum::<f64>() * 1e3);
        row("--cache", &|trial| trial.cache.to_string())?;
        row("Copies held in memory", &|trial| {
            format!("{:.2}", trial.cached_bytes / FILE_BYTES as f64)
        })?;
        row("Read from the store", &|trial| {
            format!("{} MiB", trial.store_bytes / MIB)
        })?;
        row("Time, first node", &|trial| millis(&trial.seconds[..1]))?;
        row("Time, the others together", &|trial| {
            millis(&trial.seconds[1..])
        })
    }
}
