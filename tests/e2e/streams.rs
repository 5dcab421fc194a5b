//! `--stream-cache`: runs in place of pages, with every guarantee of strong mode.

use std::fs;

use crate::harness::{MIB, Need, Sandbox, Up, counter};

/// The requests and the store's writes for 32 MiB.
fn write_stream(pod: &Up<'_>) -> [u64; 2] {
    let script = "dd if=/dev/zero of=/dpc/stream bs=128k count=256 status=none";
    pod.cost("--on 0", script, ["/directory/requests", "/store/writes"])
}

#[test]
fn streams_go_in_runs_spare_hot_pages_and_stay_coherent() {
    const SCAN: u64 = 256 * MIB;
    let sandbox = Sandbox::new();
    sandbox.probe(&format!("pattern write scan {SCAN} 1"));
    for (name, bytes) in [("here", 4 * MIB), ("there", 4 * MIB), ("ahead", 32 * MIB)] {
        sandbox.probe(&format!("pattern write {name} {bytes} 2"));
    }
    let pod = sandbox.up("--nodes 2 --memory 128M");

    let [requests, writes] = write_stream(&pod);
    assert!(
        requests <= 24 && writes <= 12,
        "{requests} requests, {writes} writes"
    );
    let status = pod.status();
    let own = |name| counter(&status, &format!("/nodes/0/stream_cache/{name}"));
    assert!(own("streams") == 1 && own("pool_hits") >= 8192, "{status}");
    assert!(
        own("written_pages") >= 512 * own("written_runs").max(8),
        "{status}"
    );

    // While the node has memory to spare, since reclaim turns bits into tags.
    overwritten_pages_have_no_tags_and_reach_the_store(&pod);

    // A reader that stops has had the rest of its window fetched, and two more at most.
    let start = "dd if=/dpc/ahead of=/dev/null bs=128k count=64 status=none";
    let [read] = pod.cost("--on 1", start, ["/store/read_bytes"]);
    assert!((8 * MIB..=14 * MIB).contains(&read), "{read} bytes");

    // Linux would map 16 pages at each fault, and so take 512 or more.
    let mapped = r#"t=/sys/kernel/tracing; event=$t/events/filemap/mm_filemap_map_pages/enable
        cat /dpc/ahead > /dev/null
        echo 1 > $event; ./probe pattern verify-mapped /dpc/ahead 33554432 2; echo 0 > $event
        grep -c "dev[ =]$(mountpoint -d /dpc) " $t/trace"#;
    let faults: u32 = pod.exec("--on 1", mapped).trim().parse().unwrap();
    assert!((16..256).contains(&faults), "{faults} faults");

    // Node 0 owns both files. It has come back to one, and node 1 to the other.
    pod.exec("--on 0", "cd /dpc; rm stream; cksum there here here here");
    pod.exec("--on 1", "cksum /dpc/there");
    let scan = format!("./probe pattern verify /dpc/scan {SCAN} 1");
    let evicted = [
        "/nodes/0/stream_cache/evicted_runs",
        "/nodes/0/stream_cache/evicted_pages",
        "/nodes/0/stream_cache/recycled_pages",
    ];
    let [runs, pages, recycled] = pod.cost("--on 0", &scan, evicted);
    assert!(
        pages > SCAN / 2 / 4096 && pages / runs > 512,
        "{pages} pages in {runs} runs"
    );
    assert!(recycled > pages / 2, "{recycled} of {pages} pages");

    // A scan through a mapping makes room too, but not of what another program has locked.
    let lock = r#"exec perl -e '$| = 1; open F, "/dpc/scan";
        syscall(9, 0, 4 << 20, 1, 0x2001, fileno F, 0) > 0 or die "mmap: $!";
        print "locked\n"; <STDIN>'"#;
    let mut locker = pod.start("--on 0", lock);
    assert_eq!(locker.line(), "locked");
    let mapped = scan.replace("verify", "verify-mapped");
    let [pages, requests] = pod.cost("--on 0", &mapped, [evicted[1], "/directory/requests"]);
    assert!(pages > SCAN / 2 / 4096, "{pages} pages");
    // It copies each MiB with `memcpy`. If the look at the end shrank its window, each would take four.
    assert!(requests < 2 * SCAN / MIB, "{requests} requests");
    let locked = pod.exec("--on 0", "awk '/^Mlocked/ { print $2 }' /proc/meminfo");
    assert_eq!(locked, "4096\n");
    locker.finish().assert_clean();
    assert_eq!(
        pod.cost("", "cksum /dpc/here /dpc/there", ["/store/read_bytes"]),
        [0]
    );

    pod.exec("", "./probe random-streams /dpc 1 25");

    // Each pair of writes is a stream, and one file has more of them than a node keeps.
    let tiny = r#"perl -e 'open F, ">/dpc/tiny"; truncate F, 80e6;
        for (1..5000) { sysseek F, 16384 * $_, 0; syswrite F, "a"; syswrite F, "b" }'"#;
    pod.exec("--on 0", &format!("{tiny}; rm /dpc/streams"));
    let streams = counter(&pod.status(), "/nodes/0/stream_cache/streams");
    assert!((4000..=4100).contains(&streams), "{streams} streams");

    // So each of these runs takes the place of the one before, whose dirty bits must not be lost.
    let apart = r#"perl -e 'open F, ">/dpc/apart";
        for (1, 3, 5) { sysseek F, $_ << 20, 0; syswrite F, "x" x (1 << 20) } close F or die'"#;
    pod.exec("--on 0", apart);
    let expected = [0, b'x'].map(|byte| vec![byte; MIB as usize]).concat();
    assert!(fs::read(sandbox.path("store/apart")).unwrap() == expected.repeat(3));

    // The node has no memory to spare, and no stream to take it from.
    let dry = format!("echo 5 > /sys/module/dpc/parameters/streams; {scan}");
    assert_ne!(
        pod.cost("--on 0", &dry, ["/nodes/0/stream_cache/pool_misses"]),
        [0]
    );

    let script = r#"exec perl -e '$| = 1; open F, ">/dpc/log"; syswrite F, "x" x 1000 for 1..3000;
        print "written\n"; <STDIN>'"#;
    let mut writer = pod.start("--on 0", script);
    assert_eq!(writer.line(), "written");
    pod.order("node kill 0").assert_clean();
    writer.finish().assert_fails(125, &["node 0 was killed"]);
    assert!(fs::read(sandbox.path("store/log")).unwrap() == [b'x'; 3_000_000]);
    pod.down();
}

