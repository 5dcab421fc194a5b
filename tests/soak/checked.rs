//! Nodes with two vCPUs, on the kernel of `cxlpod kernel build --debug`.

use std::os::unix::fs::symlink;
use std::process::Command;
use std::time::{Duration, Instant, SystemTime};
use std::{env, fs, thread};

use cxlpod_images::Cache;

use crate::KERNEL_BUILD;
use crate::harness::{Process, Sandbox, Up, programs};

const POD: &str = "--nodes 3 --cpus 2 --memory 384M";

/// The policies under which the random tester meets kills, one after the other.
const MIGRATIONS: [&str; 3] = ["off", "on", "always"];

/// `kernel build` selects its kernel for every later pod. So it gets a cache of its own, which
/// shares all but the selection with the usual one.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    let (usual, own) = (Cache::locate().unwrap(), programs::kept("debug-cache"));
    fs::create_dir_all(&own).unwrap();
    for entry in fs::read_dir(usual.path()).unwrap().map(Result::unwrap) {
        let name = entry.file_name();
        if name != "selected" && name != "tests" && !own.join(&name).is_symlink() {
            symlink(entry.path(), own.join(name)).unwrap();
        }
    }
    symlink(own, sandbox.path("cache")).unwrap();
    let sandbox = sandbox.through("env CXLPOD_CACHE=../cache");
    let build = Process::start_within(&mut sandbox.cxlpod("kernel build --debug"), KERNEL_BUILD);
    build.finish().assert_fails(0, &["pods now boot"]);
    sandbox
}

#[test]
fn the_kernel_has_kasan_lockdep_btf_and_debug_information() {
    let sandbox = sandbox();
    let script = "dmesg | grep -c 'KernelAddressSanitizer initialized'
        grep -c 'debug_locks: *1' /proc/lockdep_stats; grep -aom1 kasan_track /sys/kernel/btf/vmlinux | uniq";
    assert_eq!(
        sandbox.run("--nodes 1 --memory 384M", script).text(),
        "1\n1\nkasan_track\n"
    );

    let symbols = Process::start(&mut sandbox.cxlpod("kernel path symbols")).finish();
    let mut gdb = Command::new("gdb");
    gdb.args(["--batch", "--nx", "-ex", "info line kasan_report"]);
    let line = Process::start(gdb.arg(symbols.text().trim())).finish();
    assert!(line.text().starts_with("Line "), "{line:?}");
}

#[test]
fn pinned_and_locked_pages() {
    let script = "./probe pins /dpc --vm-knobs; grep -c 'debug_locks: *1' /proc/lockdep_stats";
    let run = sandbox().run(POD, script);
    assert_eq!(run.lines_of(0).len(), 12);
}

#[test]
fn posix_across_nodes() {
    let run = sandbox().run(POD, "./probe posix /dpc");
    assert_eq!(run.lines_of(0).len(), 54);
}

/// Linux sends Scan Media only as a raw command, and warns of the first of those.
#[test]
fn a_media_scan_finds_poison() {
    let sandbox = sandbox();
    let script = r#"cd /sys/kernel/debug/cxl; echo 1 > mbox/raw_allow_all; echo 0x2040 > mem0/inject_poison
        perl -e 'open CARD, "+</dev/cxl/mem0" or die;
            sub raw {
                my ($opcode, $in, $out) = (@_, "\0" x 2048);
                my $command = pack "LLLLLLpLLp", 2, 0, $opcode, 0, length $in, 0, $in, 2048, 0, $out;
                ioctl CARD, 0xc030ce02, $command or die "$!";
                die if unpack "x12L", $command;
                $out
            }
            raw 0x4304, pack "QQC", 0, 1000, 1;
            printf "%d %x\n", unpack "x18Sx12Q", raw 0x4305, ""'"#;
    let run = Process::start(&mut sandbox.script("--nodes 1 --pool 256M", script)).finish();
    run.assert_fails(0, &["raw command path used"]);
    assert_eq!(run.text(), "1 2043\n");
}

