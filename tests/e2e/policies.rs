//! Relaxed mode, and dirty pages that stay local.

use std::fs;

use crate::harness::{MIB, Sandbox, counter, per_node};

#[test]
fn relaxed_mode_keeps_its_guarantees() {
    let sandbox = Sandbox::new();
    let script = "./probe relaxed /dpc; ./probe posix /dpc faulting-buffers
                  ./probe random /dpc 2 25 --unmapped";
    let run = sandbox.run("--nodes 3 --cache relaxed", script);
    assert_eq!(run.lines_of(0).len(), 6);
    sandbox.probe("random-verify . 2 25");
}

#[test]
fn in_relaxed_mode_a_write_miss_makes_no_request() {
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--nodes 1 --cache relaxed");
    // One process writes, since a child's end would close the file.
    let script = r#"exec perl -e '$| = 1; open F, ">/dpc/file"; print "open\n"; <STDIN>;
        syswrite F, "x" x 4096 for 1..1024; print "written\n"; <STDIN>'"#;
    let mut writer = pod.start("", script);
    assert_eq!(writer.line(), "open");
    let requests = || counter(&pod.status(), "/directory/requests");
    let before = requests();
    writer = writer.typing("\n");
    assert_eq!(writer.line(), "written");
    assert_eq!(requests(), before);
    pod.down();
    assert_eq!(
        fs::read(sandbox.path("store/file")).unwrap(),
        [b'x'; 4 * MIB as usize]
    );
}

/// The file is three times the room for patches. It is new for node 0, and a peer's for node 1.
#[test]
fn in_relaxed_mode_a_long_stream_goes_on_in_place() {
    const SIZE: u64 = 24 * MIB;
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--nodes 2 --memory 128M --cache relaxed");
    let requests = || counter(&pod.status(), "/directory/requests");
    for (writer, reader, block) in [(0, 1, "16k"), (1, 0, "128k")] {
        sandbox.probe(&format!(
            "pattern write ../work/source{writer} {SIZE} {writer}"
        ));
        let before = requests();
        let copy = format!("dd if=source{writer} of=/dpc/file bs={block} conv=notrunc status=none");
        pod.exec(&format!("--on {writer}"), &copy);
        let made = requests() - before;
        assert!(made <= 2 * SIZE / MIB, "node {writer}: {made} requests");
        let verify = format!("./probe pattern verify /dpc/file {SIZE} {writer}");
        pod.exec(&format!("--on {reader}"), &verify);
        let forget = "echo 1 > /proc/sys/vm/drop_caches";
        pod.exec("--on 1", forget);
    }
    pod.down();
    sandbox.probe(&format!("pattern verify file {SIZE} 1"));
}

#[test]
fn with_dirty_local_a_peers_power_cut_loses_no_write() {
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--nodes 2 --dirty-local");
    pod.exec(
        "",
        "./probe atomics /dpc/counter 200; ./probe random /dpc 3 10",
    );

    fs::write(sandbox.path("store/file"), [b'o'; 8192]).unwrap();
    pod.exec(
        "--on 1",
        "sync; echo 1 > /proc/sys/vm/drop_caches; cat /dpc/file",
    );
    let script = r#"exec perl -MIO::Handle -e '$| = 1; open F, "+</dpc/file"; sysread F, $_, 8192; sysseek F, 0, 0;
        syswrite F, "new"; print "written\n"; <STDIN>; F->sync or die'"#;
    let mut writer = pod.start("--on 0", script);
    assert_eq!(writer.line(), "written");
    assert_eq!(per_node(&pod.status(), "remote_pages")[0], 1);
    pod.order("node kill 1 --power-cut").assert_clean();
    writer.finish().assert_clean();
    assert!(
        fs::read(sandbox.path("store/file"))
            .unwrap()
            .starts_with(b"newoo")
    );
    pod.down();
}
