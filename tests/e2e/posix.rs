//! Programs on different nodes, behaving as they would on one machine.

use crate::harness::Sandbox;

#[test]
fn files_names_and_locks_work_across_nodes() {
    let run = Sandbox::new().run("--nodes 3", "./probe posix /dpc");
    assert_eq!(run.lines_of(0).len(), 29);
}

#[test]
fn pinned_and_locked_pages_outlive_their_eviction() {
    let run = Sandbox::new().run("--nodes 3 --cpus 2", "./probe pins /dpc --vm-knobs");
    assert_eq!(run.lines_of(0).len(), 11);
}

#[test]
fn random_operations_agree_with_a_model() {
    let sandbox = Sandbox::new();
    sandbox.run("--cpus 2", "./probe random /dpc 1 25 --vm-knobs");
    sandbox.probe("random-verify . 1 25");
}
