//! The `boot` suite. The clock stops when a command has ended on every node.

use std::time::Instant;

use super::count_nodes;
use crate::error::Result;
use crate::stage::Stage;
use crate::units::MIB;

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let case = count_nodes(stage.trial.nodes);
    let started = Instant::now();
    let rig = stage.boot()?;
    rig.sh_on(0..rig.nodes, ":")?;
    stage.record(&case, "time", "s", started.elapsed().as_secs_f64());
    stage.record(
        &case,
        "host memory",
        "MiB",
        (rig.host_memory()? / MIB) as f64,
    );
    rig.shut_down()
}
