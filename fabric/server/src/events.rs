//! Events for inotify: which nodes watch an inode, and what each has yet to hear.
//!
//! A node's own kernel reports what that node does. So it gets only its peers' and the host's.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use cxlpod_directory::{FileId, NodeId, NodeSet};
use cxlpod_wire::{self as wire, NOTICE_BATCH};
use rustix::fs::inotify::ReadFlags as Mask;
use zerocopy::IntoBytes;

use crate::calls::{Outcome, words};
use crate::{Errno, Nodes, Reply, Server};

/// The most inodes that are watched in a pod.
const MAX_WATCHED: usize = 1 << 20;
/// The most events that wait in one queue: four times as many as inotify keeps for a program.
const MAX_QUEUED: usize = 1 << 16;

/// What an inotify watch on `file` would report.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FileEvent {
    /// A file or a folder.
    pub file: FileId,
    /// A name in that folder, or none.
    pub name: Box<[u8]>,
    /// What has happened.
    pub mask: Mask,
    /// Pairs the halves of a rename.
    pub cookie: u32,
}

impl FileEvent {
    fn overflow() -> Self {
        Self {
            file: FileId(0),
            name: Box::default(),
            mask: Mask::QUEUE_OVERFLOW,
            cookie: 0,
        }
    }

    fn encode(&self) -> Vec<u32> {
        let header = wire::Event {
            file: self.file.0,
            cookie: self.cookie,
            mask: self.mask.bits(),
            len: self.name.len() as u64,
        };
        let mut bytes = [header.as_bytes(), &self.name].concat();
        bytes.resize((bytes.len() + 1).next_multiple_of(8), 0);
        words(&bytes)
    }
}

#[derive(Clone, Hash)]
enum FromHost {
    Event(FileEvent),
    /// Until this file's has ended, a program that hears of the edit would find the old data.
    Reload(FileId),
}

#[derive(Clone, Default, Hash)]
pub(crate) struct Events {
    watchers: BTreeMap<FileId, NodeSet>,
    /// How often a file may have gained a watcher.
    changes: u64,
    /// None is empty.
    queues: BTreeMap<NodeId, VecDeque<FileEvent>>,
    from_host: VecDeque<FromHost>,
    /// Files in that queue for which a reload has ended since they were last added.
    reloaded: BTreeSet<FileId>,
}

impl Events {
    pub fn has_any(&self, node: NodeId) -> bool {
        self.queues.contains_key(&node)
    }

    /// Takes as many events as fit in a notice.
    pub fn take(&mut self, node: NodeId) -> Vec<u32> {
        let (mut queue, mut batch) = (self.queues.remove(&node).unwrap_or_default(), Vec::new());
        while let Some(words) = queue.front().map(FileEvent::encode)
            && batch.len() + words.len() <= NOTICE_BATCH
        {
            batch.extend(words);
            queue.pop_front();
        }
        (self.queues).extend((!queue.is_empty()).then_some((node, queue)));
        batch
    }

    pub fn await_reload(&mut self, id: FileId) {
        if !self.watchers.is_empty() && self.from_host.len() < MAX_QUEUED {
            self.from_host.push_back(FromHost::Reload(id));
            self.reloaded.remove(&id);
        }
    }

    fn watchers(&self, id: FileId) -> NodeSet {
        self.watchers.get(&id).copied().unwrap_or_default()
    }

    fn push(&mut self, node: NodeId, event: &FileEvent) {
        let queue = self.queues.entry(node).or_default();
        match queue.len() {
            _ if queue.back() == Some(event) => {}
            ..MAX_QUEUED => queue.push_back(event.clone()),
            MAX_QUEUED => queue.push_back(FileEvent::overflow()),
            _ => {}
        }
    }
}

impl<N: Nodes> Server<N> {
    /// Passes on what a node has done in the store, or with no `author`, the host.
    pub fn event(&mut self, author: Option<NodeId>, event: FileEvent) {
        if author.is_none() && (1..MAX_QUEUED).contains(&self.events.from_host.len()) {
            return self.events.from_host.push_back(FromHost::Event(event));
        }
        self.send_event(author, &event);
    }

    /// Returns whether any node is to hear of it.
    fn send_event(&mut self, author: Option<NodeId>, event: &FileEvent) -> bool {
        let mut nodes = self.events.watchers(event.file);
        // A file that is being written may have come into a watched folder.
        if !nodes.is_empty() && event.mask.intersects(Mask::CREATE | Mask::MOVED_TO) {
            self.show_watches();
        }
        if event.mask.contains(Mask::MOVE_SELF | Mask::ISDIR) {
            let all = self.directory.nodes().iter();
            for node in all.filter(|&node| self.nodes.knows(node, event.file)) {
                nodes.insert(node);
            }
        }
        let others = nodes.iter().filter(|&node| Some(node) != author);
        others.map(|node| self.events.push(node, event)).count() > 0
    }

    /// A reload has ended. Another may be due, for later edits.
    pub(crate) fn release_events(&mut self, id: FileId) {
        self.events.reloaded.insert(id);
        while let Some(next) = self.events.from_host.pop_front() {
            match next {
                FromHost::Event(event) => _ = self.send_event(None, &event),
                FromHost::Reload(id) if self.events.reloaded.remove(&id) => {}
                FromHost::Reload(id) if !self.directory.is_reloading(id) => {}
                FromHost::Reload(_) => return self.events.from_host.push_front(next),
            }
        }
        self.events.reloaded.clear();
    }

    /// Some of the host's events have been missed.
    pub fn lose_events(&mut self) {
        let watchers = self.events.watchers.values().flat_map(|nodes| nodes.iter());
        for node in BTreeSet::from_iter(watchers) {
            self.events.push(node, &FileEvent::overflow());
        }
    }

    pub(crate) fn watch(&mut self, node: NodeId, id: FileId, wanted: bool) -> Outcome<()> {
        let mut nodes = self.events.watchers(id);
        match wanted {
            false => _ = nodes.remove(node),
            true if !self.nodes.knows(node, id) => return Err(Errno::STALE.into()),
            true if self.events.watchers.len() >= MAX_WATCHED => return Err(Errno::NOSPC.into()),
            true => _ = nodes.insert(node),
        }
        match nodes.is_empty() {
            true => self.events.watchers.remove(&id),
            false => self.events.watchers.insert(id, nodes),
        };
        self.show_watches();
        Ok(())
    }

    pub(crate) fn end_watches(&mut self, node: NodeId) {
        self.events.queues.remove(&node);
        self.events.watchers.retain(|_, nodes| {
            nodes.remove(node);
            !nodes.is_empty()
        });
        self.show_watches();
    }

    /// Replies with whether a peer watches the file, by itself or in a folder.
    pub(crate) fn report_write(&mut self, node: NodeId, id: FileId, mask: u32) -> Reply {
        let mask = Mask::from_bits_retain(mask) & (Mask::MODIFY | Mask::CLOSE_WRITE);
        let mut is_watched = false;
        if !mask.is_empty() && !self.events.watchers.is_empty() {
            for (file, name) in self.nodes.names(id).into_iter().chain([(id, [].into())]) {
                let event = FileEvent {
                    file,
                    name,
                    mask,
                    cookie: 0,
                };
                is_watched |= self.send_event(Some(node), &event);
            }
        }
        Reply::Words(vec![is_watched.into()])
    }

    fn show_watches(&mut self) {
        let is_watched = !self.events.watchers.is_empty();
        self.events.changes += u64::from(is_watched);
        (self.nodes).show_watches(if is_watched { self.events.changes } else { 0 });
    }
}
