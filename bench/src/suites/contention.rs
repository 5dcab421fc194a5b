//! The `contention` suite: what a node's cached requests take while others keep a slow store busy.

use std::io;

use crate::data::Data;
use crate::error::{Error, Result};
use crate::rig::{WORKLOAD, numbers};
use crate::stage::Stage;
use crate::units::MIB;
use crate::workloads::PAGE;

/// The store's bytes in a second, unless the user has given a disk.
pub const BANDWIDTH: u64 = 8_000_000;

pub const IDLE: &str = "first read of a peer's page, on an idle pod";
pub const BUSY: &str = "first read of a peer's page, while the store is busy";
const UNCACHED: &str = "mean read of an uncached page, while the store is busy";

const COLD: &str = "/dpc/contention/cold";
const WRITTEN: &str = "/dpc/contention/written";

/// Whether the store is busy in each turn. Each has its own files, of one page.
const TURNS: [bool; 4] = [false, true, true, false];
const FILES: usize = 128;

pub fn fill(data: &Data) -> io::Result<()> {
    let mut files = (0..TURNS.len()).flat_map(|turn| (0..FILES).map(move |file| (turn, file)));
    let path = |(turn, file)| format!("contention/small/{turn}/{file}");
    files.try_for_each(|file| data.make_file(path(file), PAGE as u64))?;
    data.make_file("contention/cold", 64 * MIB)
}

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let rig = stage.boot()?;
    let mut sums = [0.0; 3];
    for (turn, is_busy) in TURNS.into_iter().enumerate() {
        let folder = format!("/dpc/contention/small/{turn}");
        rig.workload::<0>(0, &format!("read-share {folder} 0 1"))?;
        let reads = format!("{WORKLOAD} first-reads {folder}");
        if !is_busy {
            sums[0] += rig.workload::<1>(1, &format!("first-reads {folder}"))?[0];
            continue;
        }
        // Two writers leave no gap, and each takes the store for a second at a time.
        let bytes = stage
            .pod
            .store_bandwidth
            .unwrap_or(BANDWIDTH)
            .min(8 * BANDWIDTH);
        let script = format!(
            "if [ $CXLPOD_NODE = 1 ]; then {reads} {COLD}; exec cxlpod barrier; fi
             for writer in 0 1; do
                 until [ -e /tmp/stop ]; do
                     dd if=/dev/zero of={WRITTEN}$writer bs={bytes} count=1 conv=notrunc,fsync status=none
                 done &
             done
             until [ -s {WRITTEN}1 ]; do sleep 0.1; done
             cxlpod barrier; cxlpod barrier; touch /tmp/stop; wait; rm /tmp/stop {WRITTEN}?"
        );
        let text = rig.sh_on(0..2, &script)?;
        let numbers = numbers(&text).filter(|numbers| numbers.len() == 2);
        let numbers =
            numbers.ok_or_else(|| Error::Workload(format!("`{reads}` printed {text:?}")))?;
        (sums[1], sums[2]) = (sums[1] + numbers[0], sums[2] + numbers[1]);
        rig.forget(COLD)?;
    }
    for (case, seconds) in [IDLE, BUSY, UNCACHED].into_iter().zip(sums) {
        stage.record(case, "latency", "us", seconds / 2.0 * 1e6);
    }
    rig.shut_down()
}
