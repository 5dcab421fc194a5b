//! The server with its real threads: two for each device, and the workers.

use std::collections::HashMap;
use std::fs;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use cxlpod_memory::PodMemory;
use cxlpod_store::{Errno, Result, Store};
use cxlpod_virtio::testing::Driver;
use cxlpod_virtio::{Port, Worker};
use cxlpod_virtio_fs_dpc::dpc::{Dpc, Policy};
use fuse_abi::os::{FUSE_ROOT_ID, fuse_opcode::FUSE_LOOKUP};
use zerocopy::IntoBytes;

use crate::pod::{NOTICES, PAGE, RAM, REQUESTS, URGENT, cells, frame};
use crate::proto::{self, *};

const NODES: usize = 3;
const FILES: u32 = 12;
const TURNS: u8 = 40;

/// Only a hang takes this long.
const DEADLINE: Duration = Duration::from_secs(120);

struct Node {
    port: Arc<Port>,
    drivers: Vec<Driver>,
    threads: Vec<JoinHandle<()>>,
    sent: u64,
    replies: HashMap<u64, Result<Vec<u32>>>,
    freed: Vec<u32>,
}

impl Node {
    fn start(dpc: &Arc<Dpc>, node: usize) -> Self {
        let mut worker = Worker::new(Box::new(dpc.device(node, &[]))).unwrap();
        let (port, standby) = (worker.port().clone(), worker.take_standby().unwrap());
        let mut drivers = Driver::of(&port);
        drivers[NOTICES].send(&[], Notice::ROOM);
        let threads = [worker, standby].map(|worker| thread::spawn(|| worker.run().unwrap()));
        Self {
            port,
            drivers,
            threads: threads.into(),
            sent: 0,
            replies: HashMap::new(),
            freed: Vec::new(),
        }
    }

    fn send(&mut self, opcode: u32, file: u64, args: &[u32]) -> u64 {
        self.sent += 1;
        let queue = if is_urgent(opcode) { URGENT } else { REQUESTS };
        self.drivers[queue].send(&request(self.sent, opcode, file, args.as_bytes()), PAGE);
        self.port.kick();
        self.sent
    }

    /// Takes replies and answers notices, until `find` finds something.
    fn await_some<T>(&mut self, mut find: impl FnMut(&mut Self) -> Option<T>) -> T {
        let started = Instant::now();
        loop {
            for queue in [REQUESTS, URGENT] {
                let replies = std::iter::from_fn(|| self.drivers[queue].receive());
                self.replies
                    .extend(replies.map(|bytes| proto::reply(&bytes)));
            }
            if !self.drivers[URGENT].is_full()
                && let Some(bytes) = self.drivers[NOTICES].receive()
            {
                self.drivers[NOTICES].send(&[], Notice::ROOM);
                self.port.kick();
                match Notice::parse(&bytes) {
                    Notice::Freed(frames) => self.freed.extend(frames),
                    Notice::Revoke(frames) => _ = self.send(RELEASE, 0, &frames),
                    Notice::Sync { file, round } => _ = self.send(ACK, file, &[round, 0]),
                    notice => panic!("{notice:?}"),
                }
            }
            if let Some(found) = find(self) {
                return found;
            }
            assert!(started.elapsed() < DEADLINE, "the server hangs");
            thread::yield_now();
        }
    }

    fn reply(&mut self, request: u64) -> Result<Vec<u32>> {
        self.await_some(|node| node.replies.remove(&request))
    }

    fn call(&mut self, opcode: u32, file: u64, args: &[u32]) -> Result<Vec<u32>> {
        self.await_some(|node| (!node.drivers[URGENT].is_full()).then_some(()));
        let request = self.send(opcode, file, args);
        self.reply(request)
    }

    fn open(&mut self, name: u32) -> u64 {
        let name = words(format!("{name}\0\0\0\0").as_bytes());
        let file = self.call(FUSE_LOOKUP as u32, FUSE_ROOT_ID, &name).unwrap()[0].into();
        let args = [RAM / 2 + 8 * file, 1, cells(file)].map(wide);
        self.call(ATTACH, file, args.as_flattened()).unwrap();
        file
    }

    /// Page `index` of every file is this node's to write. Each turn reads them all at once, finds
    /// what the last has written, and gives them up dirty, while a peer maps one and syncs its file.
    fn work(&mut self, memory: &PodMemory, index: u32) {
        let files: Vec<_> = (0..FILES).map(|name| self.open(name)).collect();
        let frames: Vec<_> = (0..FILES).map(|it| frame(index as usize, it)).collect();
        for turn in 0..TURNS {
            let read = |(&file, &frame)| (self.send(READ, file, &[index, 1, frame]), frame);
            let reads: Vec<_> = files.iter().zip(&frames).map(read).collect();
            for (request, frame) in reads {
                assert_eq!(self.reply(request), Ok(vec![frame]));
                let (page, mut bytes) = (memory.frame(frame).unwrap(), [0; PAGE]);
                page.copy_to(&mut bytes);
                assert!(bytes == [turn; PAGE], "turn {turn} finds {}", bytes[0]);
                page.copy_from(&[turn + 1; PAGE]);
            }
            let file = files[usize::from(turn) % files.len()];
            let mapped = self.call(READ, file, &[(index + 1) % NODES as u32, 1]);
            assert!(matches!(mapped, Ok(_) | Err(Errno::AGAIN)), "{mapped:?}");
            self.call(SYNC, file, &[0]).unwrap();
            let dirty: Vec<_> = frames.iter().map(|frame| frame | DIRTY).collect();
            self.call(EVICT, 0, &dirty).unwrap();
            self.await_some(|node| (node.freed.len() == frames.len()).then(|| node.freed.clear()));
        }
    }

    fn stop(self) {
        self.port.close();
        self.threads.into_iter().for_each(|it| it.join().unwrap());
    }
}

#[test]
fn nodes_that_load_the_server_at_once_lose_no_write_and_no_reply() {
    for (poll, latency) in [(true, None), (false, Some(Duration::from_millis(2)))] {
        let dir = tempfile::tempdir().unwrap();
        let path = |name: u32| dir.path().join(name.to_string());
        (0..FILES).for_each(|name| fs::write(path(name), [0; NODES * PAGE]).unwrap());
        let store = Arc::new(Store::open(dir.path()).unwrap().modelled(latency, None));
        let memory = Arc::new(PodMemory::new(NODES, RAM).unwrap());
        let dpc = Dpc::new(
            store.clone(),
            memory.clone(),
            Policy {
                poll,
                ..Policy::default()
            },
        );
        let _workers = dpc.start(|_, body| Ok(thread::spawn(body))).unwrap();

        thread::scope(|scope| {
            for index in 0..NODES {
                let (dpc, memory) = (&dpc, &memory);
                scope.spawn(move || {
                    let mut node = Node::start(dpc, index);
                    node.work(memory, index as u32);
                    node.stop();
                    dpc.fail(index);
                });
            }
        });
        assert_eq!((dpc.flush(), dpc.fault()), (vec![], None));
        assert!((0..FILES).all(|name| fs::read(path(name)).unwrap() == [TURNS; NODES * PAGE]));
        let pages = NODES * FILES as usize * usize::from(TURNS);
        assert_eq!(store.counters().read_bytes, (pages * PAGE) as u64);
    }
}
