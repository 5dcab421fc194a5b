//! One node's DPC device: its queues, and the requests that it has parked.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cxlpod_directory::{Directory, FileId, Frame, NodeId};
use cxlpod_memory::{HIGH_RAM_START, LOW_RAM_END};
use cxlpod_store::Errno;
use cxlpod_virtio::{Chain, VirtioDevice, Virtqueue};
use fuse_abi::os::fuse_opcode::FUSE_SYNCFS;
use zerocopy::IntoBytes;

use super::linger::Linger;
use super::state::{Outcome, Setback, Verdict};
use super::{Dpc, wire};
use crate::fuse::{Caching, Reply, Request, Session};

/// Requests, notices, and the requests that others may be waiting for. Those have a queue of their
/// own so that they are never stuck behind a full ring of parked ones.
const QUEUE_SIZES: [u16; 3] = [256, 32, 4];

/// A pinned page can be out of reach for ever. After this long a request for it is sent back, so
/// that its program can be killed.
const PAGE_WAIT: Duration = Duration::from_secs(1);

/// The virtio device through which one node reaches the directory and the store.
pub struct Device {
    dpc: Arc<Dpc>,
    node: NodeId,
    config: wire::Config,
    /// Serves names and attributes.
    session: Arc<Session>,
    parked: Vec<Pending>,
    /// The directory's progress when the oldest of them was last tried.
    tried_at: u64,
    linger: Linger,
}

struct Pending {
    queue: Arc<Virtqueue>,
    chain: Chain,
    round: Option<Verdict>,
    parked_at: Option<Instant>,
}

impl Pending {
    fn is_overdue(&self, opcode: u32) -> bool {
        matches!(opcode, wire::OP_READ | wire::OP_CLAIM)
            && self.parked_at.is_some_and(|at| at.elapsed() > PAGE_WAIT)
    }
}

impl Dpc {
    /// The device of `node`, which sees each peer's RAM at that peer's place in `windows`.
    pub fn device(self: &Arc<Self>, node: usize, windows: &[u64]) -> Device {
        let mut config = wire::Config {
            version: wire::VERSION,
            node: node as u32,
            nodes: self.memory.nodes() as u32,
            frames_per_node: self.memory.frames_per_node(),
            policy: u64::from(self.policy.relaxed) * wire::POLICY_RELAXED
                + u64::from(self.policy.dirty_local) * wire::POLICY_DIRTY_LOCAL
                + u64::from(self.policy.poll) * wire::POLICY_POLL
                + u64::from(self.policy.streams) * wire::POLICY_STREAMS
                + u64::from(self.policy.samples) * wire::POLICY_SAMPLE,
            low_ram_end: LOW_RAM_END,
            high_ram_start: HIGH_RAM_START,
            ..Default::default()
        };
        config.windows[..windows.len()].copy_from_slice(windows);
        let dpc = self.clone();
        let session = Session::new(self.store.clone(), Caching::Off)
            .with_sizes(move |inode| dpc.size_for(NodeId::new(node), FileId(inode.0)));
        let session = Arc::new(session);
        self.with(|state| state.nodes[node].session = Arc::downgrade(&session));
        Device {
            dpc: self.clone(),
            node: NodeId::new(node),
            config,
            session,
            parked: Vec::new(),
            tried_at: 0,
            linger: Linger::default(),
        }
    }
}

