//! All that the nodes' threads share, and the ways in which a request can fall short.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock, RwLock, Weak};

use cxlpod_directory::{Directory, FileId, LockTable, NodeId, Refusal};
use cxlpod_memory::{PodMemory, Windows};
use cxlpod_store::{Errno, InodeId, Tracker};
use vm_memory::GuestAddress;

use super::leases::Lease;
use super::{Activity, Policy, Unwritten};
use crate::fuse::Session;

/// The most deleted files that wait to be told to a node. Past it, the node finds out by itself.
const MAX_DELETED: usize = 1 << 16;

/// Whether a round succeeded, once it has ended.
pub(super) type Verdict = Arc<OnceLock<bool>>;

/// Why a request has no successful reply yet.
#[derive(Debug)]
pub(super) enum Setback {
    /// It has failed.
    Error(Errno),
    /// It must be repeated when the directory's progress has moved on from this.
    Wait(u64),
    /// It has begun a round, and goes on when that has a verdict.
    Round(Verdict),
}

pub(super) type Outcome<T> = Result<T, Setback>;

impl From<Errno> for Setback {
    fn from(errno: Errno) -> Self {
        Self::Error(errno)
    }
}

pub(super) struct State {
    pub directory: Directory,
    pub locks: LockTable,
    /// The files that the directory has.
    pub files: HashMap<FileId, File>,
    pub leases: BTreeMap<FileId, Lease>,
    /// The pages that wait for the flusher.
    pub behind: BTreeMap<FileId, Range<u32>>,
    /// How many files the directory has forgotten.
    pub forgotten: u64,
    pub unwritten: Vec<Unwritten>,
    /// Files that the host has changed under dirty pages.
    pub clashes: BTreeSet<PathBuf>,
    /// Files that may have lost data in a power cut, and the nodes that have yet to hear of it.
    pub damaged: HashMap<FileId, (Arc<FileIo>, BTreeSet<NodeId>)>,
    pub nodes: Vec<Node>,
    /// For each node, through all its lives.
    pub activity: Vec<Activity>,
}

#[derive(Default)]
pub(super) struct Node {
    pub session: Weak<Session>,
    /// Its thread has parked requests, and last tried them at this progress.
    pub waits_from: Option<u64>,
    /// Its thread has delivered every notice, and must be woken for the next.
    pub listening: bool,
    pub deleted: BTreeSet<InodeId>,
    /// How many requests it has sent of the kinds that others may be waiting for.
    pub answers: u64,
    /// How it sees its peers' RAM, if it is isolated.
    pub windows: Option<Arc<Windows>>,
    /// Where it keeps its counters.
    pub counters: Option<u64>,
}

/// Where in its RAM a node keeps what the server knows of a file.
#[derive(Clone, Copy)]
pub(super) struct Cells {
    pub node: NodeId,
    pub size: GuestAddress,
    /// Its [`wire::Cells`](super::wire::Cells).
    pub others: u64,
}

pub(super) struct File {
    pub io: Arc<FileIo>,
    /// Those of each attached node.
    pub cells: Vec<Cells>,
    pub verdict: Verdict,
    /// Why the last write-back failed, if it did.
    pub failure: Option<Errno>,
    /// The nodes have been told that the host has removed it.
    pub gone: bool,
    /// A clash with the host's latest change has been reported.
    pub clashed: bool,
}

/// What orders a file's I/O, which runs with the state unlocked.
pub(super) struct FileIo {
    pub tracker: Tracker,
    /// One write-back at a time, so that an old copy of a page never lands on a newer one.
    pub writing: Mutex<()>,
    /// Shared while pages move, and exclusive while the stored file is cut or punched.
    pub shape: RwLock<()>,
}

impl State {
    pub fn new(memory: &PodMemory, policy: Policy) -> Self {
        let directory = Directory::new(memory.nodes(), memory.frames_per_node());
        let directory = directory.with_migration(policy.migration);
        Self {
            directory: match policy.dirty_local {
                true => directory.with_dirty_pages_local(),
                false => directory,
            },
            locks: LockTable::default(),
            files: HashMap::new(),
            leases: BTreeMap::new(),
            behind: BTreeMap::new(),
            activity: vec![Activity::default(); memory.nodes()],
            forgotten: 0,
            unwritten: Vec::new(),
            clashes: BTreeSet::new(),
            damaged: HashMap::new(),
            nodes: (0..memory.nodes()).map(|_| Node::default()).collect(),
        }
    }

    /// Puts a request to the directory.
    pub fn ask<T>(&mut self, ask: impl FnOnce(&mut Directory) -> Result<T, Refusal>) -> Outcome<T> {
        ask(&mut self.directory).map_err(|refusal| match refusal {
            Refusal::Wait => Setback::Wait(self.directory.progress()),
            Refusal::Retry => Errno::AGAIN.into(),
            Refusal::Invalid(_) => Errno::INVAL.into(),
        })
    }

    pub fn file(&mut self, file: FileId) -> Result<&mut File, Errno> {
        self.files.get_mut(&file).ok_or(Errno::INVAL)
    }

    /// What the request that has just begun a round on `file` waits for.
    pub fn await_round<T>(&mut self, file: FileId) -> Outcome<T> {
        let file = self.file(file)?;
        file.verdict = Verdict::default();
        Err(Setback::Round(file.verdict.clone()))
    }

    pub fn announce_deleted(&mut self, inode: InodeId) {
        for node in &mut self.nodes {
            let knows = node
                .session
                .upgrade()
                .is_some_and(|known| known.knows(inode));
            if knows && node.deleted.len() < MAX_DELETED {
                node.deleted.insert(inode);
            }
        }
    }

    pub fn has_notice(&self, node: NodeId) -> bool {
        self.directory.has_notice(node)
            || self.locks.should_wake(node)
            || !self.nodes[node.index()].deleted.is_empty()
    }

    /// The nodes whose threads must be woken.
    pub fn take_due(&mut self) -> Vec<NodeId> {
        let progress = self.directory.progress();
        let nodes = (0..self.nodes.len()).map(NodeId::new);
        let due = nodes.filter(|&id| {
            let has_notice = self.has_notice(id);
            let node = &mut self.nodes[id.index()];
            let to_tell = has_notice && std::mem::take(&mut node.listening);
            node.waits_from.take_if(|from| *from != progress).is_some() || to_tell
        });
        due.collect()
    }
}
