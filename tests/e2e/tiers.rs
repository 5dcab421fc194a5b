//! The pool and the expander, through the kernel's own drivers and the stock tools.

use std::fs::File;
use std::os::unix::fs::FileExt;

use serde_json::{Value, json};

use crate::harness::{MIB, Sandbox, Up};

#[test]
fn the_pool_is_shared_and_kept_and_an_expander_is_a_numa_node() {
    let sandbox = Sandbox::new();
    let mut options = File::options();
    let file = options.read(true).write(true).create(true);
    let file = file.open(sandbox.path("pool")).unwrap();
    file.set_len(256 * MIB).unwrap();
    file.write_all_at(b"kept", 2 * MIB).unwrap();

    let pod = sandbox.up("--nodes 2 --memory 192M --pool 200M --pool-file ../pool --expander 256M");
    pod.order("run --pool 256M --pool-file ../pool true")
        .assert_fails(2, &["--pool-file", "in use"]);
    pod.exec("", "./probe pool 1000");
    the_tools_find_each_device(&pod);
    programs_run_in_the_expander(&pod);
    the_kernel_demotes_to_the_expander(&pod);
    the_kernel_finds_hot_and_cold_pages(&pod);
    a_load_that_fits_both_tiers_lives(&pod);
    daxctl_turns_the_expander_around(&pod);
    pod.down();

    let (mut count, mut copy) = ([0; 8], [0; 4]);
    file.read_exact_at(&mut count, 0).unwrap();
    file.read_exact_at(&mut copy, 4 * MIB).unwrap();
    assert_eq!((u64::from_le_bytes(count), &copy), (2000, b"kept"));
}

/// These fields of each object in a tool's list, in order.
fn listed(pod: &Up, command: &str, fields: &[&str]) -> Value {
    let list: Vec<Value> = serde_json::from_str(&pod.exec("--on 1", command)).unwrap();
    let pick = |it: &Value| fields.iter().map(|field| it[field].clone()).collect();
    let mut rows: Vec<Value> = list.iter().map(pick).collect();
    rows.sort_by_key(Value::to_string);
    rows.into()
}

fn the_tools_find_each_device(pod: &Up) {
    let size = 256 * MIB;
    assert_eq!(
        listed(pod, "cxl list --memdevs", &["serial", "ram_size"]),
        json!([[0, size], [0x100, size], [0x201, size]])
    );
    assert_eq!(
        listed(pod, "daxctl list", &["mode", "size"]),
        json!([["devdax", size], ["devdax", size], ["system-ram", size]]),
        "the pool has two names"
    );
    let script = "lspci -n -d ::0502 | wc -l
        cat /sys/bus/cxl/devices/endpoint*/CDAT 2> /dev/null | wc -c
        numactl --hardware | grep -E '^available|^node 1 (cpus|size)'
        cd /sys/devices/system/node/node1/access0/initiators; cat read_latency read_bandwidth";
    assert_eq!(
        pod.exec("--on 1", script),
        "3\n88\navailable: 2 nodes (0-1)\nnode 1 cpus:\nnode 1 size: 256 MB\n250\n32000\n"
    );
}

/// The copy of the probe has its code there, and reads what is not cached straight into it. Pages
/// of `/dpc` stay where peers can map them.
fn programs_run_in_the_expander(pod: &Up) {
    let pattern = |action| format!("/tmp/probe pattern {action} /dpc/file {} 1", 4 * MIB);
    let script = format!(
        "numactl --membind 1 sh -ec 'cp probe /tmp; {}; sort --version > /dev/null'
         ./probe move-pages; ./probe frames /tmp/probe",
        pattern("write")
    );
    let window = (4096 + 512) * MIB..(4096 + 768) * MIB;
    let frames = pod.exec("--on 1", &script);
    let mut starts = frames.lines().map(|run| run.split(' ').next().unwrap());
    let inside = |start| window.contains(&u64::from_str_radix(start, 16).unwrap());
    assert!(!frames.is_empty() && starts.all(inside), "{frames}");
    pod.exec("--on 0", &pattern("verify").replace("/tmp", "."));
}

