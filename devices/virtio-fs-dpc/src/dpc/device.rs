//! One node's DPC device: it takes requests off the queues, and gives them to the server.
//!
//! Waking a worker costs as much as a read from a fast store. So a device has two threads, and one
//! of them may carry out an order itself. The other then takes the node's requests, and does no I/O.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use cxlpod_directory::{FileId, NodeId};
use cxlpod_memory::{HIGH_RAM_START, LOW_RAM_END};
use cxlpod_server::Io;
use cxlpod_virtio::{Chain, VirtioDevice, Virtqueue};
use cxlpod_wire::{self as wire, Request, op};
use fuse_abi::os::fuse_opcode::FUSE_SYNCFS;
use zerocopy::IntoBytes;

use super::guests::Ticket;
use super::poll::Poller;
use super::{Dpc, Order, lock};
use crate::fuse::{self, Caching, Session};

/// Requests, notices, and the requests that others may be waiting for. Those have a queue of their
/// own so that they are never stuck behind a full ring of parked ones.
const QUEUE_SIZES: [u16; 3] = [256, 32, 128];

/// The most bytes after the header of one of DPC's own requests.
const MAX_ARGUMENTS: usize = wire::MAX_SAMPLES * size_of::<wire::Sample>();

/// The virtio device through which one node gets to the server.
#[derive(Clone)]
pub struct Device {
    dpc: Arc<Dpc>,
    node: NodeId,
    config: wire::Config,
    /// Serves names and attributes.
    session: Arc<Session>,
    /// One of the two threads is carrying out an order.
    is_in_store: Arc<AtomicBool>,
    poller: Poller,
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
        let (dpc, node) = (self.clone(), NodeId::new(node));
        let session = Session::new(self.store.clone(), Caching::Off).with_acls();
        let session = Arc::new(session.amending(move |inode, attr| dpc.amend(node, inode, attr)));
        let pid_range = (lock(&self.server).nodes).begin_life(node, Arc::downgrade(&session));
        config.pid_range = pid_range as u64;
        Device {
            dpc: self.clone(),
            node,
            config,
            session,
            is_in_store: Arc::default(),
            poller: Poller::default(),
        }
    }
}

impl Device {
    /// Gives a request to the server, and returns the orders that come of it.
    fn submit(&self, queue: &Arc<Virtqueue>, chain: Chain) -> Vec<Order> {
        let Some(mut request) = fuse::Request::parse(&chain) else {
            queue.complete(chain, 0);
            return Vec::new();
        };
        let (opcode, file) = (request.header.opcode, FileId(request.inode().0));
        let decoded = (opcode >= op::MOUNT).then(|| {
            let (node, name) = (self.node.index(), op::name(opcode));
            tracing::debug!(node, request = %format_args!("OP_{name}"), file = file.0);
            Request::decode(opcode, &request.rest(MAX_ARGUMENTS)?)
        });
        let decoded = match decoded.transpose() {
            Ok(decoded) => decoded,
            Err(errno) => {
                let written = request.reply(Err(errno));
                queue.complete(chain, written);
                return Vec::new();
            }
        };
        let ticket = Ticket {
            queue: queue.clone(),
            chain,
            session: Arc::downgrade(&self.session),
        };
        let ((), orders) = self.dpc.step(|server| match decoded {
            Some(request) => server.request(ticket, self.node, file, request),
            None if opcode == FUSE_SYNCFS as u32 => server.syncfs_request(ticket, self.node, file),
            None => server.fuse_request(ticket, self.node, file),
        });
        orders
    }

    /// Keeps one order that this node waits for, or that is not worth a wake-up. The workers get
    /// the others.
    fn keep_one(&self, mut orders: Vec<Order>) -> Option<Order> {
        let is_ours = |order: &Order| order.node == Some(self.node) || order.io == Io::Close;
        let kept = orders.iter().position(is_ours).map(|at| orders.remove(at));
        self.dpc.backlog.add(orders);
        kept
    }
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

    fn standby(&self) -> Option<Box<dyn VirtioDevice>> {
        Some(Box::new(self.clone()))
    }

    fn serve(&mut self, queues: &[Arc<Virtqueue>]) {
        let [requests, notices, urgent] = queues else {
            return;
        };
        let (node, polls) = (self.node.index(), self.dpc.policy.poll);
        // The kick may have been for new notice buffers.
        (self.dpc).with(|server| server.nodes.each[node].notices = Some(notices.clone()));
        let mut kept = None;
        loop {
            let mut queues = [urgent, requests].into_iter();
            // From here on, a new request kicks: so it wakes the other thread if this one is busy.
            let orders = match queues.find_map(|queue| Some((queue, queue.pop()?))) {
                Some((queue, chain)) => {
                    self.dpc.backlog.add(kept.take());
                    self.submit(queue, chain)
                }
                None => match kept.take() {
                    Some(order)
                        if requests.is_running() && !self.is_in_store.swap(true, Acquire) =>
                    {
                        let report = self.dpc.carry_out(&order);
                        self.is_in_store.store(false, Release);
                        // The node's next request follows the reply, and this thread will find it.
                        [urgent, requests].iter().for_each(|it| it.suppress_kicks());
                        self.dpc.complete(order, report)
                    }
                    order => return self.dpc.backlog.add(order),
                },
            };
            kept = self.keep_one(orders);
            if polls && kept.is_none() {
                (self.poller).wait(|| requests.has_request() || urgent.has_request());
            }
        }
    }
}
