//! Keeping the nodes' cached names and attributes fresh, with no message at all.
//!
//! Each node has a table in its RAM that only the server writes. A change gets the next number of
//! a clock, which goes into the slot that the name or inode hashes to, in every table, before the
//! change is answered. What a node learnt at time `t` holds while its slot is at most `t`.
//!
//! So a request's own change would outdate its answer. If nothing else has moved the same slots
//! meanwhile, the answer is given the later time.

use std::cell::RefCell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};

use cxlpod_directory::NodeId;
use cxlpod_memory::PodMemory;
use cxlpod_store::{Errno, InodeId, Result};
use cxlpod_wire::{CLOCK_SLOTS, ClockHeader, HASH_BASIS, HASH_PRIME, PID_RANGE_WORDS};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend};

use super::lock;

const NOW: usize = std::mem::offset_of!(ClockHeader, now);
const FLOOR: usize = std::mem::offset_of!(ClockHeader, floor);
const HEARTBEAT: usize = std::mem::offset_of!(ClockHeader, heartbeat);
const WATCHES: usize = std::mem::offset_of!(ClockHeader, watches);
const LIVE_PIDS: usize = std::mem::offset_of!(ClockHeader, live_pids);
const SLOTS: usize = size_of::<ClockHeader>();

/// In place of a name, for an inode's permissions.
pub(super) const PERMISSIONS: &[u8] = b"/";

/// The request that a thread is serving in the store.
struct Serving {
    node: NodeId,
    since: u64,
    /// The slots that it has moved, each with the time that it gave them.
    own: Vec<(usize, u64)>,
    /// It has moved a slot that something else had moved since it began.
    has_met_another: bool,
}

impl Serving {
    fn is_news(&self, time: u64) -> bool {
        time > self.since && self.own.iter().all(|own| own.1 != time)
    }
}

thread_local! {
    static SERVING: RefCell<Option<Serving>> = const { RefCell::new(None) };
}

/// The node whose request this thread is serving in the store.
pub(super) fn author() -> Option<NodeId> {
    SERVING.with_borrow(|serving| Some(serving.as_ref()?.node))
}

pub(super) struct Clock {
    memory: Arc<PodMemory>,
    tables: Mutex<Tables>,
    /// The store has finished something since the last heartbeat.
    has_news: AtomicBool,
}

struct Tables {
    /// What every node's has.
    words: Vec<u64>,
    addresses: Vec<Option<u64>>,
}

impl Tables {
    fn get(&self, offset: usize) -> u64 {
        self.words[offset / 8]
    }
}

impl Clock {
    pub fn new(memory: Arc<PodMemory>) -> Self {
        let (words, addresses) = (vec![0; SLOTS / 8 + CLOCK_SLOTS], vec![None; memory.nodes()]);
        Self {
            memory,
            tables: Mutex::new(Tables { words, addresses }),
            has_news: AtomicBool::new(false),
        }
    }

    /// Starts keeping the table at `address` in the RAM of `node`.
    pub fn register(&self, node: NodeId, address: u64) -> Result<()> {
        let ram = self.memory.node(node.index());
        let table = ram.get_slice(GuestAddress(address), SLOTS + CLOCK_SLOTS * 8);
        if table.is_err() || !address.is_multiple_of(8) {
            return Err(Errno::FAULT);
        }
        let mut tables = lock(&self.tables);
        tables.addresses[node.index()] = Some(address);
        for offset in (0..SLOTS).step_by(8) {
            let word = tables.get(offset);
            self.set(&mut tables, offset, word);
        }
        self.advance(&mut tables, FLOOR);
        Ok(())
    }

    /// Anything may have changed.
    pub fn raise_floor(&self) {
        self.advance(&mut lock(&self.tables), FLOOR);
    }

    /// An order has completed.
    pub fn note_io(&self) {
        self.has_news.store(true, Relaxed);
    }

