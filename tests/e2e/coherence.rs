//! What one node writes, every other sees at once.

use std::fs;

use crate::harness::{Sandbox, Up};

pub fn writes_and_atomics_cross_nodes_without_fsync(pod: &Up) {
    pod.run(4, "mkdir -p /dpc/coherence; ./probe coherence /dpc/coherence; ./probe atomics /dpc/counters 20000");
}

pub fn they_have_reached_the_host(sandbox: &Sandbox) {
    let counters = fs::read(sandbox.path("store/counters")).unwrap();
    assert_eq!(counters[..16], [80_000u64.to_le_bytes(); 2].concat());
    let last = fs::read(sandbox.path("store/coherence/final")).unwrap();
    assert!(last == b"aAbBcCdD".map(|byte| [byte; 3000]).concat());
}
