//! Relaxed mode's patches, and the claims that keep dirty pages local.

use cxlpod_store::Errno;
use cxlpod_virtio_fs_dpc::dpc::Policy;

use crate::pod::*;
use crate::proto::{Notice::*, *};

fn relaxed() -> Policy {
    Policy {
        relaxed: true,
        ..Policy::default()
    }
}

pub fn dirty_local() -> Policy {
    Policy {
        dirty_local: true,
        ..Policy::default()
    }
}

/// Puts `bytes` in a frame of junk, and describes that as a patch.
pub fn patch(pod: &Pod, node: usize, index: u32, start: usize, bytes: &[u8]) -> [u32; 3] {
    let own = frame(node, 100 + index);
    pod.store(own, 0, &[0xee; PAGE]);
    pod.store(own, start, bytes);
    [index, own, (start | (start + bytes.len()) << 16) as u32]
}

#[test]
fn a_patch_goes_into_the_cached_page_or_the_store_or_becomes_the_page() {
    let (mut pod, file) = Pod::sharing_under(relaxed(), &[b'.'; 3 * PAGE]);
    let cached = pod.cache(file, 0, B, &[]);
    let patches = [
        (0, 1, &b"peer"[..]),
        (1, 2, b"store"),
        (2, 0, &[b'w'; PAGE]),
        (4, 0, b"end"),
    ];
    let patches = patches.map(|(index, start, bytes)| patch(&pod, A, index, start, bytes));
    assert_eq!(
        pod.call(A, MERGE, file, patches.as_flattened()),
        Ok(vec![0, 0, 1, 1])
    );

    assert_eq!(pod.sizes(file), [4 * PAGE as u64 + 3; 3]);
    assert!(pod.load(cached).starts_with(b".peer."));
    pod.tell(A, WRITE_BACK, file, &[]);
    let stored = pod.stored("file");
    assert!(stored.starts_with(b".peer.") && stored[PAGE..].starts_with(b"..store."));
    assert_eq!(pod.call(C, READ, file, &[4, 1]), Ok(vec![patches[3][1]]));
    assert_eq!(pod.load(patches[3][1]), padded(b"end"));
    let usage = pod.dpc.counters().usage[A];
    assert_eq!((usage.owned, usage.remote), (2, 0));
}

#[test]
fn a_patch_clears_the_old_tail_unless_a_peer_is_appending_there() {
    for (appending, expected) in [(false, &b"old\0\0\0\0\0new"[..]), (true, b"oldtail\0new")] {
        let (mut pod, file) = Pod::sharing_under(relaxed(), b"old");
        let page = pod.cache(file, 0, B, &[]);
        if appending {
            pod.tell(B, LOCK_SIZE, file, &[]);
        }
        pod.store(page, 3, b"tail");
        assert_eq!(
            pod.call(A, MERGE, file, &patch(&pod, A, 0, 8, b"new")),
            Ok(vec![0])
        );
        pod.tell(A, WRITE_BACK, file, &[]);
        assert_eq!(pod.stored("file"), expected);
    }
}

#[test]
fn a_merge_waits_for_no_node() {
    let (mut pod, file) = Pod::sharing_under(relaxed(), &[0; 2 * PAGE]);
    let evicted = pod.cache(file, 1, B, &[C]);
    pod.tell(B, EVICT, 0, &[evicted]);
    let patches = [0, 1].map(|index| patch(&pod, A, index, 0, b"x"));
    assert_eq!(
        pod.call(A, MERGE, file, patches.as_flattened()),
        Ok(vec![0, 0])
    );
    assert_eq!(
        (pod.load(evicted)[0], pod.stored("file")[PAGE]),
        (b'x', b'x')
    );
    for bad in [
        [0, frame(B, 0), 1 << 16],
        [0, frame(A, 0), 0],
        [0, frame(A, 0), 4097 << 16],
    ] {
        assert_eq!(pod.call(A, MERGE, file, &bad), Err(Errno::INVAL));
    }
    pod.send(C, TRUNCATE, file, &wide(1));
    assert_eq!(pod.call(A, MERGE, file, &patches[1]), Err(Errno::AGAIN));
}

#[test]
fn a_claim_takes_a_page_from_its_owner_and_a_read_takes_it_back_through_the_store() {
    let (mut pod, file) = Pod::sharing_under(dirty_local(), b"old");
    let shared = pod.cache(file, 0, B, &[C]);
    let own = frame(A, 0);
    let claim = pod.send(A, CLAIM, file, &[0, 1, own]);
    assert_eq!(
        (pod.notices(B), pod.debtors()[B]),
        (vec![Recall(vec![shared])], true)
    );
    pod.tell(B, BUSY, 0, &[shared]);
    assert_eq!(pod.notices(B), [Recall(vec![shared])], "it is asked again");
    pod.tell(B, EVICT, 0, &[shared]);
    pod.tell(C, RELEASE, 0, &[shared]);
    assert_eq!(pod.reply(claim), Some(Ok(vec![own])));

    pod.store(own, 0, b"new");
    let read = pod.send(C, READ, file, &[0, 1, frame(C, 0)]);
    assert_eq!(
        (pod.reply(read), pod.notices(A)),
        (None, vec![Recall(vec![own])])
    );
    pod.tell(A, EVICT, 0, &[own | DIRTY]);
    assert_eq!(pod.reply(read), Some(Ok(vec![frame(C, 0)])));
    assert_eq!(pod.load(frame(C, 0)), padded(b"new"));
}

#[test]
fn a_page_that_nobody_shares_is_claimed_in_place_and_never_offered() {
    let (mut pod, file) = Pod::sharing_under(dirty_local(), &[0; 2 * PAGE]);
    let [clean, own] = [0, 1].map(|index| pod.cache(file, index, A, &[]));
    assert_eq!(pod.call(A, CLAIM, file, &[1, 1]), Ok(vec![own]));
    assert_eq!(pod.call(B, READ, file, &[0, 2]), Ok(vec![clean]));
    assert_eq!(pod.notices(A), []);
}

#[test]
fn a_power_cut_fails_the_fsync_of_exactly_what_it_may_have_taken() {
    let cases = [
        (Policy::default(), 1, true),
        (Policy::default(), 0, false),
        (dirty_local(), 1, false),
        (relaxed(), 0, true),
    ];
    for (policy, pages_read, damaged) in cases {
        let (mut pod, file) = Pod::sharing_under(policy, b"data");
        (0..pages_read).for_each(|index| _ = pod.cache(file, index, A, &[]));
        pod.cut_power(A);
        for fails in [damaged, false] {
            let sync = pod.send(B, SYNC, file, &[2]);
            pod.obey(C);
            assert_eq!(
                pod.reply(sync),
                Some(if fails { Err(Errno::IO) } else { DONE }),
                "{policy:?}"
            );
        }
    }
}
