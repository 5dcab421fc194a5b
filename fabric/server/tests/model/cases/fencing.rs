//! Which nodes keep others waiting, and for how long.

use super::*;

#[test]
fn a_node_that_writes_but_never_acknowledges_grows_overdue() {
    let mut pod = pod();
    pod.send(B, 0, Request::Sync(SYNC_VISIBLE));
    pod.acknowledge(C, 0);
    let overdue = pod.wait(4, |pod, second| {
        pod.write_back(0, second..second + 1);
        pod.complete(Ok(0));
        pod.send(
            A,
            0,
            Request::Ack(AckIn {
                round: 9,
                failed: 0,
            }),
        );
    });
    assert_eq!(overdue, [Some(3000), None, None]);
    pod.acknowledge(A, 0);
    assert_eq!(pod.wait(0, |_, _| {}), [None; 3]);
}

#[test]
fn waiting_for_the_store_excuses_a_node_only_from_the_round_of_that_file() {
    for (file, overdue) in [(0, 100), (1, 4000)] {
        let mut pod = pod();
        pod.write_back(0, 0..1);
        pod.send(B, file, Request::Sync(SYNC_VISIBLE));
        assert_eq!(pod.wait(5, |_, _| {}), [Some(overdue), None, Some(4000)]);
    }
}

#[test]
fn a_size_is_owed_while_it_is_wanted_and_its_holder_may_be_writing() {
    let mut pod = pod();
    pod.send(A, 0, Request::LockSize());
    assert_eq!(pod.wait(3, |_, _| {}), [None; 3]);
    pod.send(B, 0, Request::LockSize());
    assert_eq!(pod.wait(2, |_, _| {})[A], Some(1000));
    let extend = |size, unlock| Request::Extend(ExtendIn { size, unlock });
    let overdue = pod.wait(4, |pod, second| match second {
        0 => _ = pod.send(A, 0, write(0, frames(A, 0..1))),
        1 | 2 => _ = pod.send(A, 0, extend(1 << 30, 0)),
        _ => _ = pod.write_back(1, 1..2),
    });
    assert_eq!(overdue[A], Some(1000 + 25 + 25 + 1000 + 25));
    pod.send(A, 0, extend(0, 1));
    assert_eq!(pod.wait(0, |_, _| {}), [None; 3]);
}

#[test]
fn a_holder_whose_page_is_on_its_way_from_the_store_is_excused() {
    let mut pod = pod();
    pod.send(C, 0, Request::Read(run(0, 1), frames(C, 0..1)));
    pod.send(A, 0, Request::LockSize());
    pod.send(B, 0, Request::LockSize());
    let read = pod.send(A, 0, Request::Read(run(0, 1), Vec::new()));
    assert_eq!(
        (pod.wait(1, |_, _| {})[A], pod.reply(read)),
        (Some(0), None)
    );
    assert_eq!(pod.wait(1, |_, _| {})[A], Some(25));
    assert_eq!(pod.reply(read), Some(Err(Errno::AGAIN)));
    assert_eq!(pod.wait(1, |_, _| {})[A], Some(1025));
}

#[test]
fn each_frame_is_a_debt_of_its_own() {
    let mut pod = pod();
    let pages = frames(A, 0..3);
    pod.send(A, 0, write(0, pages.clone()));
    pod.send(B, 0, Request::Read(run(0, 3), Vec::new()));
    pod.send(A, 0, Request::Evict(pages.clone()));
    let overdue = pod.wait(3, |pod, _| {
        pod.send(B, 0, Request::Busy(vec![pages[0]]));
        pod.send(A, 0, Request::Evict(vec![pages[0]]));
    });
    assert_eq!(overdue, [None, Some(2000), None]);
    pod.send(B, 0, Request::Release(pages[1..].to_vec()));
    assert_eq!(pod.wait(0, |_, _| {})[B], Some(0));
}

#[test]
fn a_node_rejoins_with_no_debts() {
    let mut pod = pod();
    pod.send(B, 0, Request::Sync(SYNC_VISIBLE));
    assert_eq!(pod.wait(3, |_, _| {})[A], Some(2000));
    pod.server.fail(NodeId::new(A));
    assert!(pod.server.rejoin(NodeId::new(A)));
    assert_eq!(pod.wait(0, |_, _| {}), [None, None, Some(2000)]);
}