fn the_kernel_demotes_to_the_expander(pod: &Up) {
    let pattern = |action| format!("./probe pattern {action} /tmp/cold {} 2", 16 * MIB);
    let script = format!(
        "cd /sys/fs/cgroup; echo +memory > cgroup.subtree_control; mkdir cold; cd - > /dev/null
         (echo 0 > /sys/fs/cgroup/cold/cgroup.procs; {})
         echo 8M > /sys/fs/cgroup/cold/memory.reclaim
         {}; awk '/^pgdemote_(direct|proactive) / {{ sum += $2 }} END {{ print sum }}' /proc/vmstat",
        pattern("write"),
        pattern("verify")
    );
    let demoted: u64 = pod.exec("--on 0", &script).trim().parse().unwrap();
    assert!(demoted * 4096 >= 4 * MIB, "{demoted} pages");
}

/// NUMA balancing, idle-page tracking, DAMON and MGLRU, in that order.
fn the_kernel_finds_hot_and_cold_pages(pod: &Up) {
    let script = r#"./probe promote; ./probe idle-pages
        cd /sys/kernel/mm/damon/admin/kdamonds; echo 1 > nr_kdamonds; echo 1 > 0/contexts/nr_contexts
        cd 0/contexts/0; echo paddr > operations; echo 1 > targets/nr_targets; echo 1 > schemes/nr_schemes
        (cd targets/0/regions; echo 1 > nr_regions; echo $((64 << 20)) > 0/start; echo $((192 << 20)) > 0/end)
        cd schemes/0; echo migrate_cold > action; echo 1 > target_nid
        echo $((1 << 30)) | tee access_pattern/sz/max > access_pattern/age/max
        state=../../../../state; echo on > $state
        until [ $(cat stats/sz_applied) -ge $((1 << 20)) ]; do echo update_schemes_stats > $state; done
        echo off > $state
        echo y > /sys/kernel/mm/lru_gen/enabled
        awk '/^ +[0-9]/ { pages += $3 + $4 } END { print (pages > 1000) }' /sys/kernel/debug/lru_gen"#;
    assert_eq!(pod.exec("--on 0 --timeout 400", script), "1\n");
}

/// 300 MiB in 192 and 256. Node 0 has MGLRU by now, and node 1 has not.
fn a_load_that_fits_both_tiers_lives(pod: &Up) {
    let script = r#"perl -e '
        pipe READY, FULL; pipe END_, GO;
        for (1 .. 60) {
            fork and next;
            close GO; my $memory = "x"; $memory x= 5 << 20; close FULL; <END_>; exit;
        }
        close FULL; <READY>; close GO;
        $lived += !$? while wait > 0; print "$lived lived\n"'"#;
    assert_eq!(pod.exec("", script).matches("] 60 lived\n").count(), 2);
}

#[test]
fn a_pool_of_64g_takes_the_pages_that_are_touched() {
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--nodes 2 --memory 128M --pool 64G");
    let scatter = format!("./probe scatter /dev/dax0.0 {} 4096", 16 * MIB);
    let script = format!("cat /sys/bus/dax/devices/dax0.0/size; {scatter}");
    assert_eq!(
        pod.exec("--on 0", &script),
        format!("{}\n4096\n", 64u64 << 30)
    );
    assert_eq!(pod.exec("--on 1", &scatter), "8192\n");
    // With huge pages, those touches alone would take 8 GiB.
    let taken = sandbox.shared_memory();
    assert!(
        (16 * MIB..2048 * MIB).contains(&taken),
        "{} MiB",
        taken / MIB
    );
    pod.down();
}

/// On the way back, kmem is offered the peer's RAM too.
fn daxctl_turns_the_expander_around(pod: &Up) {
    let script = "name=$(basename /sys/bus/dax/drivers/kmem/dax*)
        for mode in devdax system-ram; do
            daxctl reconfigure-device --force --mode $mode $name > /tmp/log 2>&1 || cat /tmp/log
            cat /sys/devices/system/node/has_memory
        done
        cmp probe /tmp/probe";
    assert_eq!(pod.exec("--on 1", script), "0\n0-1\n");
}
