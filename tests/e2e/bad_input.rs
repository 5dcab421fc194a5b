//! Each mistake gets one message with its cause and its fix, before anything boots if that can be.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::harness::{Process, Sandbox};

#[test]
fn mistakes_are_refused_before_anything_boots() {
    let sandbox = Sandbox::new();
    fs::copy("/bin/true", sandbox.path("outside")).unwrap();
    let cases: &[(&str, i32, &[&str])] = &[
        (
            "run --store missing true",
            2,
            &["missing", "does not exist"],
        ),
        ("run --store probe true", 2, &["probe", "not a folder"]),
        ("run --nodes 0 true", 2, &["--nodes 0", "1 to 32"]),
        ("run --nodes 33 true", 2, &["--nodes 33", "1 to 32"]),
        ("run --cpus 65 true", 2, &["--cpus 65", "1 to 64"]),
        ("run --memory 512 true", 2, &["512 bytes", "96M to 128G"]),
        ("run --memory lots true", 2, &["lots", "such as 512M"]),
        (
            "run --nodes 32 --memory 128G true",
            2,
            &["this machine has", "lower --memory"],
        ),
        ("run --pool 1T true", 2, &["--pool 1T", "1M to 256G"]),
        ("run --expander 4 true", 2, &["--expander 4 bytes", "1M"]),
        ("run --pool-file p true", 2, &["--pool-file", "add --pool"]),
        (
            "run --pool 1G --pool-file probe true",
            2,
            &["--pool-file probe", "the pool has 1073741824"],
        ),
        ("run --on 4 true", 2, &["--on 4", "nodes 0 to 3"]),
        ("run --timeout 0 true", 2, &["--timeout", "above zero"]),
        ("run --cache fast true", 2, &["fast", "strong"]),
        (
            "run --stats no/where true",
            2,
            &["--stats no/where", "No such file"],
        ),
        (
            "run --cache off --dirty-local true",
            2,
            &["--dirty-local", "--cache off"],
        ),
        (
            "run --store-latency 80 true",
            2,
            &["--store-latency 80s", "80us"],
        ),
        (
            "run --store-bandwidth 2 true",
            2,
            &["--store-bandwidth 2 bytes", "1M"],
        ),
        ("run", 2, &["<CMD>"]),
        (
            "run no-such-program",
            127,
            &["command not found: no-such-program", "install it"],
        ),
        (
            "run ../outside",
            127,
            &["cannot see", "outside", "a folder that holds it"],
        ),
        ("bench --out probe/x", 2, &["--out probe/x"]),
        ("barrier", 1, &["only in a node"]),
    ];
    for &(arguments, code, parts) in cases {
        let run = Process::start(&mut sandbox.cxlpod(arguments)).finish();
        run.assert_fails(code, parts);
        assert!(!run.booted_carrier && run.stdout.is_empty(), "{arguments}");
    }
    sandbox.assert_nothing_is_left();
}

#[test]
fn a_missing_tool_is_named_with_its_package() {
    let sandbox = Sandbox::new();
    for arguments in ["run /bin/true", "doctor"] {
        let mut command = sandbox.cxlpod(arguments);
        command
            .env("PATH", sandbox.path("tmp"))
            .env("CXLPOD_CACHE", sandbox.path("cache"));
        let run = Process::start(&mut command).finish();
        let said = format!("{}{}", run.text(), run.stderr);
        assert!(
            !run.status.success() && said.contains("apt") && said.contains("flex"),
            "{run:?}"
        );
    }
}

#[test]
fn a_program_that_no_node_can_start_is_reported_once() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("store/text"), "").unwrap();
    fs::set_permissions(
        sandbox.path("store/text"),
        fs::Permissions::from_mode(0o644),
    )
    .unwrap();
    let run = Process::start(&mut sandbox.cxlpod("run --nodes 2 --store ../store /dpc/text"));
    let message = "cxlpod: cannot run /dpc/text: Permission denied (os error 13)\n";
    run.finish().assert_ends(126, message);
}

#[test]
fn a_second_pod_on_a_store_in_use_is_refused() {
    let sandbox = Sandbox::new();
    let mut first = Process::start(&mut sandbox.script("--nodes 1", "echo up; cat"));
    assert_eq!(first.line(), "up");
    let second = Process::start(&mut sandbox.cxlpod("run --store ../store true")).finish();
    second.assert_fails(2, &["store", "in use"]);
    first.finish().assert_clean();
}
