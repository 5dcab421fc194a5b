//! The modelled store: a disk that is as much slower than this machine's memory as the paper's is.

use std::io;
use std::time::Duration;

use cxlpod_vmm::{PodConfig, Stop};

use crate::data::Data;
use crate::error::Result;
use crate::rig::Rig;
use crate::system::System;
use crate::units::MIB;

/// How much faster the paper reads cached pages than its disk: at random, and in order.
const RANDOM_RATIO: f64 = 72.8;
const SEQUENTIAL_RATIO: f64 = 4.5;

const SAMPLE: &str = "sample";
const SAMPLE_BYTES: u64 = 32 * MIB;
const RUNS: usize = 7;

pub(crate) struct Disk {
    latency: Duration,
    bytes_a_second: u64,
}

impl Disk {
    pub fn fill(data: &Data) -> io::Result<()> {
        data.make_file(SAMPLE, SAMPLE_BYTES)
    }

    /// Times a node's reads of tmpfs, in which no system under test has a part.
    pub fn for_this_machine(data: &Data, stop: &Stop) -> Result<Self> {
        let mut pod = PodConfig::default();
        (pod.nodes, pod.memory) = (1, 4 * SAMPLE_BYTES);
        data.lend(&mut pod);
        let rig = Rig::boot(System::PER_NODE, &pod, None, stop)?;
        rig.sh(0, &format!("cp /dpc/{SAMPLE} /tmp"))?;
        let median = |workload: String| {
            let runs = (0..RUNS).map(|_| rig.workload(0, &workload).map(|[seconds]| seconds));
            let mut runs = runs.collect::<Result<Vec<_>>>()?;
            Result::<_>::Ok(*runs.select_nth_unstable_by(RUNS / 2, f64::total_cmp).1)
        };
        let random_read = median(format!("scattered-reads /tmp/{SAMPLE} 10000"))?;
        let scan = median(format!("scan /tmp/{SAMPLE}"))?;
        rig.shut_down()?;
        Ok(Self::beside(random_read, SAMPLE_BYTES as f64 / scan))
    }

    /// For memory from which a random read takes `seconds`. It is rounded to be read in a report.
    fn beside(seconds: f64, bytes_a_second: f64) -> Self {
        let megabytes = (bytes_a_second / SEQUENTIAL_RATIO / 1e6).round().max(2.0);
        Self {
            latency: Duration::from_micros((seconds * RANDOM_RATIO * 1e6).round() as u64),
            bytes_a_second: megabytes as u64 * 1_000_000,
        }
    }

    pub fn put_behind(&self, pod: &mut PodConfig) {
        pod.store_latency = Some(self.latency);
        pod.store_bandwidth = Some(self.bytes_a_second);
    }
}

pub(crate) fn is_modelled(pod: &PodConfig) -> bool {
    pod.store_latency.is_some() || pod.store_bandwidth.is_some()
}

/// The pod's modelled disk, for the results.
pub(crate) fn describe(pod: &PodConfig) -> String {
    let latency = pod.store_latency.map(|it| format!("{it:?} an access"));
    let bandwidth = (pod.store_bandwidth).map(|it| format!("{} MB/s", it as f64 / 1e6));
    Vec::from_iter(latency.into_iter().chain(bandwidth)).join(" and ")
}

#[test]
fn the_papers_memory_gets_the_papers_disk_and_slower_memory_a_slower_one() {
    let disk = |seconds, bytes_a_second| {
        let mut pod = PodConfig::default();
        Disk::beside(seconds, bytes_a_second).put_behind(&mut pod);
        pod.check().map(|()| describe(&pod)).unwrap()
    };
    assert_eq!(disk(2.816e-6, 18e9), "205µs an access and 4000 MB/s");
    assert_eq!(disk(28.16e-6, 1.8e9), "2.05ms an access and 400 MB/s");
    assert_eq!(disk(1e-3, 1e6), "72.8ms an access and 2 MB/s");
}
