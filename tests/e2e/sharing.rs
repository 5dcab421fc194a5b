//! One copy for the whole pod.

use std::process::Command;

use crate::harness::{MIB, Process, Sandbox, counter, per_node};

const SIZE: u64 = 64 * MIB;
const PAGES: u64 = SIZE / 4096;

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.probe(&format!("pattern write big.bin {SIZE} 1"));
    sandbox
}

fn in_turn(command: &str) -> String {
    format!("for n in 0 1 2 3; do [ $n != $CXLPOD_NODE ] || {{ {command}; }}; cxlpod barrier; done")
}

fn assert_one_copy(stats: &serde_json::Value) {
    let read = counter(stats, "/store/read_bytes");
    assert!((SIZE..=SIZE * 105 / 100).contains(&read), "{stats}");
    let owned: u64 = per_node(stats, "owned_pages").iter().sum();
    assert!((PAGES..=PAGES * 105 / 100).contains(&owned), "{stats}");
    assert_eq!(counter(stats, "/store/written_bytes"), 0);
}

#[test]
fn nodes_that_read_at_once_print_the_right_hash_from_one_copy() {
    let sandbox = sandbox();
    let mut on_host = Command::new("sha256sum");
    let on_host = Process::start(on_host.arg(sandbox.path("store/big.bin"))).finish();
    let expected = format!("{}  /dpc/big.bin", &on_host.text()[..64]);
    let run = sandbox.run("", "sha256sum /dpc/big.bin");
    for node in 0..4 {
        assert_eq!(run.lines_of(node), [&expected]);
    }
    assert_one_copy(&sandbox.stats());
}

/// The second pod does all that the first does, and then reads the file five times more.
#[test]
fn nodes_that_read_in_turn_map_one_copy_and_then_ask_for_nothing() {
    let sandbox = sandbox();
    let verify = format!("./probe pattern verify /dpc/big.bin {SIZE} 1");
    sandbox.run("", &in_turn(&verify));
    let once = sandbox.stats();
    assert_one_copy(&once);
    assert_eq!(per_node(&once, "owned_pages"), [PAGES, 0, 0, 0]);
    assert_eq!(per_node(&once, "remote_pages"), [0, PAGES, PAGES, PAGES]);

    sandbox.run(
        "",
        &format!(
            "{}; for i in 1 2 3 4 5; do {verify}; done",
            in_turn(&verify)
        ),
    );
    let again = sandbox.stats();
    assert_one_copy(&again);
    let requests = [&once, &again].map(|stats| counter(stats, "/directory/requests"));
    assert_eq!(requests[1], requests[0]);
    let exits = [&once, &again].map(|stats| per_node(stats, "device_exits"));
    for (before, after) in exits[0].iter().zip(&exits[1]) {
        // Heartbeats go on meanwhile.
        assert!(*after < before + PAGES / 100, "{exits:?}");
    }
}

/// Each 4 MiB takes one request to map and one to write back.
#[test]
fn a_writer_maps_a_peers_pages_without_first_offering_its_own() {
    let sandbox = sandbox();
    sandbox.probe(&format!("pattern write ../work/new {SIZE} 2"));
    let pod = sandbox.up("--nodes 2 --stream-cache off");
    let verify = |seed| format!("./probe pattern verify /dpc/big.bin {SIZE} {seed}");
    let requests = || counter(&pod.status(), "/directory/requests");
    pod.exec("--on 0", &verify(1));
    let before = requests();
    pod.exec(
        "--on 1",
        "dd if=new of=/dpc/big.bin bs=128k conv=notrunc status=none",
    );
    let made = requests() - before;
    assert!(made <= 2 * SIZE / (4 * MIB) + 8, "{made} requests");
    pod.exec("--on 0", &verify(2));
    assert_eq!(per_node(&pod.status(), "owned_pages"), [PAGES, 0]);
    pod.down();
}

#[test]
fn the_baselines_read_the_store_once_per_node_and_once_per_read() {
    for (cache, copies) in [("per-node", 2), ("off", 4)] {
        let sandbox = sandbox();
        let verify = format!("./probe pattern verify /dpc/big.bin {SIZE} 1");
        let script = format!("{verify}; {verify}; echo $CXLPOD_NODE > /dpc/from$CXLPOD_NODE");
        sandbox.run(&format!("--nodes 2 --cache {cache}"), &script);
        let stats = sandbox.stats();
        assert_eq!(
            counter(&stats, "/store/read_bytes"),
            copies * SIZE,
            "{cache}"
        );
        assert_eq!(counter(&stats, "/directory/requests"), 0);
        assert_eq!(std::fs::read(sandbox.path("store/from1")).unwrap(), b"1\n");
    }
}

/// Frames that have held one program's code get another's. An emulator must notice.
#[test]
fn programs_run_from_owned_and_from_peers_pages() {
    let sandbox = Sandbox::new();
    for program in ["seq", "expr", "basename"] {
        let copy = sandbox.path("store").join(program);
        std::fs::copy(format!("/usr/bin/{program}"), copy).unwrap();
    }
    let script = r#"
        for round in 1 2 3 4 5 6; do
            for program in "seq 7 7" "expr 3 + 4" "basename x/7"; do
                /dpc/$program
                dd if=/dpc/${program%% *} iflag=nocache count=0 status=none
            done
        done"#;
    let run = sandbox.run("--nodes 2", script);
    assert_eq!([run.lines_of(0), run.lines_of(1)], [["7"; 18]; 2]);
}
