//! The `memory` suite: how much more of the host's memory the nodes touch when all read one file.

use std::io;

use crate::data::Data;
use crate::error::Result;
use crate::stage::Stage;
use crate::units::MIB;

pub const CASE: &str = "4 nodes read one 256 MiB file";
const BYTES: u64 = 256 * MIB;

pub fn fill(data: &Data) -> io::Result<()> {
    data.make_file("memory", BYTES)
}

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let rig = stage.boot()?;
    let on_each =
        |workload| (0..rig.nodes).try_for_each(|node| rig.workload::<1>(node, workload).map(drop));
    // This loads the program.
    on_each("cached-bytes")?;
    let before = rig.host_memory()?;
    stage.counting(&rig, CASE, || on_each("scan /dpc/memory"))?;
    let touched = rig.host_memory()?.saturating_sub(before);
    stage.record(
        CASE,
        "memory touched",
        "× the file",
        touched as f64 / BYTES as f64,
    );
    rig.shut_down()
}
