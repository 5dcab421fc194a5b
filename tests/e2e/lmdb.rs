//! LMDB, which tells its readers apart by process id and keeps a robust mutex in a mapped file.

use std::fs;

use crate::harness::{Process, Up};

pub fn two_nodes_read_at_once_and_write_in_turn(pod: &Up) {
    fs::write(pod.sandbox.path("work/lmdb.c"), include_str!("lmdb.c")).unwrap();
    let mut gcc = pod.sandbox.on_host("gcc");
    gcc.args(["-Wall", "-o", "lmdb", "lmdb.c", "-llmdb"]);
    Process::start(&mut gcc).finish().assert_clean();

    let (first, second) = two_writers(pod, "lmdb");
    first.typing("\n").finish().assert_clean();
    commits(second, "counter 2\n");

    let run = pod.run(2, "./lmdb /dpc/lmdb read barrier readers barrier commit");
    let expected = ["counter 2", "2 readers"];
    assert_eq!([run.lines_of(0), run.lines_of(1)], [expected; 2]);
}

/// It follows the case above, and restarts the node.
pub fn a_writer_whose_node_is_killed_does_not_block_the_next(pod: &Up) {
    let (first, second) = two_writers(pod, "lmdb-killed");
    pod.order("node kill 1").assert_clean();
    first
        .finish()
        .assert_ends(125, "cxlpod: node 1 was killed\n");
    commits(second, "counter 1\n");

    pod.order("node restart 1").assert_clean();
    let read = pod.exec("--on 1", "./lmdb /dpc/lmdb-killed read commit");
    assert_eq!(read, "counter 1\n");
}

/// In a new database, node 1 holds the writers' lock until it gets a line, and node 0 sleeps on it.
fn two_writers(pod: &Up, name: &str) -> (Process, Process) {
    let script = format!("mkdir /dpc/{name}; exec ./lmdb /dpc/{name} write input commit");
    let mut first = pod.start("--on 1", &script);
    assert_eq!(first.line(), "counter 1");
    // 202 is futex.
    let script = format!(
        "./lmdb /dpc/{name} write commit &
         until grep -q '^202 ' /proc/$!/syscall; do kill -0 $!; done
         echo waiting; wait $!"
    );
    let mut second = pod.start("--on 0", &script);
    assert_eq!(second.line(), "waiting");
    (first, second)
}

#[track_caller]
fn commits(writer: Process, output: &str) {
    let writer = writer.finish();
    writer.assert_clean();
    assert_eq!(writer.text(), output);
}
