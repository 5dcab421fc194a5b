//! Votes, and the moves that they lead to.

use cxlpod_directory::{Notice::*, *};

use crate::pod::*;

fn vote(pod: &mut Directory, node: NodeId, index: u32, times: usize) {
    (0..times).for_each(|_| pod.used(node, FILE, (index, 1), |_, _| {}));
}

/// B has won page 1, and A has been asked to evict it.
fn recalled(pod: Directory) -> (Directory, Frame) {
    let mut pod = pod.with_migration(Migration::Always);
    let page = pod.cache(1, A, &[B]);
    vote(&mut pod, B, 1, 1);
    assert_eq!(pod.notices(A), [Recall(vec![page])]);
    (pod, page)
}

#[test]
fn each_frame_has_its_own_vote() {
    let mut pod = pod().with_migration(Migration::ByVote);
    // The votes of frames 1 and 513 have the same place in their chunks.
    let pages = [(1, A), (2, A), (113, B)].map(|(index, owner)| pod.cache(index, owner, &[C]));
    for index in [1, 2, 113] {
        vote(&mut pod, C, index, 7);
    }
    assert_eq!([A, B].map(|node| pod.has_notice(node)), [false; 2]);
    vote(&mut pod, C, 113, 1);
    assert_eq!(pod.notices(A), []);
    assert_eq!(pod.notices(B), [Recall(vec![pages[2]])]);
}

#[test]
fn a_page_that_its_owner_cannot_give_up_must_be_won_anew() {
    let mut pod = pod().with_migration(Migration::ByVote);
    let page = pod.cache(5, C, &[B]);
    for _ in 0..2 {
        vote(&mut pod, B, 5, 7);
        assert_eq!(pod.notices(C), []);
        vote(&mut pod, B, 5, 1);
        assert_eq!(pod.notices(C), [Recall(vec![page])]);
        pod.busy(C, page, false);
    }
    assert_eq!(pod.migrations(), 0);
}

#[test]
fn only_the_owner_answers_a_recall() {
    let (mut pod, page) = recalled(pod());
    let before = pod.clone();
    pod.busy(B, page, false);
    assert_eq!(pod, before);
}

#[test]
fn a_move_never_follows_a_fill() {
    let (mut pod, from) = recalled(pod());
    pod.evict(A, from, false).unwrap();
    pod.release(B, from, false);
    assert_eq!(pod.notices(B), [Move(FILE, vec![1])]);

    let [fill, to] = [frame(B, 0), frame(B, 1)];
    let grants = pod.read(B, FILE, (0, 2), &[fill, to]);
    assert_eq!(grants, Ok(vec![Grant::Fill(fill)]));
    let grants = pod.read(B, FILE, (1, 1), &[to]);
    assert_eq!(grants, Ok(vec![Grant::Move { from, to }]));
    assert_eq!(pod.migrations(), 1);
}

#[test]
fn a_page_that_is_being_evicted_cannot_be_won() {
    let mut pod = pod().with_migration(Migration::Always);
    let page = pod.cache(0, A, &[B]);
    pod.evict(A, page, false).unwrap();
    vote(&mut pod, B, 0, 1);
    pod.release(B, page, false);
    assert_eq!(pod.notices(A), [Freed(vec![page])]);
}

#[test]
fn a_recall_for_a_move_is_a_debt_only_if_a_claim_may_be_waiting_for_it() {
    for (directory, is_local) in [(pod(), false), (pod().with_dirty_pages_local(), true)] {
        let (pod, page) = recalled(directory);
        let debts = [[].into(), [FILE].into()].map(|wanted| Vec::from_iter(pod.debts(&wanted)));
        let owed = Vec::from_iter(is_local.then_some((A, Debt::Frame(page))));
        assert_eq!(debts, [vec![], owed]);
    }
}

#[test]
fn only_so_many_pages_are_on_the_move_at_once() {
    const PAGES: u32 = 4097;
    let mut pod = Directory::new(2, PAGES).with_migration(Migration::Always);
    let frames = Vec::from_iter((0..PAGES).map(Frame));
    for node in [A, B] {
        pod.attach(node, FILE, 0).unwrap();
    }
    pod.write(A, FILE, (0, PAGES * PAGE), &frames).unwrap();
    pod.read(B, FILE, (0, PAGES), &[]).unwrap();
    pod.used(B, FILE, (0, PAGES), |_, _| {});
    assert_eq!(pod.notices(A), [Recall(frames[..4096].to_vec())]);
}