impl Device {
    /// Answers a request, or parks it.
    fn attempt(&mut self, mut pending: Pending) {
        let Some(mut request) = Request::parse(&pending.chain) else {
            return pending.queue.complete(pending.chain, 0);
        };
        let verdict = pending.round.as_ref().map(|round| round.get().copied());
        let outcome = match verdict {
            Some(None) => return self.parked.push(pending),
            Some(Some(succeeded)) => self.after_round(&mut request, succeeded),
            None if request.header.opcode >= wire::OP_MOUNT => self.dispatch(&mut request),
            None => {
                if request.header.opcode == FUSE_SYNCFS as u32 {
                    self.dpc.write_all_back();
                }
                let written = self.session.serve(request);
                return pending.queue.complete(pending.chain, written);
            }
        };
        tracing::debug!(
            request = %wire::name("OP_", request.header.opcode),
            file = request.inode().0,
            setback = ?outcome.as_ref().err(),
        );
        let written = match outcome {
            Ok(reply) => request.reply(Ok(reply)),
            Err(Setback::Error(errno)) => request.reply(Err(errno)),
            Err(Setback::Wait(_)) if pending.is_overdue(request.header.opcode) => {
                request.reply(Err(Errno::AGAIN))
            }
            Err(Setback::Wait(progress)) => {
                pending.parked_at.get_or_insert_with(Instant::now);
                self.tried_at = self.tried_at.min(progress);
                return self.parked.push(pending);
            }
            Err(Setback::Round(verdict)) => {
                pending.round = Some(verdict);
                return self.parked.push(pending);
            }
        };
        self.dpc.requests.fetch_add(1, Relaxed);
        pending.queue.complete(pending.chain, written);
    }

    fn dispatch(&self, request: &mut Request<'_>) -> Outcome<Reply> {
        use wire::*;
        let (dpc, node) = (&self.dpc, self.node);
        let file = FileId(request.inode().0);
        let known = || match self.session.knows(request.inode()) {
            true => Ok(file),
            false => Err(Errno::STALE),
        };
        let opcode = request.header.opcode;
        let is_answer = matches!(
            opcode,
            OP_EVICT
                | OP_RELEASE
                | OP_BUSY
                | OP_ACK
                | OP_WRITE_BACK
                | OP_WRITE
                | OP_EXTEND
                | OP_MERGE
                | OP_DECLINE
                | OP_LEASE
        );
        let ends_lease = matches!(opcode, OP_READ..=OP_ALLOCATE | OP_CLAIM..=OP_END_LEASE);
        dpc.with(|state| {
            state.nodes[node.index()].answers += u64::from(is_answer);
            if ends_lease {
                dpc.end_lease(state, file);
            }
        });
        match opcode {
            OP_READ | OP_CLAIM => {
                let grant = if opcode == OP_READ {
                    Directory::read
                } else {
                    Directory::claim
                };
                let granted = dpc.read(node, file, grant, request.arg()?, &frames(request)?)?;
                return Ok(Reply::of(&granted[..]));
            }
            OP_MERGE => {
                let count = request.remaining() / size_of::<Patch>();
                let taken = dpc.merge(node, file, &request.args(count, MAX_PATCHES)?)?;
                return Ok(Reply::of(&taken[..]));
            }
            OP_WRITE => {
                let taken = dpc.write(node, file, request.arg()?, &frames(request)?)?;
                return Ok(Reply::of(&taken));
            }
            OP_TEST_LOCK => return Ok(Reply::of(&dpc.test_lock(node, file, request.arg()?)?)),
            OP_SET_LOCK => dpc.set_lock(node, known()?, request.arg()?)?,
            OP_LEASE => {
                let taken = dpc.lease(node, file, request.arg()?, frames(request)?)?;
                return Ok(Reply::of(&taken));
            }
            OP_END_LEASE => {}
            OP_WRITE_BEHIND => {
                let Run { index, count } = request.arg()?;
                dpc.write_behind(file, index, count);
            }
            OP_SHARED => return Ok(Reply::of(&dpc.shared(file, request.arg()?))),
            OP_USED => {
                let count = request.remaining() / size_of::<Sample>();
                dpc.used(node, &request.args(count, MAX_SAMPLES)?);
            }
            OP_DECLINE => {
                let pages = words(request)?;
                dpc.with(|state| state.directory.decline(node, file, &pages));
            }
            OP_MOUNT => {
                let MountIn { clock, counters } = request.arg()?;
                dpc.clock.register(node, clock)?;
                dpc.with(|state| state.nodes[node.index()].counters = Some(counters));
            }
            OP_ATTACH => dpc.attach(node, known()?, request.arg()?)?,
            OP_DETACH => dpc.detach(node, file)?,
            OP_LOCK_SIZE => dpc.lock_size(node, file)?,
            OP_EXTEND => dpc.extend(node, file, request.arg()?)?,
            OP_TRUNCATE => dpc.truncate(node, file, request.arg()?)?,
            OP_ALLOCATE => dpc.allocate(node, file, request.arg()?)?,
            OP_SYNC => dpc.begin_sync(node, file)?,
            OP_WRITE_BACK => dpc.write_back_frames(node, file, &frames(request)?)?,
            OP_EVICT => dpc.evict(node, &frames(request)?)?,
            OP_RELEASE => dpc.release(node, &frames(request)?),
            OP_BUSY => dpc.busy(node, &frames(request)?),
            OP_ACK => {
                let AckIn { round, failed } = request.arg()?;
                dpc.with(|state| state.directory.acknowledge(node, file, round, failed != 0));
            }
            _ => return Err(Errno::NOSYS.into()),
        }
        Ok(Reply::EMPTY)
    }

