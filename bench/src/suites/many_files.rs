//! The second part of the `files` suite: whether a file costs more when there are ten times as many.

use crate::error::Result;
use crate::rig::Rig;
use crate::stage::Stage;
use crate::system::System;
use crate::trial::Options;
use crate::units::MIB;

pub const NODES: usize = 2;

/// Enough to keep every file cached, so that the server has to know them all.
pub const NODE_MEMORY: u64 = 1536 * MIB;

pub const COUNTS: [usize; 2] = [20_000, 200_000];

/// What is done to each file, and on which node.
pub const ACTIONS: [(&str, usize); 3] = [("create", 0), ("read", 1), ("remove", 0)];

/// The case for the server's memory, when both nodes have every file cached.
pub const CACHED: &str = "cache";

/// The files of one command, which has a time limit.
const BATCH: usize = 10_000;

/// It takes long, and has no baseline.
pub fn is_wanted(options: &Options) -> bool {
    let systems = options.systems.as_deref();
    !options.quick && systems.is_none_or(|systems| systems == [System::STRONG])
}

pub fn case(what: &str, count: usize) -> String {
    format!("{what} each of {},000 files", count / 1000)
}

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let [create, read, remove] = ACTIONS;
    for count in COUNTS {
        let rig = stage.boot()?;
        rig.touch_memory(count as u64 * 6000)?;
        let before = heap();
        time(stage, &rig, create, count)?;
        time(stage, &rig, read, count)?;
        let bytes = heap().saturating_sub(before) as f64 / count as f64;
        stage.record(&case(CACHED, count), "memory", "bytes a file", bytes);
        time(stage, &rig, remove, count)?;
        rig.shut_down()?;
    }
    Ok(())
}

fn time(stage: &mut Stage<'_>, rig: &Rig, (what, node): (&str, usize), count: usize) -> Result<()> {
    let batches = (0..count / BATCH).map(|batch| {
        let workload = format!("many-files {what} /dpc/files/many-{batch} {BATCH}");
        rig.workload(node, &workload).map(|[seconds]| seconds)
    });
    let each = batches.sum::<Result<f64>>()? / count as f64;
    stage.record(&case(what, count), "time", "us", each * 1e6);
    Ok(())
}

/// The bytes that this process, and so the server, has allocated. The nodes' RAM is not among them.
fn heap() -> usize {
    // SAFETY: this only reads the allocator's counts, under its locks.
    let counts = unsafe { libc::mallinfo2() };
    counts.uordblks + counts.hblkhd
}
