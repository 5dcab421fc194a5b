//! Single cases, for what the models do not judge: time, limits, and who waits for whom.

use std::time::Duration;

use cxlpod_directory::{DirtyPage, FileId, Frame, MAX_FILE_SIZE, NodeId};
use cxlpod_server::*;
use cxlpod_wire::{self as wire, *};

use crate::jobs::Job;
use crate::ram::*;
use crate::world::{Chance, World};
use crate::writes::Write;

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;

const DONE: Option<Result<Reply, Errno>> = Some(Ok(Reply::Words(Vec::new())));

/// Every node has two files of 4,096 pages open for writing. Orders wait until they are completed.
struct Pod {
    server: Server<Ram>,
    orders: Vec<Order<Ticket>>,
    replies: Vec<(Ticket, Result<Reply, Errno>)>,
    sent: usize,
}

/// Frames beyond the model's RAM do for what touches no data.
const FRAMES: u32 = 4096;

fn frames(node: usize, numbers: std::ops::Range<u32>) -> Vec<Frame> {
    numbers.map(|it| Frame(node as u32 * FRAMES + it)).collect()
}

fn run(index: u32, count: u32) -> Run {
    Run { index, count }
}

fn words(words: &[u32]) -> Option<Result<Reply, Errno>> {
    Some(Ok(Reply::Words(words.to_vec())))
}

fn attach(file: usize) -> Request {
    Request::Attach(AttachIn {
        size_address: address(file, SIZE),
        writer: 1,
        cells_address: address(file, USERS),
    })
}

fn write(index: u32, frames: Vec<Frame>) -> Request {
    let (len, unlock) = (4096 * frames.len() as u32, 0);
    Request::Write(WriteIn { index, len, unlock }, frames)
}

fn lease(index: u32, frames: Vec<Frame>) -> Request {
    let behind = run(0, 0);
    Request::Lease(LeaseIn { index, behind }, frames)
}

/// A process's or an open file's write lock on one byte.
fn lock(byte: u64, flags: u32) -> Lock {
    Lock {
        owner: 0,
        first: byte,
        last: byte,
        kind: 1,
        flags,
        node: 0,
        pid: 0,
    }
}

impl Pod {
    fn new(policy: Policy) -> Self {
        let mut pod = Self {
            server: Server::new(Ram::default(), NODES, FRAMES, policy),
            orders: Vec::new(),
            replies: Vec::new(),
            sent: 0,
        };
        for (node, file) in [A, B, C]
            .into_iter()
            .flat_map(|node| [(node, 0), (node, 1)])
        {
            pod.send(node, file, attach(file));
            pod.complete(Ok(4096 * 4096));
        }
        pod
    }

    fn collect(&mut self) {
        self.orders
            .extend(std::iter::from_fn(|| self.server.next_order()));
        self.replies
            .extend(std::iter::from_fn(|| self.server.next_reply()));
    }

    fn send(&mut self, node: usize, file: usize, request: Request) -> Ticket {
        self.sent += 1;
        let ticket = (node, self.sent);
        (self.server).request(ticket, NodeId::new(node), FileId(file as u64), request);
        self.collect();
        ticket
    }

    fn reply(&self, ticket: Ticket) -> Option<Result<Reply, Errno>> {
        let found = self.replies.iter().find(|reply| reply.0 == ticket);
        found.map(|reply| reply.1.clone())
    }

    fn call(&mut self, node: usize, file: usize, request: Request) -> Option<Result<Reply, Errno>> {
        let ticket = self.send(node, file, request);
        self.reply(ticket)
    }

    /// Completes the oldest order, and says what it was.
    fn complete(&mut self, result: Result<u64, Errno>) -> Io {
        let (order, mut report) = (self.orders.remove(0), Report::from(result));
        let io = order.io.clone();
        if let (Io::WriteBack(pages), Err(_)) = (&io, result) {
            report.failed = pages.iter().map(|page| page.index).collect();
        }
        self.server.complete(order, report);
        self.collect();
        io
    }

