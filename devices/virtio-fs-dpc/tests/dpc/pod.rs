//! Three nodes without guests or threads.
//!
//! A device is served only after a kick, and the workers' orders are carried out after that. So a
//! reply that the server forgets shows as a missing one.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use cxlpod_memory::PodMemory;
use cxlpod_store::{Result, Store};
use cxlpod_virtio::VirtioDevice;
use cxlpod_virtio::testing::Driver;
use cxlpod_virtio_fs_dpc::dpc::{Device, Dpc, Policy, Unwritten};
use fuse_abi::os::{FUSE_ROOT_ID, fuse_opcode::FUSE_LOOKUP};
use tempfile::TempDir;
use vm_memory::{Bytes, GuestAddress};
use zerocopy::IntoBytes;

use crate::proto::{self, *};

pub const A: usize = 0;
pub const B: usize = 1;
pub const C: usize = 2;

pub const PAGE: usize = 4096;
pub const RAM: u64 = 1 << 20;
/// The upper half of a node's RAM has the size of each file, at eight times its number.
const SIZE_CELLS: u64 = RAM / 2;

pub const REQUESTS: usize = 0;
pub const NOTICES: usize = 1;
pub const URGENT: usize = 2;

/// The answer to a request that succeeded and has nothing to say.
pub const DONE: Result<Vec<u32>> = Ok(Vec::new());

pub fn frame(node: usize, number: u32) -> u32 {
    (node * RAM as usize / PAGE) as u32 + number
}

/// Where a node has the cells of `file`.
pub fn cells(file: u64) -> u64 {
    RAM / 8 * 5 + size_of::<cxlpod_wire::Cells>() as u64 * file
}

pub struct Node {
    device: Device,
    pub drivers: [Driver; 3],
}

impl Node {
    fn serve(&mut self) {
        let queues = self.drivers.each_ref().map(|driver| driver.queue().clone());
        self.device.serve(&queues);
    }
}

pub struct Pod {
    nodes: [Option<Node>; 3],
    pub dpc: Arc<Dpc>,
    pub store: Arc<Store>,
    pub memory: Arc<PodMemory>,
    dir: TempDir,
    sent: u64,
    replies: HashMap<u64, Result<Vec<u32>>>,
}

impl Pod {
    pub fn new() -> Self {
        Self::under(Policy::default())
    }

    pub fn under(policy: Policy) -> Self {
        Self::with_ram(policy, RAM)
    }

    /// [`frame`] and [`cells`] hold only for [`RAM`].
    pub fn with_ram(policy: Policy, ram: u64) -> Self {
        let dir = TempDir::new().unwrap();
        let store = Arc::new(Store::open(dir.path()).unwrap());
        let memory = Arc::new(PodMemory::new(3, ram).unwrap());
        let dpc = Dpc::new(store.clone(), memory.clone(), policy);
        let nodes = [A, B, C].map(|node| {
            let device = dpc.device(node, &[]);
            let mut node = Node {
                device,
                drivers: Default::default(),
            };
            // With one buffer, notices often have to wait for it.
            node.drivers[NOTICES].send(&[], Notice::ROOM);
            node.serve();
            Some(node)
        });
        Self {
            nodes,
            dpc,
            store,
            memory,
            dir,
            sent: 0,
            replies: HashMap::new(),
        }
    }

    /// A pod whose nodes have all opened "file" for writing, and the number of that file.
    pub fn sharing(contents: &[u8]) -> (Self, u64) {
        Self::sharing_under(Policy::default(), contents)
    }

