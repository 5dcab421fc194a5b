//! Locks across the nodes of one store.

use std::sync::Arc;

use cxlpod_protocol::{LOCK_WAITS, MAX_LOCK_WAITS};
use cxlpod_store::{Errno, Result, Store};
use cxlpod_virtio::VirtioDevice;
use cxlpod_virtio::testing::Driver;
use cxlpod_virtio_fs_dpc::fuse::{Caching, Locks, Session, VirtioFs};
use fuse_abi::os::{fuse_opcode::*, *};
use libc::{F_RDLCK, F_UNLCK, F_WRLCK};
use tempfile::TempDir;
use zerocopy::{FromBytes, IntoBytes};

use crate::guest::{Guest, ROOT, UNIQUE, frame, store, unframe};

const END: u64 = i64::MAX as u64;
const THREAD: u32 = 41;
const PROCESS: u32 = 40;
const DONE: Result<Vec<u8>> = Ok(Vec::new());

/// A node that has the file `f` open.
struct Node {
    device: VirtioFs,
    driver: Driver,
    file: u64,
    handle: u64,
}

fn nodes<const N: usize>() -> (TempDir, [Node; N]) {
    let (dir, store) = store();
    std::fs::write(dir.path().join("f"), "").unwrap();
    let locks = Arc::default();
    (dir, std::array::from_fn(|it| Node::new(&store, &locks, it)))
}

impl Node {
    fn new(store: &Arc<Store>, locks: &Arc<Locks>, index: usize) -> Self {
        let session = Session::new(store.clone(), Caching::Off).with_locks(locks.clone(), index);
        let mut node = Self {
            device: VirtioFs::new("share", session),
            driver: Driver::new(),
            file: ROOT,
            handle: 0,
        };
        node.file = node.ask::<fuse_entry_out>(FUSE_LOOKUP, b"f\0").nodeid;
        node.handle = node.open();
        node
    }

    fn send_to(&mut self, inode: u64, opcode: fuse_opcode, args: &[&[u8]]) {
        let mut request = frame(opcode as u32, inode, args);
        let at = std::mem::offset_of!(fuse_in_header, pid);
        THREAD.write_to_prefix(&mut request[at..]).unwrap();
        self.driver.send(&request, 8192);
        self.device.serve(&[self.driver.queue().clone()]);
    }

    fn reply(&mut self) -> Option<Result<Vec<u8>>> {
        self.driver.receive().map(|reply| unframe(&reply))
    }

    fn call(&mut self, opcode: fuse_opcode, arg: &[u8]) -> Result<Vec<u8>> {
        self.send_to(self.file, opcode, &[arg]);
        self.reply().expect("it does not wait")
    }

    fn ask<T: FromBytes>(&mut self, opcode: fuse_opcode, arg: &[u8]) -> T {
        T::read_from_bytes(&self.call(opcode, arg).unwrap()).unwrap()
    }

    fn open(&mut self) -> u64 {
        let arg = fuse_open_in::default();
        self.ask::<fuse_open_out>(FUSE_OPEN, arg.as_bytes()).fh
    }

    fn set(&mut self, mut lock: fuse_lk_in) -> Result<Vec<u8>> {
        lock.fh = self.handle;
        self.call(FUSE_SETLK, lock.as_bytes())
    }

    /// Gives nothing if it has to wait.
    fn wait(&mut self, mut lock: fuse_lk_in) -> Option<Result<Vec<u8>>> {
        lock.fh = self.handle;
        self.send_to(self.file, FUSE_SETLKW, &[lock.as_bytes()]);
        self.reply()
    }

    /// The type, range and process of what is in the way.
    fn test(&mut self, lock: fuse_lk_in) -> (i32, [u64; 2], u32) {
        let fuse_lk_out { lk } = self.ask(FUSE_GETLK, lock.as_bytes());
        (lk.type_ as i32, [lk.start, lk.end], lk.pid)
    }

    fn flush(&mut self, lock_owner: u64) {
        let arg = fuse_flush_in {
            fh: self.handle,
            lock_owner,
            ..Default::default()
        };
        assert_eq!(self.call(FUSE_FLUSH, arg.as_bytes()), DONE);
    }

    fn release(&mut self, fh: u64) {
        let arg = fuse_release_in {
            fh,
            ..Default::default()
        };
        assert_eq!(self.call(FUSE_RELEASE, arg.as_bytes()), DONE);
    }

    fn init(&mut self) -> fuse_init_out {
        self.ask(FUSE_INIT, [7, 41, 0, !0, !0u32].as_bytes())
    }

    fn watch(&mut self) {
        let args = [[4096, 0u32].as_bytes(), LOCK_WAITS.as_bytes(), b"\0"];
        self.send_to(ROOT, FUSE_GETXATTR, &args);
    }

    fn interrupt(&mut self, unique: u64) {
        let (name, value) = (LOCK_WAITS.as_bytes(), unique.as_bytes());
        let args = [[8, 0u32].as_bytes(), name, b"\0", value];
        self.send_to(ROOT, FUSE_SETXATTR, &args);
    }
}

