//! Plain tests that each start a pod.

use cxlpod_vmm::{Accel, Job, Needs, Pod, PodConfig, Stop, test_with_kvm};

#[test]
fn a_node_reads_a_file_straight_from_its_writers_ram() {
    with_pod(2, |pod| {
        run(pod, 0, "seq 100000 > /dpc/numbers");
        run(pod, 1, "seq 100000 | cmp - /dpc/numbers");

        let stats = pod.stats();
        assert!(stats.nodes[1].remote_pages > 0, "{stats:?}");
        assert_eq!(stats.nodes[1].owned_pages, 0, "{stats:?}");
    });
}

#[test]
#[should_panic(expected = "node 0: test -e /dpc/missing")]
fn a_failed_check_is_an_ordinary_panic() {
    with_pod(1, |pod| run(pod, 0, "test -e /dpc/missing"));
}

fn with_pod(nodes: usize, check: impl FnOnce(&Pod)) {
    let mut config = PodConfig::default();
    config.nodes = nodes;
    config.memory = 128 << 20;

    // Without KVM, this runs the calling test again where there is one, and passes or fails with it.
    test_with_kvm(Accel::Auto, &Needs::new(config.clone()), || {
        let pod = Pod::boot(&config, &Stop::default()).unwrap();
        check(&pod);
        let kernel_warnings = pod.shut_down().unwrap();
        assert!(kernel_warnings.is_empty(), "{kernel_warnings:?}");
    });
}

fn run(pod: &Pod, node: usize, script: &str) {
    let mut job = Job::new(["sh", "-ec", script]);
    job.on = Some(vec![node]);
    let outcome = pod.run(job).unwrap();
    assert_eq!(outcome.exit_code(), 0, "node {node}: {script}");
}
