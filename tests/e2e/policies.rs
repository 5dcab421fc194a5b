//! Relaxed mode, and dirty pages that stay local.

use std::fs;

use crate::harness::{MIB, Sandbox, Up, counter, per_node};

const SIZE: u64 = 24 * MIB;

pub fn relaxed_mode_keeps_its_guarantees(pod: &Up) {
    let script = "./probe relaxed /dpc; ./probe posix /dpc faulting-buffers
                  mkdir -p /dpc/random; ./probe random /dpc/random 2 25 --unmapped";
    let run = pod.run(3, script);
    assert_eq!(run.lines_of(0).len(), 6);
}

/// It takes the pod down, with the file open.
pub fn in_relaxed_mode_a_write_miss_makes_no_request(pod: &Up) {
    let sandbox = pod.sandbox;
    // One process writes, since a child's end would close the file.
    let script = r#"exec perl -e '$| = 1; open F, ">/dpc/missed"; print "open\n"; <STDIN>;
        syswrite F, "x" x 4096 for 1..1024; print "written\n"; <STDIN>'"#;
    let mut writer = pod.start("--on 0", script);
    assert_eq!(writer.line(), "open");
    let requests = || counter(&pod.status(), "/directory/requests");
    let before = requests();
    writer = writer.typing("\n");
    assert_eq!(writer.line(), "written");
    assert_eq!(requests(), before);
    pod.order("down").assert_clean();
    assert_eq!(
        fs::read(sandbox.path("store/missed")).unwrap(),
        [b'x'; 4 * MIB as usize]
    );
}

/// The file is three times the room for patches. It is new for node 0, and a peer's for node 1.
pub fn in_relaxed_mode_a_long_stream_goes_on_in_place(pod: &Up) {
    let sandbox = pod.sandbox;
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
}

pub fn the_store_has_the_stream_and_agrees_with_the_model(sandbox: &Sandbox) {
    sandbox.probe(&format!("pattern verify file {SIZE} 1"));
    sandbox.probe("random-verify random 2 25");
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