    pub fn sharing_under(policy: Policy, contents: &[u8]) -> (Self, u64) {
        let mut pod = Self::under(policy);
        fs::write(pod.path("file"), contents).unwrap();
        let [file, ..] = [A, B, C].map(|node| pod.open(node, "file"));
        (pod, file)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn stored(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn node(&mut self, node: usize) -> &mut Node {
        self.nodes[node].as_mut().expect("a running node")
    }

    pub fn kick(&mut self, node: usize) {
        self.node(node).serve();
        self.settle();
    }

    /// Does what the workers would.
    pub fn settle(&mut self) {
        let is_idle = (0..1000).any(|_| !self.dpc.work_once());
        assert!(is_idle, "the server gives orders for ever");
    }

    /// What a shutdown does, with real workers.
    pub fn flush(&self) -> Vec<Unwritten> {
        let _workers = self.dpc.start(|_, body| Ok(thread::spawn(body))).unwrap();
        self.dpc.flush()
    }

    /// Lets a second pass, and says which nodes keep the others waiting.
    pub fn debtors(&mut self) -> [bool; 3] {
        self.dpc.tick();
        self.settle();
        [A, B, C].map(|node| self.dpc.overdue(node).is_some())
    }

    pub fn crash(&mut self, node: usize) {
        self.nodes[node] = None;
        self.dpc.fail(node);
        self.settle();
    }

    pub fn cut_power(&mut self, node: usize) {
        self.nodes[node] = None;
        self.dpc.cut_power(node);
        self.settle();
    }

    /// Sends a request, and returns the number under which its [`reply`](Self::reply) comes.
    pub fn send(&mut self, node: usize, opcode: u32, file: u64, args: &[u32]) -> u64 {
        self.sent += 1;
        let request = request(self.sent, opcode, file, args.as_bytes());
        let queue = if is_urgent(opcode) { URGENT } else { REQUESTS };
        self.node(node).drivers[queue].send(&request, 2 * PAGE);
        self.kick(node);
        self.sent
    }

    pub fn reply(&mut self, request: u64) -> Option<Result<Vec<u32>>> {
        for node in self.nodes.iter_mut().flatten() {
            for queue in [REQUESTS, URGENT] {
                let replies = std::iter::from_fn(|| node.drivers[queue].receive());
                let replies = replies.filter(|reply| !reply.is_empty());
                self.replies
                    .extend(replies.map(|bytes| proto::reply(&bytes)));
            }
        }
        self.replies.remove(&request)
    }

    /// A request that must be answered at once.
    #[track_caller]
    pub fn call(&mut self, node: usize, opcode: u32, file: u64, args: &[u32]) -> Result<Vec<u32>> {
        let request = self.send(node, opcode, file, args);
        self.reply(request).expect("the request is not parked")
    }

    /// A request that must succeed at once, with an empty reply.
    #[track_caller]
    pub fn tell(&mut self, node: usize, opcode: u32, file: u64, args: &[u32]) {
        assert_eq!(self.call(node, opcode, file, args), DONE);
    }

    /// A FUSE request about a name in the top folder.
    pub fn call_on_name(&mut self, node: usize, opcode: u32, name: &str) -> Result<Vec<u32>> {
        let name = words(format!("{name}\0\0\0\0").as_bytes());
        self.call(node, opcode, FUSE_ROOT_ID, &name)
    }

    pub fn lookup(&mut self, node: usize, name: &str) -> u64 {
        self.call_on_name(node, FUSE_LOOKUP as u32, name).unwrap()[0].into()
    }

    /// Looks a file up, and attaches it for writing.
    pub fn open(&mut self, node: usize, name: &str) -> u64 {
        let file = self.lookup(node, name);
        self.attach(node, file, true);
        file
    }

    pub fn attach(&mut self, node: usize, file: u64, writer: bool) {
        let args = [SIZE_CELLS + 8 * file, writer.into(), cells(file)].map(wide);
        self.tell(node, ATTACH, file, args.as_flattened());
    }

    /// Has `owner` read a page from the store, and then `sharers` map it. Returns its frame.
    pub fn cache(&mut self, file: u64, index: u32, owner: usize, sharers: &[usize]) -> u32 {
        let page = frame(owner, index);
        for &node in [owner].iter().chain(sharers) {
            let granted = self.call(node, READ, file, &[index, 1, frame(node, index)]);
            assert_eq!(granted, Ok(vec![page]));
        }
        page
    }

    /// Takes all that the server has to tell `node`.
    pub fn notices(&mut self, node: usize) -> Vec<Notice> {
        let mut notices = Vec::new();
        while let Some(bytes) = self.node(node).drivers[NOTICES].receive() {
            notices.push(Notice::parse(&bytes));
            self.node(node).drivers[NOTICES].send(&[], Notice::ROOM);
            self.kick(node);
        }
        notices
    }

    /// Acknowledges the orders that `node` has been given, and returns all its notices.
    pub fn obey(&mut self, node: usize) -> Vec<Notice> {
        let notices = self.notices(node);
        for notice in &notices {
            if let Notice::Truncate { file, round, .. }
            | Notice::Sync { file, round }
            | Notice::Reload { file, round } = *notice
            {
                self.tell(node, ACK, file, &[round, 0]);
            }
        }
        notices
    }

    pub fn word(&self, node: usize, address: u64) -> u64 {
        let ram = self.memory.node(node);
        ram.read_obj(GuestAddress(address)).unwrap()
    }

    pub fn set_word(&self, node: usize, address: u64, word: u64) {
        let ram = self.memory.node(node);
        ram.write_obj(word, GuestAddress(address)).unwrap();
    }

    /// The size of `file` as each node has it.
    pub fn sizes(&self, file: u64) -> [u64; 3] {
        [A, B, C].map(|node| self.word(node, SIZE_CELLS + 8 * file))
    }

    pub fn load(&self, frame: u32) -> Vec<u8> {
        let mut bytes = vec![0; PAGE];
        self.memory.frame(frame).unwrap().copy_to(&mut bytes);
        bytes
    }

    pub fn store(&self, frame: u32, offset: usize, bytes: &[u8]) {
        let page = self.memory.frame(frame).unwrap();
        page.write_slice(bytes, offset).unwrap();
    }
}

/// A page that starts with `bytes`, and is zero after them.
pub fn padded(bytes: &[u8]) -> Vec<u8> {
    [bytes, &[0; PAGE][bytes.len()..]].concat()
}
