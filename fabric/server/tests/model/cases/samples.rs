//! Reports of the pages that a node uses.

use super::*;

#[test]
fn a_page_is_one_vote_and_one_row_however_often_a_report_names_it() {
    let mut pod = pod();
    pod.send(A, 0, write(0, frames(A, 0..3)));
    let sample = |index, count, written| Sample {
        file: 0,
        index,
        count,
        written,
    };
    let used = Request::Used(vec![sample(0, 2, 0), sample(1, 1, 0), sample(1, 2, 1)]);
    assert_eq!(pod.call(A, 0, used.clone()), DONE);
    pod.server.record();
    let recorded = pod.send(A, 0, used);
    let Io::Record(_, rows) = pod.complete(Ok(0)) else {
        panic!("no rows");
    };
    let rows = rows.iter().map(|row| (row.index, row.is_write));
    assert!(rows.eq([(0, false), (1, false), (2, true)]));
    let Activity {
        sampled,
        sampled_local,
        ..
    } = pod.server.activity()[A];
    assert_eq!((pod.reply(recorded), sampled, sampled_local), (DONE, 6, 6));
}

#[test]
fn each_shared_page_of_a_run_has_its_own_bit() {
    let mut pod = pod();
    pod.send(A, 0, write(100, frames(A, 0..1)));
    pod.send(A, 0, write(134, frames(A, 1..3)));
    pod.send(B, 0, Request::Read(run(134, 2), Vec::new()));
    let mut bits = [0; 32];
    bits[1] = 0b100;
    assert_eq!(pod.call(A, 0, Request::Shared(run(100, 35))), words(&bits));
}

#[test]
fn a_sample_counts_for_no_page_past_its_run() {
    let mut pod = pod();
    pod.send(A, 0, write(0, frames(A, 0..4)));
    let sample = Sample {
        file: 0,
        index: 1,
        count: 2,
        written: 0,
    };
    pod.send(A, 0, Request::Used(vec![sample]));
    assert_eq!(pod.server.activity()[A].sampled, 2);
}
