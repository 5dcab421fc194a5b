//! Nodes that die, fall silent and come back.

use std::fs;

use crate::harness::{MIB, Process, Sandbox, Up, per_node};

/// Starts a writer on node 1 that never closes its file, and lets it get well under way.
fn journal(pod: &Up<'_>, file: &str, options: &str) -> Process {
    let script = format!("exec ./probe journal write /dpc/{file} {options}");
    let mut writer = pod.start("--on 1", &script);
    while writer.line() != "50" {}
    writer
}

/// The last record that a writer completed before its node was killed.
fn completed(writer: Process) -> String {
    let writer = writer.finish();
    writer.assert_ends(125, "cxlpod: node 1 was killed\n");
    let whole_lines = writer.text().rsplit_once('\n').unwrap_or_default().0;
    whole_lines.lines().last().unwrap_or("50").to_owned()
}

/// It takes the pod down.
pub fn a_killed_nodes_writes_survive_and_it_rejoins(pod: &Up) {
    let sandbox = pod.sandbox;
    let verify = format!("./probe pattern verify /dpc/survivor {} 2", 8 * MIB);
    pod.exec("--on 1", &verify.replace("verify", "write"));
    pod.exec("", &verify);
    let mut holder = pod.start(
        "--on 1",
        "exec flock /dpc/lock sh -c 'echo locked; sleep 1000'",
    );
    assert_eq!(holder.line(), "locked");
    let waiter = pod.start("--on 2", "flock /dpc/lock echo mine");

    let writer = journal(pod, "journal", "");
    pod.order("node kill 1").assert_clean();
    let check = format!(
        "{verify}; ./probe journal verify /dpc/journal {}",
        completed(writer)
    );
    assert_eq!(waiter.finish().text(), "mine\n");
    assert_eq!(pod.states(), ["running", "killed", "running", "running"]);
    pod.exec("", &check);
    pod.order("exec --on 1 true")
        .assert_fails(125, &["was killed", "node restart 1"]);

    pod.order("node restart 1").assert_clean();
    pod.exec("--on 1", &check);
    assert!(per_node(&pod.status(), "remote_pages")[1] >= 8 * MIB / 4096);

    // The survivors of a panic go on, and their barrier tells them. What they exit with does not hide it.
    let script =
        "[ $CXLPOD_NODE != 2 ] || echo c > /proc/sysrq-trigger; cxlpod barrier || echo on; exit 3";
    let run = pod.start("", script).finish();
    run.assert_fails(125, &["cxlpod: node 2 panicked", "has ended on node 2"]);
    assert_eq!([0, 1, 3].map(|node| run.lines_of(node)), [["on"]; 3]);
    pod.exec("", &check);

    // A warning outlives the kernel that gave it.
    pod.exec("--on 0", "echo '<4>last words' > /dev/kmsg");
    pod.order("node kill 0").assert_clean();
    let down = pod.order("down");
    down.assert_fails(0, &["node 0's kernel warned", "last words"]);
    sandbox.assert_nothing_is_left();
}

pub fn a_power_cut_keeps_what_was_synced_and_fails_the_next_fsync(pod: &Up) {
    let sandbox = pod.sandbox;
    fs::write(sandbox.path("store/clean"), "clean").unwrap();
    let script = "cat /dpc/clean; (printf lost; sleep 1000) | dd bs=4 of=/dpc/dirty";
    let _holder = pod.start("--on 1", script);
    assert_eq!(
        pod.exec(
            "--on 0",
            "until [ -s /dpc/dirty ]; do sleep 0.1; done; cat /dpc/dirty"
        ),
        "lost"
    );

    let writer = journal(pod, "journal", "--fsync");
    pod.order("node kill 1 --power-cut").assert_clean();
    let script = format!(
        "./probe journal verify /dpc/journal {}
         tr -d '\\0' < /dpc/dirty
         for file in clean dirty dirty; do sync /dpc/$file 2>&1 && echo synced; done",
        completed(writer)
    );
    let failed = "sync: error syncing '/dpc/dirty': Input/output error";
    assert_eq!(pod.exec("", &script), format!("synced\n{failed}\nsynced\n"));
}

#[test]
fn a_paused_node_is_fenced_only_once_it_keeps_a_peer_waiting() {
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--nodes 2 --fence-after 6");
    pod.exec("--on 1", "echo kept > /dpc/file");
    pod.order("node pause 1").assert_clean();
    assert_eq!(pod.exec("", "cat /dpc/file; sleep 8"), "kept\n");
    assert_eq!(pod.states(), ["running", "paused"]);
    pod.order("node resume 1").assert_clean();
    assert_eq!(pod.exec("--on 1", "cat /dpc/file"), "kept\n");

    pod.order("node pause 1").assert_clean();
    assert_eq!(pod.exec("", "truncate -s 2 /dpc/file; cat /dpc/file"), "ke");
    assert_eq!(pod.states(), ["running", "failed"]);
    pod.order("node resume 1")
        .assert_fails(125, &["was fenced"]);
    pod.down();
}

pub fn a_file_that_waits_for_a_paused_node_holds_up_no_other(pod: &Up) {
    let sandbox = pod.sandbox;
    sandbox.probe(&format!("pattern write cold {MIB} 1"));
    pod.exec("--on 1", "echo kept > /dpc/busy");
    pod.order("node pause 1").assert_clean();
    // 77 is ftruncate.
    let script = format!(
        "truncate -s 2 /dpc/busy &
         until grep -q '^77 ' /proc/$!/syscall; do kill -0 $!; done
         ./probe pattern verify /dpc/cold {MIB} 1
         ./probe pattern write /dpc/new {MIB} 2; sync /dpc/new; truncate -s 0 /dpc/cold
         if grep -q '^State:.[RSD]' /proc/$!/status; then echo held; else echo done; fi
         wait $!"
    );
    let mut user = pod.start("--on 0", &script);
    assert_eq!(user.line(), "held");
    sandbox.probe(&format!("pattern verify new {MIB} 2"));
    pod.order("node resume 1").assert_clean();
    user.finish().assert_clean();
    assert_eq!(pod.exec("--on 1", "cat /dpc/busy /dpc/cold"), "ke");
}
