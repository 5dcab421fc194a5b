//! Keeping the nodes' cached names and attributes fresh, with no message at all.
//!
//! Each node has a table in its RAM that only the server writes. A change gets the next number of
//! a clock, which goes into the slot that the name or inode hashes to, in every table, before the
//! change is answered. What a node learnt at time `t` holds while its slot is at most `t`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};

use cxlpod_directory::NodeId;
use cxlpod_memory::PodMemory;
use cxlpod_store::{Errno, InodeId, Result};
use cxlpod_wire::{CLOCK_SLOTS, ClockHeader, HASH_BASIS, HASH_PRIME};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend};

use super::lock;

const NOW: usize = std::mem::offset_of!(ClockHeader, now);
const FLOOR: usize = std::mem::offset_of!(ClockHeader, floor);
const HEARTBEAT: usize = std::mem::offset_of!(ClockHeader, heartbeat);
const SLOTS: usize = size_of::<ClockHeader>();

pub(super) struct Clock {
    memory: Arc<PodMemory>,
    tables: Mutex<Tables>,
    /// The store has finished something since the last heartbeat.
    has_news: AtomicBool,
}

struct Tables {
    now: u64,
    addresses: Vec<Option<u64>>,
}

impl Clock {
    pub fn new(memory: Arc<PodMemory>) -> Self {
        let addresses = vec![None; memory.nodes()];
        let tables = Mutex::new(Tables { now: 0, addresses });
        let has_news = AtomicBool::new(false);
        Self {
            memory,
            tables,
            has_news,
        }
    }

    /// Starts keeping the table at `address` in the RAM of `node`.
    pub fn register(&self, node: NodeId, address: u64) -> Result<()> {
        let ram = self.memory.node(node.index());
        let table = ram.get_slice(GuestAddress(address), SLOTS + CLOCK_SLOTS * 8);
        if table.is_err() || !address.is_multiple_of(8) {
            return Err(Errno::FAULT);
        }
        lock(&self.tables).addresses[node.index()] = Some(address);
        self.raise_floor();
        Ok(())
    }

    /// Anything may have changed.
    pub fn raise_floor(&self) {
        self.advance(FLOOR);
    }

    /// An order has completed.
    pub fn note_io(&self) {
        self.has_news.store(true, Relaxed);
    }

    /// Shows the nodes that the store is only slow, so that they go on waiting for their replies.
    pub fn beat(&self) {
        if self.has_news.swap(false, Relaxed) {
            self.advance(HEARTBEAT);
        }
    }

    /// Leaves the RAM of `node` alone from now on.
    pub fn unregister(&self, node: NodeId) {
        lock(&self.tables).addresses[node.index()] = None;
    }

    /// `name` in the folder `inode` has changed, or if it is empty, the inode itself.
    pub fn note_change(&self, inode: InodeId, name: &[u8]) {
        let mix = |hash: u64, part: u64| (hash ^ part).wrapping_mul(HASH_PRIME);
        let bytes = name.iter().map(|&byte| u64::from(byte));
        let hash = bytes.fold(mix(HASH_BASIS, inode.0), mix);
        self.advance(SLOTS + (hash % CLOCK_SLOTS as u64) as usize * 8);
    }

    fn advance(&self, offset: usize) {
        let mut tables = lock(&self.tables);
        tables.now += 1;
        for (node, address) in tables.addresses.iter().enumerate() {
            let Some(address) = address else { continue };
            for word in [offset, NOW].map(|offset| GuestAddress(address + offset as u64)) {
                // The whole table was checked when it was registered.
                let _ = self.memory.node(node).store(tables.now, word, SeqCst);
            }
        }
    }
}
