//! `up`, `exec`, `shell`, `status` and `down`.

use std::fs;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::Command;

use crate::harness::{MIB, Need, Process, Sandbox, Up, counter, per_node, programs};

pub fn commands_come_and_go_while_the_pod_keeps_its_cache(pod: &Up) {
    let sandbox = pod.sandbox;
    sandbox.probe(&format!("pattern write file {} 1", 4 * MIB));
    fs::write(sandbox.path("work/script"), "echo first").unwrap();
    pod.order("up")
        .assert_fails(2, &["default is up already", "--name"]);
    let home = sandbox.path("run/cxlpod").metadata().unwrap();
    assert_eq!(home.permissions().mode() & 0o777, 0o700);

    let verify = format!("./probe pattern verify /dpc/file {} 1; sh script", 4 * MIB);
    assert_eq!(pod.exec("--on 1", &verify), "first\n");
    fs::write(sandbox.path("work/script"), "echo and second").unwrap();
    assert_eq!(pod.exec("--on 1", &verify), "and second\n");
    assert_eq!(pod.exec("--on 0", &verify), "and second\n");
    let status = pod.status();
    assert_eq!(counter(&status, "/store/read_bytes"), 4 * MIB);
    assert_eq!(per_node(&status, "owned_pages"), [0, 1024]);
    assert!(pod.order("status").text().contains("running"));

    // A clock that lags catches up with the one that stamps the files.
    pod.exec("--on 1", "date -s 2001-01-01");
    let script = "touch /dpc/stamp; find /dpc/stamp -newermt '+0.1 seconds'";
    assert_eq!(pod.exec("--on 1", script), "");

    // One command waits for its input while others run, and has a barrier of its own.
    let input = vec![7; 300_000];
    let mut waiting = pod.start("--on 0", "cxlpod barrier; echo waiting; wc -c; exit 4");
    assert_eq!(waiting.line(), "waiting");
    assert_eq!(pod.exec("", "cxlpod barrier; echo").lines().count(), 2);
    let waiting = waiting.feed(input).finish();
    waiting.assert_ends(4, "");
    assert_eq!(waiting.text(), "300000\n");

    let mut interrupted = pod.start("--on 1", "echo started; exec sleep 1000");
    assert_eq!(interrupted.line(), "started");
    interrupted.signal(libc::SIGINT);
    interrupted.finish().assert_ends(130, "");
    let timed_out = pod.order("exec --timeout 0.5 sleep 1000");
    timed_out.assert_fails(124, &["--timeout"]);
    pod.order("exec nonesuch")
        .assert_fails(127, &["command not found"]);
    pod.order("exec --on 2 true")
        .assert_fails(2, &["nodes 0 to 1"]);
    pod.order("node kill 2").assert_fails(2, &["nodes 0 to 1"]);
    pod.order("status --name other")
        .assert_fails(125, &["no pod named other"]);
    pod.order("status --name ../x").assert_fails(2, &["--name"]);

    // `script` gives cxlpod a terminal, and types our input on it.
    let mut terminal = Command::new("script");
    let shell = format!(
        "stty rows 31 cols 99; exec '{}' shell 1",
        programs::cxlpod()
    );
    terminal.args(["--quiet", "--return", "--command", &shell, "/dev/null"]);
    terminal.env("XDG_RUNTIME_DIR", sandbox.path("run"));
    let keys = "echo $(tty) $(stty size) $CXLPOD_NODE; exit 6\n";
    let shell = Process::start(&mut terminal)
        .typing(keys)
        .finish_with_input_open();
    shell.assert_ends(6, "");
    assert!(shell.text().contains("/dev/pts/0 31 99 1\r\n"), "{shell:?}");
}

/// It takes the pod down.
pub fn down_writes_out_a_file_that_is_open(pod: &Up) {
    let sandbox = pod.sandbox;
    pod.exec("--on 0", "(printf left; exec sleep 1000) 2>&1 | dd bs=4 of=/dpc/open 2>&1 & until [ -s /dpc/open ]; do sleep 0.1; done");
    pod.order("down").assert_clean();
    sandbox.assert_nothing_is_left();
    assert_eq!(fs::read(sandbox.path("store/open")).unwrap(), b"left");
    assert_eq!(fs::read_dir(sandbox.path("run/cxlpod")).unwrap().count(), 0);
}

#[test]
fn a_killed_pod_loses_nothing_synced_and_its_remains_go_at_the_next_start() {
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--nodes 1");
    let mut writer = pod.start("", "exec ./probe journal write /dpc/journal --fsync");
    while writer.line() != "20" {}
    sandbox.kill_pod();
    let writer = writer.finish();
    writer.assert_fails(125, &["default"]);
    let synced = writer.text().lines().last().unwrap_or("20");
    sandbox.probe(&format!("journal verify journal {synced}"));

    pod.order("status")
        .assert_fails(125, &["no pod named default"]);
    pod.order("up --nodes 1 --name next").assert_clean();
    pod.order("down --name next").assert_clean();
    sandbox.assert_nothing_is_left();
    assert_eq!(fs::read_dir(sandbox.path("run/cxlpod")).unwrap().count(), 0);
}

pub fn a_store_is_out_of_the_reach_of_other_pods(pod: &Up) {
    for second in [
        "up --name other --store ../store",
        "run --store ../store true",
    ] {
        pod.order(second).assert_fails(2, &["store", "in use"]);
    }
}

/// No folder's mode keeps root out.
pub fn a_pod_is_out_of_the_reach_of_other_users(pod: &Up) {
    if Need::Root.is_lacking() {
        return;
    }
    let socket = UnixStream::connect(pod.sandbox.path("run/cxlpod/default/socket")).unwrap();
    socket.set_read_timeout(Some(crate::DEADLINE)).unwrap();
    assert_eq!((&socket).read(&mut [0]).unwrap(), 0);
    assert_eq!(pod.exec("", "echo mine"), "mine\n");
}