    /// Completes the newest order, and says what it was.
    fn complete_newest(&mut self, result: Result<u64, Errno>) -> Io {
        self.orders.rotate_right(1);
        self.complete(result)
    }

    /// Every node lets go of the first file, which is closed. Then A attaches it again.
    fn reopen(&mut self) {
        for node in [A, B, C] {
            self.send(node, 0, Request::Detach());
        }
        assert_eq!(self.complete(Ok(0)), Io::Close);
        self.send(A, 0, attach(0));
        self.complete(Ok(0));
    }

    /// A writes some pages, and asks for them to be written back.
    fn write_back(&mut self, file: usize, pages: std::ops::Range<u32>) -> Ticket {
        let frames = frames(A, pages.clone());
        self.send(A, file, write(pages.start, frames.clone()));
        self.send(A, file, Request::WriteBack(frames))
    }

    fn notices(&mut self, node: usize) -> Vec<wire::Notice> {
        let notices = std::iter::from_fn(|| self.server.next_notice(NodeId::new(node)));
        notices.map(|(header, _)| header).collect()
    }

    fn acknowledge(&mut self, node: usize, failed: u32) {
        for wire::Notice { round, file, .. } in self.notices(node) {
            self.send(node, file as usize, Request::Ack(AckIn { round, failed }));
        }
    }

    /// Lets some seconds pass, with `each` in each. Returns every node's overdue milliseconds.
    fn wait(
        &mut self,
        seconds: u32,
        mut each: impl FnMut(&mut Self, u32),
    ) -> [Option<u128>; NODES] {
        for second in 0..seconds {
            each(self, second);
            self.server.tick();
            self.collect();
        }
        [A, B, C].map(|node| {
            self.server
                .overdue(NodeId::new(node))
                .as_ref()
                .map(Duration::as_millis)
        })
    }
}

fn pod() -> Pod {
    Pod::new(Policy::default())
}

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
fn other_files_are_refused_once_a_full_store_has_refused_a_sixteenth_of_a_node() {
    let cases = [
        (256, Errno::NOSPC, false),
        (257, Errno::NOSPC, true),
        (257, Errno::IO, false),
    ];
    for (pages, errno, is_refused) in cases {
        let mut pod = pod();
        pod.write_back(0, 0..pages);
        pod.complete(Err(errno));
        assert_eq!(pod.server.unwritten(), [(FileId(0), errno)]);
        let checks = [0, 1].map(|file| pod.send(B, file, Request::CheckSpace()));
        while !pod.orders.is_empty() {
            pod.complete(Err(errno));
        }
        let expected = if is_refused { Some(Err(errno)) } else { DONE };
        assert_eq!(checks.map(|it| pod.reply(it)), [Some(Err(errno)), expected]);

        pod.wait(2, |_, _| {});
        assert_eq!(pod.server.unwritten(), [(FileId(0), errno)]);
        pod.complete(Ok(0));
        assert_eq!((pod.orders.len(), pod.server.unwritten()), (0, vec![]));
        pod.write_back(0, pages..pages + 1);
        pod.complete(Err(errno));
        assert_eq!(pod.call(B, 1, Request::CheckSpace()), DONE);
    }
}

