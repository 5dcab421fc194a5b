//! Tests that take too long for every change.

// The end-to-end tests use all of the harness, and these only part.
#[allow(dead_code, unused_imports)]
#[path = "../harness/mod.rs"]
mod harness;

use harness::{MIB, Sandbox, counter};

#[test]
fn thirty_two_nodes_share_one_copy() {
    const SIZE: u64 = 16 * MIB + 1;
    let sandbox = Sandbox::new();
    sandbox.probe(&format!("pattern write file {SIZE} 5"));
    let script = format!(
        "./probe pattern verify /dpc/file {SIZE} 5
         ls /sys/bus/cxl/devices | grep -c ^region
         echo $CXLPOD_NODE >> /dpc/roll; cxlpod barrier; sort -u /dpc/roll | wc -l"
    );
    let run = sandbox.run("--nodes 32 --memory 128M", &script);
    for node in 0..32 {
        assert_eq!(run.lines_of(node), ["31", "32"]);
    }
    assert_eq!(counter(&sandbox.stats(), "/store/read_bytes"), SIZE);
}

#[test]
fn fifty_boots_in_a_row() {
    let sandbox = Sandbox::new();
    for boot in 1..=50 {
        let options = format!("--cpus {}", 1 + boot % 2);
        let run = sandbox.run(
            &options,
            "echo >> /dpc/boots; cxlpod barrier; wc -l < /dpc/boots",
        );
        assert_eq!(run.lines_of(3), [(4 * boot).to_string()]);
    }
}
