//! Pages that move to the node that uses them.

use std::fs::{self, File};

use cxlpod_virtio_fs_dpc::dpc::{Migration, Policy};

use crate::pod::*;
use crate::proto::{Notice::*, *};

/// A owns the file's one page, which B and C map.
fn pod() -> (Pod, u64, u32) {
    let policy = Policy {
        migration: Migration::ByVote,
        ..Policy::default()
    };
    let (mut pod, file) = Pod::sharing_under(policy, b"old");
    let page = pod.cache(file, 0, A, &[B, C]);
    (pod, file, page)
}

fn report(pod: &mut Pod, file: u64, nodes: &[usize]) {
    for &node in nodes {
        pod.tell(node, USED, 0, &[wide(file), [0, 1]].concat());
    }
}

/// B has won the page, which A had written to, and nobody maps it any more.
fn due() -> (Pod, u64, u32) {
    let (mut pod, file, page) = pod();
    pod.store(page, 0, b"new");
    report(&mut pod, file, &[B; 7]);
    assert_eq!(pod.notices(A), []);
    report(&mut pod, file, &[B]);
    assert_eq!(pod.notices(A), [Recall(vec![page])]);
    pod.tell(A, EVICT, 0, &[page | DIRTY]);
    for node in [B, C] {
        assert_eq!(pod.notices(node), [Revoke(vec![page])]);
        pod.tell(node, RELEASE, 0, &[page]);
    }
    assert_eq!(pod.notices(B), [Move(file, vec![0])]);
    (pod, file, page)
}

#[test]
fn a_page_moves_to_the_winner_with_no_read_and_then_stays_a_while() {
    let (mut pod, file, old) = due();
    let (new, read) = (frame(B, 9), pod.store.counters().read_bytes);
    let waiting = pod.send(C, READ, file, &[0, 1, frame(C, 0)]);
    assert_eq!(pod.call(B, READ, file, &[0, 1, new]), Ok(vec![new]));
    pod.tell(B, DECLINE, file, &[0]);
    assert_eq!(pod.reply(waiting), Some(Ok(vec![new])));
    assert_eq!(pod.notices(A), [Freed(vec![old])]);
    assert_eq!(
        (pod.load(new), pod.stored("file")),
        (padded(b"new"), b"new".into())
    );
    assert_eq!(
        (
            pod.store.counters().read_bytes,
            pod.dpc.counters().migrations
        ),
        (read, 1)
    );

    report(&mut pod, file, &[C; 15]);
    assert_eq!(pod.notices(B), []);
    report(&mut pod, file, &[C]);
    assert_eq!(pod.notices(B), [Recall(vec![new])]);
}

#[test]
fn a_winner_that_has_no_frame_or_dies_leaves_the_page_with_its_owner() {
    let mishaps: [fn(&mut Pod, u64); 3] = [
        |pod, file| pod.tell(B, DECLINE, file, &[0]),
        |pod, file| pod.tell(B, DETACH, file, &[]),
        |pod, _| pod.crash(B),
    ];
    for mishap in mishaps {
        let (mut pod, file, page) = due();
        assert_eq!(pod.debtors(), [false, true, false]);
        mishap(&mut pod, file);
        assert_eq!(pod.notices(A), [Kept(vec![page])]);
        assert_eq!(pod.call(C, READ, file, &[0, 1]), Ok(vec![page]));
    }
}

#[test]
fn a_page_that_has_lost_its_power_is_read_from_the_store() {
    let (mut pod, file, old) = due();
    pod.cut_power(A);
    pod.store(old, 0, b"bad");
    let new = pod.cache(file, 0, B, &[]);
    assert_eq!(pod.load(new), padded(b"new"));
}

#[test]
fn even_use_moves_nothing_and_is_recorded() {
    let (mut pod, file, _) = pod();
    pod.dpc
        .record(Box::new(File::create(pod.path("trace")).unwrap()));
    report(&mut pod, file, &[A, B, C].repeat(100));
    assert_eq!(pod.notices(A), []);
    pod.dpc.end_recording().unwrap();
    let rows = "0,0,R,0x0,0\n1,0,R,0x0,0\n2,0,R,0x0,0\n".repeat(100);
    let trace = fs::read_to_string(pod.path("trace")).unwrap();
    assert_eq!(trace, format!("host,core,op,address,gap\n{rows}"));
}

#[test]
fn a_page_has_one_vote_in_a_report_however_often_it_is_named() {
    let (mut pod, file, _) = pod();
    pod.tell(B, USED, 0, &[wide(file), [0, 1]].concat().repeat(100));
    assert_eq!(pod.notices(A), []);
}

#[test]
fn nobody_waits_for_an_owner_that_has_yet_to_give_a_page_up() {
    let (mut pod, file, page) = pod();
    report(&mut pod, file, &[B; 8]);
    assert_eq!(pod.notices(A), [Recall(vec![page])]);
    assert_eq!(pod.debtors(), [false; 3]);
}
