//! `--config`, and devices that come, go and fail in a pod that is up.

use std::fs;

use crate::harness::Sandbox;

const TIERS: &str = include_str!("../../examples/topologies/tiers.toml");

#[test]
fn a_device_is_added_reports_its_faults_and_is_removed() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("work/pod.toml"), TIERS).unwrap();
    let pod = sandbox.up("--config pod.toml --nodes 1");
    let order = |arguments| pod.order(arguments).assert_clean();
    let tiers = || pod.exec("", "cat /sys/devices/system/node/has_memory");
    let script = "cd /dev/cxlpod; readlink pool pool.mem0 near.mem0
        echo 1 > /sys/kernel/tracing/events/cxl/enable";
    assert_eq!(
        pod.exec("", script),
        "/dev/dax0.0\n/dev/cxl/mem0\n/dev/cxl/mem1\n"
    );

    order("device add far");
    assert_eq!(tiers(), "0-2\n");
    pod.exec(
        "",
        "numactl --membind 2 sh -ec 'cp probe /tmp; /tmp/probe pattern write /tmp/f 99999 1'",
    );
    pod.exec("", "./probe misdrive /sys/bus/cxl/devices/mem1/..");
    // Not in `near`: the pages of `far` will move there, and the kernel would load the poison.
    order("inject poison pool 0x1040");
    order("inject health near --life-used 95");
    let script = "cd /sys/kernel/tracing; grep -q 'cxl_memory_module.*life_used=95' trace_pipe
        echo 1 > /sys/bus/cxl/devices/mem0/trigger_poison_list
        grep -q 'cxl_poison.*dpa=0x1040' trace || cat trace
        cxl list -m mem1 -H -I -A | grep -o '\"life_used_percent\":[0-9]*'";
    assert_eq!(
        pod.exec("--timeout 120", script),
        "\"life_used_percent\":95\n"
    );

    order("device remove far");
    assert_eq!(tiers(), "0-1\n");
    pod.order("inject event far")
        .assert_fails(2, &["not plugged in"]);
    pod.exec(
        "",
        "./probe pattern verify /tmp/f 99999 1; dmesg | grep -q 'pciehp.*Card present'",
    );
    pod.down();
}
