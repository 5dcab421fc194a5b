//! The modes of `fallocate` that move data.

use libc::{EINVAL, FALLOC_FL_COLLAPSE_RANGE as COLLAPSE, FALLOC_FL_INSERT_RANGE as INSERT};

use crate::check::fails;
use crate::mirror::Mirror;
use crate::pod::Pod;
use crate::{PAGE, files, sys};

/// Needs a store that can.
pub fn move_data(pod: Pod) {
    let mut mirror = Mirror::create(pod, "file", 0, 12 * PAGE + 50);
    for node in [0, 1] {
        mirror.write(0, PAGE + 7, 5 * PAGE);
        mirror.store(1, 5 * PAGE, 6 * PAGE);
        mirror.allocate(node, COLLAPSE, 2 * PAGE, 3 * PAGE);
        fails(
            mirror.mapping.pin(10 * PAGE, 1),
            libc::EFAULT,
            "a page past the new end",
        );
        mirror.store(1 - node, PAGE, 8 * PAGE + 20);
        mirror.allocate(node, INSERT, 4 * PAGE, 3 * PAGE);
        mirror.store(1 - node, 5 * PAGE - 9, 3 * PAGE);
        mirror.check_stored();
    }

    mirror.store(1, 0, 12 * PAGE);
    pod.on(0, || {
        let shift = |mode, offset, len| sys::allocate(&mirror.file, mode, offset, len);
        fails(
            shift(COLLAPSE, 1, PAGE),
            EINVAL,
            "collapsing part of a block",
        );
        fails(
            shift(COLLAPSE, PAGE, 12 * PAGE),
            EINVAL,
            "collapsing the end",
        );
        fails(
            shift(INSERT, 13 * PAGE, PAGE),
            EINVAL,
            "inserting past the end",
        );
    });
    mirror.check("calls that failed");
    mirror.check_stored();
}

/// A store that cannot must leave the dirty pages as they are.
pub fn move_data_or_refuse(pod: Pod) {
    let trial = files::create(format!("trial-{}", pod.node));
    files::truncate(&trial, 2 * PAGE);
    if sys::allocate(&trial, COLLAPSE, 0, PAGE).is_ok() {
        return move_data(pod);
    }
    let mut mirror = Mirror::create(pod, "file", 0, 4 * PAGE);
    for mode in [COLLAPSE, INSERT] {
        mirror.store(1, 0, 4 * PAGE);
        pod.on(0, || {
            let refusal = sys::allocate(&mirror.file, mode, PAGE, PAGE);
            fails(refusal, libc::EOPNOTSUPP, "moving data");
        });
        mirror.check("a refusal");
    }
    mirror.check_stored();
}