#[test]
fn the_other_policies() {
    let script = "./probe relaxed /dpc; ./probe random /dpc 4 40 --unmapped --vm-knobs";
    sandbox().run(&format!("{POD} --cache relaxed"), script);
    let script = "./probe random /dpc 5 20 --vm-knobs";
    sandbox().run(&format!("{POD} --dirty-local --isolate"), script);
}

/// From five nodes on, a miss may have to describe a part of a peer's window.
#[test]
fn random_operations_in_a_large_pod() {
    let script = "./probe random /dpc 6 15 --vm-knobs";
    sandbox().run("--nodes 5 --memory 256M", script);
}

/// Only a pod with no more vCPUs than the host has cores polls for replies.
#[test]
fn two_vcpus_polling_one_queue() {
    let script = "mkdir /dpc/a /dpc/b
                  for folder in a b; do
                      (for file in $(seq 500); do echo $file > /dpc/$folder/$file; done) &
                  done
                  wait; echo 3 > /proc/sys/vm/drop_caches; cat /dpc/*/* | sort -n | uniq -d | wc -l";
    assert_eq!(sandbox().run("--nodes 1 --cpus 2", script).text(), "500\n");
}

#[test]
fn thirty_minutes_of_random_operations_and_kills() {
    let clock = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let first = env::var("CXLPOD_SOAK_SEED").map_or(clock, |seed| seed.parse().unwrap());
    let sandbox = sandbox();
    let mut seeds = first..;
    for migration in MIGRATIONS {
        let pod = sandbox.up(&format!("{POD} --migrate {migration}"));
        let started = Instant::now();
        for seed in (&mut seeds).take_while(|_| started.elapsed() < Duration::from_secs(10 * 60)) {
            println!("CXLPOD_SOAK_SEED={seed}");
            let steps = survive_a_kill(&pod, seed);
            sandbox.probe(&format!("random-verify . {seed} {steps}"));
            pod.exec("", &format!("./probe random-streams /dpc {seed} 10"));
        }
        pod.down();
    }
}

#[test]
fn streams_under_memory_pressure_while_pages_move() {
    let script = "./probe random-streams /dpc 7 30
        ./probe pattern write /dpc/$CXLPOD_NODE 300000000 $CXLPOD_NODE; cxlpod barrier
        ./probe pattern verify /dpc/0 300000000 0; ./probe use mmap /dpc/zeros $CXLPOD_NODE 3";
    let sandbox = sandbox();
    fs::write(sandbox.path("store/zeros"), vec![0; 3 << 20]).unwrap();
    sandbox.run(&format!("{POD} --migrate always"), script);
}

#[test]
fn random_operations_and_kills_in_a_pod_that_is_not_roots() {
    let sandbox = Sandbox::new().unprivileged();
    let pod = sandbox.up(POD);
    let steps = survive_a_kill(&pod, 1);
    sandbox.probe(&format!("random-verify . 1 {steps}"));
    pod.down();
}

/// Kills a node in the middle of a run, and goes on from there with it. Returns the steps done.
fn survive_a_kill(pod: &Up<'_>, seed: u64) -> u64 {
    let random = |steps| format!("exec ./probe random /dpc {seed} {steps} --vm-knobs");
    let mut run = pod.start("", &random(1_000_000));
    assert_eq!(run.line(), format!("[n0] seed {seed}"));
    // The seed chooses the moment.
    thread::sleep(Duration::from_millis(seed.wrapping_mul(7919) % 60_000));
    let victim = seed % 3;
    pod.order(&format!("node kill {victim}")).assert_clean();

    let run = run.finish();
    run.assert_fails(125, &[&format!("cxlpod: node {victim} was killed\n")]);
    let resume = |line: &str| line.split_once("] resume ")?.1.parse::<u64>().ok();
    let steps: Vec<_> = run.text().lines().filter_map(resume).collect();
    assert!(steps.len() == 2 && steps[0] == steps[1], "{run:?}");

    pod.order(&format!("node restart {victim}")).assert_clean();
    let (from, end) = (steps[0], steps[0] + 5);
    pod.exec("", &format!("{} --from {from}", random(end)));
    end
}
