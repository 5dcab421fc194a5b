//! Streams and moves, where they meet a limit.

use std::fs;
use std::process::Command;

use crate::harness::{MIB, Process, Sandbox, counter};

/// Prints the MiB that can be had by dropping clean pages.
const AVAILABLE: &str = "awk '/MemAvailable/ { print int($2 / 1024) }' /proc/meminfo";

/// With no limit, the leases of the open files would take 125 MiB.
#[test]
fn thousands_of_open_files_keep_memory_bounded_beside_an_expander() {
    let sandbox = Sandbox::new();
    let script = format!(
        r#"ulimit -n 4096; {AVAILABLE}
        perl -e 'for (1..2000) {{ open $f[$_], ">/dpc/$_" or die; syswrite $f[$_], $_; syswrite $f[$_], "." }}
            system $ARGV[0]' "{}""#,
        AVAILABLE.replace('$', r"\$")
    );
    let run = sandbox.run("--nodes 1 --memory 256M --expander 4G", &script);
    let available: Vec<u64> = run.text().lines().map(|it| it.parse().unwrap()).collect();
    assert!(available[0] - available[1] < 48, "{available:?}");
    for file in 1..=2000 {
        let stored = fs::read_to_string(sandbox.path(&format!("store/{file}")));
        assert_eq!(stored.unwrap(), format!("{file}."));
    }
}

/// Each file's one write uses its lease up, and a pod has 1,024 leases.
#[test]
fn closed_files_hold_no_lease() {
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--nodes 1");
    let script =
        r#"perl -e 'for (1..1100) { open F, ">/dpc/$_"; syswrite F, "a" x 4096 for 1..17 }'"#;
    pod.exec("", script);
    let requests = || counter(&pod.status(), "/directory/requests");
    let before = requests();
    pod.exec(
        "",
        "dd if=/dev/zero of=/dpc/stream bs=128k count=256 status=none",
    );
    assert!(requests() - before <= 24, "{}", requests() - before);
    pod.down();
}

/// The file's 20 pages leave the rest of a block of 64 in a free list.
#[test]
fn the_kernels_reclaim_empties_the_free_lists() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("store/file"), [0; 20 * 4096]).unwrap();
    let script = "cd /sys/kernel/tracing; echo 1 > events/vmscan/mm_shrink_slab_end/enable
        dd if=/dpc/file of=/dev/null bs=1M status=none; echo 2 > /proc/sys/vm/drop_caches
        grep -q 'free_listed.*return val [1-9]' trace || cat trace";
    assert_eq!(sandbox.run("--nodes 1", script).text(), "");
}

#[test]
fn a_peer_maps_a_stream_while_it_is_evicted() {
    const BYTES: u64 = 256 * MIB;
    let sandbox = Sandbox::new();
    sandbox.probe(&format!("pattern write scan {BYTES} 1"));
    let script = format!(
        "[ $CXLPOD_NODE = 0 ] && how=verify || how=verify-mapped
         for pass in 1 2; do cxlpod barrier; ./probe pattern $how /dpc/scan {BYTES} 1; done"
    );
    sandbox.run("--nodes 2 --memory 128M", &script);
    assert_ne!(counter(&sandbox.stats(), "/directory/invalidations"), 0);
}

#[test]
fn close_reports_a_full_store_for_a_page_that_was_to_move() {
    let sandbox = Sandbox::new().after("mount -t tmpfs -o size=1m tmpfs ../store");
    let script = r#"if [ $CXLPOD_NODE = 0 ]; then
            head -c 1M /dev/zero > /dpc/filler
            # A child that inherits the file would close it first.
            perl -e 'open P, "| cat; cxlpod barrier; cxlpod barrier";
                open F, ">/dpc/file"; syswrite F, "a"; close P;
                close F or print "close: $!\n"'
        else
            cxlpod barrier; for second in 1 2; do cat /dpc/file > /dev/null; sleep 1; done; cxlpod barrier
        fi"#;
    let run = Process::start(&mut sandbox.script("--nodes 2 --migrate always", script)).finish();
    assert_eq!(
        run.lines_of(0),
        ["close: No space left on device"],
        "{run:?}"
    );
}

/// The limit on a file's size comes after the boot, since the nodes' RAM is a file too.
#[test]
fn a_write_error_in_a_stream_fails_fsync_and_close_and_keeps_what_was_synced() {
    let sandbox = Sandbox::new().after("trap '' XFSZ");
    let script = r#"echo booted; read limited
        perl -MIO::Handle -e 'for my $end ("sync", "close") {
            open F, ">/dpc/$end"; syswrite F, "a" x 131072 for 1..64; F->sync or die;
            syswrite F, "b" x 131072 for 1..128;
            F->$end or print "$end: $!\n";
        }'"#;
    let mut run = Process::start(&mut sandbox.script("--nodes 1", script));
    assert_eq!(run.line(), "booted");
    let mut limit = Command::new("prlimit");
    limit.args([
        format!("--pid={}", run.id()),
        format!("--fsize={}", 12 * MIB),
    ]);
    Process::start(&mut limit).finish().assert_clean();

    let run = run.feed(b"\n".into()).finish();
    run.assert_fails(125, &["could not be written", "File too large"]);
    assert_eq!(run.text(), "sync: File too large\nclose: File too large\n");
    for file in ["store/sync", "store/close"] {
        let stored = fs::read(sandbox.path(file)).unwrap();
        assert!(stored[..8 * MIB as usize].iter().all(|&byte| byte == b'a'));
    }
}

/// An atomic allocation may take five eighths of `min`, which a CPU's list must not have taken.
#[test]
fn a_long_fsync_on_a_slow_store_delays_no_truncation_and_fences_nobody() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("store/other"), "data").unwrap();
    // Node 1's own sync then waits for the rest of node 0's write-back.
    let script = "exec 3< /dpc/other; cxlpod barrier
        if [ $CXLPOD_NODE = 0 ]; then
            dd if=/dev/zero of=/dpc/large bs=1M count=40 conv=fsync status=none; touch /dpc/synced
        else
            until [ $(stat -c %s /dpc/large 2> /dev/null || echo 0) = 41943040 ]; do sleep 1; done
            truncate -s 2 /dpc/other; ls /dpc; sync /dpc/large
        fi";
    let run = sandbox.run("--nodes 2 --store-bandwidth 1M", script);
    assert_eq!(run.lines_of(1), ["large", "other"]);
}

#[test]
fn the_plain_client_writes_more_than_its_memory() {
    const BYTES: u64 = 512 * MIB;
    let sandbox = Sandbox::new();
    let script = format!(
        "./probe pattern write /dpc/file {BYTES} 1
         awk '$1 == \"min\" {{ min = $2 }} $1 == \"high:\" {{ print ($2 < min * 5 / 8) }}' /proc/zoneinfo"
    );
    let run = sandbox.run("--nodes 1 --memory 256M --cache per-node", &script);
    assert_eq!(run.text(), "1\n");
    sandbox.probe(&format!("pattern verify file {BYTES} 1"));
}

#[test]
fn a_short_programs_trace_is_whole() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("store/file"), [0; 3 * 4096]).unwrap();
    sandbox.run("--nodes 1 --record-trace trace.csv", "cksum /dpc/file");
    let trace = fs::read_to_string(sandbox.path("work/trace.csv")).unwrap();
    assert_eq!(trace.lines().count(), 4, "{trace}");
}
