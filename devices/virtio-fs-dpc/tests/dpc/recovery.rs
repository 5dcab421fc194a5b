//! No failure of a node or the store may cost a write that can still be saved.

use cxlpod_store::Errno;
use cxlpod_virtio_fs_dpc::dpc::Policy;

use crate::pod::*;
use crate::policies::{dirty_local, patch};
use crate::proto::{Notice::*, *};
use crate::trouble::{hide, restore};

/// A has claimed the file's one page, and written to it.
fn claimed() -> (Pod, u64, u32) {
    let (mut pod, file) = Pod::sharing_under(dirty_local(), b"old");
    let page = frame(A, 0);
    assert_eq!(pod.call(A, CLAIM, file, &[0, 1, page]), Ok(vec![page]));
    pod.store(page, 0, b"new");
    (pod, file, page)
}

#[test]
fn with_dirty_pages_local_a_patch_outlives_the_peer_that_has_its_page() {
    let policy = Policy {
        relaxed: true,
        ..dirty_local()
    };
    let (mut pod, file) = Pod::sharing_under(policy, b"old data");
    pod.tell(B, DETACH, file, &[]);
    pod.attach(B, file, false);
    let page = pod.cache(file, 0, B, &[]);
    let merged = pod.call(A, MERGE, file, &patch(&pod, A, 0, 0, b"new"));
    assert_eq!((merged, pod.load(page)), (Ok(vec![0]), padded(b"new data")));

    pod.cut_power(B);
    let sync = pod.send(A, SYNC, file, &[2]);
    pod.obey(C);
    assert_eq!(pod.reply(sync), Some(DONE));
    assert_eq!(pod.stored("file"), b"new data");
}

#[test]
fn a_read_of_a_claimed_page_that_cannot_be_written_gets_the_stores_error() {
    let (mut pod, file, page) = claimed();
    hide(&pod, file);
    let read = pod.send(C, READ, file, &[0, 1, frame(C, 0)]);
    assert_eq!(pod.notices(A), [Recall(vec![page])]);
    pod.tell(A, EVICT, 0, &[page | DIRTY]);
    assert_eq!(pod.reply(read), Some(Err(Errno::STALE)));
}

#[test]
fn a_page_that_was_pinned_when_its_owner_died_can_be_claimed() {
    let (mut pod, file) = Pod::sharing_under(dirty_local(), b"old");
    let page = pod.cache(file, 0, A, &[B]);
    pod.crash(A);
    assert_eq!(pod.notices(B), [Revoke(vec![page])]);
    pod.tell(B, BUSY, 0, &[page]);

    let claim = pod.send(C, CLAIM, file, &[0, 1, frame(C, 0)]);
    assert_eq!(pod.notices(B), [Revoke(vec![page])]);
    pod.tell(B, RELEASE, 0, &[page]);
    assert_eq!(pod.reply(claim), Some(Ok(vec![frame(C, 0)])));
}

#[test]
fn a_dead_nodes_page_that_could_not_be_written_comes_free_with_the_store() {
    let (mut pod, file, _) = claimed();
    hide(&pod, file);
    pod.crash(A);
    restore(&pod);
    // The read has the page written, which finds that the host has touched the file.
    let own = frame(C, 0);
    assert_eq!(pod.call(C, READ, file, &[0, 1, own]), Err(Errno::AGAIN));
    for node in [B, C] {
        pod.obey(node);
    }
    assert_eq!(pod.call(C, READ, file, &[0, 1, own]), Ok(vec![own]));
    assert_eq!(pod.load(own), padded(b"new"));
}

#[test]
fn pages_that_the_store_has_refused_outlast_their_inodes() {
    let (mut pod, file) = Pod::sharing(b"old");
    let page = pod.cache(file, 0, A, &[]);
    pod.store(page, 0, b"new");
    hide(&pod, file);
    pod.tell(A, EVICT, 0, &[page | DIRTY]);
    for node in [A, B, C] {
        pod.tell(node, DETACH, file, &[]);
    }
    restore(&pod);
    assert_eq!((pod.flush(), pod.stored("file")), (vec![], b"new".into()));
}

#[test]
fn a_write_to_a_page_that_has_just_lost_its_power_fails_the_next_fsync() {
    let mut pod = Pod::new();
    std::fs::write(pod.path("file"), "old").unwrap();
    let [file, _] = [A, B].map(|node| pod.lookup(node, "file"));
    [A, B]
        .into_iter()
        .for_each(|node| pod.attach(node, file, false));
    let page = pod.cache(file, 0, A, &[B]);
    pod.cut_power(A);
    pod.attach(B, file, true);
    pod.tell(B, RELEASE, 0, &[page | DIRTY]);
    assert_eq!(pod.call(B, SYNC, file, &[2]), Err(Errno::IO));
}
