//! A call is a request from its arrival until its reply.
//!
//! Its handler runs once for each [`Event`], and returns the reply or what it must wait for. So a
//! request of several steps is one function, which reads from top to bottom.

use std::collections::{BTreeMap, VecDeque};

use cxlpod_directory::{FileId, NodeId, Refusal};
use cxlpod_wire::{self as wire, Request};

use crate::{Errno, Io, Nodes, Report, Server};

/// The most calls of one node. Its queues hold fewer, unless it keeps resetting them.
const MAX_CALLS: u32 = 1024;

/// A page that is pinned, or that a paused node is writing, can be unavailable for ever. After this
/// many ticks a request for it is sent back, so that its program can be killed.
const MAX_PAGE_WAIT: u8 = 2;

/// The answer to a request that has succeeded.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reply {
    /// Frames, counts or flags. Most replies have none.
    Words(Vec<u32>),
    /// To `TEST_LOCK`.
    Lock(wire::Lock),
    /// To a FUSE request. Its order has written this many bytes already.
    Written(u32),
}

impl Reply {
    pub(crate) const DONE: Self = Self::Words(Vec::new());
}

/// Text for a reply or a notice, padded with zeros.
pub(crate) fn words(bytes: &[u8]) -> Vec<u32> {
    let word = |bytes: &[u8]| (bytes.iter().rev()).fold(0, |word, &it| word << 8 | u32::from(it));
    bytes.chunks(4).map(word).collect()
}

#[derive(Clone, Debug, Hash)]
pub(crate) enum Kind {
    Dpc(Request),
    /// For the store, once these files have been written back.
    Fuse(Vec<FileId>),
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct Call<T> {
    /// None if the server makes the call for a node that has failed.
    pub ticket: Option<T>,
    pub node: NodeId,
    pub file: FileId,
    pub kind: Kind,
    /// The reply, while it waits for the store.
    pub words: Vec<u32>,
    /// How many ticks have found it parked.
    ticks: u8,
    waits_for_store: bool,
}

impl<T> Call<T> {
    fn may_wait_for_ever(&self) -> bool {
        self.missing_page().is_some() || matches!(self.kind, Kind::Dpc(Request::LockPages(_)))
    }

    /// The page without which a miss cannot be answered.
    pub fn missing_page(&self) -> Option<u32> {
        match &self.kind {
            Kind::Dpc(Request::Read(run, _) | Request::Claim(run, _)) => Some(run.index),
            _ => None,
        }
    }
}

/// Why a handler runs.
#[derive(Clone, Debug, Hash)]
pub(crate) enum Event {
    /// The request is new, or was parked.
    Start,
    WrittenBack(Result<(), Errno>),
    /// With whether every node succeeded.
    RoundEnded(bool),
    Completed(Io, Report),
}

/// Why a handler has no reply.
pub(crate) enum Setback {
    Failed(Errno),
    /// It starts again when the directory has made progress.
    Directory,
    /// It starts again when one of the file's orders has completed.
    Orders,
    /// It waits until the pages that are dirty now in this file have been written.
    WriteBack(FileId),
    /// It has begun a round.
    Round,
    /// It has asked for a reload, in which this is carried out.
    Reload(wire::AllocateIn),
    Order(Io),
}

pub(crate) type Outcome<T = Reply> = Result<T, Setback>;

impl From<Errno> for Setback {
    fn from(errno: Errno) -> Self {
        Self::Failed(errno)
    }
}

impl From<Refusal> for Setback {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Wait => Self::Directory,
            Refusal::Retry => Errno::AGAIN.into(),
            Refusal::Invalid(_) => Errno::INVAL.into(),
        }
    }
}

#[derive(Clone, Hash)]
pub(crate) struct Calls<T> {
    ready: VecDeque<(Call<T>, Event)>,
    /// Those that will start again, oldest first.
    parked: BTreeMap<FileId, Vec<Call<T>>>,
    replies: VecDeque<(T, Result<Reply, Errno>)>,
    /// How many each node has.
    counts: Vec<u32>,
    /// How many of them wait for the store, by node and file.
    store_waits: BTreeMap<(NodeId, FileId), u32>,
}

impl<T> Calls<T> {
    pub fn new(nodes: usize) -> Self {
        Self {
            ready: VecDeque::new(),
            parked: BTreeMap::new(),
            replies: VecDeque::new(),
            counts: vec![0; nodes],
            store_waits: BTreeMap::new(),
        }
    }

