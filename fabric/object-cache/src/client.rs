//! A thread's handle, and what all its calls have in common.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::adaptive::{Event, Latencies};
use crate::copies::{CHUNK, Ticket};
use crate::header::Mode;
use crate::link::Port;
use crate::node::Shared;
use crate::queue::{Delay, Waits};
use crate::words::WORD;
use crate::{Counts, Error, Pool, Read, Result, Strategy, clock};

/// The most bytes in an object.
pub const MAX_OBJECT_SIZE: usize = 1 << 20;

/// What a simulation charges for local work. The paper measures 0.31 µs for a lookup, and
/// 0.74 µs for a hit on objects of 2.5 KB.
const LOOKUP_NS: u64 = 310;
const COPY_NS_PER_KB: u64 = 171;

/// A range of the pool's data that is cached as one, and named by its address.
///
/// Address and size are multiples of 8. Objects that are in use must not overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Object {
    pub(crate) address: u64,
    pub(crate) size: usize,
}

impl Object {
    /// The `size` bytes at `address`.
    pub const fn new(address: u64, size: usize) -> Self {
        Self { address, size }
    }

    pub(crate) fn end(self) -> u64 {
        self.address.saturating_add(self.size as u64)
    }
}

/// One thread's access to a pool, through its node's cache.
pub struct Client {
    pub(crate) node: Arc<Shared>,
    /// Which of the node's logs is this one's.
    pub(crate) seat: usize,
    pub(crate) port: Port,
    latencies: Box<RefCell<Latencies>>,
    pub(crate) waits: Waits,
    /// Kept between loads, so that a hit allocates nothing.
    pub(crate) scratch: Vec<u8>,
}

impl Client {
    pub(crate) fn new(node: Arc<Shared>, seat: usize) -> Self {
        Self {
            port: Port::new(node.pool.clone(), node.id.place(), node.options.link),
            latencies: Box::new(RefCell::new(Latencies::new())),
            waits: Waits::default(),
            scratch: Vec::new(),
            node,
            seat,
        }
    }

    /// What this client has done so far.
    pub fn counts(&self) -> Counts {
        *self.port.counts()
    }

    pub(crate) fn pool(&self) -> &Pool {
        &self.node.pool
    }

    pub(crate) fn strategy(&self) -> Strategy {
        self.pool().layout().strategy
    }

    pub(crate) fn own_bit(&self) -> u64 {
        1 << self.node.id.place()
    }

    pub(crate) fn check_bounds(&self, range: Object) -> Result<()> {
        let (Object { address, size }, limit) = (range, self.pool().layout().data_bytes);
        if size > MAX_OBJECT_SIZE {
            Err(Error::TooLarge { size })
        } else if range.end() > limit {
            Err(Error::OutsidePool {
                address,
                size,
                limit,
            })
        } else if size == 0 || !(address | size as u64).is_multiple_of(WORD as u64) {
            Err(Error::Misaligned { address, size })
        } else {
            Ok(())
        }
    }

    pub(crate) fn check_access(&self, part: Object, object: Object) -> Result<()> {
        self.check_bounds(object)?;
        self.check_bounds(part)?;
        if part.address < object.address || part.end() > object.end() {
            let Object { address, size } = part;
            return Err(Error::OutsideObject { address, size });
        }
        let (size, capacity) = (object.size, self.node.options.cache_bytes);
        if size.next_multiple_of(CHUNK) > capacity && self.strategy() != Strategy::Uncached {
            return Err(Error::CacheFull { size, capacity });
        }
        Ok(())
    }

    /// The object's header, which is made if need be, and whether a copy has served `read`.
    /// Without a header an access is still correct: reads go to the pool, and writes broadcast.
    pub(crate) fn look_up(
        &self,
        address: u64,
        read: Option<&mut Read<'_>>,
    ) -> Option<(Ticket, bool)> {
        if self.strategy() == Strategy::Uncached {
            return None;
        }
        let size = read.as_ref().map_or(0, |read| read.part().size as u64);
        let found = self.node.copies.find(address, read);
        let copied = found.map_or(0, |(_, is_hit)| size * u64::from(is_hit));
        clock::work(LOOKUP_NS + copied * COPY_NS_PER_KB / 1000);
        found.or_else(|| {
            self.admit(address)?;
            self.node.copies.find(address, None)
        })
    }

    /// Counts an access that has ended, and switches the object's mode if it is time to.
    pub(crate) fn adapt(&self, address: u64, ticket: &Ticket, event: Event, started: Option<u64>) {
        if self.strategy() != Strategy::Adaptive {
            return;
        }
        if let Some(started) = started {
            let time = clock::now() - started;
            self.latencies.borrow_mut().record(event, time);
        }
        let policy = ticket.state.policy();
        let interval = self.node.copies.tally(ticket).count(event, policy);
        let delay = match (event, &interval) {
            (Event::CachedWrite | Event::BypassWrite, _) => Some(self.waits.delay()),
            (_, Some(interval)) if !interval.has_writes() => Some(Delay::None),
            _ => None,
        };
        if policy.mode == Mode::Off && delay.is_some_and(|it| it != Delay::None) {
            self.node.contended.add(address);
        }
        let by_queue = delay.and_then(|it| self.node.copies.evidence(ticket).count(it, policy));
        let by_ratio = || self.latencies.borrow().decide(policy, &interval?);
        if let Some(policy) = by_queue.or_else(by_ratio) {
            self.switch(address, policy);
        }
    }

    pub(crate) fn is_contended(&self, object: Object) -> bool {
        self.waits.delay() != Delay::None && self.node.contended.has(object.address)
    }

    /// The time, if a call with so many accesses tells what one of them takes.
    pub(crate) fn start_timing(&self, accesses: usize) -> Option<u64> {
        (accesses == 1 && self.strategy() == Strategy::Adaptive).then(clock::now)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.node.clients.fetch_and(!(1 << self.seat), SeqCst);
    }
}
