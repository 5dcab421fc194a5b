//! Atomic instructions on one page, from all nodes at once.

use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::thread;

use crate::pod::Pod;
use crate::sys::Mapping;
use crate::{PAGE, files};

/// Leaves a page that starts with two little-endian `u64`, both `rounds` times the node count.
pub fn run(pod: Pod, path: &Path, rounds: u64) {
    pod.on(0, || files::write(&files::create(path), 0, &[0; PAGE]));
    race(pod, &Mapping::shared(&files::open(path), PAGE), rounds);
}

/// As [`run`], in a mapping that starts with zeros.
pub fn race(pod: Pod, mapping: &Mapping, rounds: u64) {
    let [added, guarded, lock] = [0, 8, 16].map(|offset| mapping.word(offset));
    // Without this, one node could finish while the others still wait for the page.
    pod.all(|| added.fetch_add(0, Relaxed));

    for _ in 0..rounds {
        added.fetch_add(1, Relaxed);
        while lock.compare_exchange(0, 1, Acquire, Relaxed).is_err() {
            thread::yield_now();
        }
        guarded.store(guarded.load(Relaxed) + 1, Relaxed);
        lock.store(0, Release);
    }
    pod.barrier();

    let total = rounds * pod.nodes as u64;
    for (name, counter) in [("fetch_add", added), ("the lock", guarded)] {
        let seen = counter.load(Relaxed);
        assert!(seen == total, "expected {total} by {name}, saw {seen}");
    }
}