#[test]
fn pages_that_were_refused_and_then_cut_off_are_not_missed() {
    let mut pod = pod();
    pod.write_back(0, 0..1);
    pod.complete(Err(Errno::NOSPC));
    pod.send(A, 0, Request::Truncate(0));
    pod.complete(Ok(0));
    assert_eq!(pod.server.unwritten(), []);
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

#[test]
fn a_deleted_file_that_cannot_be_written_is_closed_with_its_last_user() {
    let mut pod = pod();
    pod.write_back(0, 0..1);
    pod.complete(Err(Errno::NOSPC));
    for node in [A, B, C] {
        assert_eq!(pod.call(node, 0, Request::Detach()), DONE);
        pod.complete(Err(Errno::NOSPC));
    }
    assert_eq!(pod.server.open_files(), [0, 1].map(FileId));
    pod.server.deleted(FileId(0));
    assert_eq!(pod.notices(B)[0].kind, notice::DELETED);
    assert_eq!(
        (pod.server.open_files(), pod.server.unwritten()),
        (vec![FileId(1)], vec![])
    );

    pod.send(A, 0, attach(0));
    assert_eq!((pod.orders.len(), pod.complete(Ok(0))), (1, Io::Close));
    assert_eq!(pod.complete(Ok(0)), Io::Open { writer: true });
}

#[test]
fn an_fsync_reports_a_peer_that_has_failed_in_its_part() {
    for (level, data_only) in [(SYNC_DATA, true), (SYNC_ALL, false)] {
        let mut pod = pod();
        let sync = pod.send(A, 0, Request::Sync(level));
        pod.acknowledge(B, 1);
        pod.acknowledge(C, 0);
        assert_eq!(pod.complete(Ok(0)), Io::Sync { data_only });
        assert_eq!(pod.reply(sync), Some(Err(Errno::IO)));
    }
    assert_eq!(pod().call(A, 0, Request::Sync(3)), Some(Err(Errno::INVAL)));
}

#[test]
fn a_node_has_only_so_many_calls_and_rejoins_only_after_its_orders() {
    let mut pod = pod();
    pod.send(A, 0, Request::Read(run(0, 1), frames(A, 0..1)));
    pod.send(B, 0, Request::LockSize());
    assert!((1..1024).all(|_| pod.call(A, 0, Request::LockSize()).is_none()));
    assert_eq!(pod.call(A, 0, Request::LockSize()), Some(Err(Errno::BUSY)));
    assert_eq!(pod.server.fail(NodeId::new(A)), [0, 1].map(FileId));
    assert!(!pod.server.rejoin(NodeId::new(A)));
    pod.complete(Ok(0));
    assert!(pod.server.rejoin(NodeId::new(A)));
}

#[test]
fn a_failed_read_still_gives_the_cached_pages_before_it() {
    let mut pod = pod();
    pod.send(A, 0, write(5, frames(A, 0..1)));
    let read = pod.send(B, 0, Request::Read(run(5, 3), frames(B, 0..2)));
    pod.complete(Err(Errno::IO));
    assert_eq!(pod.reply(read), words(&[0]));
    let Activity {
        peer_hits, misses, ..
    } = pod.server.activity()[B];
    assert_eq!((peer_hits, misses), (1, 2));
}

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
fn a_fuse_request_is_an_order_that_writes_its_own_reply() {
    let mut pod = pod();
    pod.server.fuse_request((A, 0), NodeId::new(A), FileId(0));
    pod.collect();
    assert_eq!(pod.complete(Ok(120)), Io::Fuse);
    assert_eq!(pod.reply((A, 0)), Some(Ok(Reply::Written(120))));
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
fn the_largest_file_can_be_attached_and_no_larger_one() {
    for (size, reply) in [
        (MAX_FILE_SIZE, DONE),
        (MAX_FILE_SIZE + 1, Some(Err(Errno::FBIG))),
    ] {
        let mut pod = pod();
        let request = pod.send(A, 0, attach(0));
        pod.complete(Ok(size));
        assert_eq!(pod.reply(request), reply);
    }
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

#[test]
fn only_so_many_debts_of_a_node_grow_old_at_once() {
    for (paid, overdue) in [(4095, [Some(2000), Some(3000)]), (4096, [None, Some(0)])] {
        let mut pod = pod();
        for file in 0..=4096 {
            pod.send(A, file, attach(0));
            pod.complete(Ok(0));
            (pod.server).host_changed(FileId(file as u64), Some(HostChange::Edited));
        }
        assert_eq!(pod.wait(3, |_, _| {})[A], Some(2000));
        for &wire::Notice { round, file, .. } in &pod.notices(A)[..paid] {
            pod.send(A, file as usize, Request::Ack(AckIn { round, failed: 0 }));
        }
        assert_eq!(
            [0, 1].map(|seconds| pod.wait(seconds, |_, _| {})[A]),
            overdue
        );
    }
}

#[test]
fn only_so_many_deletions_wait_to_be_told() {
    let mut pod = pod();
    (0..=1 << 16).for_each(|file| pod.server.deleted(FileId(file)));
    assert!(pod.notices(A).iter().map(|it| it.file).eq(0..1 << 16));
}

#[test]
fn a_pod_has_only_so_many_leases() {
    let mut pod = pod();
    for file in 0..=1024 {
        pod.send(A, file as usize, attach(0));
        pod.complete(Ok(0));
        let reply = pod.call(A, file as usize, lease(0, frames(A, file..file + 1)));
        assert_eq!(reply, words(&[u32::from(file < 1024)]));
    }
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
fn only_a_process_that_still_waits_can_be_part_of_a_deadlock() {
    let cases = [
        (&[LOCK_WAIT][..], Errno::DEADLK),
        (&[0], Errno::AGAIN),
        (&[LOCK_WAIT | LOCK_OFD], Errno::AGAIN),
        (&[LOCK_WAIT, LOCK_CANCEL], Errno::AGAIN),
    ];
    for (wishes, errno) in cases {
        let mut pod = pod();
        let mut set = |node, byte, flags| pod.call(node, 0, Request::SetLock(lock(byte, flags)));
        assert_eq!([set(A, 0, 0), set(B, 1, 0)], [DONE, DONE]);
        for &flags in wishes {
            let refusal = Some(Err(Errno::AGAIN));
            assert_eq!(
                set(A, 1, flags),
                if flags == LOCK_CANCEL { DONE } else { refusal }
            );
        }
        assert_eq!(set(B, 0, LOCK_WAIT), Some(Err(errno)));
    }
}

#[test]
fn a_lock_is_in_the_way_only_in_its_own_family_and_names_its_process() {
    let mut pod = pod();
    for (node, flags, pid) in [(B, LOCK_FLOCK | LOCK_WAIT, 7), (C, LOCK_OFD, 8)] {
        let held = Lock {
            pid,
            ..lock(0, flags)
        };
        assert_eq!(pod.call(node, 0, Request::SetLock(held)), DONE);
    }
    for (flags, node, pid) in [(LOCK_FLOCK, B as u32, 7), (0, C as u32, 8)] {
        let wish = lock(0, flags);
        let found = Reply::Lock(Lock { node, pid, ..wish });
        assert_eq!(pod.call(A, 0, Request::TestLock(wish)), Some(Ok(found)));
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
fn a_truncation_reports_a_node_that_has_failed_in_its_part() {
    let mut pod = pod();
    let truncate = pod.send(A, 0, Request::Truncate(0));
    pod.complete(Ok(0));
    for node in [A, B, C] {
        pod.acknowledge(node, u32::from(node == B));
    }
    assert_eq!(pod.reply(truncate), Some(Err(Errno::IO)));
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
fn write_behind_writes_only_its_runs_and_leaves_a_refusal_standing() {
    let mut pod = pod();
    pod.write_back(0, 0..3);
    pod.complete(Err(Errno::IO));
    for behind in [run(2, 1), run(1, 1), run(0, 0)] {
        assert_eq!(pod.call(A, 0, Request::WriteBehind(behind)), DONE);
    }
    for index in [2, 1] {
        let (frame, len) = (Frame(index), 4096);
        let page = DirtyPage { index, frame, len };
        assert_eq!(pod.complete(Ok(0)), Io::WriteBack(vec![page]));
    }
    assert_eq!(pod.server.unwritten(), [(FileId(0), Errno::IO)]);
    pod.wait(1, |_, _| {});
    assert_eq!(pod.server.unwritten(), [(FileId(0), Errno::IO)]);
    pod.complete(Ok(0));
    assert_eq!(pod.server.unwritten(), []);
}

#[test]
fn a_refused_page_fails_no_read_that_waits_for_another() {
    let mut pod = pod();
    pod.write_back(0, 0..1);
    pod.send(A, 0, Request::Read(run(1, 1), frames(A, 1..2)));
    let read = pod.send(B, 0, Request::Read(run(1, 1), Vec::new()));
    pod.complete(Err(Errno::IO));
    pod.complete(Ok(0));
    assert_eq!(pod.reply(read), words(&[1]));
}

#[test]
fn a_lost_patch_is_missed_until_its_file_is_emptied() {
    let mut pod = pod();
    pod.write_back(0, 0..1);
    pod.complete(Err(Errno::NOSPC));
    let patch = Patch {
        index: 1,
        frame: Frame(1),
        start: 0,
        end: 1,
    };
    let merge = pod.send(A, 0, Request::Merge(vec![patch]));
    pod.complete(Err(Errno::NOSPC));
    assert_eq!(pod.reply(merge), Some(Err(Errno::NOSPC)));
    for (size, missed) in [(4096, vec![(FileId(0), Errno::NOSPC)]), (0, vec![])] {
        pod.wait(1, |_, _| {});
        pod.send(A, 0, Request::Truncate(size));
        while !pod.orders.is_empty() {
            pod.complete(Ok(0));
        }
        [A, B, C]
            .into_iter()
            .for_each(|node| pod.acknowledge(node, 0));
        assert_eq!(pod.server.unwritten(), missed);
    }
}

#[test]
fn the_nodes_hear_that_a_file_has_gone_once_each_time_it_is_open() {
    let mut pod = pod();
    let told = |pod: &mut Pod, file| {
        pod.server
            .host_changed(FileId(file), Some(HostChange::Gone));
        Vec::from_iter(pod.notices(A).iter().map(|it| (it.kind, it.file)))
    };
    for _ in 0..2 {
        assert_eq!(told(&mut pod, 0), [(notice::DELETED, 0)]);
        assert_eq!([0, 2].map(|file| told(&mut pod, file)), [[], []]);
        pod.reopen();
    }
}

#[test]
fn the_damage_to_a_deleted_file_ends_when_it_is_closed() {
    let mut pod = pod();
    pod.send(C, 0, write(0, frames(C, 0..1)));
    pod.server.cut_power(NodeId::new(C));
    pod.server.deleted(FileId(0));
    pod.reopen();
    let sync = pod.send(A, 0, Request::Sync(SYNC_ALL));
    pod.complete(Ok(0));
    assert_eq!(pod.reply(sync), DONE);
}

#[test]
fn a_power_cut_takes_a_leased_page_that_is_reclaimed_and_not_yet_evicted() {
    let (mut world, mut duties) = (World::new(Policy::default()), Vec::new());
    let mut run = |world: &mut World, node, job| {
        world.happen(Chance::Start(node, 0, job));
        world.duties(&mut duties);
        while let Some(&duty) = duties.first() {
            world.perform(duty);
            world.duties(&mut duties);
        }
    };
    let stream = Write {
        at: 2,
        left: 2,
        is_stream: true,
        ..Write::default()
    };
    run(&mut world, A, Job::Write(stream));
    world.happen(Chance::Reclaim(A, 0, 1));
    world.happen(Chance::CutPower(A));
    assert!(world.expected[0].must_hear[B]);
    run(&mut world, B, Job::Read(1));
    run(&mut world, B, Job::Fsync);
    world.finish();
}

/// Such a page has no byte of the file. So it must not keep the file longer than the host has left
/// it, and must not be written over what the host has added.
#[test]
fn a_reload_drops_a_refused_page_that_lies_past_the_end() {
    for stored_size in [4096, 8192 * 4096] {
        let mut pod = pod();
        // A fetches the page in order to write there, and dies. All that it owns counts as dirty.
        pod.send(A, 0, Request::Read(run(4097, 1), frames(A, 0..1)));
        pod.complete(Ok(0));
        pod.server.fail(NodeId::new(A));
        (pod.server).host_changed(FileId(0), Some(HostChange::Edited));
        pod.acknowledge(B, 0);
        pod.acknowledge(C, 0);
        while pod.orders[0].io != Io::Reload {
            pod.complete(Err(Errno::IO));
        }
        assert_eq!(pod.server.directory().last_dirty(FileId(0)), Some(4097));
        pod.complete(Ok(stored_size));
        assert_eq!(pod.server.directory().size(FileId(0)), Some(stored_size));
        assert_eq!(pod.server.directory().last_dirty(FileId(0)), None);
    }
}
