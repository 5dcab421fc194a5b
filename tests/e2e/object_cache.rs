//! The object cache, with the pool device as its memory node.

use std::process::Command;

use crate::harness::{Process, Sandbox, Up};

const POOL: &str = "/dev/cxlpod/pool";

pub fn a_bank_counts_as_its_simulation_does_and_conserves_money_when_a_node_is_killed(pod: &Up) {
    let sandbox = pod.sandbox;
    compare_counts(sandbox, pod);
    pod.exec("", &format!("./probe bank rush {POOL}"));
    kill_a_trader(pod);
    pod.order("node restart 1").assert_clean();
}

/// Every count of every node, under each of the four strategies.
fn compare_counts(sandbox: &Sandbox, pod: &Up<'_>) {
    let mut probe = Command::new(sandbox.path("work/probe"));
    let simulated = Process::start(probe.args(["bank", "simulate", "4"])).finish();
    simulated.assert_clean();
    let real = pod
        .start("", &format!("./probe bank turns {POOL}"))
        .finish();
    real.assert_clean();
    for node in 0..4 {
        assert_eq!(real.lines_of(node).len(), 4, "{real:?}");
        assert_eq!(real.lines_of(node), simulated.lines_of(node), "node {node}");
    }
}

/// Node 1 dies holding a lock, while all four trade. Each survivor then audits the bank.
fn kill_a_trader(pod: &Up<'_>) {
    let mut doomed = pod.start("--on 1", &format!("exec ./probe bank linger {POOL}"));
    let id = doomed.line();
    let mut survivors = pod.start("--on 0,2,3", &format!("./probe bank outlive {POOL} {id}"));
    for _ in 0..3 {
        let line = survivors.line();
        assert!(line.ends_with("] trading"), "{line}");
    }
    pod.order("node kill 1").assert_clean();
    doomed
        .finish()
        .assert_ends(125, "cxlpod: node 1 was killed\n");
    pod.exec("--on 0", &format!("./probe bank recover {POOL} {id}"));
    survivors.finish().assert_clean();
}
