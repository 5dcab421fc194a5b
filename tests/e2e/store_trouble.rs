//! A store that is full, read-only or stuck.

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
    let script = "echo 1 > /sys/module/dpc/parameters/patience
        cat /dpc/file 2>&1 || mkdir /dpc/new 2>&1 || true";
    let run = Process::start(&mut sandbox.script("--nodes 1 --store-latency 3s", script)).finish();
    run.assert_fails(125, &["the directory has not answered in 1 s"]);
    assert_eq!(
        run.text().matches("Input/output error").count(),
        2,
        "{run:?}"
    );
}
