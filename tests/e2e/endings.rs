//! However a run ends, it says how, the store has the data, and nothing is left.

use std::fs;

use crate::harness::{Process, Sandbox};

/// Node 1 leaves dirty data in a file that it never closes, and then does `last`.
fn start(sandbox: &Sandbox, options: &str, last: &str) -> Process {
    let script = format!(
        "[ $CXLPOD_NODE = 1 ] || exec sleep 1000
         {{ printf written; sleep 1000; }} | dd bs=7 of=/dpc/file &
         until [ -s /dpc/file ]; do sleep 0.1; done
         echo ready; {last}"
    );
    Process::start(&mut sandbox.script(&format!("--nodes 2 {options}"), script))
}

fn assert_wound_up(sandbox: &Sandbox) {
    assert_eq!(fs::read(sandbox.path("store/file")).unwrap(), b"written");
    sandbox.assert_nothing_is_left();
}

#[test]
fn a_timeout_gives_124() {
    let sandbox = Sandbox::new();
    // Whenever the time is up, the data has been written.
    let script = "trap '' TERM; printf written > /dpc/file; sleep 1000";
    let run = Process::start(&mut sandbox.script("--nodes 1 --timeout 3", script)).finish();
    run.assert_ends(124, "cxlpod: the command was killed at its --timeout\n");
    assert_wound_up(&sandbox);
}

#[test]
fn a_run_keeps_other_pods_off_its_store_and_ctrl_c_gives_130() {
    let sandbox = Sandbox::new();
    let mut run = start(&sandbox, "", "sleep 1000");
    assert_eq!(run.line(), "[n1] ready");
    let second = Process::start(&mut sandbox.cxlpod("run --store ../store true")).finish();
    second.assert_fails(2, &["store", "in use"]);
    run.signal(libc::SIGINT);
    run.finish().assert_ends(130, "");
    assert_wound_up(&sandbox);
}

#[test]
fn a_panic_gives_125_with_the_kernels_log() {
    let sandbox = Sandbox::new();
    let run = start(&sandbox, "", "echo c > /proc/sysrq-trigger").finish();
    run.assert_fails(125, &["cxlpod: node 1 panicked", "sysrq triggered crash"]);
    assert_eq!(sandbox.stats()["nodes"][1]["state"], "failed");
    assert_wound_up(&sandbox);
}

#[test]
fn a_hang_gives_125() {
    let sandbox = Sandbox::new();
    // Halting stops the CPU, and tells the machine nothing.
    let halt = format!(
        "perl -e 'syscall {}, 0xfee1dead, 672274793, 0xcdef0123'",
        libc::SYS_reboot
    );
    let run = start(&sandbox, "--fence-after 6", &halt).finish();
    run.assert_fails(125, &["cxlpod: node 1 hung"]);
    assert_wound_up(&sandbox);
}

#[test]
fn a_kernel_warning_is_shown_and_so_is_the_log_that_was_asked_for() {
    let sandbox = Sandbox::new();
    let script = "echo '<4>something is amiss' > /dev/kmsg; echo > /dpc/file";
    let mut command = sandbox.script("--nodes 1", script);
    let run = Process::start(command.env("CXLPOD_LOG", "debug,cxlpod_vmm::job=off")).finish();
    run.assert_fails(
        0,
        &["cxlpod: node 0's kernel warned:", "something is amiss"],
    );
    run.assert_fails(
        0,
        &["booting a pod", "request=OP_WRITE ", "node 0 powered off"],
    );
    assert_eq!(run.stderr.contains("the carrier is up"), run.booted_carrier);
    assert!(!run.stderr.contains("starting a job") && !run.stderr.contains("seccomp"));
}
