//! `--store-direct` and `--pin`.

use std::process::Command;

use crate::harness::{MIB, Process, Sandbox, programs};

#[test]
fn a_direct_store_leaves_no_copy_in_the_hosts_cache() {
    const SIZE: u64 = 8 * MIB + 5;
    let sandbox = Sandbox::new();
    // The temporary folder may be in memory, where the cache is the file.
    let store = tempfile::tempdir_in(programs::folder_on_disk()).unwrap();
    std::fs::remove_dir(sandbox.path("store")).unwrap();
    std::os::unix::fs::symlink(&store, sandbox.path("store")).unwrap();
    let cached = || -> u64 {
        let mut fincore = Command::new("fincore");
        fincore.args(["--noheadings", "--output=PAGES"]);
        let run = Process::start(fincore.arg(sandbox.path("store/file"))).finish();
        run.text().trim().parse().unwrap()
    };
    let script = format!(
        "./probe pattern write /dpc/file {SIZE} 1; echo 1 > /proc/sys/vm/drop_caches
         ./probe pattern verify /dpc/file {SIZE} 1"
    );
    sandbox.run("--nodes 1 --memory 128M --store-direct --pin", &script);
    assert!(cached() <= 1, "{}", cached());
    sandbox.probe(&format!("pattern verify file {SIZE} 1"));
    assert_eq!(cached(), SIZE.div_ceil(4096));
}
