//! The DPC server: it drives the [directory](cxlpod_directory) with the nodes' requests, and moves
//! data between the store and their frames.
//!
//! Each node's [`Device`] runs on its own thread, and no thread ever blocks on a guest. A request
//! that cannot be served yet is parked, and its thread is woken when that may have changed.
//!
//! # Lock order
//!
//! The trace, a file's `writing`, its `shape`, the [`State`], the [`Clock`]. The store is never called with
//! the state locked.

mod clock;
mod counters;
mod device;
mod failure;
mod files;
mod flusher;
mod host_changes;
mod isolation;
mod leases;
mod linger;
mod locks;
mod notices;
mod pages;
mod patches;
mod resize;
mod samples;
mod state;
mod watcher;
mod wire;
mod write_back;

use std::io;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Condvar, Mutex, Weak};

use cxlpod_directory::{FileId, NodeId};
use cxlpod_memory::PodMemory;
use cxlpod_store::{Change, Errno, InodeId, Store};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

pub use counters::{Activity, Counters};
pub use cxlpod_directory::{Migration, Usage};
pub use device::Device;
pub use flusher::Flusher;
pub use host_changes::Reloads;
pub use watcher::Watcher;

use clock::Clock;
use state::State;

/// The distributed page cache of one pod.
pub struct Dpc {
    store: Arc<Store>,
    memory: Arc<PodMemory>,
    policy: Policy,
    state: Mutex<State>,
    /// A reload has ended, or its file has left the cache.
    reloaded: Condvar,
    clock: Clock,
    /// Wakes each node's thread.
    bells: Vec<EventFd>,
    flusher_bell: EventFd,
    requests: AtomicU64,
    trace: Mutex<Option<samples::Trace>>,
}

/// How the nodes behave. The default is strong mode.
#[derive(Clone, Copy, Debug, Default)]
pub struct Policy {
    /// A write that misses stays in its node until that merges it.
    pub relaxed: bool,
    /// A node stores only to its own frames, and only while no peer maps them.
    pub dirty_local: bool,
    /// A node spins for a reply before it sleeps, and its device for the next request. That pays
    /// only if no other vCPU needs the core.
    pub poll: bool,
    /// A node tracks sequential streams.
    pub streams: bool,
    /// A node reports the pages that it uses.
    pub samples: bool,
    /// What the directory does about those.
    pub migration: Migration,
}

/// Dirty data that did not reach the store.
#[derive(Clone, Debug, PartialEq)]
pub struct Unwritten {
    /// The file on the host.
    pub path: PathBuf,
    /// Why the last attempt failed.
    pub cause: Errno,
}

impl Dpc {
    /// An empty cache of `store` in `memory`. It becomes the store's observer.
    pub fn new(store: Arc<Store>, memory: Arc<PodMemory>, policy: Policy) -> io::Result<Arc<Self>> {
        let bells = (0..memory.nodes()).map(|_| EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC));
        let dpc = Arc::new(Self {
            bells: bells.collect::<io::Result<_>>()?,
            state: Mutex::new(State::new(&memory, policy)),
            policy,
            reloaded: Condvar::new(),
            clock: Clock::new(memory.clone()),
            flusher_bell: EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?,
            requests: AtomicU64::new(0),
            trace: Mutex::default(),
            store,
            memory,
        });
        let observer = Arc::downgrade(&dpc);
        dpc.store.observe(Box::new(move |change| {
            if let Some(dpc) = Weak::upgrade(&observer) {
                dpc.observe(change);
            }
        }));
        Ok(dpc)
    }

    fn observe(&self, change: Change<'_>) {
        match change {
            Change::Name { parent, name } => self.clock.tick(parent, name),
            Change::Inode(inode) => self.clock.tick(inode, b""),
            Change::Deleted(inode) => self.with(|state| state.announce_deleted(inode)),
        }
    }

    fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.memory.nodes()).map(NodeId::new)
    }

    /// Runs `action` on the state, then wakes the threads that it has given something to do.
    fn with<T>(&self, action: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock().unwrap();
        let result = action(&mut state);
        let due = state.take_due();
        drop(state);
        for node in due {
            // This fails only when the counter is full, after centuries.
            let _ = self.bells[node.index()].write(1);
        }
        result
    }
}

fn inode(file: FileId) -> InodeId {
    InodeId(file.0)
}
