//! Programs on different nodes, behaving as they would on one machine.

use crate::harness::{Sandbox, Up};

/// The soak does this on three nodes.
pub fn files_names_and_locks_work_across_nodes(pod: &Up) {
    let run = pod.run(2, "./probe posix /dpc/posix --vm-knobs");
    assert_eq!(run.lines_of(0).len(), 53);
}

pub fn pinned_and_locked_pages_outlive_their_eviction(pod: &Up) {
    let run = pod.run(3, "./probe pins /dpc/pins --vm-knobs");
    assert_eq!(run.lines_of(0).len(), 11);
}

pub fn random_operations_agree_with_a_model(pod: &Up) {
    pod.run(
        4,
        "mkdir -p /dpc/random; ./probe random /dpc/random 1 15 --vm-knobs",
    );
}

pub fn so_does_the_store(sandbox: &Sandbox) {
    sandbox.probe("random-verify random 1 15");
}
