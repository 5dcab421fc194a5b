//! The part of the `stream` suite in which jobs can meet on a lock: one node, with a vCPU for each.

use super::fio::{Report, Test};
use super::stream::{BEYOND, NODE_MEMORY, WITHIN};
use crate::error::Result;
use crate::stage::Stage;
use crate::tools::FIO;

pub const NODES: usize = 1;

pub const WRITE: &str = "write beyond memory, on several vCPUs";
pub const READ: &str = "read beyond memory, on several vCPUs";
pub const OVERWRITE: &str = "overwrite of cached files, on several vCPUs";

pub fn count() -> usize {
    match cxlpod_vmm::Machine::this().cores {
        ..4 => 2,
        4.. => 4,
    }
}

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    if !stage.has("the cases with several vCPUs", &[FIO]) {
        return Ok(());
    }
    let rig = stage.boot()?;
    rig.touch_memory(NODE_MEMORY)?;
    let jobs = count() as u64;
    let run = |direction: &str, file: &str, bytes: u64, more: &str| {
        let arguments = format!(
            "--ioengine=psync --bs=256k --name=job --rw={direction} --numjobs={jobs} --size={} \
             --filename_format='/dpc/stream/{file}.$jobnum' {more}",
            bytes / jobs
        );
        Report::of(&rig, 0, &arguments)?.figure(0, direction, Test::Bandwidth)
    };
    // This makes the files that are overwritten, and leaves them cached.
    run("write", "over", WITHIN, "--create_on_open=1 --end_fsync=1")?;
    let again = "--invalidate=0 --loops=6 --end_fsync=1";
    for (case, direction, file, bytes, more) in [
        (OVERWRITE, "write", "over", WITHIN, again),
        (
            WRITE,
            "write",
            "new",
            BEYOND,
            "--create_on_open=1 --unlink=1",
        ),
        (READ, "read", "read", BEYOND, ""),
    ] {
        let (unit, value) = run(direction, file, bytes, more)?;
        stage.record(case, "bandwidth", unit, value);
        rig.sh(0, "rm -f /dpc/stream/over.*")?;
    }
    rig.shut_down()
}
