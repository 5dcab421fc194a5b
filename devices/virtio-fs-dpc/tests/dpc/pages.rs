//! Misses, evictions and write-back.

use cxlpod_store::Errno;

use crate::pod::*;
use crate::proto::{Notice::*, *};

#[test]
fn two_nodes_read_a_file_with_one_read_of_the_store() {
    let contents = [&[1; PAGE][..], b"end"].concat();
    let (mut pod, file) = Pod::sharing(&contents);
    let [first, second] = [frame(A, 7), frame(A, 3)];
    pod.store(second, 0, &[0xee; PAGE]);

    let filled = pod.call(A, READ, file, &[0, 2, first, second]);
    let mapped = pod.call(B, READ, file, &[0, 2, frame(B, 0), frame(B, 1)]);
    assert_eq!([filled, mapped], [(); 2].map(|()| Ok(vec![first, second])));
    assert_eq!(pod.load(first), [1; PAGE]);
    assert_eq!(pod.load(second), padded(b"end"));
    assert_eq!(pod.store.counters().read_bytes, contents.len() as u64);

    let usage = pod.dpc.counters().usage;
    assert_eq!((usage[A].owned, usage[B].owned, usage[B].remote), (2, 0, 2));
}

#[test]
fn fills_on_both_sides_of_a_peers_page_get_their_own_bytes() {
    let (mut pod, file) = Pod::sharing([[1; PAGE], [2; PAGE], [3; PAGE]].as_flattened());
    pod.cache(file, 1, A, &[]);
    let granted = pod.call(B, READ, file, &[0, 3, frame(B, 0), frame(B, 1)]);
    let seen = granted.unwrap().into_iter().map(|frame| pod.load(frame)[0]);
    assert!(seen.eq([1, 2, 3]));
}

#[test]
fn the_store_is_never_read_into_a_peers_frame() {
    let (mut pod, file) = Pod::sharing(b"data");
    let granted = pod.call(A, READ, file, &[0, 1, frame(B, 0)]);
    assert_eq!(granted, Err(Errno::INVAL));
    assert_eq!(pod.load(frame(B, 0)), [0; PAGE]);
}

#[test]
fn a_sharers_write_reaches_the_store_before_the_frame_is_freed_or_the_page_read_again() {
    let (mut pod, file) = Pod::sharing(b"old");
    let page = pod.cache(file, 0, A, &[B]);
    pod.store(page, 0, b"new, and past the end");
    pod.tell(A, EVICT, 0, &[page]);
    assert_eq!(pod.notices(B), [Revoke(vec![page])]);

    let read = pod.send(C, READ, file, &[0, 1, frame(C, 0)]);
    assert_eq!((pod.reply(read), pod.notices(A)), (None, vec![]));

    pod.tell(B, RELEASE, 0, &[page | DIRTY]);
    assert_eq!(pod.notices(A), [Freed(vec![page])]);
    assert_eq!(pod.stored("file"), b"new");
    assert_eq!(pod.reply(read), Some(Ok(vec![frame(C, 0)])));
    assert_eq!(pod.load(frame(C, 0)), padded(b"new"));
}

#[test]
fn a_busy_sharer_gives_the_page_back_to_those_who_wait() {
    let (mut pod, file) = Pod::sharing(b"old");
    let page = pod.cache(file, 0, A, &[B]);
    pod.store(page, 0, b"new");
    pod.tell(A, EVICT, 0, &[page]);
    let read = pod.send(C, READ, file, &[0, 1]);

    pod.tell(B, BUSY, 0, &[page | DIRTY]);
    assert_eq!(pod.notices(A), [Kept(vec![page])]);
    assert_eq!(pod.reply(read), Some(Ok(vec![page])));
    assert_eq!((pod.flush(), pod.stored("file")), (vec![], b"new".into()));
}

