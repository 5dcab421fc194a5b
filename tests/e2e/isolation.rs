//! `--isolate`.

use std::fs;

use crate::harness::{MIB, Need, Sandbox, Up};

/// Has `owner` cache a file and `reader` map it. Returns where the reader has it.
fn share(pod: &Up<'_>, owner: usize, reader: usize, file: &str) -> String {
    pod.exec(&format!("--on {owner}"), &format!("cat /dpc/{file}"));
    let frames = pod.exec(
        &format!("--on {reader}"),
        &format!("./probe frames /dpc/{file}"),
    );
    frames.split(' ').next().unwrap().to_owned()
}

#[test]
#[ignore = "the stock host runs it"]
fn a_node_that_touches_a_page_without_a_grant_is_stopped_before_it_gets_there() {
    if Need::Userfaultfd.is_lacking() {
        return;
    }
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("store/secret"), "secret\n").unwrap();
    let pod = sandbox.up("--nodes 3 --isolate");
    let verify = format!("./probe pattern verify /dpc/file {} 4", 4 * MIB);
    pod.exec("--on 0", &verify.replace("verify", "write"));
    pod.exec("", &format!("{verify}; ./probe atomics /dpc/counter 200"));

    // Node 0's window is at the same address in both of its peers.
    let page = share(&pod, 0, 1, "secret");
    assert_eq!(
        pod.exec("--on 1", &format!("./probe physical {page}")),
        "secret\n"
    );
    let stopped = |node: usize| {
        [
            format!("node {node} was stopped by --isolate"),
            "of node 0's RAM without a grant".to_owned(),
        ]
    };
    let never_granted = pod
        .start("--on 2", &format!("./probe physical {page} broken"))
        .finish();
    never_granted.assert_fails(125, &stopped(2).each_ref().map(String::as_str));
    assert_eq!(pod.exec("", "cat /dpc/secret").matches("secret").count(), 2);

    // Once the file is empty the page is revoked, although its bytes are still there.
    pod.exec("--on 0", "truncate -s 0 /dpc/secret");
    pod.exec("--on 1", "sync");
    let revoked = pod
        .start("--on 1", &format!("./probe physical {page}"))
        .finish();
    revoked.assert_fails(125, &stopped(1).each_ref().map(String::as_str));
    assert_eq!(revoked.text(), "");

    pod.order("node restart 1").assert_clean();
    pod.exec("", &verify);
    pod.down();
}
