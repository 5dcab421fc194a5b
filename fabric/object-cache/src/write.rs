//! Raw writes and atomic operations. Each changes the pool first, and invalidates afterwards.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use crate::adaptive::Event;
use crate::copies::Ticket;
use crate::header::{Mode, Policy};
use crate::link::{End, Verb};
use crate::span::Atom;
use crate::words::{WORD, Word};
use crate::{Client, Object, Result, Strategy};

/// One write of a batch.
#[derive(Clone, Copy)]
pub struct Write<'a> {
    pub(crate) object: Object,
    address: u64,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Write<'a> {
    /// Of the object at `address` that is as large as `bytes`.
    pub fn new(address: u64, bytes: &'a [u8]) -> Self {
        Self {
            object: Object::new(address, bytes.len()),
            address,
            bytes,
        }
    }

    /// Of a part of `object` instead. Only that part is sent.
    pub fn within(self, object: Object) -> Self {
        Self { object, ..self }
    }

    pub(crate) fn part(&self) -> Object {
        Object::new(self.address, self.bytes.len())
    }

    pub(crate) fn apply_to(&self, whole: &mut [u8]) {
        let offset = (self.address - self.object.address) as usize;
        whole[offset..][..self.bytes.len()].copy_from_slice(self.bytes);
    }
}

/// What a call does to one object.
struct Change<'a> {
    address: u64,
    ticket: Option<Ticket>,
    /// None for an atomic operation.
    writes: &'a [Write<'a>],
}

impl Client {
    /// Writes the object at `address` that is as large as `bytes`. Nobody else may be writing it.
    pub fn write(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        self.write_batch(&[Write::new(address, bytes)])
    }

    /// Writes objects or parts of them, in order, with one round trip for each step of all.
    /// Nobody else may be writing any part of those objects.
    pub fn write_batch(&mut self, writes: &[Write<'_>]) -> Result<()> {
        self.check_standing()?;
        for write in writes {
            self.check_access(write.part(), write.object)?;
        }
        self.write_all(writes)
    }

    /// Sets the word at `address` to `new` if it is `expected`, and returns what it was.
    ///
    /// The word is an object by itself, and is not cached from here on.
    pub fn compare_and_swap(&mut self, address: u64, expected: u64, new: u64) -> Result<u64> {
        self.atomic(address, |word| {
            word.replace(expected, new).unwrap_or_else(|found| found)
        })
    }

    /// Adds to the word at `address`, wrapping around, and returns what it was.
    ///
    /// The word is an object by itself, and is not cached from here on.
    pub fn fetch_add(&mut self, address: u64, amount: u64) -> Result<u64> {
        self.atomic(address, |word| word.fetch_add(amount))
    }

    /// Invalidates all copies of the object at `address`. Call it before that memory becomes part
    /// of other objects.
    pub fn forget(&mut self, address: u64) -> Result<()> {
        self.check_standing()?;
        self.word(address)?;
        if self.strategy() == Strategy::Adaptive && self.look_up(address, None).is_some() {
            self.switch(address, Policy::INITIAL);
        }
        if self.strategy() != Strategy::Uncached {
            self.invalidate(&[(address, self.members())]);
        }
        Ok(())
    }

    fn change<'a>(&self, address: u64, writes: &'a [Write<'a>]) -> Change<'a> {
        Change {
            address,
            ticket: self.look_up(address, None).map(|(ticket, _)| ticket),
            writes,
        }
    }

    pub(crate) fn write_all(&self, writes: &[Write<'_>]) -> Result<()> {
        let started = self.start_timing(writes.len());
        let post = |write: &Write<'_>| self.port.post(End::Memory, Verb::Write, write.bytes.len());
        let is_contended = matches!(writes, [write] if self.is_contended(write.object));
        let (early, late) = writes.split_at(usize::from(is_contended));
        early.iter().for_each(post);
        let runs = writes.chunk_by(|one, next| one.object == next.object);
        let changes = runs.map(|run| self.change(run[0].object.address, run));
        let changes: Vec<_> = changes.collect();
        let requests = writes
            .iter()
            .map(|it| Object::new(it.object.address, it.bytes.len()));
        let turn = self.ask_manager(requests)?;
        late.iter().for_each(post);
        self.port.wait();
        for write in writes {
            self.pool().data(write.part()).write(write.bytes);
        }
        self.publish(&changes);
        drop(turn);
        for change in changes {
            if let Some(ticket) = change.ticket {
                let event = match ticket.state.mode() {
                    Mode::Off => Event::BypassWrite,
                    _ => Event::CachedWrite,
                };
                self.adapt(change.address, &ticket, event, started);
            }
        }
        Ok(())
    }

    fn atomic(&self, address: u64, operation: impl FnOnce(Atom<'_>) -> u64) -> Result<u64> {
        self.check_standing()?;
        let word = self.word(address)?;
        let mut change = self.change(address, &[]);
        if let Some(ticket) = &mut change.ticket {
            // Atomic operations may overlap, and one must not empty a set that another still needs.
            ticket
                .owners
                .take_if(|_| self.strategy() != Strategy::Manager);
            let mut policy = ticket.state.policy().with(Mode::Off);
            if self.strategy() == Strategy::Adaptive && !policy.is_pinned {
                policy.is_pinned = true;
                self.switch(address, policy);
            }
        }
        let _turn = self.ask_manager([Object::new(address, WORD)].into_iter())?;
        let guard = self.guard(word)?;
        self.port.trip(End::Memory, Verb::Atomic, WORD);
        let before = operation(word);
        drop(guard);
        self.publish(&[change]);
        Ok(before)
    }

    /// Leaves no copy that lacks `changes`, which have reached the pool.
    ///
    /// The mode and the members are read only now. If caching is still off here, or a node has
    /// yet to join, any copy is fetched after the change.
    fn publish(&self, changes: &[Change<'_>]) {
        if self.strategy() == Strategy::Uncached {
            return;
        }
        fence(SeqCst);
        let (mut wanted, mut sets) = (Vec::new(), Vec::new());
        for change in changes {
            let settle = |ticket| self.node.copies.settle(&ticket, change.writes, &self.port);
            match change.ticket.and_then(settle) {
                Some(Mode::Off) => {}
                Some(_) => {
                    if let Some(set) = change.ticket.and_then(|ticket| ticket.owners) {
                        self.post_to_sets(Verb::Atomic, WORD);
                        sets.push((wanted.len(), set));
                    }
                    wanted.push((change.address, self.members() & !self.own_bit()));
                }
                // Another thread may have made a header here meanwhile.
                None => wanted.push((change.address, self.members())),
            }
        }
        if wanted.is_empty() {
            return;
        }
        self.port.wait();
        for (at, set) in sets {
            let owners = self.owners(set).swap(self.own_bit(), SeqCst);
            wanted[at].1 = owners & self.members() & !self.own_bit();
        }
        self.invalidate(&wanted);
    }
}