    fn after_round(&self, request: &mut Request<'_>, succeeded: bool) -> Outcome<Reply> {
        if request.header.opcode == wire::OP_SYNC {
            self.dpc
                .end_sync(self.node, FileId(request.inode().0), request.arg()?)?;
        }
        Ok(succeeded.then_some(Reply::EMPTY).ok_or(Errno::IO)?)
    }

    /// Tries the parked requests again if that may help, and asks to be woken when it next may.
    fn retry_parked(&mut self) {
        if self.parked.is_empty() {
            return;
        }
        let progress = self.dpc.with(|state| state.directory.progress());
        if std::mem::replace(&mut self.tried_at, progress) != progress {
            for pending in std::mem::take(&mut self.parked) {
                self.attempt(pending);
            }
        }
        let waits_from = (!self.parked.is_empty()).then_some(progress);
        let node = self.node.index();
        self.dpc
            .with(|state| state.nodes[node].waits_from = waits_from);
    }
}

/// The rest of a request, as a batch.
fn words(request: &mut Request<'_>) -> Result<Vec<u32>, Errno> {
    request.args(request.remaining() / size_of::<u32>(), wire::MAX_BATCH)
}

fn frames(request: &mut Request<'_>) -> Result<Vec<Frame>, Errno> {
    Ok(words(request)?.into_iter().map(Frame).collect())
}

impl VirtioDevice for Device {
    fn id(&self) -> u16 {
        wire::VIRTIO_ID
    }

    fn queue_sizes(&self) -> &[u16] {
        &QUEUE_SIZES
    }

    fn config(&self) -> Vec<u8> {
        self.config.as_bytes().to_vec()
    }

    fn wakes_on(&self) -> Option<BorrowedFd<'_>> {
        let bell = self.dpc.bells[self.node.index()].as_raw_fd();
        // SAFETY: the eventfd is open as long as `self.dpc` lives.
        Some(unsafe { BorrowedFd::borrow_raw(bell) })
    }

    fn serve(&mut self, queues: &[Arc<Virtqueue>]) {
        let [requests, notices, urgent] = queues else {
            return;
        };
        let mut has_answered = false;
        loop {
            // After a reset, the buffers and frames that these name are the guest's again.
            self.parked
                .retain(|pending| pending.queue.is_current(&pending.chain));
            self.dpc.run_tasks();
            self.retry_parked();
            self.dpc.run_tasks();
            self.dpc.deliver_notices(self.node, notices);
            if has_answered && self.dpc.policy.poll {
                self.linger
                    .wait(|| requests.has_request() || urgent.has_request());
            }
            let mut queues = [urgent, requests].into_iter();
            let Some((queue, chain)) = queues.find_map(|queue| Some((queue, queue.pop()?))) else {
                return;
            };
            self.attempt(Pending {
                queue: queue.clone(),
                chain,
                round: None,
                parked_at: None,
            });
            has_answered = self.parked.is_empty();
        }
    }
}
