//! Nodes that crash or reset their device, and a store that fails.

use std::fs;
use std::time::SystemTime;

use cxlpod_store::{Errno, InodeId};
use cxlpod_virtio_fs_dpc::dpc::{Unwritten, Usage};

use crate::names::lock;
use crate::pod::*;
use crate::proto::{Notice::*, *};

#[test]
fn what_a_crashed_node_wrote_is_taken_from_the_pods_ram() {
    let (mut pod, file) = Pod::sharing(&[0; 2 * PAGE]);
    let (owned, mapped) = (pod.cache(file, 0, A, &[B]), pod.cache(file, 1, B, &[A]));
    pod.store(owned, 0, &[1; PAGE]);
    pod.store(mapped, 0, &[2; PAGE]);

    pod.crash(A);
    assert_eq!(pod.stored("file"), [[1; PAGE], [2; PAGE]].concat());
    assert_eq!(pod.notices(B), [Revoke(vec![owned])]);
    pod.tell(B, RELEASE, 0, &[owned]);
    assert_eq!(pod.dpc.counters().usage[A], Usage::default());
}

#[test]
fn nothing_goes_on_waiting_for_a_crashed_node() {
    let (mut pod, file) = Pod::sharing(b"data");
    let page = pod.cache(file, 0, B, &[A]);
    let exclusive = lock(A, libc::F_WRLCK, 0, 0);
    pod.tell(A, SET_LOCK, file, &exclusive);
    pod.tell(A, LOCK_SIZE, file, &[]);
    pod.tell(B, EVICT, 0, &[page]);
    assert_eq!(pod.call(C, SET_LOCK, file, &exclusive), Err(Errno::AGAIN));
    let requests = [
        pod.send(B, LOCK_SIZE, file, &[]),
        pod.send(C, READ, file, &[0, 1]),
        pod.send(C, SYNC, file, &[0]),
    ];
    pod.obey(B);
    assert_eq!(
        requests.map(|request| pod.reply(request)),
        [None, None, None]
    );

    pod.crash(A);
    assert!(
        requests
            .iter()
            .all(|&request| pod.reply(request) == Some(DONE))
    );
    assert_eq!(pod.notices(B), [Freed(vec![page])]);
    assert_eq!(pod.notices(C), [Unlocked]);
}

#[test]
fn a_request_that_was_parked_before_a_reset_is_never_carried_out() {
    let (mut pod, file) = Pod::sharing(b"data");
    let page = pod.cache(file, 0, A, &[B]);
    pod.tell(A, EVICT, 0, &[page]);
    pod.send(C, READ, file, &[0, 1, frame(C, 0)]);
    pod.node(C).drivers[REQUESTS].reset(0);

    pod.tell(B, RELEASE, 0, &[page]);
    assert_eq!(pod.dpc.counters().usage[C], Usage::default());
    assert_eq!(pod.load(frame(C, 0)), [0; PAGE]);
}

/// Makes every access to the file fail, by moving it where the store does not look.
pub fn hide(pod: &Pod, file: u64) {
    fs::rename(pod.path("file"), pod.path("hidden")).unwrap();
    pod.store.close(InodeId(file));
}

/// Brings the file back as an edited one. A rename alone is that only if the host's clock has ticked.
pub fn restore(pod: &Pod) {
    fs::rename(pod.path("hidden"), pod.path("file")).unwrap();
    let file = fs::File::open(pod.path("file")).unwrap();
    file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
}

#[test]
fn a_read_or_a_truncation_that_the_store_refuses_leaves_no_trace() {
    let (mut pod, file) = Pod::sharing(b"data");
    hide(&pod, file);
    assert_eq!(
        pod.call(A, READ, file, &[0, 1, frame(A, 0)]),
        Err(Errno::STALE)
    );
    assert_eq!(pod.call(A, TRUNCATE, file, &wide(0)), Err(Errno::STALE));

    restore(&pod);
    assert_eq!(
        (pod.sizes(file), pod.dpc.counters().usage[A].owned),
        ([4; 3], 0)
    );
    pod.cache(file, 0, B, &[]);
    pod.tell(B, LOCK_SIZE, file, &[]);
}

#[test]
fn a_page_that_cannot_be_written_is_kept_and_its_file_cannot_grow() {
    let (mut pod, file) = Pod::sharing(b"old");
    let page = pod.cache(file, 0, A, &[]);
    pod.store(page, 0, b"new");
    hide(&pod, file);
    pod.tell(A, EVICT, 0, &[page | DIRTY]);
    assert_eq!(pod.notices(A), [Kept(vec![page]), Deleted(vec![file])]);
    assert_eq!(pod.call(B, LOCK_SIZE, file, &[]), Err(Errno::STALE));

    restore(&pod);
    let growth = pod.send(B, LOCK_SIZE, file, &[]);
    for node in [A, B, C] {
        pod.obey(node);
    }
    assert_eq!(pod.reply(growth), Some(DONE));
    assert_eq!((pod.stored("file"), pod.flush()), (b"new".into(), vec![]));
}

#[test]
fn data_that_never_reached_the_store_is_reported_at_the_end() {
    for detached in [&[][..], &[A, B, C]] {
        let (mut pod, file) = Pod::sharing(b"old");
        let page = pod.cache(file, 0, A, &[]);
        hide(&pod, file);
        assert_eq!(pod.call(A, WRITE_BACK, file, &[page]), Err(Errno::STALE));
        for &node in detached {
            pod.tell(node, DETACH, file, &[]);
        }
        let (path, cause) = (pod.path("file"), Errno::STALE);
        assert_eq!(pod.flush(), [Unwritten { path, cause }]);
    }
}

#[test]
fn a_power_cut_writes_nothing_and_the_node_rejoins_once_its_pages_are_released() {
    let (mut pod, file) = Pod::sharing(b"old");
    let page = pod.cache(file, 0, A, &[B]);
    pod.store(page, 0, b"new");
    pod.cut_power(A);
    assert!(!pod.dpc.rejoin(A));
    assert_eq!(pod.debtors(), [false, true, false]);
    pod.tell(B, RELEASE, 0, &[page | DIRTY]);
    assert!(pod.dpc.rejoin(A));
    assert_eq!(
        (pod.stored("file"), pod.debtors()),
        (b"old".into(), [false; 3])
    );
}

#[test]
fn a_dirty_page_that_a_sharer_drops_unasked_is_written() {
    let (mut pod, file) = Pod::sharing(b"old");
    let page = pod.cache(file, 0, A, &[B]);
    pod.store(page, 0, b"new");
    pod.tell(B, RELEASE, 0, &[page | DIRTY]);
    assert_eq!(pod.stored("file"), b"new");
}
