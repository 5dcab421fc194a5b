//! A node's private side: its copies, and which header stands for which object.
//!
//! Lock order: an entry, then `room`, then other entries but only if they are free. No lock here
//! is held across a remote operation.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, RwLock};

use crate::adaptive::Tally;
use crate::header::{Header, Mode, Policy, State};
use crate::index::Refusal;
use crate::link::Port;
use crate::owners::OwnerSet;
use crate::planted::Bug;
use crate::queue::Evidence;
use crate::words::{Word, key};
use crate::{Pool, Read, Write};

/// Copies take memory in multiples of this.
pub const CHUNK: usize = 256;

pub struct Copies {
    pool: Pool,
    node: usize,
    /// One for each header.
    slots: Box<[Slot]>,
    vacant: Mutex<Vec<u32>>,
    room: Mutex<Room>,
}

#[derive(Default)]
struct Slot {
    entry: RwLock<Entry>,
    tally: Tally,
    evidence: Evidence,
    /// Roughly how often it was used since eviction last spared it.
    uses: AtomicU32,
}

#[derive(Default)]
struct Entry {
    address: Option<u64>,
    owners: Option<OwnerSet>,
    /// When `bytes` were current.
    stamp: Option<Stamp>,
    bytes: Vec<u8>,
    is_queued: bool,
}

struct Room {
    free_bytes: usize,
    /// The entries that may hold bytes, in the order of eviction.
    queue: VecDeque<u32>,
}

/// The header's state and the node's epoch. A change of either invalidates.
type Stamp = (State, u64);

/// An object's header, as it was before a remote access.
#[derive(Clone, Copy)]
pub struct Ticket {
    id: u32,
    address: u64,
    pub state: State,
    epoch: u64,
    pub owners: Option<OwnerSet>,
}

impl Ticket {
    pub fn is_on(&self) -> bool {
        self.state.mode() == Mode::On
    }
}

impl Copies {
    pub fn new(pool: Pool, node: usize, capacity: usize) -> Self {
        let ids = 0..pool.layout().entries as u32;
        Self {
            slots: ids.clone().map(|_| Slot::default()).collect(),
            vacant: Mutex::new(ids.rev().collect()),
            room: Mutex::new(Room {
                free_bytes: capacity,
                queue: VecDeque::new(),
            }),
            pool,
            node,
        }
    }

