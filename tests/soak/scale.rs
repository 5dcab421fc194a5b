//! Many nodes, boots, files and grants.

use std::collections::HashSet;
use std::fs;
use std::process::Command;

use cxlpod_vmm::{Accel, Job, Machine, Needs, Pod, PodConfig, Stop, test_with_kvm};

use crate::harness::{MIB, Sandbox, counter, per_node};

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
    // The default memory, where the host has room for it.
    let memory = if Machine::this().memory_bytes >= 22 << 30 {
        "512M"
    } else {
        "128M"
    };
    let run = sandbox.run(&format!("--nodes 32 --memory {memory}"), &script);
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

#[test]
fn two_hundred_thousand_files_under_a_limit_of_1024_descriptors() {
    let sandbox = Sandbox::new().through("prlimit --nofile=1024:1024");
    for file in 0..200_000 {
        let folder = sandbox.path(&format!("store/{}", file / 1000));
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join(file.to_string()), "").unwrap();
    }
    fs::write(sandbox.path("store/0/0"), "first\n").unwrap();
    // The first file stays open, and is used again when the host has long closed it.
    let script = "exec 3<> /dpc/0/0; find /dpc -type f -size -1 | wc -l; cat <&3; echo last >&3";
    let run = sandbox.run("--nodes 1 --memory 1G", script);
    assert_eq!(run.text(), "199999\nfirst\n");
    let first = fs::read_to_string(sandbox.path("store/0/0"));
    assert_eq!(first.unwrap(), "first\nlast\n");
}

#[test]
fn an_isolated_node_in_the_carrier_takes_one_nested_fault_for_several_pages() {
    const PAGES: u64 = 16384;
    let mut config = PodConfig::default();
    (config.nodes, config.isolate) = (2, true);
    test_with_kvm(Accel::Carrier, &Needs::new(config.clone()), || {
        let mut mount = Command::new("mount");
        mount.args(["-t", "debugfs", "debugfs", "/sys/kernel/debug"]);
        assert!(mount.status().unwrap().success());
        let pod = Pod::boot(&config, &Stop::default()).unwrap();
        let faults_after = |node, script: &str| {
            let mut job = Job::new(["sh", "-c", script]);
            job.on = Some(vec![node]);
            assert_eq!(pod.run(job).unwrap().exit_code(), 0);
            let count = fs::read_to_string("/sys/kernel/debug/kvm/pf_taken").unwrap();
            count.trim().parse::<u64>().unwrap()
        };
        let write = format!("dd if=/dev/zero of=/dpc/file bs=4K count={PAGES} status=none");
        faults_after(0, &write);
        let before = faults_after(1, "cat /dev/null");
        let faults = faults_after(1, "cat /dpc/file > /dev/null") - before;
        assert_eq!(pod.stats().nodes[1].remote_pages, PAGES);
        assert!((PAGES / 8..PAGES / 4).contains(&faults), "{faults}");
        assert_eq!(pod.shut_down().unwrap(), [""; 0]);
    });
}

#[test]
fn an_isolated_node_has_100_000_scattered_grants() {
    const PAGES: u64 = 110_000;
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--nodes 2 --memory 1200M --isolate --cache relaxed");
    // Backwards, they are no streams. So each write takes the next free frame, and the two files
    // end up in alternate ones.
    let script = format!(
        r#"perl -e 'open A, ">/dpc/a"; open B, ">/dpc/b";
                    for (reverse 0..{PAGES} - 1) {{
                        sysseek A, 4096 * $_, 0; syswrite A, "a" x 4096;
                        sysseek B, 4096 * $_, 0; syswrite B, "b" x 4096 }}'"#
    );
    pod.exec("--on 0", &script);
    let frames = pod.exec("--on 1", "./probe frames /dpc/a");
    let runs = frames.lines().map(|line| line.split_once(' ').unwrap());
    let (starts, ends): (HashSet<_>, HashSet<_>) = runs.unzip();
    let islands = starts.difference(&ends).count();
    assert!(islands >= 100_000, "{islands}");
    assert_eq!(per_node(&pod.status(), "remote_pages")[1], PAGES);
    assert_eq!(pod.exec("--on 1", "tr -d a < /dpc/a | wc -c"), "0\n");
    pod.down();
}

#[test]
fn pods_of_every_shape_share_a_file_of_an_odd_size() {
    const SIZE: u64 = 3 * MIB + 1234;
    for (nodes, cpus) in [(1, 1), (2, 2), (4, 2), (8, 1)] {
        let sandbox = Sandbox::new();
        let script = format!(
            r#"
            [ $((CXLPOD_NODE + 1)) != $CXLPOD_NODES ] || ./probe pattern write /dpc/file {SIZE} 7
            cxlpod barrier
            ./probe pattern verify /dpc/file {SIZE} 7
            echo $CXLPOD_NODES $(nproc) $(ls /sys/bus/cxl/devices | grep -c ^region)"#
        );
        let run = sandbox.run(
            &format!("--nodes {nodes} --cpus {cpus} --memory 128M"),
            &script,
        );
        let expected = format!("{nodes} {cpus} {}", nodes - 1);
        let answers = run.text().lines().filter(|line| line.ends_with(&expected));
        assert_eq!(answers.count(), nodes, "{run:?}");
        sandbox.probe(&format!("pattern verify file {SIZE} 7"));
    }
}
