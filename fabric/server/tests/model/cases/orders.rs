//! What waits for the store, and what does not.

use super::*;

#[test]
fn a_slow_file_holds_up_no_other_and_none_of_its_own_cached_pages() {
    let mut pod = pod();
    let slow = pod.write_back(0, 0..2);
    assert_eq!(pod.orders[0].node, Some(NodeId::new(A)));
    let truncate = pod.send(C, 0, Request::Truncate(1 << 30));
    assert_eq!(
        pod.call(B, 0, Request::Read(run(0, 3), frames(B, 0..1))),
        words(&[0, 1])
    );
    pod.send(B, 0, Request::Read(run(2, 1), frames(B, 0..1)));
    assert_eq!(pod.orders.len(), 1, "no read overtakes the truncation");

    let other = pod.write_back(1, 2..3);
    pod.complete_newest(Ok(0));
    assert_eq!([slow, other].map(|it| pod.reply(it)), [None, DONE]);
    pod.complete(Ok(0));
    assert_eq!(pod.complete(Ok(0)), Io::Truncate(1 << 30));
    assert_eq!([slow, truncate].map(|it| pod.reply(it)), [DONE, DONE]);
    assert_eq!(pod.complete(Ok(0)), Io::Read(vec![(2, Frame(FRAMES))]));
}

#[test]
fn a_long_write_back_goes_in_pieces_and_does_not_follow_the_writer() {
    let mut pod = pod();
    pod.write_back(0, 0..1);
    let first = pod.write_back(0, 1..1025);
    pod.write_back(0, 1025..1026);
    pod.complete(Ok(0));
    let later = pod.write_back(0, 1026..1027);
    pod.server.flush(FileId(0));
    let lens = [(); 2].map(|()| match pod.complete(Ok(0)) {
        Io::WriteBack(pages) => pages.len(),
        io => panic!("{io:?}"),
    });
    assert_eq!(
        (lens, pod.reply(first), pod.reply(later)),
        ([1024, 1], DONE, None)
    );
    assert_eq!(pod.server.dirty_files(), [FileId(0)]);
    assert_eq!(
        [0, 1].map(|it| pod.server.is_flushing(FileId(it))),
        [true, false]
    );
    pod.complete(Ok(0));
    assert!(pod.reply(later) == DONE && !pod.server.is_flushing(FileId(0)));
}

#[test]
fn a_fuse_request_is_an_order_that_writes_its_own_reply() {
    let mut pod = pod();
    pod.server.fuse_request((A, 0), NodeId::new(A), FileId(0));
    pod.collect();
    assert_eq!(pod.complete(Ok(120)), Io::Fuse);
    assert_eq!(pod.reply((A, 0)), Some(Ok(Reply::Written(120))));
}

#[test]
fn a_leased_file_counts_as_dirty_and_its_holder_can_look_at_the_size() {
    let (mut pod, end) = (pod(), 4096 * 4096);
    assert_eq!(pod.call(A, 0, lease(4096, frames(A, 0..2))), words(&[2]));
    assert_eq!(pod.server.dirty_files(), [FileId(0)]);
    let word = &mut pod.server.nodes.words[A][0][LEASE];
    assert_eq!(*word, LEASE_OPEN | LEASE_BUSY | end);
    *word = LEASE_OPEN | (end + 100);
    for (node, open) in [(A, LEASE_OPEN), (B, 0)] {
        let size = pod
            .server
            .attributes(NodeId::new(node), FileId(0), 0)
            .map(|it| it.size);
        assert_eq!(size, Some(end + 100));
        assert_eq!(pod.server.nodes.words[A][0][LEASE], open | (end + 100));
    }
}

#[test]
fn a_change_of_shape_waits_for_reads_and_for_no_fuse_request() {
    let mut pod = pod();
    pod.server.fuse_request((C, 0), NodeId::new(C), FileId(0));
    pod.send(B, 0, Request::Read(run(0, 1), frames(B, 0..1)));
    pod.send(A, 0, Request::Truncate(1 << 30));
    assert_eq!(
        pod.complete_newest(Ok(0)),
        Io::Read(vec![(0, Frame(FRAMES))])
    );
    assert_eq!(pod.complete_newest(Ok(0)), Io::Truncate(1 << 30));
    pod.send(A, 0, Request::Read(run(1, 1), frames(A, 0..1)));
    assert_eq!(pod.complete_newest(Ok(0)), Io::Read(vec![(1, Frame(0))]));
    assert_eq!((pod.complete(Ok(0)), pod.orders.len()), (Io::Fuse, 0));
}

#[test]
fn a_sync_that_only_makes_writes_visible_orders_no_fsync() {
    let mut pod = pod();
    let sync = pod.send(A, 0, Request::Sync(SYNC_VISIBLE));
    pod.acknowledge(B, 0);
    pod.acknowledge(C, 0);
    assert_eq!((pod.reply(sync), pod.orders.len()), (DONE, 0));
}

#[test]
fn a_write_inside_the_file_spares_what_an_appender_has_put_past_its_end() {
    let mut pod = pod();
    let half = WriteIn {
        index: 4096,
        len: HALF as u32,
        unlock: 0,
    };
    pod.send(A, 0, Request::Write(half, frames(A, 0..1)));
    pod.send(A, 0, Request::LockSize());
    pod.server.nodes.frames[0] = [1, 2];
    assert_eq!(pod.call(B, 0, write(0, frames(B, 0..1))), words(&[1]));
    assert_eq!(pod.server.nodes.frames[0], [1, 2]);
}

#[test]
fn a_reader_attaches_an_open_file_with_no_order() {
    let mut pod = pod();
    pod.send(B, 0, Request::Detach(Vec::new()));
    let reader = AttachIn {
        size_address: address(0, SIZE),
        writer: 0,
        cells_address: address(0, USERS),
    };
    assert_eq!(pod.call(B, 0, Request::Attach(reader)), DONE);
}