    pub fn begin(&mut self, ticket: Option<T>, node: NodeId, file: FileId, kind: Kind) {
        let count = &mut self.counts[node.index()];
        if let (MAX_CALLS.., Some(_)) = (*count, &ticket) {
            let refusal = ticket.map(|ticket| (ticket, Err(Errno::BUSY)));
            return self.replies.extend(refusal);
        }
        *count += 1;
        let call = Call {
            ticket,
            node,
            file,
            kind,
            words: Vec::new(),
            ticks: 0,
            waits_for_store: false,
        };
        self.resume(call, Event::Start);
    }

    fn end(&mut self, call: Call<T>, reply: Option<Result<Reply, Errno>>) {
        self.counts[call.node.index()] -= 1;
        self.replies.extend(call.ticket.zip(reply));
    }

    pub fn resume(&mut self, call: Call<T>, event: Event) {
        self.ready.push_back((call, event));
    }

    pub fn next_ready(&mut self) -> Option<(Call<T>, Event)> {
        self.ready.pop_front()
    }

    fn park(&mut self, call: Call<T>) {
        self.parked.entry(call.file).or_default().push(call);
    }

    /// Resumes the file's parked calls, each with the event that is chosen for it.
    pub fn wake(&mut self, id: FileId, event: impl Fn(&Call<T>) -> Event) {
        for call in self.parked.remove(&id).unwrap_or_default() {
            let event = event(&call);
            self.resume(call, event);
        }
    }

    pub fn wake_all(&mut self) {
        while let Some(&id) = self.parked.keys().next() {
            self.wake(id, |_| Event::Start);
        }
    }

    pub fn age_parked(&mut self) {
        for call in self.parked.values_mut().flatten() {
            call.ticks = MAX_PAGE_WAIT.min(call.ticks + 1);
        }
        self.wake_all();
    }

    pub fn parked(&self) -> impl Iterator<Item = &Call<T>> {
        self.parked.values().flatten()
    }

    pub fn has_parked(&self, id: FileId) -> bool {
        self.parked.contains_key(&id)
    }

    pub fn files_with_parked(&self) -> impl Iterator<Item = FileId> {
        self.parked.keys().copied()
    }

    pub fn has_any(&self, node: NodeId) -> bool {
        self.counts[node.index()] > 0
    }

    /// Each node that waits for the store, with the file in question.
    pub fn store_waits(&self) -> impl Iterator<Item = (NodeId, FileId)> {
        self.store_waits.keys().copied()
    }

    fn set_waits_for_store(&mut self, call: &mut Call<T>, waits: bool) {
        if std::mem::replace(&mut call.waits_for_store, waits) == waits {
            return;
        }
        let key = (call.node, call.file);
        let count = self.store_waits.entry(key).or_default();
        *count = if waits { *count + 1 } else { *count - 1 };
        if *count == 0 {
            self.store_waits.remove(&key);
        }
    }
}

impl<N: Nodes> Server<N> {
    /// Takes a reply.
    pub fn next_reply(&mut self) -> Option<(N::Ticket, Result<Reply, Errno>)> {
        self.calls.replies.pop_front()
    }

    pub(crate) fn run(&mut self, mut call: Call<N::Ticket>, event: Event) {
        self.calls.set_waits_for_store(&mut call, false);
        let is_abandoned = call.ticket.as_ref().is_some_and(|ticket| {
            self.directory.failed().contains(call.node) || !self.nodes.is_waiting(ticket)
        });
        if is_abandoned {
            // The directory must still follow what the store has done.
            if let Event::Completed(..) = event {
                let _ = self.handle(&mut call, event);
            }
            self.to_advance.insert(call.file);
            return self.calls.end(call, None);
        }

        let setback = match self.handle(&mut call, event) {
            Ok(reply) => return self.calls.end(call, Some(Ok(reply))),
            Err(setback) => setback,
        };
        let is_on_store = matches!(
            setback,
            Setback::Orders | Setback::WriteBack(_) | Setback::Order(_)
        );
        self.calls.set_waits_for_store(&mut call, is_on_store);
        match setback {
            Setback::Failed(errno) => self.calls.end(call, Some(Err(errno))),
            Setback::Directory if call.ticks == MAX_PAGE_WAIT && call.may_wait_for_ever() => {
                self.calls.end(call, Some(Err(Errno::AGAIN)));
            }
            Setback::Directory | Setback::Orders => self.calls.park(call),
            Setback::WriteBack(id) => self.await_write_back(id, call),
            Setback::Round => self.rounds.hold(call),
            Setback::Reload(arg) => self.host_changes.hold(call, arg),
            Setback::Order(io) => self.orders.issue_for(call, io),
        }
    }
}