    fn header(&self, id: u32) -> Header<'_> {
        self.pool.header(self.node, id)
    }

    fn slot(&self, id: u32) -> &Slot {
        &self.slots[id as usize]
    }

    pub fn evidence(&self, ticket: &Ticket) -> &Evidence {
        &self.slot(ticket.id).evidence
    }

    pub fn tally(&self, ticket: &Ticket) -> &Tally {
        &self.slot(ticket.id).tally
    }

    /// Finds an object's header, and serves `read` if there is one and the copy is valid. Returns
    /// whether it did. It may miss a header that is being moved.
    pub fn find(&self, address: u64, read: Option<&mut Read<'_>>) -> Option<(Ticket, bool)> {
        let id = self.pool.index(self.node).guess(key(address))?;
        let slot = self.slot(id);
        let entry = slot.entry.read().unwrap();
        if entry.address != Some(address) {
            return None;
        }
        let uses = slot.uses.load(Relaxed);
        if uses < u8::MAX.into() {
            slot.uses.store(uses + 1, Relaxed);
        }
        let (state, epoch) = (
            self.header(id).state(),
            self.pool.view(self.node).epoch.get(),
        );
        let is_valid = entry.stamp == Some((state, epoch));
        let hit = read.filter(|read| is_valid && entry.bytes.len() == read.object.size);
        let is_hit = hit.map(|read| read.take_from(&entry.bytes)).is_some();
        let ticket = Ticket {
            id,
            address,
            state,
            epoch,
            owners: entry.owners,
        };
        Some((ticket, is_hit))
    }

    /// Gives an object a header, unless it has one or other threads keep taking the room.
    pub fn admit(&self, address: u64, policy: Policy, owners: Option<OwnerSet>, port: &Port) {
        const ATTEMPTS: usize = 3;
        let index = self.pool.index(self.node);
        for _ in 0..ATTEMPTS {
            let vacant = self.vacant.lock().unwrap().pop();
            if let Some(id) = vacant {
                // Writers must be able to find the header before anyone fetches under it.
                let Err(refusal) = index.insert(key(address), id) else {
                    let mut entry = self.slot(id).entry.write().unwrap();
                    (entry.address, entry.owners) = (Some(address), owners);
                    return self.header(id).assign(address, policy);
                };
                self.vacant.lock().unwrap().push(id);
                if refusal != Refusal::Crowded {
                    return;
                }
            }
            let worth = |&id: &u32| {
                let is_on = self.header(id).state().mode() == Mode::On;
                (is_on, self.slot(id).uses.load(Relaxed))
            };
            if let Some(victim) = index.neighbours(key(address)).min_by_key(worth) {
                self.evict(victim, port);
            }
        }
    }

    fn evict(&self, id: u32, port: &Port) {
        let slot = self.slot(id);
        let mut entry = slot.entry.write().unwrap();
        let Some(address) = entry.address.take() else {
            return;
        };
        // The copy must be dead before writers stop finding it.
        self.header(id)
            .assign(address, Policy::INITIAL.with(Mode::Vacant));
        self.room.lock().unwrap().free_bytes += entry.release();
        drop(entry);
        slot.tally.reset();
        slot.evidence.reset();
        slot.uses.store(0, Relaxed);
        self.pool.index(self.node).remove(key(address));
        self.vacant.lock().unwrap().push(id);
        port.counts().evictions += 1;
    }

    /// Keeps what was fetched under `ticket`, unless it has been invalidated since.
    pub fn fill(&self, ticket: &Ticket, bytes: &[u8], port: &Port) {
        let mut entry = self.slot(ticket.id).entry.write().unwrap();
        let state = self.header(ticket.id).state();
        if state == ticket.state || Bug::LateFill.is_planted() && state.mode() == Mode::On {
            self.store(ticket.id, &mut entry, bytes, (state, ticket.epoch), port);
        }
    }

    /// Brings the copy up to date with `writes`, which have reached the pool, or invalidates it.
    /// Returns the object's mode now, unless the header has gone.
    pub fn settle(&self, ticket: &Ticket, writes: &[Write<'_>], port: &Port) -> Option<Mode> {
        let mut entry = self.slot(ticket.id).entry.write().unwrap();
        if entry.address != Some(ticket.address) {
            return None;
        }
        let before = self.header(ticket.id).invalidate();
        if before == ticket.state && ticket.is_on() {
            let stamp = (before.next(), ticket.epoch);
            let is_valid = entry.stamp == Some((before, ticket.epoch));
            match writes {
                [.., last] if last.part() == last.object => {
                    self.store(ticket.id, &mut entry, last.bytes, stamp, port);
                }
                [first, ..] if is_valid && first.object.size == entry.bytes.len() => {
                    writes.iter().for_each(|it| it.apply_to(&mut entry.bytes));
                    entry.stamp = Some(stamp);
                }
                _ => {}
            }
        }
        Some(before.mode())
    }

    fn store(&self, id: u32, entry: &mut Entry, bytes: &[u8], stamp: Stamp, port: &Port) {
        let needed = bytes.len().next_multiple_of(CHUNK);
        if entry.held() != needed {
            let mut room = self.room.lock().unwrap();
            room.free_bytes += entry.release();
            if !self.make_room(&mut room, needed, port) {
                return;
            }
            room.free_bytes -= needed;
            if !std::mem::replace(&mut entry.is_queued, true) {
                room.queue.push_back(id);
            }
            drop(room);
            entry.bytes.reserve_exact(needed);
        }
        entry.bytes.clear();
        entry.bytes.extend_from_slice(bytes);
        entry.stamp = Some(stamp);
    }

    /// Drops copies, with a second chance for those that were used. Their headers stay.
    fn make_room(&self, room: &mut Room, needed: usize, port: &Port) -> bool {
        for _ in 0..2 * room.queue.len() {
            let Some(id) = room.queue.pop_front_if(|_| room.free_bytes < needed) else {
                break;
            };
            let slot = self.slot(id);
            match slot.entry.try_write() {
                Ok(mut entry) if slot.uses.swap(0, Relaxed) == 0 => {
                    port.counts().evictions += u64::from(entry.held() > 0);
                    room.free_bytes += entry.release();
                    entry.is_queued = false;
                }
                _ => room.queue.push_back(id),
            }
        }
        room.free_bytes >= needed
    }
}

impl Entry {
    fn held(&self) -> usize {
        self.bytes.len().next_multiple_of(CHUNK)
    }

    /// Returns the bytes that this frees.
    fn release(&mut self) -> usize {
        let held = self.held();
        (self.stamp, self.bytes) = (None, Vec::new());
        held
    }
}