    /// Shows the nodes that the store is only slow, so that they go on waiting for their replies.
    pub fn beat(&self) {
        if self.has_news.swap(false, Relaxed) {
            self.advance(&mut lock(&self.tables), HEARTBEAT);
        }
    }

    /// Leaves the RAM of `node` alone from now on.
    pub fn unregister(&self, node: NodeId) {
        lock(&self.tables).addresses[node.index()] = None;
    }

    pub fn show_watches(&self, watches: u64) {
        self.set(&mut lock(&self.tables), WATCHES, watches);
    }

    /// Shows which ranges of process ids are those of nodes that have not failed.
    pub fn show_live_pids(&self, ranges: impl Iterator<Item = usize>) {
        let mut words = [0; PID_RANGE_WORDS];
        ranges.for_each(|range| words[range / 64] |= 1 << (range % 64));
        let mut tables = lock(&self.tables);
        for (word, offset) in words.into_iter().zip((LIVE_PIDS..).step_by(8)) {
            self.set(&mut tables, offset, word);
        }
    }

    /// The cache has changed an inode's attributes.
    pub fn invalidate(&self, inode: InodeId) {
        self.advance(&mut lock(&self.tables), slot(inode, b""));
    }

    /// In the store, `name` in the folder `inode` has changed, or if it is empty, the inode itself.
    pub fn note_change(&self, inode: InodeId, name: &[u8]) {
        let (mut tables, slot) = (lock(&self.tables), slot(inode, name));
        let before = tables.get(slot);
        self.advance(&mut tables, slot);
        SERVING.with_borrow_mut(|serving| {
            if let Some(serving) = serving {
                serving.has_met_another |= serving.is_news(before);
                serving.own.push((slot, tables.get(NOW)));
            }
        });
    }

    /// Runs `serve`, whose changes are those of a request by `node`.
    pub fn serving<T>(&self, node: NodeId, serve: impl FnOnce() -> T) -> T {
        struct Done;
        impl Drop for Done {
            fn drop(&mut self) {
                SERVING.set(None);
            }
        }
        SERVING.set(Some(Serving {
            node,
            since: lock(&self.tables).get(NOW),
            own: Vec::new(),
            has_met_another: false,
        }));
        let _done = Done;
        serve()
    }

    /// The time now, if the request that is being served has made changes, and nothing else has
    /// changed what it has, or `inode`. Otherwise zero.
    pub fn as_of(&self, inode: InodeId) -> u64 {
        SERVING.with_borrow(|serving| match serving {
            Some(serving) if !serving.own.is_empty() && !serving.has_met_another => {
                let tables = lock(&self.tables);
                let own = serving.own.iter().map(|&(slot, _)| slot);
                let mut words = own.chain([FLOOR, slot(inode, b""), slot(inode, PERMISSIONS)]);
                let has_news = words.any(|word| serving.is_news(tables.get(word)));
                if has_news { 0 } else { tables.get(NOW) }
            }
            _ => 0,
        })
    }

    fn advance(&self, tables: &mut Tables, offset: usize) {
        let now = tables.get(NOW) + 1;
        self.set(tables, offset, now);
        self.set(tables, NOW, now);
    }

    fn set(&self, tables: &mut Tables, offset: usize, word: u64) {
        tables.words[offset / 8] = word;
        for (node, address) in tables.addresses.iter().enumerate() {
            let Some(address) = address else { continue };
            // The whole table was checked when it was registered.
            let _ =
                (self.memory.node(node)).store(word, GuestAddress(address + offset as u64), SeqCst);
        }
    }
}

/// Where in a table a name in the folder `inode` is.
fn slot(inode: InodeId, name: &[u8]) -> usize {
    let mix = |hash: u64, part: u64| (hash ^ part).wrapping_mul(HASH_PRIME);
    let bytes = name.iter().map(|&byte| u64::from(byte));
    let hash = bytes.fold(mix(HASH_BASIS, inode.0), mix);
    SLOTS + (hash % CLOCK_SLOTS as u64) as usize * 8
}
