//! The `micro` suite: what a peer's page costs, once it is mapped and the first time.

use cxlpod_vmm::{Cache, Scratch, Stats, Stop};

use crate::results::{Comparison, Key};
use crate::rig::{MIB, Rig, make_store};
use crate::{Error, Results};

const FILE_BYTES: u64 = 64 * MIB;
/// Each is read for the first time once in each pod.
const FILES: usize = 4;
/// Pods for each system. The systems take turns.
const ROUNDS: usize = 2;

const OWNER: usize = 0;
const READER: usize = 1;

const FIRST_READ: &str = "first sequential read of a file that a peer has cached";
const LOCAL_HIT: &str = "4 KiB read of a local page";
const PEER_HIT: &str = "4 KiB read of a mapped peer page";

/// Runs the suite, with progress on stderr.
pub fn run(stop: &Stop) -> Result<Results, Error> {
    let names: Vec<_> = (0..=FILES).map(|file| file.to_string()).collect();
    let store = make_store(&names, FILE_BYTES)?;
    let mut results = Results::new("micro");
    let pods = [Cache::PerNode, Cache::Strong].repeat(ROUNDS);
    for (done, &cache) in pods.iter().enumerate() {
        eprintln!(
            "cxlpod: pod {} of {}, with --cache {cache}",
            done + 1,
            pods.len()
        );
        measure(cache, &store, stop, &mut results)?;
    }
    results.comparisons = vec![
        Comparison {
            subject: Key::new(PEER_HIT, Cache::Strong, "latency"),
            peer: Key::new(LOCAL_HIT, Cache::Strong, "latency"),
            wording: "the time of a local hit",
        },
        Comparison {
            subject: Key::new(FIRST_READ, Cache::Strong, "bandwidth"),
            peer: Key::new(FIRST_READ, Cache::PerNode, "bandwidth"),
            wording: "the bandwidth of per-node",
        },
    ];
    Ok(results)
}

fn measure(cache: Cache, store: &Scratch, stop: &Stop, results: &mut Results) -> Result<(), Error> {
    let touched = (FILES as u64 + 2) * FILE_BYTES;
    let rig = Rig::boot(cache, store, &[OWNER, READER], touched, stop)?;
    let path = |file: usize| format!("/dpc/{file}");
    let mut record =
        |case, metric, unit, value| results.record(Key::new(case, cache, metric), unit, value);

    // The reader's own file also warms up the code that the others are timed with.
    rig.run::<1>(READER, &["scan", &path(FILES)])?;
    for file in 0..FILES {
        rig.run::<1>(OWNER, &["scan", &path(file)])?;
        let before = rig.stats();
        let [seconds] = rig.run(READER, &["scan", &path(file)])?;
        let after = rig.stats();
        let grown = |counter: fn(&Stats) -> u64| (counter(&after) - counter(&before)) as f64;
        let store_reads = grown(|stats| stats.store.read_bytes) / MIB as f64;
        record(
            FIRST_READ,
            "bandwidth",
            "MiB/s",
            (FILE_BYTES / MIB) as f64 / seconds,
        );
        record(FIRST_READ, "store reads", "MiB", store_reads);
        record(
            FIRST_READ,
            "device exits",
            "exits",
            grown(|stats| stats.nodes[READER].device_exits),
        );
    }
    if cache == Cache::Strong {
        for file in 0..FILES {
            let [local, peer] = rig.run(READER, &["random-reads", &path(FILES), &path(file)])?;
            record(LOCAL_HIT, "latency", "us", local * 1e6);
            record(PEER_HIT, "latency", "us", peer * 1e6);
        }
    }
    rig.shut_down()
}
