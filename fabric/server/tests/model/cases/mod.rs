//! Single cases, for what the models do not judge: time, limits, and who waits for whom.

mod attributes;
mod events;
mod failures;
mod fencing;
mod host_changes;
mod limits;
mod locks;
mod orders;
mod samples;
mod shifts;
mod space;
mod writers;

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

    /// One of a node's words for the first file.
    fn cell(&mut self, node: usize, word: usize) -> &mut u64 {
        &mut self.server.nodes.words[node][0][word]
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
            self.send(node, 0, Request::Detach(Vec::new()));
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

    /// The files in each of a node's notices, which are all of deletions.
    fn deletions(&mut self, node: usize) -> Vec<Vec<u32>> {
        let notices = std::iter::from_fn(|| self.server.next_notice(NodeId::new(node)));
        let files = |(header, batch): (wire::Notice, Vec<u32>)| {
            assert_eq!(header.kind, notice::DELETED);
            batch.into_iter().step_by(2).collect()
        };
        notices.map(files).collect()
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
