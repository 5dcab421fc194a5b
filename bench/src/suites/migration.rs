//! The `migration` suite. A peer's memory is no slower here, so it counts where the pages are.

use std::io;

use cxlpod_vmm::Stats;

use crate::data::Data;
use crate::error::{Error, Result};
use crate::rig::{Rig, WORKLOAD};
use crate::stage::Stage;
use crate::system::{System, Variant};
use crate::units::MIB;
use crate::workloads::PAGE;

pub const SYSTEMS: [System; 3] = [
    System::STRONG,
    System::Variant(Variant::Voting),
    System::Variant(Variant::AlwaysMoving),
];

pub const WAYS: [&str; 2] = ["read", "mmap"];
pub const EVEN: &str = "all use all pages";
pub const QUARTERS: &str = "each uses a quarter";
pub const HANDOVER: &str = "the quarters change hands";
pub const SAMPLING: &str = "cost of sampling";

pub const LOCAL: &str = "local accesses";
pub const MOVED: &str = "pages moved";

const BYTES: u64 = 16 * MIB;

/// The model of an access to memory: the latencies that a pod declares for RAM and for CXL.
const LOCAL_NS: f64 = 100.0;
const REMOTE_NS: f64 = 250.0;

pub fn case(phase: &str, how: &str) -> String {
    format!("{phase}, by {how}")
}

pub fn fill(data: &Data) -> io::Result<()> {
    WAYS.into_iter()
        .try_for_each(|how| data.make_file(format!("migration/{how}"), BYTES))
}

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let rig = stage.boot()?;
    for how in WAYS {
        let file = format!("/dpc/migration/{how}");
        rig.workload::<1>(0, &format!("scan {file}"))?;
        for (phase, part, seconds) in [
            (EVEN, "0 1", 4),
            (QUARTERS, "$CXLPOD_NODE 4", 5),
            (HANDOVER, "$(((CXLPOD_NODE + 1) % 4)) 4", 9),
        ] {
            let work = format!("cxlpod barrier; exec {WORKLOAD} use {how} {file} {part}");
            observe(stage, &rig, &case(phase, how), &work, seconds)?;
        }
        if stage.trial.system == System::Variant(Variant::Voting) {
            // Node 0 reads the file afresh, so it owns all of it and nothing moves.
            rig.forget(&file)?;
            let [cost] = rig.workload(0, &format!("sampling-cost {how} {file}"))?;
            stage.record(&case(SAMPLING, how), "time", "× none", cost);
        }
    }
    rig.shut_down()
}

/// Runs `work` for some seconds, and then for one more in which the share of local accesses is taken.
fn observe(stage: &mut Stage<'_>, rig: &Rig, case: &str, work: &str, seconds: u32) -> Result<()> {
    let stats = || {
        rig.stats()
            .ok_or_else(|| Error::Workload("a pod has counters".into()))
    };
    let start = stats()?;
    rig.means::<1>(&format!("{work} {seconds}"))?;
    let settled = stats()?;
    let [rate] = rig.means(&format!("{work} 1"))?;
    let end = stats()?;

    let sampled = |stats: &Stats| stats.nodes.iter().map(|node| node.sampled).sum::<u64>();
    let local = |stats: &Stats| {
        stats
            .nodes
            .iter()
            .map(|node| node.sampled_local)
            .sum::<u64>()
    };
    let share =
        (local(&end) - local(&settled)) as f64 / (sampled(&end) - sampled(&settled)).max(1) as f64;
    let moved = end.directory.migrations - start.directory.migrations;
    let read = end.store.read_bytes - start.store.read_bytes;
    stage.record(case, LOCAL, "%", 100.0 * share);
    stage.record(
        case,
        MOVED,
        "% of the file",
        100.0 * (moved * PAGE as u64) as f64 / BYTES as f64,
    );
    stage.record(case, "store reads", "MiB", read as f64 / MIB as f64);
    stage.record(case, "rate", "pages/s", rate);
    let latency = share * LOCAL_NS + (1.0 - share) * REMOTE_NS;
    stage.record_as(true, case, ("latency", "ns"), latency);
    Ok(())
}
