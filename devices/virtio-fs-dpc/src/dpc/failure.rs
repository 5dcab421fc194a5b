//! What must reach the store when a node stops, when the pod does, and when the server panics.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::time::Duration;

use cxlpod_directory::{FileId, NodeId};
use cxlpod_server::Io;
use cxlpod_store::Errno;

use super::{Dpc, Server, inode, lock};

/// The most files that are named as unwritten.
const MAX_UNWRITTEN: usize = 100;

/// Dirty data that did not reach the store.
#[derive(Clone, Debug, PartialEq)]
pub struct Unwritten {
    /// The file on the host.
    pub path: PathBuf,
    /// Why the last attempt failed.
    pub cause: Errno,
}

/// The files that a node had attached when it stopped.
#[derive(Default)]
pub struct Attached(Vec<FileId>);

impl Dpc {
    /// Clears up after a node that stopped without writing back. Its vCPUs and its device must have
    /// ended. Whatever it may have written is taken from the pod's RAM to the store.
    pub fn fail(&self, node: usize) -> Attached {
        self.clear_up(node, Server::fail)
    }

    /// As [`fail`](Self::fail), for a node whose memory has gone too. On every node, the next
    /// `fsync` of a file that may have had dirty pages there fails.
    pub fn cut_power(&self, node: usize) -> Attached {
        self.clear_up(node, Server::cut_power)
    }

    fn clear_up(&self, node: usize, how: fn(&mut Server, NodeId) -> Vec<FileId>) -> Attached {
        tracing::debug!(node, "clearing up after a node");
        Attached(self.with(|server| {
            server.nodes.end_life(NodeId::new(node));
            how(server, NodeId::new(node))
        }))
    }

    /// Returns once the store has taken or refused the dirty pages of these files.
    pub fn write_back(&self, Attached(mut files): Attached) {
        self.with(|server| files.iter().for_each(|&id| server.flush(id)));
        self.wait_until(Duration::MAX, |server| {
            while files.pop_if(|id| !server.is_flushing(*id)).is_some() {}
            files.is_empty()
        });
    }

    /// Whether nothing uses a failed node's RAM any more, so that it may boot again.
    pub fn rejoin(&self, node: usize) -> bool {
        self.with(|server| server.rejoin(NodeId::new(node)))
    }

    /// For how long `node` has kept its peers waiting, if it does.
    pub fn overdue(&self, node: usize) -> Option<Duration> {
        self.with(|server| server.overdue(NodeId::new(node)))
    }

    /// What the server has panicked with, if it has. It then answers no request, and the nodes must
    /// be stopped so that [`flush`](Self::flush) can save their writes.
    pub fn fault(&self) -> Option<&str> {
        self.fault.get().map(String::as_str)
    }

    /// Writes what is still dirty once all nodes have stopped, and lists the files that lack data.
    pub fn flush(&self) -> Vec<Unwritten> {
        self.write_back(Attached(self.with(|server| server.dirty_files())));
        let unwritten = self.with(|server| server.unwritten());
        match self.fault() {
            None => self.name_unwritten(unwritten),
            Some(_) => self.unsalvaged.get_or_init(|| self.salvage()).clone(),
        }
    }

    /// Writes every page that may be dirty, without the server's help in ordering that.
    fn salvage(&self) -> Vec<Unwritten> {
        self.backlog.await_idle();
        let save = |id| {
            let pages = lock(&self.server).salvage(id);
            let report = (!pages.is_empty()).then(|| self.run(id, &Io::WriteBack(pages), None));
            report?.result.err()
        };
        // The panic may have left one file's state unsound, and the others must not suffer.
        let try_to_save =
            |id| catch_unwind(AssertUnwindSafe(|| save(id))).unwrap_or(Some(Errno::IO));
        let files = lock(&self.server).open_files();
        let failed = files
            .into_iter()
            .filter_map(|id| Some((id, try_to_save(id)?)));
        self.name_unwritten(failed.collect())
    }

    fn name_unwritten(&self, files: Vec<(FileId, Errno)>) -> Vec<Unwritten> {
        let name = |(id, cause)| Unwritten {
            path: self.store.path(inode(id)),
            cause,
        };
        let files = files.into_iter().filter(|&(id, _)| !self.is_deleted(id));
        files.take(MAX_UNWRITTEN).map(name).collect()
    }
}

/// The message of a panic.
pub(super) fn describe(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<&str>().copied();
    let text = text.or(panic.downcast_ref::<String>().map(String::as_str));
    text.unwrap_or("a panic").to_owned()
}
