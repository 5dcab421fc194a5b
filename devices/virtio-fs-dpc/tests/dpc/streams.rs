//! Leases, and write-back behind a writer.

use std::ops::Range;

use fuse_abi::os::fuse_opcode::FUSE_LOOKUP;

use crate::pod::*;
use crate::proto::{Notice::*, *};

const OPEN: u64 = 1 << 63;
const LOCKED: u64 = 1 << 62;

/// Has A ask for four pages from `index` on. Returns how many it got.
fn lease(pod: &mut Pod, file: u64, index: u32) -> u32 {
    let frames = (index..index + 4).map(|number| frame(A, number));
    let args: Vec<_> = [index, 0, 0].into_iter().chain(frames).collect();
    pod.call(A, LEASE, file, &args).unwrap()[0]
}

/// A fills pages with `w`, and moves its word.
fn write(pod: &Pod, file: u64, pages: Range<u32>, word: u64) {
    pages.for_each(|index| pod.store(frame(A, index), 0, &[b'w'; PAGE]));
    pod.set_word(A, cells(file) + 8, word);
}

fn word(pod: &Pod, file: u64) -> u64 {
    pod.word(A, cells(file) + 8)
}

#[test]
fn whatever_could_see_a_leases_writes_finds_them() {
    let observers: [fn(&mut Pod, u64); 5] = [
        |pod, _| _ = pod.call_on_name(B, FUSE_LOOKUP as u32, "file"),
        |pod, file| assert_eq!(pod.call(B, READ, file, &[1, 3]), Ok(vec![frame(A, 1)])),
        |pod, file| pod.tell(B, LOCK_SIZE, file, &[]),
        |pod, file| pod.tell(A, END_LEASE, file, &[]),
        |pod, _| pod.crash(A),
    ];
    for observe in observers {
        let (mut pod, file) = Pod::sharing(b"");
        assert_eq!(lease(&mut pod, file, 0), 4);
        assert_eq!(word(&pod, file), OPEN | LOCKED);
        write(&pod, file, 0..2, OPEN | 5000);

        observe(&mut pod, file);
        assert_eq!((word(&pod, file), pod.sizes(file)), (5000, [5000; 3]));
        assert!(pod.dpc.counters().usage[A].owned <= 2);
        assert_eq!(pod.flush(), []);
        assert_eq!(pod.stored("file"), [b'w'; 5000]);
    }
}

#[test]
fn write_back_and_eviction_leave_a_lease_open() {
    let (mut pod, file) = Pod::sharing(b"");
    lease(&mut pod, file, 0);
    write(&pod, file, 0..1, OPEN | 4096);
    pod.tell(A, EVICT, 0, &[frame(A, 0)]);
    assert_eq!(pod.notices(A), [Freed(vec![frame(A, 0)])]);
    assert_eq!(pod.stored("file"), [b'w'; PAGE]);
    write(&pod, file, 1..2, OPEN | 8192);
    pod.tell(A, WRITE_BACK, file, &[]);
    assert_eq!(pod.stored("file"), [b'w'; 2 * PAGE]);
    assert_eq!(word(&pod, file), OPEN | 8192);
}

#[test]
fn a_lease_that_ends_during_a_write_leaves_the_size_locked() {
    let (mut pod, file) = Pod::sharing(b"");
    lease(&mut pod, file, 0);
    write(&pod, file, 0..1, OPEN | LOCKED | 100);
    let append = pod.send(B, LOCK_SIZE, file, &[]);
    assert_eq!(pod.reply(append), None);
    pod.tell(A, EXTEND, file, &[200, 0, 1, 0]);
    assert_eq!((pod.reply(append), pod.sizes(file)), (Some(DONE), [200; 3]));
}

#[test]
fn a_lease_stops_at_a_cached_page_and_needs_the_file_to_itself() {
    let (mut pod, file) = Pod::sharing(&[1; 4 * PAGE]);
    pod.cache(file, 3, B, &[]);
    assert_eq!(
        [1, 3, 5].map(|index| lease(&mut pod, file, index)),
        [2, 0, 0]
    );
    pod.tell(A, EXTEND, file, &[0, 0, 1, 0]);
    pod.set_word(C, cells(file), 1);
    assert_eq!(lease(&mut pod, file, 4), 0);
    pod.set_word(C, cells(file), 0);
    pod.tell(B, LOCK_SIZE, file, &[]);
    assert_eq!(lease(&mut pod, file, 4), 0);
    assert_eq!(pod.dpc.counters().usage[A].owned, 0);
}

#[test]
fn a_word_that_lies_counts_only_within_its_lease() {
    let (mut pod, file) = Pod::sharing(b"");
    lease(&mut pod, file, 0);
    for lie in [u64::MAX >> 2, 0] {
        write(&pod, file, 0..4, OPEN | lie);
        pod.tell(A, WRITE_BACK, file, &[]);
        assert_eq!(pod.stored("file"), [b'w'; 4 * PAGE]);
    }
}

#[test]
fn write_behind_writes_just_its_run_in_one_go() {
    let (mut pod, file) = Pod::sharing(b"");
    lease(&mut pod, file, 0);
    write(&pod, file, 0..4, OPEN | 16384);
    pod.tell(A, WRITE_BEHIND, file, &[0, 3]);
    assert_eq!(pod.stored("file"), [b'w'; 3 * PAGE]);
    assert_eq!(pod.store.writes(), 1);
}

#[test]
fn an_owner_can_ask_which_pages_its_peers_map() {
    let (mut pod, file) = Pod::sharing(&[1; 4 * PAGE]);
    for (index, sharers) in [(0, &[B][..]), (1, &[]), (2, &[C]), (3, &[B])] {
        pod.cache(file, index, A, sharers);
    }
    assert_eq!(pod.call(A, SHARED, file, &[1, 2]).unwrap()[..2], [0b10, 0]);
}
