//! `cxlpod demo`: the nodes read one file in turn, with a cache each and with DPC.

use std::fmt;

use cxlpod_vmm::{Cache, Stop, accelerator};

use crate::rig::{MIB, Rig, make_store};
use crate::{Error, pod_config};

const FILE_BYTES: u64 = 128 * MIB;

/// What the demonstration measured. It displays as a table.
pub struct Demo([Trial; 2]);

struct Trial {
    cache: Cache,
    cached_bytes: f64,
    store_bytes: u64,
    /// How long each node's read took.
    seconds: Vec<f64>,
}

/// Boots a pod for each cache mode, with progress on stderr.
pub fn run(stop: &Stop) -> Result<Demo, Error> {
    let store = make_store(&["data".to_owned()], FILE_BYTES)?;
    let nodes: Vec<_> = (0..pod_config().nodes).collect();
    let trial = |cache| {
        eprintln!("cxlpod: booting {} nodes with --cache {cache}", nodes.len());
        let rig = Rig::boot(cache, &store, &nodes, FILE_BYTES + 16 * MIB, stop)?;
        let on_each = |workload: &[&str]| -> Result<Vec<f64>, Error> {
            let run = |&node| rig.run(node, workload).map(|[number]| number);
            nodes.iter().map(run).collect()
        };
        let cached = || on_each(&["cached-bytes"]).map(|bytes| bytes.iter().sum::<f64>());
        let (cached_before, read_before) = (cached()?, rig.stats().store.read_bytes);
        let trial = Trial {
            cache,
            seconds: on_each(&["scan", "/dpc/data"])?,
            store_bytes: rig.stats().store.read_bytes - read_before,
            cached_bytes: cached()? - cached_before,
        };
        rig.shut_down().map(|()| trial)
    };
    Ok(Demo([trial(Cache::PerNode)?, trial(Cache::Strong)?]))
}

impl fmt::Display for Demo {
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
