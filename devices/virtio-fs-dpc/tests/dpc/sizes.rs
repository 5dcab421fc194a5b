//! Sizes, truncation and holes.

use cxlpod_store::Errno;
use fuse_abi::os::{fuse_attr_out, fuse_opcode::FUSE_GETATTR};
use zerocopy::{FromBytes, IntoBytes};

use crate::pod::*;
use crate::proto::*;

const UNLOCK: u32 = 1;

/// Three bytes in a cached page, and after them what a mapping has stored past the end.
fn with_a_soiled_tail() -> (Pod, u64, u32) {
    let (mut pod, file) = Pod::sharing(b"abc");
    let page = pod.cache(file, 0, A, &[B]);
    pod.store(page, 3, &[0xee; PAGE - 3]);
    (pod, file, page)
}

fn fallocate(mode: i32, offset: u32, len: u32) -> [u32; 6] {
    [offset, 0, len, 0, mode as u32, 0]
}

#[test]
fn every_attached_node_has_a_new_size_before_the_store_does() {
    let (mut pod, file) = Pod::sharing(b"abc");
    assert_eq!(pod.sizes(file), [3; 3]);
    pod.tell(C, DETACH, file, &[]);
    assert_eq!(
        pod.call(A, WRITE, file, &[1, 4, 0, frame(A, 0)]),
        Ok(vec![1])
    );
    assert_eq!(pod.sizes(file), [4100, 4100, 3]);
    assert_eq!(pod.stored("file").len(), 3);

    let reply = pod.call(C, FUSE_GETATTR as u32, file, &[0; 4]).unwrap();
    let reply = fuse_attr_out::read_from_bytes(reply.as_bytes()).unwrap();
    assert_eq!(reply.attr.size, 4100);
    pod.open(C, "file");
    assert_eq!(pod.sizes(file), [4100; 3]);
}

#[test]
fn attaching_takes_a_known_regular_file_and_a_cell_in_the_nodes_ram() {
    let mut pod = Pod::new();
    std::fs::write(pod.path("file"), "").unwrap();
    let file = pod.lookup(A, "file");
    let mut attach = |node, file, cell| pod.call(node, ATTACH, file, &[cell, 0, 0, 0, 0, 0]);
    assert_eq!(attach(B, file, 0), Err(Errno::STALE));
    assert_eq!(attach(A, 1, 0), Err(Errno::INVAL));
    assert_eq!(attach(A, file, 4), Err(Errno::FAULT));
    assert_eq!(attach(A, file, 1 << 31), Err(Errno::FAULT));
    assert_eq!(pod.call(A, READ, file, &[0, 1]), Err(Errno::INVAL));
}

#[test]
fn appenders_take_turns() {
    let (mut pod, file) = Pod::sharing(b"");
    pod.tell(A, LOCK_SIZE, file, &[]);
    let second = pod.send(B, LOCK_SIZE, file, &[]);
    pod.tell(A, EXTEND, file, &[5, 0, 0, 0]);
    assert_eq!(pod.reply(second), None);
    pod.tell(A, EXTEND, file, &[9, 0, UNLOCK, 0]);
    assert_eq!((pod.reply(second), pod.sizes(file)), (Some(DONE), [9; 3]));

    let third = pod.send(C, LOCK_SIZE, file, &[]);
    assert_eq!(pod.reply(third), None);
    let taken = pod.call(B, WRITE, file, &[1, 1, UNLOCK, frame(B, 0)]);
    assert_eq!((taken, pod.reply(third)), (Ok(vec![1]), Some(DONE)));
}

#[test]
fn every_way_of_growing_clears_the_tail_first() {
    let ways: [(u32, &[u32]); 4] = [
        (LOCK_SIZE, &[]),
        (WRITE, &[1, 1, 0, frame(C, 0)]),
        (TRUNCATE, &wide(5000)),
        (ALLOCATE, &fallocate(0, 0, 5000)),
    ];
    for (opcode, args) in ways {
        let (mut pod, file, page) = with_a_soiled_tail();
        pod.call(C, opcode, file, args).unwrap();
        assert_eq!(pod.load(page), padded(b"abc"), "opcode {opcode}");
    }
}

#[test]
fn extending_keeps_what_the_holder_has_appended() {
    let (mut pod, file, page) = with_a_soiled_tail();
    pod.tell(B, LOCK_SIZE, file, &[]);
    pod.store(page, 3, b"de");
    pod.tell(B, EXTEND, file, &[5, 0, UNLOCK, 0]);
    pod.tell(B, WRITE_BACK, file, &[page]);
    assert_eq!(pod.stored("file"), b"abcde");
}

#[test]
fn a_truncation_is_answered_once_all_nodes_have_dropped_the_rest() {
    let (mut pod, file) = Pod::sharing(&[1; 2 * PAGE]);
    let [last, cut] = [0, 1].map(|index| pod.cache(file, index, B, &[]));
    let truncate = pod.send(A, TRUNCATE, file, &wide(2));
    assert_eq!((pod.sizes(file), pod.load(last)), ([2; 3], padded(&[1, 1])));
    assert_eq!(pod.call(C, READ, file, &[1, 1]), Err(Errno::AGAIN));

    for node in [A, B, C] {
        assert_eq!(pod.reply(truncate), None);
        let orders = pod.obey(node);
        assert!(matches!(orders[..], [Notice::Truncate { size: 2, .. }]));
    }
    assert_eq!(pod.reply(truncate), Some(DONE));
    pod.tell(B, EVICT, 0, &[last | DIRTY, cut | DIRTY]);
    assert_eq!(pod.stored("file"), [1, 1]);
}

#[test]
fn a_truncation_sends_back_the_reads_that_are_parked() {
    let (mut pod, file) = Pod::sharing(b"data");
    let page = pod.cache(file, 0, A, &[B]);
    pod.tell(A, EVICT, 0, &[page]);
    let read = pod.send(C, READ, file, &[0, 1]);
    pod.send(A, TRUNCATE, file, &wide(1));
    assert_eq!(pod.reply(read), Some(Err(Errno::AGAIN)));
}

#[test]
fn a_hole_is_punched_in_the_cache_and_in_the_store() {
    let (mut pod, file) = Pod::sharing(&[1; 3 * PAGE]);
    let pages = [0, 1, 2].map(|index| pod.cache(file, index, A, &[]));
    let punch = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    pod.tell(B, ALLOCATE, file, &fallocate(punch, 4000, 200));

    let mut expected = vec![1; 3 * PAGE];
    expected[4000..4200].fill(0);
    assert_eq!(pages.map(|page| pod.load(page)).concat(), expected);
    assert_eq!(pod.stored("file"), expected);

    let unshare = fallocate(libc::FALLOC_FL_UNSHARE_RANGE, 0, 4096);
    assert_eq!(pod.call(B, ALLOCATE, file, &unshare), Err(Errno::OPNOTSUPP));
}
