//! What one node writes, every other sees at once.

use std::fs;

use crate::harness::Sandbox;

#[test]
fn writes_and_atomics_cross_nodes_without_fsync_and_reach_the_host() {
    let sandbox = Sandbox::new();
    sandbox.run(
        "",
        "./probe coherence /dpc; ./probe atomics /dpc/counters 20000",
    );
    let counters = fs::read(sandbox.path("store/counters")).unwrap();
    assert_eq!(counters[..16], [80_000u64.to_le_bytes(); 2].concat());
    let last = fs::read(sandbox.path("store/final")).unwrap();
    assert!(last == b"aAbBcCdD".map(|byte| [byte; 3000]).concat());
}
