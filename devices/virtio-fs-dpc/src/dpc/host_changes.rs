//! Finding what the host has done to the store, and telling the server.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cxlpod_directory::FileId;
use cxlpod_store::{Change, Overflow, Watch};

use super::{Dpc, Server, inode, lock};

/// The most clashes that wait to be taken, and the most losses that are named.
const MAX_CLASHES: usize = 100;

/// The files in which the host's changes have met the nodes' writes.
#[derive(Default)]
pub(super) struct Clashes {
    /// The writes went into these.
    kept: BTreeSet<PathBuf>,
    /// These had no name left, so the writes are nowhere.
    lost: BTreeMap<FileId, PathBuf>,
    /// Those of them that have not been taken.
    newly_lost: BTreeSet<PathBuf>,
}

/// The files that a [`Dpc::refresh`] has found changed.
pub struct Reloads(Vec<FileId>);

/// Does for each change by the host what [`Dpc::refresh`] does for all. Its descriptor is readable
/// while there may be some.
pub struct Watcher {
    dpc: Arc<Dpc>,
    watch: Watch,
    /// Held from taking changes until they have been passed on.
    turn: Mutex<()>,
}

impl Dpc {
    /// Has the nodes see all that the host has done to the store so far. The edited files cannot be
    /// read or written until the nodes have dropped their old pages.
    pub fn refresh(&self) -> Reloads {
        self.clock.raise_floor();
        let files = self.with(|server| server.open_files());
        files.into_iter().for_each(|id| self.look_at(id));
        self.reloads()
    }

    fn reloads(&self) -> Reloads {
        Reloads(self.with(|server| {
            let mut files = server.open_files();
            files.retain(|&id| server.directory().is_reloading(id));
            files
        }))
    }

    /// Returns whether the reloads have ended within `timeout`.
    pub fn await_reloads(&self, Reloads(files): &mut Reloads, timeout: Duration) -> bool {
        self.wait_until(timeout, |server| {
            let has_ended = |id: &mut FileId| !server.directory().is_reloading(*id);
            while files.pop_if(has_ended).is_some() {}
            files.is_empty()
        })
    }

    /// The files that the host has edited or moved under dirty pages since the last call. The
    /// pages were written all the same, to the file that the nodes had.
    pub fn take_clashes(&self) -> Vec<PathBuf> {
        let clashes = std::mem::take(&mut lock(&self.server).nodes.clashes.kept);
        clashes.into_iter().collect()
    }

    /// The files that nodes have ever written to after the host had deleted or replaced them.
    pub fn losses(&self) -> Vec<PathBuf> {
        let files = BTreeSet::from_iter(lock(&self.server).nodes.clashes.lost.values().cloned());
        files.into_iter().collect()
    }

    /// Those of the [`losses`](Self::losses) that have come since the last call.
    pub fn take_new_losses(&self) -> Vec<PathBuf> {
        let files = std::mem::take(&mut lock(&self.server).nodes.clashes.newly_lost);
        files.into_iter().collect()
    }

    /// Starts watching the folders that nodes know. There is one watcher at a time.
    pub fn watcher(self: &Arc<Self>) -> io::Result<Watcher> {
        Ok(Watcher::new(self, self.store.watch()?))
    }

    /// The same, with the events that a [`Forwarder`](cxlpod_store::Forwarder) sends to `socket`.
    pub fn watcher_through(self: &Arc<Self>, socket: UnixStream) -> io::Result<Watcher> {
        Ok(Watcher::new(self, self.store.watch_through(socket)?))
    }

    /// Tells the server what the host has done to a file, if that is open.
    pub(super) fn look_at(&self, id: FileId) {
        if self.open_files.get(id).is_ok() {
            let change = self.host_change(id);
            self.with(|server| server.host_changed(id, change));
        }
    }

    /// A node's change goes to a file that the store has just looked at.
    pub(super) fn note_if_lost(&self, id: FileId) {
        if self.store.is_deleted_by_host(inode(id)) {
            let path = self.store.path(inode(id));
            let clashes = &mut lock(&self.server).nodes.clashes;
            if clashes.lost.len() < MAX_CLASHES && !clashes.lost.contains_key(&id) {
                clashes.lost.insert(id, path.clone());
                clashes.newly_lost.insert(path);
            }
        }
    }

    /// A file has a path only while it is open, so this is part of the step that finds the clash.
    pub(super) fn name_clashes(&self, server: &mut Server) {
        while let Some(id) = server.next_clash() {
            let Clashes { kept, lost, .. } = &mut server.nodes.clashes;
            if kept.len() < MAX_CLASHES && !lost.contains_key(&id) {
                kept.insert(self.store.path(inode(id)));
            }
        }
    }
}

impl Watcher {
    fn new(dpc: &Arc<Dpc>, watch: Watch) -> Self {
        Self {
            dpc: dpc.clone(),
            watch,
            turn: Mutex::default(),
        }
    }

    /// Passes on the changes that have been heard of, and waits for no others.
    pub fn catch_up(&self) {
        let _turn = lock(&self.turn);
        if let Err(Overflow) = self.watch.take(|change| self.pass_on(change)) {
            self.dpc.refresh();
            self.dpc.with(Server::lose_events);
        }
    }

    /// As [`Dpc::refresh`]. While every folder is watched, it looks only at the files that have
    /// changed, and the nodes keep what they know of the others.
    pub fn refresh(&self) -> Reloads {
        let _turn = lock(&self.turn);
        match self.watch.take_all(|change| self.pass_on(change)) {
            Ok(()) => self.dpc.reloads(),
            Err(Overflow) => self.dpc.refresh(),
        }
    }

    fn pass_on(&self, change: Change<'_>) {
        if let Change::Inode(inode) = change {
            self.dpc.look_at(FileId(inode.0));
        }
        self.dpc.observe(change);
    }
}

impl AsFd for Watcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.watch.as_fd()
    }
}
