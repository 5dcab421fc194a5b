//! People working in the store while a pod is up.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use crate::harness::{Sandbox, Up, serve_script};

pub fn the_next_command_sees_the_hosts_changes_and_hears_of_a_clash(pod: &Up) {
    let sandbox = pod.sandbox;
    let store = |name: &str| sandbox.path("store").join(name);
    for name in ["deleted", "edited", "replaced", "shortened", "untouched"] {
        fs::write(store(name), "old text\n").unwrap();
    }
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
}

#[test]
#[ignore = "the stock host runs it"]
fn a_running_command_sees_the_changes_of_a_host_that_can_be_watched() {
    serve_script();
    let sandbox = Sandbox::new();
    let watch = r#"cd /dpc; show() { grep -s . added deleted edited replaced | xargs; }
        show > /dev/null; cxlpod barrier; show
        until [ "$(show)" = "added:new edited:new replaced:new" ]; do sleep 0.1; done; echo seen"#;
    fs::write(sandbox.path("work/watch"), watch).unwrap();
    // The carrier can watch only a file system of its own.
    let run = sandbox.beside_kvm(
        r#"[ -z "$CXLPOD_CARRIER_BOOT_MS" ] || mount -t tmpfs store ../store
           for name in deleted edited replaced; do printf old > ../store/$name; done
           "$0" run --nodes 2 --store ../store --timeout 120 -- sh watch | {
               read -r first; read -r second; echo "$first"; echo "$second"
               cd ../store; rm deleted; printf new | tee added edited > other; mv other replaced
               cat
           }"#,
    );
    run.assert_clean();
    let seen = ["deleted:old edited:old replaced:old", "seen"];
    assert_eq!([run.lines_of(0), run.lines_of(1)], [seen; 2], "{run:?}");
}
