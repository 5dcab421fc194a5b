//! DPC's devices and I/O workers, around the [server](cxlpod_server) that makes every decision.
//!
//! Any thread may give the server an input. It holds the server's lock for that one step, and puts
//! the replies and notices that come of it in the nodes' queues. The orders it carries out
//! afterwards with no lock held, or leaves to the [`Workers`].
//!
//! # Lock order
//!
//! The server, then any one of: a virtqueue, the [`Clock`], a node's lookups, the store's table.

mod attributes;
mod clock;
mod counters;
mod device;
mod failure;
mod guests;
mod host_changes;
mod io;
mod poll;
mod trace;
mod workers;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::Duration;

use cxlpod_directory::FileId;
use cxlpod_memory::PodMemory;
use cxlpod_server::FileEvent;
use cxlpod_store::{Change, InodeId, Store};

pub use counters::Counters;
pub use cxlpod_directory::{Migration, Usage};
pub use cxlpod_server::{Activity, Policy};
pub use device::Device;
pub use failure::{Attached, Unwritten};
pub use host_changes::{Reloads, Watcher};
pub use workers::{Body, Workers};

use clock::Clock;
use guests::{Guests, Ticket};

type Server = cxlpod_server::Server<Guests>;
type Order = cxlpod_server::Order<Ticket>;

/// The distributed page cache of one pod.
pub struct Dpc {
    store: Arc<Store>,
    memory: Arc<PodMemory>,
    policy: Policy,
    server: Mutex<Server>,
    /// The server has taken a step. It is signalled only if some thread waits for that.
    stepped: Condvar,
    waiters: AtomicUsize,
    /// What the server has panicked with. It takes no step after that.
    fault: OnceLock<String>,
    /// What could not be saved then.
    unsalvaged: OnceLock<Vec<Unwritten>>,
    clock: Arc<Clock>,
    open_files: io::OpenFiles,
    backlog: workers::Backlog,
    trace: Mutex<Option<trace::Trace>>,
}

impl Dpc {
    /// An empty cache of `store` in `memory`. It becomes the store's observer.
    pub fn new(store: Arc<Store>, memory: Arc<PodMemory>, policy: Policy) -> Arc<Self> {
        let clock = Arc::new(Clock::new(memory.clone()));
        let guests = Guests::new(memory.clone(), clock.clone(), store.clone());
        let server = Server::new(guests, memory.nodes(), memory.frames_per_node(), policy);
        let dpc = Arc::new(Self {
            store,
            memory,
            policy,
            server: Mutex::new(server),
            stepped: Condvar::new(),
            waiters: AtomicUsize::new(0),
            fault: OnceLock::new(),
            unsalvaged: OnceLock::new(),
            clock,
            open_files: Default::default(),
            backlog: Default::default(),
            trace: Mutex::default(),
        });
        let observer = Arc::downgrade(&dpc);
        dpc.store.observe(Box::new(move |change| {
            if let Some(dpc) = Weak::upgrade(&observer) {
                dpc.observe(change);
            }
        }));
        dpc
    }

    fn observe(&self, change: Change<'_>) {
        match change {
            Change::Name { parent, name } => self.clock.note_change(parent, name),
            Change::Inode(inode) => self.clock.note_change(inode, b""),
            Change::Permissions(inode) => self.clock.note_change(inode, clock::PERMISSIONS),
            Change::Event(event) => self.with(|server| {
                let event = FileEvent {
                    file: FileId(event.watched.0),
                    name: event.name.into(),
                    mask: event.kind,
                    cookie: event.cookie,
                };
                server.event(clock::author(), event);
            }),
            Change::Deleted(inode, bytes) => self.with(|it| it.deleted(FileId(inode.0), bytes)),
            Change::Found(inode) => self.look_at(FileId(inode.0)),
        }
    }

    /// Gives the server an input, and leaves its orders to the workers.
    fn with<T: Default>(&self, input: impl FnOnce(&mut Server) -> T) -> T {
        let (result, orders) = self.step(input);
        self.backlog.add(orders);
        result
    }

    /// Gives the server an input, passes on what it has for the nodes, and returns its orders.
    fn step<T: Default>(&self, input: impl FnOnce(&mut Server) -> T) -> (T, Vec<Order>) {
        let mut server = lock(&self.server);
        if self.fault.get().is_some() {
            return Default::default();
        }
        let mut interrupts = Vec::new();
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let result = input(&mut server);
            guests::deliver(&mut server, &mut interrupts);
            self.name_clashes(&mut server);
            (result, std::iter::from_fn(|| server.next_order()).collect())
        }));
        let outcome = outcome.map_err(|panic| self.fault.set(failure::describe(&*panic)));
        let has_waiters = self.waiters.load(Relaxed) > 0;
        drop(server);
        interrupts.into_iter().for_each(|interrupt| interrupt());
        if has_waiters {
            self.stepped.notify_all();
        }
        outcome.unwrap_or_default()
    }

    /// Returns whether `is_done` has come true within `timeout`. After a fault nothing is awaited.
    fn wait_until(&self, timeout: Duration, mut is_done: impl FnMut(&Server) -> bool) -> bool {
        let server = lock(&self.server);
        self.waiters.fetch_add(1, Relaxed);
        let must_wait = |server: &mut Server| self.fault.get().is_none() && !is_done(server);
        let waited = self.stepped.wait_timeout_while(server, timeout, must_wait);
        self.waiters.fetch_sub(1, Relaxed);
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }
}

/// Dirty pages must reach the store even after a panic, so no lock here is ever poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn inode(file: FileId) -> InodeId {
    InodeId(file.0)
}