fn range(owner: u64, kind: i32, [start, end]: [u64; 2]) -> fuse_lk_in {
    let lk = fuse_file_lock {
        start,
        end,
        type_: kind as u32,
        pid: PROCESS,
    };
    fuse_lk_in {
        owner,
        lk,
        ..Default::default()
    }
}

fn whole(owner: u64, kind: i32) -> fuse_lk_in {
    range(owner, kind, [0, END])
}

fn flock(owner: u64, kind: i32) -> fuse_lk_in {
    fuse_lk_in {
        lk_flags: FUSE_LK_FLOCK,
        ..whole(owner, kind)
    }
}

#[test]
fn only_a_session_with_locks_asks_the_client_for_them() {
    const BOTH: u32 = FUSE_POSIX_LOCKS | FUSE_FLOCK_LOCKS;
    let (_dir, [mut node]) = nodes();
    assert_eq!(node.init().flags & BOTH, BOTH);
    let (_dir, store) = store();
    assert_eq!(Guest::new(&store, Caching::Off).init().flags & BOTH, 0);
}

#[test]
fn ranges_conflict_across_nodes_and_flock_is_apart_from_them() {
    let (_dir, [mut a, mut b]) = nodes();
    assert_eq!(a.set(range(1, F_WRLCK, [10, 19])), DONE);
    assert_eq!(b.set(range(1, F_RDLCK, [19, 30])), Err(Errno::AGAIN));
    assert_eq!(b.set(range(1, F_RDLCK, [20, END])), DONE);
    assert_eq!(b.test(whole(1, F_RDLCK)), (F_WRLCK, [10, 19], 0));
    assert_eq!(a.test(whole(2, F_RDLCK)), (F_WRLCK, [10, 19], PROCESS));
    assert_eq!(a.test(whole(1, F_WRLCK)), (F_RDLCK, [20, END], 0));
    assert_eq!(a.test(whole(1, F_RDLCK)).0, F_UNLCK);

    assert_eq!(b.set(flock(3, F_WRLCK)), DONE);
    assert_eq!(a.set(flock(3, F_RDLCK)), Err(Errno::AGAIN));
}

#[test]
fn waits_end_in_order_and_the_next_holder_reads_what_the_last_wrote() {
    let (_dir, [mut a, mut b, mut c]) = nodes();
    assert_eq!(a.wait(flock(1, F_WRLCK)), Some(DONE));
    assert_eq!(c.wait(flock(1, F_WRLCK)), None);
    assert_eq!(b.wait(flock(1, F_WRLCK)), None);
    let read = fuse_read_in {
        size: 9,
        ..Default::default()
    };
    // A wait does not hold up the queue.
    assert_eq!(c.call(FUSE_READ, read.as_bytes()), DONE);

    let write = fuse_write_in {
        size: 3,
        ..Default::default()
    };
    (a.call(FUSE_WRITE, &[write.as_bytes(), b"new"].concat())).unwrap();
    assert_eq!(a.wait(flock(1, F_UNLCK)), Some(DONE));
    assert_eq!([b.reply(), c.reply()], [None, Some(DONE)]);
    assert_eq!(c.call(FUSE_READ, read.as_bytes()).unwrap(), b"new");
    c.release(c.handle);
    assert_eq!(b.reply(), Some(DONE));
}

#[test]
fn a_posix_lock_ends_with_any_close_and_an_ofd_lock_with_its_open_file() {
    let (_dir, [mut a, mut b]) = nodes();
    let (process, description, first) = (1, 2, a.handle);
    assert_eq!(a.set(range(process, F_WRLCK, [0, 0])), DONE);
    assert_eq!(a.set(range(description, F_WRLCK, [1, 1])), DONE);
    a.flush(9);
    assert_eq!(b.wait(range(1, F_WRLCK, [0, 0])), None);

    a.handle = a.open();
    a.flush(process);
    a.release(a.handle);
    assert_eq!(b.reply(), Some(DONE));
    assert_eq!(b.wait(range(1, F_WRLCK, [1, 1])), None);

    // The first file ends, in a child say, after the process has locked through another.
    a.handle = a.open();
    assert_eq!(a.set(range(process, F_WRLCK, [2, 2])), DONE);
    a.release(first);
    assert_eq!(b.reply(), Some(DONE));
    assert_eq!(b.test(whole(1, F_WRLCK)), (F_WRLCK, [2, 2], 0));
}

#[test]
fn two_readers_can_both_wait_to_write_with_flock_and_are_a_deadlock_with_fcntl() {
    let (_dir, [mut a, mut b]) = nodes();
    for lock in [flock(1, F_RDLCK), whole(2, F_RDLCK)] {
        assert_eq!([a.set(lock), b.set(lock)], [DONE; 2]);
    }
    assert_eq!(a.wait(flock(1, F_WRLCK)), None);
    assert_eq!(b.wait(flock(1, F_WRLCK)), Some(DONE));
    assert_eq!(b.set(flock(1, F_UNLCK)), DONE);
    assert_eq!(a.reply(), Some(DONE));

    assert_eq!(a.wait(whole(2, F_WRLCK)), None);
    assert_eq!(b.wait(whole(2, F_WRLCK)), Some(Err(Errno::DEADLK)));
    b.flush(2);
    assert_eq!(a.reply(), Some(DONE));
}

