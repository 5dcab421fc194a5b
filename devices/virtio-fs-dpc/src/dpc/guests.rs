//! The real nodes, as the server sees them: their RAM, and the queues that its output goes to.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use cxlpod_directory::{FileId, Frame, NodeId};
use cxlpod_memory::{PodMemory, Windows};
use cxlpod_server::{Errno, Nodes, Reply};
use cxlpod_store::{EventKind, Store, Timespec};
use cxlpod_virtio::{Chain, Interrupt, Virtqueue};
use cxlpod_wire::{MAX_NODES, MountIn, PID_RANGE_WORDS, notice, op};
use vm_memory::{GuestAddress, GuestMemoryBackend, VolatileMemory, VolatileSlice};
use zerocopy::IntoBytes;

use super::host_changes::Clashes;
use super::{Clock, Dpc, Server, inode, lock};
use crate::fuse::{self, Session};

/// A request's buffers, until its reply.
pub(super) struct Ticket {
    pub queue: Arc<Virtqueue>,
    pub chain: Chain,
    /// Serves it, if it is one of FUSE's own.
    pub session: Weak<Session>,
}

/// One life of a node.
#[derive(Default)]
pub(super) struct Guest {
    pub session: Weak<Session>,
    pub notices: Option<Arc<Virtqueue>>,
    /// Where it keeps its counters.
    pub counters: Option<u64>,
    /// Which range its process ids come from.
    pid_range: Option<usize>,
    /// How it sees its peers' RAM, if it is isolated.
    windows: Option<Arc<Windows>>,
}

pub(super) struct Guests {
    memory: Arc<PodMemory>,
    clock: Arc<Clock>,
    store: Arc<Store>,
    pub each: Vec<Guest>,
    /// How many lives each node has begun.
    lives: Vec<usize>,
    /// How many of DPC's own requests have been answered.
    pub answered: u64,
    /// Files that the host has changed under dirty pages.
    pub clashes: Clashes,
}

impl Guests {
    pub fn new(memory: Arc<PodMemory>, clock: Arc<Clock>, store: Arc<Store>) -> Self {
        Self {
            each: (0..memory.nodes()).map(|_| Guest::default()).collect(),
            lives: vec![0; memory.nodes()],
            memory,
            clock,
            store,
            answered: 0,
            clashes: Clashes::default(),
        }
    }

    /// Returns the range of its process ids, which is not that of its last few lives.
    pub fn begin_life(&mut self, node: NodeId, session: Weak<Session>) -> usize {
        let (node, lives) = (node.index(), &mut self.lives[node.index()]);
        let range = (node + *lives * MAX_NODES) % (PID_RANGE_WORDS * 64);
        *lives += 1;
        (self.each[node].session, self.each[node].pid_range) = (session, Some(range));
        self.show_live_pids();
        range
    }

    pub fn end_life(&mut self, node: NodeId) {
        self.clock.unregister(node);
        self.each[node.index()] = Guest::default();
        self.show_live_pids();
    }

    fn show_live_pids(&self) {
        (self.clock).show_live_pids(self.each.iter().filter_map(|guest| guest.pid_range));
    }

    fn word<T>(&self, node: NodeId, address: u64, act: impl FnOnce(&AtomicU64) -> T) -> Option<T> {
        let ram = self.memory.node(node.index());
        let slice = ram.get_slice(GuestAddress(address), 8).ok()?;
        slice.get_atomic_ref(0).ok().map(act)
    }

    fn bytes(&self, frame: Frame, bytes: &Range<usize>) -> Option<VolatileSlice<'_>> {
        let page = self.memory.frame(frame.0)?;
        page.subslice(bytes.start, bytes.len()).ok()
    }

    /// Frames are opened and closed with the server locked, so none is open after its release.
    fn change_windows(
        &self,
        node: NodeId,
        frames: impl Iterator<Item = Frame>,
        change: fn(&Windows, Range<u32>) -> io::Result<()>,
    ) -> io::Result<()> {
        let Some(windows) = &self.each[node.index()].windows else {
            return Ok(());
        };
        let frames: Vec<_> = frames.map(|frame| frame.0).collect();
        (frames.chunk_by(|a, b| a + 1 == *b))
            .try_for_each(|run| change(windows, run[0]..run[0] + run.len() as u32))
    }
}

impl Nodes for Guests {
    type Ticket = Ticket;

    fn is_waiting(&self, ticket: &Ticket) -> bool {
        ticket.queue.is_current(&ticket.chain)
    }

    fn knows(&self, node: NodeId, file: FileId) -> bool {
        let session = self.each[node.index()].session.upgrade();
        session.is_some_and(|session| session.knows(inode(file)))
    }

    fn mount(&mut self, node: NodeId, arg: MountIn) -> Result<(), Errno> {
        self.clock.register(node, arg.clock)?;
        self.each[node.index()].counters = Some(arg.counters);
        Ok(())
    }

    fn invalidate(&mut self, file: FileId) {
        self.clock.invalidate(inode(file));
    }

    fn note_write(&mut self, file: FileId, time: u64) {
        self.store.note_write(inode(file), timespec(time));
    }

