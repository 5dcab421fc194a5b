//! The index and the locks under loom, as they are and with a bug planted.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use loom::sync::atomic::AtomicU64;
use loom::thread;

use crate::index::{Busy, Index};
use crate::layout::LINE;
use crate::planted::{Bug, PLANTED};
use crate::words::Word;
use crate::{NodeId, lock};

/// `holds` must be true in every interleaving with up to three preemptions, and not with `bug`.
fn check(bug: Bug, holds: fn() -> bool) {
    let always_holds = |bug| {
        PLANTED.set(bug);
        let has_failed = Arc::new(AtomicBool::new(false));
        let (mut model, flag) = (loom::model::Builder::new(), has_failed.clone());
        model.preemption_bound = Some(3);
        model.check(move || {
            flag.fetch_or(!holds(), Relaxed);
        });
        !has_failed.load(Relaxed)
    };
    assert!(always_holds(None));
    assert!(!always_holds(Some(bug)), "{bug:?} went unnoticed");
}

fn zeros(count: usize) -> Arc<[AtomicU64]> {
    (0..count).map(|_| AtomicU64::new(0)).collect()
}

/// Its neighbourhoods are so small that three keys make one move.
fn index(words: &[AtomicU64]) -> Index<'_, AtomicU64, 2> {
    Index::new(words)
}

fn keys_at<const N: usize>(words: &[AtomicU64], home: usize) -> [u64; N] {
    let mut keys = (1..).filter(|&key| index(words).home(key) == home);
    [(); N].map(|()| keys.next().unwrap())
}

#[test]
fn a_peer_never_misses_a_key_that_is_being_moved() {
    check(Bug::UnvalidatedProbe, || {
        let words = zeros(2 * LINE);
        let ([first, second], [moved]) = (keys_at(&words, 2), keys_at(&words, 3));
        index(&words).insert(first, 1).unwrap();
        index(&words).insert(moved, 2).unwrap();
        let theirs = words.clone();
        let peer = thread::spawn(move || index(&theirs).probe(moved));
        index(&words).insert(second, 3).unwrap();
        matches!(peer.join().unwrap(), Err(Busy) | Ok(Some(2)))
    });
}

#[test]
fn of_two_insertions_of_a_key_one_wins() {
    check(Bug::UnlockedInsert, || {
        let words = zeros(2 * LINE);
        let ([key], theirs) = (keys_at(&words, 3), words.clone());
        let other = thread::spawn(move || index(&theirs).insert(key, 1).is_ok());
        let won = [index(&words).insert(key, 0).is_ok(), other.join().unwrap()];
        won[0] != won[1] && index(&words).probe(key) == Ok(Some(won[1].into()))
    });
}

#[test]
fn a_removal_and_an_insertion_in_one_group_both_last() {
    check(Bug::UnlockedInsert, || {
        let words = zeros(2 * LINE);
        let ([old, new], theirs) = (keys_at(&words, 0), words.clone());
        index(&words).insert(old, 1).unwrap();
        let other = thread::spawn(move || index(&theirs).remove(old));
        index(&words).insert(new, 2).unwrap();
        other.join().unwrap();
        [old, new].map(|key| index(&words).probe(key)) == [Ok(None), Ok(Some(2))]
    });
}

#[test]
fn a_dead_nodes_lock_goes_to_one_heir_at_a_time() {
    fn increment(words: &[AtomicU64], me: NodeId, dead: NodeId) {
        let mut abandoned = None;
        while let Err(holder) = lock::take(&words[0], me, abandoned) {
            abandoned = (holder == dead.0).then_some(dead);
            thread::yield_now();
        }
        words[1].store(words[1].load(Relaxed) + 1, Relaxed);
        lock::release(&words[0], me);
    }
    check(Bug::BlindTakeover, || {
        let [dead, one, other] = [0, 1, 2].map(|place| NodeId::new(place, 1));
        let words = zeros(2);
        words[0].set(dead.0);
        let theirs = words.clone();
        let successor = thread::spawn(move || increment(&theirs, other, dead));
        increment(&words, one, dead);
        successor.join().unwrap();
        words[1].get() == 2
    });
}
