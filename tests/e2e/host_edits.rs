//! People working in the store while a pod is up.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use crate::harness::Sandbox;

#[test]
fn the_next_command_sees_the_hosts_changes_and_hears_of_a_clash() {
    let sandbox = Sandbox::new();
    let store = |name: &str| sandbox.path("store").join(name);
    for name in ["deleted", "edited", "replaced", "shortened", "untouched"] {
        fs::write(store(name), "old text\n").unwrap();
    }
    let pod = sandbox.up("--nodes 2");
    let show = "cd /dpc; grep -a . added deleted edited replaced shortened untouched 2>&1 || true";
    pod.exec("", show);

    fs::write(store("added"), "new").unwrap();
    fs::remove_file(store("deleted")).unwrap();
    fs::write(store("edited"), "new text\n").unwrap();
    fs::write(store("other"), "new and longer").unwrap();
    fs::rename(store("other"), store("replaced")).unwrap();
    fs::write(store("shortened"), "n").unwrap();
    fs::write(
        sandbox.path("store").join(OsStr::from_bytes(b"caf\xe9")),
        "latin",
    )
    .unwrap();
    let expected = "added:new\ngrep: deleted: No such file or directory\nedited:new text\n\
                    replaced:new and longer\nshortened:n\nuntouched:old text\n";
    assert_eq!(
        [pod.exec("--on 0", show), pod.exec("--on 1", show)],
        [expected; 2]
    );
    assert_eq!(
        pod.exec("--on 1", r"mv /dpc/caf? /dpc/$(printf '\377'); cat /dpc/?"),
        "latin"
    );
    assert!(
        sandbox
            .path("store")
            .join(OsStr::from_bytes(b"\xff"))
            .exists()
    );

    let script = r#"exec perl -e '$| = 1; open F, "+</dpc/edited"; syswrite F, "NODE"; print "written\n"; <STDIN>'"#;
    let mut writer = pod.start("--on 1", script);
    assert_eq!(writer.line(), "written");
    fs::write(store("edited"), [b'h'; 5000]).unwrap();
    let next = pod
        .start(
            "--on 0",
            "head -c 4 /dpc/edited; tail -c 1 /dpc/edited; wc -c < /dpc/edited",
        )
        .finish();
    next.assert_fails(
        0,
        &[
            "cxlpod: the host changed",
            "store/edited while nodes had dirty pages",
        ],
    );
    assert_eq!(next.text(), "NODEh5000\n");
    writer.finish().assert_clean();
    pod.down();
}
