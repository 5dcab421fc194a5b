//! The `stream` suite: sequential I/O with fio, and a checkpoint that another node restarts from.

use std::io;

use super::fio::{Report, Test};
use crate::data::Data;
use crate::error::Result;
use crate::rig::Rig;
use crate::stage::Stage;
use crate::system::{System, Variant};
use crate::tools::FIO;
use crate::units::MIB;

pub const SYSTEMS: [System; 5] = [
    System::STRONG,
    System::Variant(Variant::NoStreams),
    System::PER_NODE,
    System::Variant(Variant::Tracking),
    System::Variant(Variant::Sweeping),
];

pub const NODE_MEMORY: u64 = 256 * MIB;
pub const WITHIN: u64 = 64 * MIB;
pub const BEYOND: u64 = 384 * MIB;
const CHECKPOINT_BYTES: u64 = 128 * MIB;

pub const CHECKPOINT: &str = "one node writes a checkpoint, and another reads it";

/// The same to `/dpc` and to tmpfs, each on a node whose RAM nothing has touched.
pub const FRESH: [&str; 2] = [
    "write on a node that has just booted",
    "write to tmpfs on a node that has just booted",
];

/// A plain copy in memory: the simplest cases, on the node's tmpfs.
pub const TMPFS: [(&str, &str); 2] = [
    ("read from tmpfs, 1 job", "read"),
    ("write to tmpfs, 1 job", "write"),
];

/// Each with its name in the workload.
pub const RANDOM: [(&str, &str); 3] = [
    ("random 4 KiB read hit", "read"),
    ("random 4 KiB write hit", "write"),
    ("random 4 KiB read miss", "miss"),
];

pub fn random(what: &str, is_on: bool) -> String {
    format!("{what}, streams {}", if is_on { "on" } else { "off" })
}

#[derive(Clone, Copy)]
pub struct Case {
    direction: &'static str,
    jobs: u64,
    /// Of all jobs together.
    bytes: u64,
}

impl Case {
    pub fn simplest(direction: &'static str) -> Self {
        Self {
            direction,
            jobs: 1,
            bytes: WITHIN,
        }
    }

    pub fn name(self) -> String {
        let Self {
            direction,
            jobs,
            bytes,
        } = self;
        let place = if bytes < NODE_MEMORY {
            "within"
        } else {
            "beyond"
        };
        format!(
            "{direction} {place} memory, {jobs} job{}",
            if jobs == 1 { "" } else { "s" }
        )
    }

    /// Each job has a file of its own. One that is written is new, and is removed afterwards.
    fn job(self, folder: &str) -> String {
        let Self {
            direction,
            jobs,
            bytes,
        } = self;
        let fresh = u8::from(direction == "write");
        format!(
            " --name=job --stonewall --rw={direction} --numjobs={jobs} --size={} \
             --filename_format='{folder}/{direction}.$jobnum' --create_on_open={fresh} --unlink={fresh}",
            bytes / jobs
        )
    }
}

/// Those that fit in memory come first.
pub fn cases() -> impl Iterator<Item = Case> {
    let sizes = [WITHIN, BEYOND].into_iter();
    let kinds = sizes.flat_map(|bytes| ["write", "read"].map(|direction| (bytes, direction)));
    kinds.flat_map(|(bytes, direction)| {
        [1, 2, 4].map(|jobs| Case {
            direction,
            jobs,
            bytes,
        })
    })
}

pub fn fill(data: &Data) -> io::Result<()> {
    data.make_file("stream/random", 16 * MIB)?;
    data.make_file("stream/cold", WITHIN)?;
    let mut files = (0..).zip([1, 2, 4, 4]);
    files.try_for_each(|(job, of)| data.make_file(format!("stream/read.{job}"), BEYOND / of))
}

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let rig = stage.boot()?;
    on_fresh_nodes(stage, &rig)?;
    rig.touch_memory(NODE_MEMORY)?;
    let [written, read] = stage.counting(&rig, CHECKPOINT, || {
        let write = format!("checkpoint /dpc/stream/checkpoint {CHECKPOINT_BYTES}");
        let [written] = rig.workload(0, &write)?;
        Ok([
            written,
            rig.workload::<1>(1, "scan /dpc/stream/checkpoint")?[0],
        ])
    })?;
    stage.record(CHECKPOINT, "time", "s", written + read);
    rig.sh(0, "rm /dpc/stream/checkpoint")?;
    if stage.has("the sequential cases", &[FIO]) {
        sequential(stage, &rig)?;
    }
    // One pod switches between on and off, since two pods differ by more than the target allows.
    if stage.trial.system == System::STRONG && !stage.trial.modelled {
        rig.forget("/dpc/stream")?;
        for (what, kind) in RANDOM {
            let file = if kind == "miss" { "cold" } else { "random" };
            let times: [_; 2] =
                rig.workload(0, &format!("stream-cost {kind} /dpc/stream/{file}"))?;
            for (is_on, seconds) in [true, false].into_iter().zip(times) {
                stage.record(&random(what, is_on), "latency", "us", seconds * 1e6);
            }
        }
    }
    rig.shut_down()
}

fn on_fresh_nodes(stage: &mut Stage<'_>, rig: &Rig) -> Result<()> {
    rig.sh(1, &format!("mount -o remount,size={NODE_MEMORY} /tmp"))?;
    for (node, (case, folder)) in FRESH.into_iter().zip(["/dpc/stream", "/tmp"]).enumerate() {
        let write = format!("write-new {folder}/fresh {CHECKPOINT_BYTES}");
        let [seconds] = rig.workload(node, &write)?;
        let mebibytes = (CHECKPOINT_BYTES / MIB) as f64;
        stage.record(case, "bandwidth", "MiB/s", mebibytes / seconds);
    }
    Ok(())
}

/// fio drops a file from the cache before each job.
fn sequential(stage: &mut Stage<'_>, rig: &Rig) -> Result<()> {
    let jobs: String = cases().map(|case| case.job("/dpc/stream")).collect();
    let copies = TMPFS.map(|(_, direction)| Case::simplest(direction).job("/tmp") + " --unlink=1");
    let arguments = format!("--ioengine=psync --bs=256k{}{jobs}", copies.concat());
    let report = Report::of(rig, 0, &arguments)?;
    let copies = TMPFS.map(|(name, direction)| (name.to_owned(), direction));
    let names = cases().map(|case| (case.name(), case.direction));
    for (job, (name, direction)) in copies.into_iter().chain(names).enumerate() {
        let (unit, value) = report.figure(job, direction, Test::Bandwidth)?;
        stage.record(&name, "bandwidth", unit, value);
    }
    Ok(())
}
