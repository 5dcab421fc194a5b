//! A store that is full, read-only, slow or stuck.

use std::fs;

use crate::harness::{Need, Process, Sandbox};

#[test]
fn a_full_store_gives_enospc_and_what_stays_unwritten_fails_the_run() {
    if Need::UserNamespaces.is_lacking() {
        return;
    }
    for cache in ["strong", "relaxed"] {
        let sandbox = Sandbox::new().after("mount -t tmpfs -o size=1m tmpfs ../store");
        let script = "
            echo before > /dpc/before
            head -c 2m /dev/zero 2>&1 > /dpc/large | grep -o 'No space.*'
            rm /dpc/large
            until (echo after > /dpc/after; sync /dpc/after) 2> /dev/null; do sleep 0.1; done
            echo 3 > /proc/sys/vm/drop_caches; cat /dpc/before /dpc/after
            head -c 2m /dev/zero 2> /dev/null > /dpc/lost || true";
        let run =
            Process::start(&mut sandbox.script(&format!("--nodes 1 --cache {cache}"), script))
                .finish();
        run.assert_fails(125, &["could not be written", "store/lost: No space left"]);
        assert_eq!(run.text(), "No space left on device\nbefore\nafter\n");
    }
}

#[test]
fn a_full_store_fills_no_nodes_ram_and_what_is_deleted_does_not_fail_the_run() {
    if Need::UserNamespaces.is_lacking() {
        return;
    }
    let sandbox = Sandbox::new().after("mount -t tmpfs -o size=16m tmpfs ../store");
    // Each loop has more to write than the node has RAM. The second stores only to cached pages.
    let script = "cd /dpc; truncate -s 160M holes
        for file in $(seq 20); do dd if=/dev/zero of=$file bs=1M count=8 status=none 2>&1 || true; done > /tmp/new
        rm [0-9]*
        for part in $(seq 0 4 156); do
            dd if=holes of=holes bs=1M count=4 skip=$part seek=$part conv=notrunc status=none 2>&1 || true
        done > /tmp/cached
        rm holes
        grep -l 'error writing.*No space left' /tmp/new /tmp/cached";
    let run = sandbox.run("--nodes 1 --memory 128M", script);
    assert_eq!(run.text(), "/tmp/new\n/tmp/cached\n");
}

#[test]
fn with_dirty_local_a_full_store_fails_a_peers_read_and_a_power_cut_costs_no_patch() {
    if Need::UserNamespaces.is_lacking() {
        return;
    }
    let sandbox = Sandbox::new().after("mount -t tmpfs -o size=1m tmpfs ../store");
    let pod = sandbox.up("--nodes 2 --cache relaxed --dirty-local");
    let script = "echo the old contents > /dpc/file; echo 1 > /proc/sys/vm/drop_caches
                  dd if=/dev/zero of=/dpc/large bs=2M count=1 oflag=append conv=notrunc 2> /dev/null || true";
    pod.exec("--on 1", script);
    let read = pod.exec("--on 0", "tail -c 1 /dpc/large 2>&1 || rm /dpc/large");
    assert!(read.contains("No space left"), "{read:?}");

    pod.exec("--on 0", "cat /dpc/file");
    let script = r#"exec perl -MIO::Handle -e '$| = 1; open F, "+</dpc/file"; syswrite F, "patched";
        flock F, 2; print "merged\n"; <STDIN>; F->sync or die "$!\n"'"#;
    let mut writer = pod.start("--on 1", script);
    assert_eq!(writer.line(), "merged");
    pod.order("node kill 0 --power-cut").assert_clean();
    writer.finish().assert_clean();
    assert_eq!(pod.exec("--on 1", "cat /dpc/file"), "patched contents\n");
    pod.down();
}

#[test]
fn a_slow_store_fences_nobody_and_delays_only_the_files_that_wait_for_it() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("store/other"), "data").unwrap();
    let pod = sandbox.up("--nodes 2 --store-bandwidth 1M --fence-after 6");
    // Four write-backs take the store for 16 s. Behind them wait more files than a node has buffers
    // for notices.
    let script = r#"cd /sys/kernel/tracing; [ -e trace ] || mount -t tracefs none "$PWD"; cd .
        echo 1 > events/dpc/enable
        for file in a b c d; do dd if=/dev/zero of=/dpc/$file bs=4M count=1 conv=fsync status=none & done
        until [ $(grep -c 'dpc_request: WRITE_BACK' trace) = 4 ]; do sleep 0.1; done
        exec perl -e '$| = 1; open O, "/dpc/other"; sub seen { open my $t, "trace"; grep /$_[0]/, <$t> }
            for (1..40) { open $f[$_], ">/dpc/$_"; syswrite $f[$_], "x" x 4096 }
            print "dirty\n"; select undef, undef, undef, 0.1 until seen("dpc_request: WRITE_BACK") >= 44;
            print "writing\n"; <STDIN>;
            print 0 + seen($_), "\n" for "dpc_notice: SYNC", "dpc_notice: TRUNCATE", "dpc_reply: WRITE_BACK";
            <STDIN>; $? and die while wait > 0'"#;
    let mut writer = pod.start("--on 0", script);
    assert_eq!(writer.line(), "dirty");
    // Seeking to data has every node write the file back.
    let script = r#"exec perl -e 'for (1..40) { fork or open(F, "/dpc/$_"), exit !sysseek F, 0, 3 }
        $? and die while wait > 0'"#;
    let seekers = pod.start("--on 1", script);
    assert_eq!(writer.line(), "writing");
    pod.exec("--on 1", "truncate -s 2 /dpc/other");
    writer = writer.typing("\n");
    let [syncs, truncations, written] = [(); 3].map(|()| writer.line().parse::<u32>().unwrap());
    assert_eq!((syncs, truncations), (40, 1));
    assert!(
        written <= 4,
        "the truncation has waited for {written} write-backs"
    );

    seekers.finish().assert_clean();
    writer.finish().assert_clean();
    assert_eq!(pod.states(), ["running", "running"]);
    pod.down();
}

#[test]
fn a_read_only_store_gives_erofs() {
    if Need::UserNamespaces.is_lacking() {
        return;
    }
    let sandbox = Sandbox::new().after("mount --bind -o ro ../store ../store");
    fs::write(sandbox.path("store/file"), "kept\n").unwrap();
    let script = "cd /dpc
        for change in 'tee -a file' 'truncate -s 0 file' 'touch new' 'mkdir new' 'rm file' 'mv file new' 'chmod 0 file'; do
            $change 2>&1 < /dev/null | grep -c 'Read-only file system'
        done
        cat file";
    assert_eq!(
        sandbox.run("--nodes 1", script).text(),
        "1\n".repeat(7) + "kept\n"
    );
}

#[test]
fn calls_fail_once_the_directory_has_been_silent_for_too_long() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("store/file"), "data").unwrap();
    let script = "echo 1 > /sys/module/dpc/parameters/timeout
        cat /dpc/file 2>&1 || mkdir /dpc/new 2>&1 || true";
    let run = Process::start(&mut sandbox.script("--nodes 1 --store-latency 4s", script)).finish();
    run.assert_fails(125, &["the directory has not answered in 1 s"]);
    assert_eq!(
        run.text().matches("Input/output error").count(),
        2,
        "{run:?}"
    );
}
