//! What is where in a pool.

use std::ops::Range;
use std::sync::atomic::AtomicU64;

use crate::words::{WORD, Word};
use crate::{Error, Result, header, index, log, owners};

/// Goes up with every change to the meaning of a pool's bytes.
pub const VERSION: u64 = 1;
const MAGIC: u64 = u64::from_le_bytes(*b"cxlpodOC");
/// In place of the magic number while a pool is being made on a device.
pub const UNFINISHED: u64 = u64::from_le_bytes(*b"cxlpod..");

/// The words in a cache line.
pub const LINE: usize = 8;
/// The most clients of one node.
pub const CLIENTS: usize = 64;
const MODE_LOCKS: usize = 4096;
const MOST_NODES_FOR_BROADCAST: usize = 32;

/// How a pool's nodes cache. All but the first are baselines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Each object is cached while that pays.
    Adaptive,
    /// Every object is cached.
    Always,
    /// Every object is cached, and misses and writes take turns at a central manager.
    Manager,
    /// Every access is remote.
    Uncached,
}

/// How a writer finds the copies of its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tracking {
    /// By broadcast in a pool for up to 32 nodes, and by owner sets in a larger one.
    Automatic,
    /// It searches the index of every peer.
    Broadcast,
    /// A bitmap in the pool names the peers to search.
    OwnerSets,
}

/// What is fixed when a pool is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    /// The room for objects, up to 64 TiB. Their addresses start at 0.
    pub data_bytes: u64,
    /// The most nodes at one time, 1 to 64. The default is 8.
    pub nodes: usize,
    /// The most objects that each node keeps track of, 16 to 2²⁴. The default is 65,536.
    pub entries: usize,
    /// The default is [`Strategy::Adaptive`].
    pub strategy: Strategy,
    /// The default is [`Tracking::Automatic`]. A central manager always has owner sets.
    pub tracking: Tracking,
}

impl Layout {
    /// The defaults, with so much room for objects.
    pub fn new(data_bytes: u64) -> Self {
        Self {
            data_bytes,
            nodes: 8,
            entries: 1 << 16,
            strategy: Strategy::Adaptive,
            tracking: Tracking::Automatic,
        }
    }

    /// The size of the whole pool.
    pub fn pool_bytes(&self) -> Result<usize> {
        Ok(self.regions()?.data.end * WORD)
    }

    fn has_owner_sets(&self) -> bool {
        match (self.strategy, self.tracking) {
            (Strategy::Manager, _) => true,
            (Strategy::Uncached, _) | (_, Tracking::Broadcast) => false,
            (_, Tracking::OwnerSets) => true,
            (_, Tracking::Automatic) => self.nodes > MOST_NODES_FOR_BROADCAST,
        }
    }

    pub(crate) fn regions(&self) -> Result<Regions> {
        let require = |holds: bool, rule| holds.then_some(()).ok_or(Error::Invalid(rule));
        let Self { nodes, entries, .. } = *self;
        require((1..=64).contains(&nodes), "a pool is for 1 to 64 nodes")?;
        require(
            (16..=1 << 24).contains(&entries),
            "an index has 16 to 16,777,216 entries",
        )?;
        require(
            (8..=1 << 46).contains(&self.data_bytes),
            "a pool holds 8 bytes to 64 TiB of data",
        )?;
        let mut end = LINE;
        let mut next = |words: usize| {
            let start = end.next_multiple_of(LINE);
            end = start + words;
            start..end
        };
        Ok(Regions {
            members: next(nodes),
            recovery_locks: next(nodes),
            queues: next((nodes + 2) * LINE),
            mode_locks: next(MODE_LOCKS),
            owner_sets: next(usize::from(self.has_owner_sets()) * owners::words_for(entries)),
            logs: next(nodes * CLIENTS * log::WORDS),
            views: next(nodes * LINE),
            indexes: next(nodes * index::words_for(entries)),
            headers: next(nodes * entries * header::WORDS),
            data: next(self.data_bytes as usize / WORD),
        })
    }

    /// Writes a pool's first line. The magic number comes last, and makes it a pool.
    pub(crate) fn store(&self, words: &[AtomicU64]) {
        let line = [
            MAGIC,
            VERSION,
            self.data_bytes,
            self.nodes as u64,
            self.entries as u64,
            self.strategy as u64,
            self.tracking as u64,
        ];
        let fields = words.iter().zip(line).rev();
        fields.for_each(|(word, value)| word.set(value));
    }

    pub(crate) fn load(words: &[AtomicU64]) -> Result<Self> {
        let line = words.first_chunk::<LINE>();
        let line = line.ok_or(Error::NotAPool("it is too short"))?;
        match line.each_ref().map(Word::get) {
            [MAGIC, VERSION, fields @ .., 0] => Self::decode(fields)
                .filter(|layout| layout.regions().is_ok())
                .ok_or(Error::NotAPool("its header is damaged")),
            [MAGIC, VERSION, ..] => Err(Error::NotAPool("its header is damaged")),
            [MAGIC, found, ..] => Err(Error::Version { found }),
            [UNFINISHED, ..] => Err(Error::NotAPool("its maker has not finished")),
            _ => Err(Error::NotAPool("it lacks the magic number")),
        }
    }

    pub(crate) fn decode(
        [data_bytes, nodes, entries, strategy, tracking]: [u64; 5],
    ) -> Option<Self> {
        use {Strategy::*, Tracking::*};
        Some(Self {
            data_bytes,
            nodes: nodes as usize,
            entries: entries as usize,
            strategy: *[Adaptive, Always, Manager, Uncached].get(strategy as usize)?,
            tracking: *[Automatic, Broadcast, OwnerSets].get(tracking as usize)?,
        })
    }
}

/// Ranges of words. A node's part of `views`, `indexes` and `headers` counts as local to it, and
/// all else as the memory node's.
pub(crate) struct Regions {
    pub members: Range<usize>,
    pub recovery_locks: Range<usize>,
    pub queues: Range<usize>,
    pub mode_locks: Range<usize>,
    pub owner_sets: Range<usize>,
    pub logs: Range<usize>,
    pub views: Range<usize>,
    pub indexes: Range<usize>,
    pub headers: Range<usize>,
    pub data: Range<usize>,
}
