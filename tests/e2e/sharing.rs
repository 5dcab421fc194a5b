//! One copy for the whole pod.

use std::process::Command;

use serde_json::Value;

use crate::harness::{MIB, Process, Sandbox, Up, counter, per_node};

const SIZE: u64 = 64 * MIB;
const PAGES: u64 = SIZE / 4096;

/// How much one of each node's counters has grown.
fn growth(before: &Value, after: &Value, name: &str) -> Vec<u64> {
    let both = per_node(before, name)
        .into_iter()
        .zip(per_node(after, name));
    both.map(|(before, after)| after - before).collect()
}

fn assert_one_more_copy(before: &Value, after: &Value) {
    let [read, written] = ["/store/read_bytes", "/store/written_bytes"]
        .map(|path| counter(after, path) - counter(before, path));
    assert!((SIZE..=SIZE * 105 / 100).contains(&read), "{after}");
    let owned: u64 = growth(before, after, "owned_pages").iter().sum();
    assert!((PAGES..=PAGES * 105 / 100).contains(&owned), "{after}");
    assert_eq!(written, 0);
}

pub fn nodes_that_read_at_once_print_the_right_hash_from_one_copy(pod: &Up) {
    pod.sandbox
        .probe(&format!("pattern write at-once {SIZE} 1"));
    let mut on_host = Command::new("sha256sum");
    let on_host = Process::start(on_host.arg(pod.sandbox.path("store/at-once"))).finish();
    let expected = format!("{}  /dpc/at-once", &on_host.text()[..64]);
    let (before, run) = (pod.status(), pod.run(4, "sha256sum /dpc/at-once"));
    for node in 0..4 {
        assert_eq!(run.lines_of(node), [&expected]);
    }
    assert_one_more_copy(&before, &pod.status());
}

pub fn nodes_that_read_in_turn_map_one_copy_and_then_ask_for_nothing(pod: &Up) {
    pod.sandbox
        .probe(&format!("pattern write in-turn {SIZE} 1"));
    let verify = format!("./probe pattern verify /dpc/in-turn {SIZE} 1");
    let before = pod.status();
    (0..4).for_each(|node| _ = pod.exec(&format!("--on {node}"), &verify));
    let once = pod.status();
    assert_one_more_copy(&before, &once);
    assert_eq!(growth(&before, &once, "owned_pages"), [PAGES, 0, 0, 0]);
    assert_eq!(
        growth(&before, &once, "remote_pages"),
        [0, PAGES, PAGES, PAGES]
    );

    // Starting a command takes exits too. The second reads the file five times more than the first.
    let [first, second] = [1, 6].map(|times| {
        let before = pod.status();
        pod.run(4, &format!("for i in $(seq {times}); do {verify}; done"));
        growth(&before, &pod.status(), "device_exits")
    });
    for (first, second) in first.iter().zip(&second) {
        // Heartbeats go on meanwhile.
        assert!(*second < first + PAGES / 100, "{first} and then {second}");
    }
    let again = pod.status();
    assert_one_more_copy(&before, &again);
    let requests = [&once, &again].map(|stats| counter(stats, "/directory/requests"));
    assert_eq!(requests[1], requests[0]);
}

/// Each 4 MiB takes one request to map and one to write back.
pub fn a_writer_maps_a_peers_pages_without_first_offering_its_own(pod: &Up) {
    let sandbox = pod.sandbox;
    sandbox.probe(&format!("pattern write big.bin {SIZE} 1"));
    sandbox.probe(&format!("pattern write ../work/new {SIZE} 2"));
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
}

pub fn a_scattered_reader_maps_little_until_it_has_missed_often(pod: &Up) {
    pod.sandbox.probe(&format!("pattern write sparse {SIZE} 1"));
    pod.exec("--on 0", "cat /dpc/sparse > /dev/null");
    let mapped_after = |pages: &str| {
        let read = "dd if=/dpc/sparse of=/dev/null bs=4k count=1 skip=$page status=none";
        pod.exec("--on 1", &format!("for page in {pages}; do {read}; done"));
        per_node(&pod.status(), "remote_pages")[1]
    };
    assert_eq!(mapped_after("100 200"), 2 * 16);
    let misses = PAGES / 256;
    let more = format!("$(seq 300 20 {})", 300 + 20 * (misses - 3));
    assert_eq!(mapped_after(&more), misses * 16);
    // It then maps the pages before the one that it wants too, up to a batch in all.
    assert_eq!(mapped_after(&(PAGES - 500).to_string()), misses * 16 + 1024);
    pod.exec("--on 0", "rm /dpc/sparse");
}

#[test]
fn the_baselines_read_the_store_once_per_node_and_once_per_read() {
    for (cache, copies) in [("per-node", 2), ("off", 4)] {
        let sandbox = Sandbox::new();
        sandbox.probe(&format!("pattern write big.bin {SIZE} 1"));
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
pub fn programs_run_from_owned_and_from_peers_pages(pod: &Up) {
    let sandbox = pod.sandbox;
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
    let run = pod.run(2, script);
    assert_eq!([run.lines_of(0), run.lines_of(1)], [["7"; 18]; 2]);
}
