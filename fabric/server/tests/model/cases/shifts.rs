//! A `fallocate` that moves data.

use super::*;
use crate::store::{COLLAPSE_RANGE, INSERT_RANGE};

fn shift(mode: u64, len: u64) -> AllocateIn {
    let offset = 0;
    AllocateIn { offset, len, mode }
}

/// A has a dirty page. B collapses a range, and all have answered the round.
fn collapsing() -> (Pod, Ticket) {
    let mut pod = pod();
    pod.send(A, 0, write(1, frames(A, 0..1)));
    let call = pod.send(B, 0, Request::Allocate(shift(COLLAPSE_RANGE, 4096)));
    pod.send(A, 0, Request::Evict(vec![Frame(FRAME_DIRTY)]));
    for node in [A, B, C] {
        pod.acknowledge(node, 0);
    }
    (pod, call)
}

#[test]
fn dirty_pages_are_written_first_and_every_node_gets_the_new_size() {
    let (mut pod, call) = collapsing();
    assert!(matches!(pod.complete(Ok(0)), Io::WriteBack(_)));
    assert_eq!(pod.complete(Ok(77)), Io::Shift(shift(COLLAPSE_RANGE, 4096)));
    assert_eq!([A, B, C].map(|node| *pod.cell(node, SIZE)), [77; 3]);
    assert_eq!((pod.reply(call), pod.server.next_clash()), (DONE, None));
}

#[test]
fn nothing_moves_under_a_page_that_the_store_has_refused() {
    let (mut pod, call) = collapsing();
    while pod.reply(call).is_none() {
        assert!(matches!(pod.complete(Err(Errno::NOSPC)), Io::WriteBack(_)));
    }
    assert_eq!(pod.reply(call), Some(Err(Errno::NOSPC)));
}

#[test]
fn an_insertion_cannot_make_a_file_too_large() {
    let insert = Request::Allocate(shift(INSERT_RANGE, MAX_FILE_SIZE));
    assert_eq!(pod().call(A, 0, insert), Some(Err(Errno::FBIG)));
}
