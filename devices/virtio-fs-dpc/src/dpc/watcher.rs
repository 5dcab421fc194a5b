//! Passing the host's changes on to the nodes as they happen.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use cxlpod_directory::FileId;
use cxlpod_store::{Change, Overflow, Watch};

use super::Dpc;

/// Does for each change by the host what [`Dpc::refresh`] does for all. Its descriptor is readable
/// while there may be some.
pub struct Watcher {
    dpc: Arc<Dpc>,
    watch: Watch,
}

impl Dpc {
    /// Starts watching the folders that nodes know. There is one watcher at a time.
    pub fn watcher(self: &Arc<Self>) -> io::Result<Watcher> {
        Ok(Watcher {
            dpc: self.clone(),
            watch: self.store.watch()?,
        })
    }
}

impl Watcher {
    /// Passes on the changes so far, and waits for nothing.
    pub fn catch_up(&self) {
        let dpc = &self.dpc;
        let taken = self.watch.take(|change| match change {
            Change::Inode(inode) if dpc.check_host(FileId(inode.0)) => {}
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
