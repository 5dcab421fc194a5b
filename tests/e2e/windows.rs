//! A large pod, whose nodes describe their peers' pages as they need them.

use crate::harness::{MIB, Sandbox, Up, per_node};

/// The pages that it takes to describe one part of a window.
const PART: u64 = 32 * MIB / 64 / 4096;

/// How many pages of page structures a node has made since its kernel began.
fn page_structures(pod: &Up, node: usize) -> u64 {
    let script = "sed -n 's/^nr_memmap_pages //p' /proc/vmstat";
    let count = pod.exec(&format!("--on {node}"), script);
    count.trim().parse().unwrap()
}

#[test]
fn a_part_of_a_window_is_described_when_a_page_in_it_is_missed() {
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--nodes 5 --memory 160M");
    assert_eq!(page_structures(&pod, 0), 0);

    // The grant for node 1's page brings node 2's too, which is then taken back unseen.
    let write = |node, byte: char| {
        let page = format!("head -c 4096 /dev/zero | tr '\\0' {byte} >> /dpc/pair");
        pod.exec(&format!("--on {node}"), &page)
    };
    write(1, 'a');
    write(2, 'b');
    assert_eq!(pod.exec("--on 0", "head -c 1 /dpc/pair"), "a");
    assert_eq!(per_node(&pod.status(), "remote_pages")[0], 2);
    let one_part = page_structures(&pod, 0);
    assert!((1..=PART).contains(&one_part), "{one_part}");
    pod.exec("--on 2", "truncate --size 4096 /dpc/pair");
    assert_eq!(per_node(&pod.status(), "remote_pages")[0], 1);
    assert_eq!(page_structures(&pod, 0), one_part);
    write(2, 'c');
    assert_eq!(pod.exec("--on 0", "tail -c 1 /dpc/pair"), "c");

    const SIZE: u64 = 80 * MIB;
    pod.exec(
        "--on 3",
        &format!("./probe pattern write /dpc/wide {SIZE} 1"),
    );
    pod.exec(
        "--on 4",
        &format!("./probe pattern verify /dpc/wide {SIZE} 1"),
    );
    assert_eq!(per_node(&pod.status(), "owned_pages")[4], 0);
    let parts = page_structures(&pod, 4).div_ceil(PART);
    assert!((3..=6).contains(&parts), "{parts}");
    pod.down();
}
