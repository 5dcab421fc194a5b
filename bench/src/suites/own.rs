//! The user's own command, on all nodes of a fresh pod.

use std::time::Instant;

use cxlpod_vmm::Job;

use crate::error::Result;
use crate::stage::Stage;

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let command = &stage.options.command;
    let case = command.join(" ".as_ref()).to_string_lossy().into_owned();
    let rig = stage.boot()?;
    let time = stage.counting(&rig, &case, || {
        let started = Instant::now();
        rig.run(Job::new(command)).map(|_| started.elapsed())
    })?;
    stage.record(&case, "time", "s", time.as_secs_f64());
    rig.shut_down()
}
