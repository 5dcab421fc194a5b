//! Programs on different nodes, behaving as they would on one machine.

use crate::harness::{Sandbox, Up, serve_script};

/// The soak does this on three nodes.
pub fn files_names_and_locks_work_across_nodes(pod: &Up) {
    let run = pod.run(2, "./probe posix /dpc/posix --vm-knobs");
    assert_eq!(run.lines_of(0).len(), 54);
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

pub fn random_steps_leave_the_attributes_of_a_local_disk(pod: &Up) {
    let script = "mkdir /tmp/local; truncate -s 32M /tmp/disk
        /sbin/mkfs.ext4 -q -b 4096 -I 256 /tmp/disk; mount -o loop /tmp/disk /tmp/local
        ./probe random-attributes /dpc /tmp/local 1 80
        umount /tmp/local; rm /tmp/disk";
    assert_eq!(pod.run(3, script).lines_of(0).len(), 80);
}

/// The carrier has the host's folders through FUSE, which cannot, so there the store gets a disk.
#[test]
fn fallocate_collapses_and_inserts_where_the_store_can() {
    serve_script();
    let sandbox = Sandbox::new();
    let run = sandbox.beside_kvm(
        r#"command='posix /dpc shifts'
           if [ -n "$CXLPOD_CARRIER_BOOT_MS" ]; then
               mkdir ../disk; mount -t tmpfs disk ../disk; truncate -s 32M ../disk/image
               /sbin/mkfs.ext4 -q -b 4096 ../disk/image; mount -o loop ../disk/image ../store
               command='shifts /dpc'
           fi
           "$0" run --nodes 2 --store ../store --timeout 120 -- ./probe $command"#,
    );
    run.assert_clean();
    assert_eq!(run.lines_of(0), ["shifts"], "{run:?}");
}
