//! One `write` is atomic against another.

use std::fs::File;
use std::thread;

use crate::check::same_bytes;
use crate::pod::Pod;
use crate::sys::{Mapping, process};
use crate::{PAGE, files};

const LONGEST: usize = 128 * PAGE;

pub fn never_mix(pod: Pod) {
    let file = pod.all(|| files::open_with("file", libc::O_CREAT));
    // The first rounds make the file grow.
    for (offset, len) in [(PAGE - 50, 100), (0, 16 * PAGE), (100, 20 * PAGE + 7)] {
        for round in 0..4 {
            at_once(pod, &file, offset, len, round);
        }
    }
    for (offset, len) in [(0, LONGEST), (PAGE + 9, LONGEST - 100)] {
        for leader in [0, 1] {
            chase(pod, &file, offset, len, leader);
        }
    }
}

fn at_once(pod: Pod, file: &File, offset: usize, len: usize, round: usize) {
    let byte_of = |node| (1 + round * pod.nodes + node) as u8;
    let own = vec![byte_of(pod.node); len];
    pod.all(|| (0..8).for_each(|_| files::write(file, offset, &own)));
    let seen = pod.all(|| files::read(file, offset, len));
    let winner = (0..pod.nodes).find(|&node| byte_of(node) == seen[0]);
    let expected = vec![byte_of(winner.expect("one of this round's bytes")); len];
    same_bytes(&seen, &expected, offset, "writes at one time");
}

/// A fast write starts once a slow one has begun, and must not overtake it.
fn chase(pod: Pod, file: &File, offset: usize, len: usize, leader: usize) {
    let ones = vec![1; len];
    let mapping = Mapping::read_only(file, offset + len);
    // The follower writes last, so that it has whatever its next write needs.
    pod.on(leader, || files::write(file, offset, &ones));
    pod.on(1 - leader, || files::write(file, offset, &ones));
    if pod.node == leader {
        // Each page of this buffer takes a fault.
        let zeros = Mapping::private(&files::open("/dev/zero"), len);
        let done = zeros.write_to(0, len, file, offset).expect("pwrite");
        assert!(done == len, "expected to write {len} bytes, wrote {done}");
    } else if pod.node == 1 - leader {
        process::must_not_hang(|| {
            while mapping.load(offset, 1) != [0] {
                thread::yield_now();
            }
        });
        files::write(file, offset, &ones);
    }
    pod.barrier();
    let seen = pod.all(|| files::read(file, offset, len));
    same_bytes(&seen, &ones, offset, "a write that began during another");
}
