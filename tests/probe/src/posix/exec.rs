//! A program runs from the shared folder while its pages come and go.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::{env, thread};

use crate::pod::Pod;
use crate::sys::{self, process};
use crate::{PAGE, files, pattern};

pub fn while_evicted(pod: Pod) {
    const DATA: usize = 1 << 20;
    pod.on(0, || {
        fs::copy(env::current_exe().expect("find the probe"), "probe").expect("copy the probe");
        pattern::write(Path::new("data"), DATA, 1);
    });
    let program = File::open("probe").expect("open");
    pod.on(0, || program.sync_all().expect("fsync"));

    for owner in [0, 1] {
        pod.all(|| sys::evict(&program, 0, 0));
        pod.on(owner, || fs::read("probe").expect("read"));
        let evictor = (pod.node == owner).then(|| process::fork(|| evict_for_ever(&program)));
        pod.except(owner, || {
            for _ in 0..3 {
                let arguments = ["pattern", "verify", "data", &DATA.to_string(), "1"];
                let status = Command::new("./probe")
                    .args(arguments)
                    .status()
                    .expect("exec");
                assert!(
                    status.success(),
                    "expected the copy to succeed, saw {status}"
                );
            }
        });
        pod.all(|| evictor.map(process::Child::kill));
    }
}

/// Reads each part again after evicting it, so as to own it on the next pass too.
fn evict_for_ever(program: &File) {
    const PART: usize = 32 * PAGE;
    for offset in (0..files::size(program)).step_by(PART).cycle() {
        sys::evict(program, offset, PART);
        thread::yield_now();
        files::read(program, offset, PART);
    }
}
