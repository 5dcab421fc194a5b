//! Raw reads.

use std::sync::atomic::Ordering::SeqCst;

use crate::adaptive::Event;
use crate::copies::Ticket;
use crate::link::{End, Verb};
use crate::planted::Bug;
use crate::words::WORD;
use crate::{Client, Object, Result};

/// One read of a batch.
pub struct Read<'a> {
    pub(crate) object: Object,
    address: u64,
    buffer: &'a mut [u8],
}

impl<'a> Read<'a> {
    /// Of the object at `address` that is as large as `buffer`.
    pub fn new(address: u64, buffer: &'a mut [u8]) -> Self {
        Self {
            object: Object::new(address, buffer.len()),
            address,
            buffer,
        }
    }

    /// Of a part of `object` instead. A miss fetches all of it.
    pub fn within(self, object: Object) -> Self {
        Self { object, ..self }
    }

    pub(crate) fn part(&self) -> Object {
        Object::new(self.address, self.buffer.len())
    }

    pub(crate) fn take_from(&mut self, whole: &[u8]) {
        let offset = (self.address - self.object.address) as usize;
        self.buffer
            .copy_from_slice(&whole[offset..][..self.buffer.len()]);
    }
}

/// A read that has to go to the pool.
struct Fetch<'a, 'b> {
    read: &'a mut Read<'b>,
    ticket: Option<Ticket>,
}

impl Fetch<'_, '_> {
    /// The ticket, if what is fetched will be kept.
    fn fill(&self) -> Option<&Ticket> {
        self.ticket.as_ref().filter(|ticket| ticket.is_on())
    }

    fn range(&self) -> Object {
        self.fill().map_or(self.read.part(), |_| self.read.object)
    }
}

impl Client {
    /// Reads the object at `address` that is as large as `buffer`.
    ///
    /// A hit makes no remote operation and no allocation.
    pub fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<()> {
        self.read_all(&mut [Read::new(address, buffer)])
    }

    /// Reads objects or parts of them, with one round trip for all the fetches.
    pub fn read_batch(&mut self, reads: &mut [Read<'_>]) -> Result<()> {
        self.read_all(reads)
    }

    pub(crate) fn read_all(&self, reads: &mut [Read<'_>]) -> Result<()> {
        self.check_standing()?;
        for read in &*reads {
            self.check_access(read.part(), read.object)?;
        }
        let started = self.start_timing(reads.len());
        if let [read] = reads
            && self.is_contended(read.object)
        {
            self.read_ahead_of_lookup(read);
            return Ok(());
        }
        let mut fetches = Vec::new();
        for read in reads {
            match self.look_up(read.object.address, Some(read)) {
                Some((ticket, true)) => {
                    self.port.counts().hits += 1;
                    self.adapt(read.object.address, &ticket, Event::Hit, started);
                }
                found => {
                    let ticket = found.map(|(ticket, _)| ticket);
                    fetches.push(Fetch { read, ticket });
                }
            }
        }
        if !fetches.is_empty() {
            self.fetch(&mut fetches)?;
        }
        for fetch in &fetches {
            if let Some(ticket) = &fetch.ticket {
                let event = fetch.fill().map_or(Event::BypassRead, |_| Event::Miss);
                self.adapt(fetch.read.object.address, ticket, event, started);
            }
        }
        Ok(())
    }

    /// A read of the pool is right in any mode. This one is part of a write, and does not count
    /// in favour of caching.
    fn read_ahead_of_lookup(&self, read: &mut Read<'_>) {
        let address = read.object.address;
        self.port.post(End::Memory, Verb::Read, read.buffer.len());
        if self.look_up(address, None).is_none_or(|it| it.0.is_on()) {
            self.node.contended.remove(address);
        }
        self.port.wait();
        self.pool().data(read.part()).read(read.buffer);
    }

    /// The order matters: the ticket, the owner set, the data. A writer that this misses will then
    /// find this node, and spoil the ticket.
    fn fetch(&self, fetches: &mut [Fetch<'_, '_>]) -> Result<()> {
        let _turn = self.ask_manager(fetches.iter().map(Fetch::range))?;
        let sets = || fetches.iter().filter_map(|fetch| fetch.fill()?.owners);
        if sets().next().is_some() && !Bug::UntrackedOwner.is_planted() {
            sets().for_each(|_| self.post_to_sets(Verb::Atomic, WORD));
            self.port.wait();
            for set in sets() {
                self.owners(set).fetch_or(self.own_bit(), SeqCst);
            }
        }
        for fetch in &*fetches {
            self.port.post(End::Memory, Verb::Read, fetch.range().size);
        }
        self.port.wait();
        for fetch in fetches {
            let (range, mut whole) = (fetch.range(), Vec::new());
            let bytes: &[u8] = if range == fetch.read.part() {
                self.pool().data(range).read(fetch.read.buffer);
                fetch.read.buffer
            } else {
                whole.resize(range.size, 0);
                self.pool().data(range).read(&mut whole);
                fetch.read.take_from(&whole);
                &whole
            };
            if let Some(ticket) = fetch.fill() {
                self.node.copies.fill(ticket, bytes, &self.port);
                self.port.counts().misses += 1;
            }
        }
        Ok(())
    }
}
