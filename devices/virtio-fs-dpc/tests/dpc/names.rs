//! The change clock, deleted files and locks.

use std::fs;

use cxlpod_store::Errno;
use fuse_abi::os::{FUSE_ROOT_ID, fuse_opcode::FUSE_UNLINK};

use crate::pod::*;
use crate::proto::*;

const NOW: u64 = 0x10000;
const FLOOR: u64 = NOW + 8;

/// The address of the slot of a name, or with none, of the inode itself.
fn slot(inode: u64, name: &str) -> u64 {
    let parts = [inode].into_iter().chain(name.bytes().map(u64::from));
    let fnv = |hash: u64, part: u64| (hash ^ part).wrapping_mul(0x100_0000_01b3);
    NOW + 48 + parts.fold(0xcbf2_9ce4_8422_2325, fnv) % 16378 * 8
}

#[test]
fn a_change_outdates_its_slots_on_every_node_and_no_others() {
    let (mut pod, file) = Pod::sharing(b"");
    fs::write(pod.path("doomed"), "").unwrap();
    for node in [A, B] {
        pod.tell(node, MOUNT, 0, [wide(NOW), wide(0)].as_flattened());
    }
    let learnt = pod.word(B, NOW);
    assert_eq!(pod.word(B, FLOOR), learnt, "nothing older counts");
    let root = FUSE_ROOT_ID;
    let slots = [(root, "doomed"), (root, ""), (file, ""), (root, "file")];
    let outdated = |pod: &Pod, node| {
        let times = slots.map(|(inode, name)| pod.word(node, slot(inode, name)));
        assert!(times.iter().all(|&time| time <= pod.word(node, NOW)));
        times.map(|time| time > learnt)
    };

    pod.call_on_name(A, FUSE_UNLINK as u32, "doomed").unwrap();
    assert_eq!(outdated(&pod, B), [true, true, false, false]);
    pod.call(C, WRITE, file, &[0, 1, 0, frame(C, 0)]).unwrap();
    assert_eq!(outdated(&pod, A), [true, true, true, false]);
    assert_eq!(outdated(&pod, C), [false; 4], "it has not mounted");
}

#[test]
fn a_clock_must_lie_wholly_in_the_nodes_ram() {
    let mut pod = Pod::new();
    for address in [NOW + 1, pod.memory.capacity() - 4096, u64::MAX - 7] {
        assert_eq!(
            pod.call(A, MOUNT, 0, [wide(address), wide(0)].as_flattened()),
            Err(Errno::FAULT)
        );
    }
}

#[test]
fn those_who_know_a_file_hear_when_its_last_name_goes_and_can_still_read_it() {
    let mut pod = Pod::new();
    fs::write(pod.path("file"), "data").unwrap();
    fs::hard_link(pod.path("file"), pod.path("link")).unwrap();
    let file = pod.open(B, "file");

    pod.call_on_name(A, FUSE_UNLINK as u32, "link").unwrap();
    assert_eq!(pod.notices(B), []);
    pod.call_on_name(A, FUSE_UNLINK as u32, "file").unwrap();
    pod.dpc.tick();
    assert_eq!(pod.notices(B), [Notice::Deleted(vec![file])]);
    assert_eq!(pod.notices(C), []);

    let page = pod.cache(file, 0, B, &[]);
    assert_eq!(pod.load(page), padded(b"data"));
}

/// A `struct dpc_lock` of process 42 on `node`.
pub fn lock(node: usize, kind: i32, first: u32, last: u32) -> [u32; 10] {
    [1, 0, first, 0, last, 0, kind as u32, 0, node as u32, 42]
}

#[test]
fn a_node_that_was_refused_a_lock_learns_whose_it_is_and_when_it_is_free() {
    let (mut pod, file) = Pod::sharing(b"");
    let (held, wish) = (lock(B, libc::F_WRLCK, 2, 5), lock(A, libc::F_RDLCK, 5, 9));
    pod.tell(B, SET_LOCK, file, &held);
    assert_eq!(pod.call(A, SET_LOCK, file, &wish), Err(Errno::AGAIN));
    assert_eq!(pod.call(A, TEST_LOCK, file, &wish), Ok(held.into()));

    pod.tell(B, SET_LOCK, file, &lock(B, libc::F_UNLCK, 0, 9));
    assert_eq!(pod.notices(A), [Notice::Unlocked]);
    pod.tell(A, SET_LOCK, file, &wish);

    for bad in [lock(A, 3, 0, 0), lock(A, libc::F_RDLCK, 1, 0)] {
        assert_eq!(pod.call(A, SET_LOCK, file, &bad), Err(Errno::INVAL));
    }
}
