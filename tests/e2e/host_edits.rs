//! People working in the store while a pod is up.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;

use crate::harness::{Process, Sandbox, Up, per_node};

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

pub fn the_next_command_sees_an_edit_through_a_name_outside_the_store(pod: &Up) {
    let outside = pod.sandbox.path("outside");
    fs::write(&outside, "old").unwrap();
    fs::hard_link(&outside, pod.sandbox.path("store/linked")).unwrap();
    assert_eq!(pod.exec("--on 0", "cat /dpc/linked"), "old");
    fs::write(&outside, "newer").unwrap();
    assert_eq!(pod.exec("--on 0", "cat /dpc/linked"), "newer");
    pod.exec("--on 0", "rm /dpc/linked");
}

pub fn the_next_command_asks_for_nothing_that_has_not_changed(pod: &Up) {
    const FILES: u64 = 600;
    let folder = pod.sandbox.path("store/unchanged");
    fs::create_dir(&folder).unwrap();
    (1..=FILES).for_each(|name| fs::write(folder.join(name.to_string()), "").unwrap());
    let exits = || per_node(&pod.status(), "device_exits")[0];
    let [_, none, all] = [FILES, 0, FILES].map(|count| {
        let before = exits();
        let script = format!(r#"perl -e 'stat "/dpc/unchanged/$_" or die for 1..{count}'"#);
        pod.exec("--on 0", &script);
        exits() - before
    });
    assert!(all < none + FILES / 2, "{none} and then {all}");
}

pub fn a_running_command_follows_a_folder_that_the_host_moves_and_closes(pod: &Up) {
    let store = |name: &str| pod.sandbox.path("store").join(name);
    let script = r#"mkdir -p /dpc/before/deep; cd /dpc/before/deep; echo old > f; echo ready
        until [ "$(cat f)" = new ] && [ "$(stat -c %a .)" = 700 ]; do sleep 0.1; done
        test ! -e /dpc/before; echo more >> f"#;
    let mut command = pod.start("--on 1 --timeout 120", script);
    assert_eq!(command.line(), "ready");
    fs::rename(store("before"), store("after")).unwrap();
    fs::write(store("after/deep/f"), "new\n").unwrap();
    fs::set_permissions(store("after/deep"), fs::Permissions::from_mode(0o700)).unwrap();
    command.finish().assert_clean();
    assert_eq!(fs::read(store("after/deep/f")).unwrap(), b"new\nmore\n");
}

pub fn inotify_in_a_node_reports_the_hosts_changes(pod: &Up) {
    let store = |name: &str| pod.sandbox.path("store/watched").join(name);
    fs::create_dir(store("")).unwrap();
    // The calls are inotify_init and inotify_add_watch, for closes after writing and for names.
    let script = r#"exec perl -e '$| = 1; open W, "<&=", syscall 253; $folder = "/dpc/watched";
        syscall(254, fileno W, $folder, 0x3c8) > 0 or die; print "watching\n";
        while (sysread W, $events, 4096) {
            while (length $events) {
                ($kind, $name, $events) = unpack "x4 L x4 L/Z a*", $events;
                printf "%x %s\n", $kind, $name; exit if $kind == 0x200;
            }
        }'"#;
    let mut watcher = pod.start("--on 1 --timeout 120", script);
    assert_eq!(watcher.line(), "watching");
    fs::write(store("a"), "text").unwrap();
    fs::rename(store("a"), store("b")).unwrap();
    fs::remove_file(store("b")).unwrap();
    let watcher = watcher.finish();
    watcher.assert_clean();
    assert_eq!(watcher.text(), "100 a\n8 a\n40 a\n80 b\n200 b\n");
}

#[test]
fn a_running_command_sees_the_hosts_changes_and_a_lost_write_fails_the_run() {
    let sandbox = Sandbox::new();
    let store = |name: &str| sandbox.path("store").join(name);
    for name in ["deleted", "edited", "replaced", "lost"] {
        fs::write(store(name), "old").unwrap();
    }
    let script = r#"cd /dpc; show() { grep -s . added deleted edited replaced | xargs; }
        exec 3>> lost; before=$(show); cxlpod barrier; echo "$before"
        until [ "$(show)" = "added:new edited:new replaced:new" ]; do sleep 0.1; done
        cxlpod barrier; printf anew > deleted; echo nowhere >&3; echo seen"#;
    let mut run = Process::start(&mut sandbox.script("--nodes 2 --timeout 120", script));
    for line in [run.line(), run.line()] {
        assert!(
            line.ends_with("] deleted:old edited:old replaced:old"),
            "{line}"
        );
    }
    for name in ["lost", "deleted"] {
        fs::remove_file(store(name)).unwrap();
    }
    for name in ["added", "edited", "other"] {
        fs::write(store(name), "new").unwrap();
    }
    fs::rename(store("other"), store("replaced")).unwrap();
    let run = run.finish();
    run.assert_fails(125, &["store/lost: the host had deleted or replaced it"]);
    assert_eq!(run.stderr.lines().count(), 2, "{run:?}");
    assert_eq!([run.lines_of(0), run.lines_of(1)], [["seen"]; 2], "{run:?}");
    assert_eq!(fs::read(store("deleted")).unwrap(), b"anew");
    sandbox.assert_nothing_is_left();
}

#[test]
fn the_next_command_tells_of_a_lost_write_and_down_fails() {
    let sandbox = Sandbox::new();
    let store = |name: &str| sandbox.path("store").join(name);
    let pod = sandbox.up("--nodes 1");
    let script = "cd /dpc; exec 3> replaced 4> own; rm own; echo open; read -r _ || true
        echo nowhere >&3; echo unwanted >&4";
    let mut writer = pod.start("", script);
    assert_eq!(writer.line(), "open");
    fs::write(store("other"), "the host's").unwrap();
    fs::rename(store("other"), store("replaced")).unwrap();
    writer.finish().assert_clean();

    let next = pod.start("", "cat /dpc/replaced").finish();
    next.assert_fails(
        0,
        &["cxlpod: what nodes wrote to", "store/replaced is lost"],
    );
    assert_eq!(
        (next.text(), next.stderr.lines().count()),
        ("the host's", 1)
    );
    pod.exec("", "true");
    let down = pod.order("down");
    down.assert_fails(
        125,
        &["store/replaced: the host had deleted or replaced it"],
    );
    assert_eq!(down.stderr.lines().count(), 2, "{down:?}");
    sandbox.assert_nothing_is_left();
}