#[test]
fn a_lock_that_becomes_shared_after_a_wait_lets_an_earlier_reader_in() {
    let (_dir, [mut a, mut b, mut c]) = nodes();
    assert_eq!(a.set(range(1, F_WRLCK, [0, 0])), DONE);
    assert_eq!(b.set(range(1, F_WRLCK, [1, 1])), DONE);
    assert_eq!(c.wait(range(1, F_RDLCK, [0, 0])), None);
    assert_eq!(a.wait(whole(1, F_RDLCK)), None);
    b.flush(1);
    assert_eq!([a.reply(), c.reply()], [Some(DONE), Some(DONE)]);
}

#[test]
fn the_agent_learns_of_a_wait_and_interrupts_it() {
    let (_dir, [mut a, mut b]) = nodes();
    assert_eq!(a.set(whole(1, F_WRLCK)), DONE);
    a.watch();
    b.watch();
    assert_eq!(b.reply(), None);
    let list = Some(Ok([UNIQUE, THREAD.into()].as_bytes().to_vec()));
    // What is answered is the agent's request.
    assert_eq!(b.wait(whole(1, F_WRLCK)), list);
    b.watch();
    assert_eq!([a.reply(), b.reply()], [None, list]);

    // Neither another number nor another node ends it.
    b.interrupt(UNIQUE + 1);
    a.interrupt(UNIQUE);
    assert_eq!([b.reply(), b.reply()], [Some(DONE), None]);
    b.interrupt(UNIQUE);
    assert_eq!([b.reply(), b.reply()], [Some(Err(Errno::INTR)), Some(DONE)]);
    assert_eq!(a.reply(), Some(DONE));
    a.flush(1);
    assert_eq!(a.test(whole(2, F_WRLCK)).0, F_UNLCK);
}

#[test]
fn locks_end_with_their_node_or_its_mount() {
    let (_dir, [mut a, mut b, mut c, mut d]) = nodes();
    assert_eq!(a.set(flock(1, F_WRLCK)), DONE);
    for node in [&mut b, &mut c, &mut d] {
        assert_eq!(node.wait(flock(1, F_WRLCK)), None);
    }
    drop(a);
    assert_eq!([b.reply(), c.reply()], [Some(DONE), None]);
    b.init();
    assert_eq!([c.reply(), d.reply()], [Some(DONE), None]);
    assert_eq!(c.call(FUSE_DESTROY, &[]), DONE);
    assert_eq!(d.reply(), Some(DONE));
}

#[test]
fn a_reset_ends_a_nodes_waits_and_locks() {
    let (_dir, [mut a, mut b, mut c]) = nodes();
    assert_eq!(a.set(flock(1, F_WRLCK)), DONE);
    assert_eq!(b.wait(flock(1, F_WRLCK)), None);
    assert_eq!(c.wait(flock(1, F_WRLCK)), None);
    b.driver.reset(0);

    let other = VirtioFs::new("other", Session::new(store().1, Caching::Off));
    let worker = cxlpod_virtio::Worker::new(Box::new(other)).unwrap();
    let stopped = cxlpod_virtio::testing::queues(worker.port());
    a.device.serve(stopped);
    assert_eq!([b.reply(), c.reply()], [None, Some(DONE)]);
}

#[test]
fn a_node_cannot_fill_its_queue_with_waits() {
    let (_dir, [mut a, mut b]) = nodes();
    assert_eq!(a.set(flock(1, F_WRLCK)), DONE);
    // One driver has too few descriptors.
    let mut full = Vec::new();
    for owner in 0..MAX_LOCK_WAITS as u64 {
        assert_eq!(b.wait(flock(owner, F_WRLCK)), None);
        if b.driver.is_full() {
            full.push(std::mem::take(&mut b.driver));
        }
    }
    assert_eq!(b.wait(flock(999, F_WRLCK)), Some(Err(Errno::NOLCK)));
}

#[test]
fn malformed_locks_are_refused() {
    let (_dir, [mut a]) = nodes();
    assert_eq!(a.set(range(1, F_WRLCK, [2, 1])), Err(Errno::INVAL));
    assert_eq!(a.set(whole(1, 7)), Err(Errno::INVAL));
    for opcode in [FUSE_GETLK, FUSE_SETLK, FUSE_SETLKW, FUSE_FLUSH] {
        assert_eq!(a.call(opcode, &[0; 8]), Err(Errno::INVAL));
    }
    assert_eq!(a.set(range(1, F_WRLCK, [u64::MAX; 2])), DONE);
    a.file += 1000;
    assert_eq!(a.set(whole(1, F_WRLCK)), Err(Errno::STALE));
}