/// The kernel takes these pages for clean, so each way to the store has to know of them.
fn overwritten_pages_have_no_tags_and_reach_the_store(pod: &Up<'_>) {
    const BYTES: usize = 4 << 20;
    let stored = pod.sandbox.path("store/over");
    pod.exec("--on 0", &format!("head -c {BYTES} /dev/zero > /dpc/over"));
    // For each letter, it writes two runs with a gap between them. It never closes the file.
    let script = r#"exec perl -e '$| = 1; open F, "+</dpc/over";
        while (<STDIN>) { chomp; sysseek F, 0, 0; sysread F, $old, 4 << 20;
            for $at (3, 0) { sysseek F, $at << 20, 0; syswrite F, $_ x (1 << 20) }
            open M, "/proc/vmstat"; print grep /^nr_dirty /, <M> }'"#;
    let mut writer = pod.start("--on 0", script);
    let drop_caches = "echo 1 > /proc/sys/vm/drop_caches; sync /dpc/over";
    for (letter, on, way) in [
        (b'a', "--on 0", "sync /dpc/over"),
        (b'b', "--on 1", "sync /dpc/over"),
        (b'c', "--on 0", "sync"),
        (b'd', "--on 0", drop_caches),
    ] {
        writer = writer.typing(&format!("{}\n", char::from(letter)));
        let line = writer.line();
        let tagged: u32 = line.strip_prefix("nr_dirty ").unwrap().parse().unwrap();
        assert!(tagged < 64, "{tagged} of 512 pages are tagged");
        pod.exec(on, way);
        let expected = [letter, 0, 0, letter].map(|byte| vec![byte; BYTES / 4]);
        assert!(fs::read(&stored).unwrap() == expected.concat(), "{way}");
    }
    writer.finish().assert_clean();
    pod.exec("--on 0", "rm /dpc/over");
}

pub fn with_streams_off_each_write_is_a_request(pod: &Up) {
    let [requests, writes] = write_stream(pod);
    assert!(
        requests >= 256 && writes >= 8,
        "{requests} requests, {writes} writes"
    );
    let counters = pod.status()["nodes"][0]["stream_cache"].take();
    assert!(
        counters
            .as_object()
            .unwrap()
            .values()
            .all(|count| *count == 0)
    );
}

#[test]
fn a_store_that_fills_up_in_a_stream_fails_fsync_and_close_and_keeps_what_was_synced() {
    if Need::UserNamespaces.is_lacking() {
        return;
    }
    let sandbox = Sandbox::new().after("mount -t tmpfs -o size=12m tmpfs ../store");
    let script = r#"perl -MIO::Handle -e 'for my $end ("sync", "close") {
            open F, ">/dpc/file"; syswrite F, "a" x 131072 for 1..64; F->sync or die;
            syswrite F, "b" x 131072 for 1..128;
            F->$end or print "$end: $!\n";
            truncate "/dpc/file", 8 << 20; close F;
        }'
        echo 3 > /proc/sys/vm/drop_caches; tr -cd a < /dpc/file | wc -c"#;
    // The program has cut off what did not fit, so nothing is left to fail the run.
    let run = sandbox.run("--nodes 1", script);
    let full = "No space left on device";
    assert_eq!(
        run.text(),
        format!("sync: {full}\nclose: {full}\n8388608\n")
    );
}
