//! The `cxl` suite: loads and stores on the pool and the expander, and on QEMU's type-3 device.

use crate::error::Result;
use crate::stage::Stage;
use crate::system::System;

/// Each with its name in the workload.
pub const TESTS: [(&str, &str); 2] = [("Streaming copy", "copy"), ("Pointer chase", "chase")];

/// Each with the local RAM that takes turns with it. Both have 2 MiB pages.
pub const PLACES: [(&str, &str); 2] = [
    ("the pool", "RAM, beside the pool"),
    ("the expander", "RAM, beside the expander"),
];

pub fn case(test: &str, place: &str) -> String {
    format!("{test} in {place}")
}

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let rig = stage.boot()?;
    let mut places = PLACES
        .into_iter()
        .zip(["pool", "expander"])
        .collect::<Vec<_>>();
    // Under KVM each access to QEMU's device is an exit, so it would take minutes to fill.
    let mut bytes = 32 << 20;
    if stage.trial.system == System::Qemu {
        rig.sh(0, include_str!("qemu-region.sh"))?;
        places.truncate(1);
        bytes = 16 << 10;
    }
    for ((place, beside), name) in places {
        for (test, workload) in TESTS {
            let times: [_; 2] = rig.workload(0, &format!("memory {workload} {name} {bytes}"))?;
            for (place, seconds) in [place, beside].into_iter().zip(times) {
                stage.record(&case(test, place), "rate", "lines/s", seconds.recip());
            }
        }
    }
    rig.shut_down()
}
