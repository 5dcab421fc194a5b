//! Finding what the host has done to the store, and telling the server.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cxlpod_directory::FileId;
use cxlpod_store::{Change, Overflow, Watch};

use super::{Dpc, Server, inode, lock};

/// The most clashes that wait to be taken.
const MAX_CLASHES: usize = 100;

/// The files that a [`Dpc::refresh`] has found changed.
pub struct Reloads(Vec<FileId>);

/// Does for each change by the host what [`Dpc::refresh`] does for all. Its descriptor is readable
/// while there may be some.
pub struct Watcher {
    dpc: Arc<Dpc>,
    watch: Watch,
}

impl Dpc {
    /// Has the nodes see all that the host has done to the store so far. The edited files cannot be
    /// read or written until the nodes have dropped their old pages.
    pub fn refresh(&self) -> Reloads {
        self.clock.raise_floor();
        let mut files = self.with(|server| server.open_files());
        files.retain(|&id| {
            !self.is_unchanged(id) || self.with(|server| server.directory().is_reloading(id))
        });
        Reloads(files)
    }

    /// Returns whether the reloads have ended within `timeout`.
    pub fn await_reloads(&self, Reloads(files): &mut Reloads, timeout: Duration) -> bool {
        self.wait_until(timeout, |server| {
            let has_ended = |id: &mut FileId| !server.directory().is_reloading(*id);
            while files.pop_if(has_ended).is_some() {}
            files.is_empty()
        })
    }

    /// The files that the host has changed, replaced or deleted under dirty pages since the last
    /// call. The pages were written all the same, to the file that the nodes had.
    pub fn take_clashes(&self) -> Vec<PathBuf> {
        let clashes = std::mem::take(&mut lock(&self.server).nodes.clashes);
        clashes.into_iter().collect()
    }

    /// Starts watching the folders that nodes know. There is one watcher at a time.
    pub fn watcher(self: &Arc<Self>) -> io::Result<Watcher> {
        Ok(Watcher {
            dpc: self.clone(),
            watch: self.store.watch()?,
        })
    }

    /// Tells the server what the host has done to a file. Returns whether the file is open, and the
    /// same as ever.
    fn is_unchanged(&self, id: FileId) -> bool {
        self.open_files.get(id).is_ok() && {
            let change = self.host_change(id);
            self.with(|server| server.host_changed(id, change));
            change.is_none()
        }
    }

    /// A file has a path only while it is open, so this is part of the step that finds the clash.
    pub(super) fn name_clashes(&self, server: &mut Server) {
        while let Some(id) = server.next_clash() {
            if server.nodes.clashes.len() < MAX_CLASHES {
                server.nodes.clashes.insert(self.store.path(inode(id)));
            }
        }
    }
}

impl Watcher {
    /// Passes on the changes so far, and waits for nothing.
    pub fn catch_up(&self) {
        let dpc = &self.dpc;
        let taken = self.watch.take(|change| match change {
            Change::Inode(inode) if dpc.is_unchanged(FileId(inode.0)) => {}
            change => dpc.observe(change),
        });
        if let Err(Overflow) = taken {
            dpc.refresh();
        }
    }
}

impl AsFd for Watcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.watch.as_fd()
    }
}