#[test]
fn a_node_whose_ring_is_full_of_parked_requests_can_still_release() {
    let (mut pod, file) = Pod::sharing(b"data");
    let page = pod.cache(file, 0, A, &[B]);
    pod.tell(A, EVICT, 0, &[page]);
    let reads = [(); 16].map(|()| pod.send(B, READ, file, &[0, 1]));
    assert!(reads.iter().all(|&read| pod.reply(read).is_none()));

    pod.tell(B, RELEASE, 0, &[page]);
    assert!(reads.iter().all(|&read| pod.reply(read) == Some(DONE)));
    assert_eq!(pod.store.counters().written_bytes, 0);
}

#[test]
fn a_file_that_everyone_waits_for_holds_up_no_other() {
    let (mut pod, busy) = Pod::sharing(b"data");
    std::fs::write(pod.path("other"), "more").unwrap();
    let [other, ..] = [A, B, C].map(|node| pod.open(node, "other"));
    let page = pod.cache(busy, 0, A, &[B]);
    pod.tell(A, EVICT, 0, &[page]);
    let reads = [A, C].map(|node| pod.send(node, READ, busy, &[0, 1]));

    let free = frame(C, 9);
    assert_eq!(pod.call(C, READ, other, &[0, 1, free]), Ok(vec![free]));
    assert_eq!(pod.call(A, READ, other, &[0, 1]), Ok(vec![free]));
    assert_eq!(pod.load(free), padded(b"more"));
    assert_eq!(reads.map(|read| pod.reply(read)), [None, None]);
}

#[test]
fn notices_wait_for_a_buffer() {
    let (mut pod, file) = Pod::sharing(&[0; 3 * PAGE]);
    let pages = [0, 1, 2].map(|index| pod.cache(file, index, A, &[]));
    for page in pages {
        pod.tell(A, EVICT, 0, &[page]);
    }
    let batches = [Freed(pages[..1].into()), Freed(pages[1..].into())];
    assert_eq!(pod.notices(A), batches);
}

#[test]
fn write_back_takes_the_named_pages_from_whoever_has_them() {
    let (mut pod, file) = Pod::sharing(&[0; 3 * PAGE]);
    let pages = [0, 1, 2].map(|index| pod.cache(file, index, index as usize, &[B]));
    for page in pages {
        pod.store(page, 0, &[1; PAGE]);
    }
    assert_eq!(
        pod.call(A, WRITE_BACK, file, &pages[2..]),
        Err(Errno::INVAL)
    );
    pod.tell(B, WRITE_BACK, file, &[pages[2], pages[0]]);
    assert_eq!(
        pod.stored("file"),
        [[1; PAGE], [0; PAGE], [1; PAGE]].concat()
    );
}

#[test]
fn a_sync_ends_after_the_other_writers_have_handed_in_their_pages() {
    let (mut pod, file) = Pod::sharing(b"old");
    let page = pod.cache(file, 0, A, &[B]);
    pod.store(page, 0, b"new");
    let sync = pod.send(A, SYNC, file, &[1]);
    pod.obey(C);
    pod.tell(B, RELEASE, 0, &[page | DIRTY]);
    assert_eq!(pod.reply(sync), None);

    assert!(matches!(pod.obey(B)[..], [Sync { .. }]));
    assert_eq!(pod.reply(sync), Some(DONE));
    assert_eq!(pod.stored("file"), b"new");
}

#[test]
fn syncs_take_turns_and_each_has_its_own_verdict() {
    let (mut pod, file) = Pod::sharing(b"");
    pod.tell(C, DETACH, file, &[]);
    let [first, second] = [A, B].map(|node| pod.send(node, SYNC, file, &[0]));
    let [Sync { round, .. }] = pod.notices(B)[..] else {
        panic!("no order to sync");
    };
    pod.tell(B, ACK, file, &[round, 1]);
    assert_eq!(pod.reply(first), Some(Err(Errno::IO)));
    assert_eq!(pod.reply(second), None);
    pod.obey(A);
    assert_eq!(pod.reply(second), Some(DONE));
}