    fn note_read(&mut self, file: FileId, time: u64) {
        self.store.note_read(inode(file), timespec(time));
    }

    fn names(&self, file: FileId) -> Vec<(FileId, Box<[u8]>)> {
        let mut names = Vec::new();
        (self.store).events_about(inode(file), EventKind::empty(), |it| {
            names.extend((!it.name.is_empty()).then(|| (FileId(it.watched.0), it.name.into())));
        });
        names
    }

    fn route(&self, folder: FileId) -> Result<Vec<Box<[u8]>>, Errno> {
        self.store.route(inode(folder))
    }

    fn show_watches(&mut self, watches: u64) {
        self.store.report_events(watches != 0);
        self.clock.show_watches(watches);
    }

    fn load(&self, node: NodeId, address: u64) -> Option<u64> {
        self.word(node, address, |word| word.load(SeqCst))
    }

    fn store(&mut self, node: NodeId, address: u64, value: u64) {
        self.word(node, address, |word| word.store(value, SeqCst));
    }

    fn clear_bits(&mut self, node: NodeId, address: u64, bits: u64) -> u64 {
        let before = self.word(node, address, |word| word.fetch_and(!bits, SeqCst));
        before.unwrap_or(0)
    }

    fn zero(&mut self, frame: Frame, bytes: Range<usize>) {
        self.bytes(frame, &bytes)
            .into_iter()
            .for_each(super::io::zero);
    }

    fn copy(&mut self, from: Frame, to: Frame, bytes: Range<usize>) {
        if let Some((from, to)) = self.bytes(from, &bytes).zip(self.bytes(to, &bytes)) {
            from.copy_to_volatile_slice(to);
        }
    }

    /// A frame is opened when it is granted, and not at its first touch. KVM leaves a fault to a
    /// worker and lets the vCPU go on, so that touch could arrive after the frame's release.
    fn allow(&mut self, node: NodeId, frames: impl Iterator<Item = Frame>) {
        // What cannot be opened now is tried again when it is touched.
        let _ = self.change_windows(node, frames, Windows::open_run);
    }

    fn forbid(&mut self, node: NodeId, frames: impl Iterator<Item = Frame>) -> bool {
        self.change_windows(node, frames, Windows::close).is_ok()
    }
}

impl Dpc {
    /// From now on until it fails, `node` sees its peers' RAM through `windows`.
    pub fn isolate(&self, node: usize, windows: Arc<Windows>) {
        lock(&self.server).nodes.each[node].windows = Some(windows);
    }

    /// An isolated node has touched a closed `frame`. Says whether that is granted, and then opens
    /// it: the host may have swapped it out.
    pub fn admit(&self, node: usize, frame: u32) -> io::Result<bool> {
        let (server, node, frame) = (lock(&self.server), NodeId::new(node), Frame(frame));
        let granted = server.directory().is_granted(node, frame).then_some(frame);
        (server.nodes).change_windows(node, granted.into_iter(), Windows::open_run)?;
        Ok(granted.is_some())
    }
}

/// Puts the server's replies and notices in the nodes' queues. If a node's notice buffers run out,
/// its adding one brings us back.
pub(super) fn deliver(server: &mut Server, interrupts: &mut Vec<Interrupt>) {
    while let Some((Ticket { queue, chain, .. }, reply)) = server.next_reply() {
        server.nodes.answered += u64::from(!matches!(reply, Ok(Reply::Written(_))));
        let written = match reply {
            Ok(Reply::Written(written)) => written,
            Ok(Reply::Words(words)) => write_reply(&chain, Ok(fuse::Reply::of(&words[..]))),
            Ok(Reply::Lock(lock)) => write_reply(&chain, Ok(fuse::Reply::of(&lock))),
            Err(errno) => write_reply(&chain, Err(errno)),
        };
        interrupts.extend(queue.complete_quietly(chain, written));
    }
    for node in (0..server.nodes.each.len()).map(NodeId::new) {
        while server.has_notice(node)
            && let Some(queue) = server.nodes.each[node.index()].notices.clone()
            && let Some(chain) = queue.pop()
        {
            let (header, batch) = server.next_notice(node).unwrap_or_default();
            tracing::debug!(
                node = node.index(),
                notice = %format_args!("NOTICE_{}", notice::name(header.kind)),
                file = header.file,
                frames = batch.len(),
            );
            let message = [header.as_bytes(), batch.as_bytes()].concat();
            let written = chain.write_at(0, &message).map_or(0, |()| message.len());
            interrupts.extend(queue.complete_quietly(chain, written as u32));
        }
    }
}

fn write_reply(chain: &Chain, body: Result<fuse::Reply, Errno>) -> u32 {
    fuse::Request::parse(chain).map_or(0, |request| {
        tracing::debug!(
            reply = %format_args!("OP_{}", op::name(request.header.opcode)),
            file = request.inode().0,
            error = ?body.as_ref().err(),
        );
        request.reply(body)
    })
}

fn timespec(nanoseconds: u64) -> Timespec {
    Timespec {
        tv_sec: (nanoseconds / 1_000_000_000).cast_signed(),
        tv_nsec: (nanoseconds % 1_000_000_000).cast_signed(),
    }
}
