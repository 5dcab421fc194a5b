//! What remote operations cost: always in counts, and in time if there is a model of the link.

use std::cell::{Cell, RefCell, RefMut};
use std::ops::{Add, Sub};
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use crate::words::Word;
use crate::{Pool, clock};

/// A model of the fabric, for memory that is really as fast as local RAM.
///
/// An operation queues at the ports of both its ends, and then takes the latency.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// A round trip, in nanoseconds.
    pub latency_ns: u32,
    /// The bandwidth of each port, in GB/s.
    pub gigabytes_per_second: f64,
    /// The least time for which an operation occupies a port.
    pub operation_ns: u32,
    /// The least time for which a request occupies the central manager, with all its cores.
    pub manager_ns: u32,
}

impl Link {
    /// The paper's network. The last two figures are fitted to its baselines, with warm caches.
    pub const RDMA: Self = Self {
        latency_ns: 2_000,
        gigabytes_per_second: 12.5,
        operation_ns: 43,
        manager_ns: 770,
    };

    /// An assumed CXL link, with no limit on the rate of operations, and the same manager.
    pub const CXL: Self = Self {
        latency_ns: 300,
        gigabytes_per_second: 32.0,
        operation_ns: 0,
        ..Self::RDMA
    };
}

macro_rules! counts {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// What a client has done. These hold on any machine.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        #[repr(C)]
        pub struct Counts {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Add for Counts {
            type Output = Self;
            fn add(self, other: Self) -> Self {
                Self { $($name: self.$name + other.$name,)* }
            }
        }

        impl Sub for Counts {
            type Output = Self;
            fn sub(self, earlier: Self) -> Self {
                Self { $($name: self.$name - earlier.$name,)* }
            }
        }
    };
}

counts! {
    /// Remote reads, of the pool or of a peer.
    reads,
    /// Remote writes.
    writes,
    /// Remote atomic operations.
    atomics,
    /// Requests to the central manager.
    requests,
    /// The bytes that those four moved.
    bytes,
    /// Searches of a peer's index.
    peer_lookups,
    /// Invalidations sent to peers, whether or not their copies were still valid.
    invalidations,
    /// Reads that a local copy served.
    hits,
    /// Reads that fetched a copy. Those of objects that are not cached are neither.
    misses,
    /// Objects whose caching was switched on or off.
    switches,
    /// Copies and headers that gave way to others.
    evictions,
}

impl Counts {
    /// All that crossed the link.
    pub fn remote_operations(&self) -> u64 {
        self.reads + self.writes + self.atomics + self.requests
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum End {
    Memory,
    Manager,
    Node(usize),
}

#[derive(Clone, Copy)]
pub(crate) enum Verb {
    Read,
    Write,
    Atomic,
    Request,
}

/// A client's end of the link. It posts a batch of operations, waits, and then carries them out.
pub(crate) struct Port {
    pool: Pool,
    here: End,
    link: Option<Link>,
    /// How far the link's time is ahead of this client's clock.
    lead: Cell<u64>,
    /// When all that has been posted completes.
    done: Cell<Option<u64>>,
    counts: RefCell<Counts>,
}

impl Port {
    pub fn new(pool: Pool, node: usize, link: Option<Link>) -> Self {
        Self {
            pool,
            here: End::Node(node),
            link,
            lead: Cell::default(),
            done: Cell::default(),
            counts: RefCell::default(),
        }
    }

    pub fn counts(&self) -> RefMut<'_, Counts> {
        self.counts.borrow_mut()
    }

    pub fn post(&self, to: End, verb: Verb, bytes: usize) {
        if to == self.here {
            return;
        }
        let counts = &mut *self.counts();
        counts.bytes += bytes as u64;
        *match verb {
            Verb::Read => &mut counts.reads,
            Verb::Write => &mut counts.writes,
            Verb::Atomic => &mut counts.atomics,
            Verb::Request => &mut counts.requests,
        } += 1;
        let Some(link) = self.link else { return };
        let now = self.link_time();
        let transfer = (bytes as f64 / link.gigabytes_per_second).round() as u64;
        let pass = |end, least: u32| queue(self.pool.queue(end), now, transfer.max(least.into()));
        let sent = match to {
            // The data's way to or from this node is charged with the manager's access to memory.
            End::Manager => pass(to, link.manager_ns),
            _ => pass(to, link.operation_ns).max(pass(self.here, link.operation_ns)),
        };
        let done = sent + u64::from(link.latency_ns) - self.lead.get();
        self.done.set(self.done.get().max(Some(done)));
    }

    /// Each machine counts time from its own boot, so the queues go by the clock that is furthest
    /// ahead. The others would wait out the difference at every operation.
    fn link_time(&self) -> u64 {
        // In this order, or a delay between the two would pass for a clock that is behind.
        let (latest, own) = (self.pool.link_time().get(), clock::now());
        self.lead.update(|it| it.max(latest.saturating_sub(own)));
        let now = own + self.lead.get();
        self.pool.link_time().fetch_max(now, Release);
        now
    }

    /// Also orders all that came before ahead of all that follows.
    pub fn wait(&self) {
        if let Some(done) = self.done.take() {
            clock::wait_until(done);
        }
        clock::interleave();
        fence(SeqCst);
    }

    /// A batch of one.
    pub fn trip(&self, to: End, verb: Verb, bytes: usize) {
        self.post(to, verb, bytes);
        self.wait();
    }
}

/// Occupies a port for `time` once it is free, and returns when that ends.
fn queue(busy_until: &AtomicU64, now: u64, time: u64) -> u64 {
    let end = |busy: u64| busy.max(now) + time;
    end(busy_until.update(Relaxed, Relaxed, end))
}
