//! Files that the host changes while nodes have them cached.
//!
//! An edit leads to a *reload*: a round in which the nodes drop the file's pages, a write-back of
//! those that were dirty, and a look at the stored file for its new size.

use std::collections::BTreeSet;

use cxlpod_directory::FileId;

use crate::{Io, Nodes, Server};

/// What someone other than the server has done to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum HostChange {
    /// Its data may be different.
    Edited,
    /// It was deleted or replaced, or cannot be found.
    Gone,
}

#[derive(Clone, Default, Hash)]
pub(crate) struct HostChanges {
    /// The nodes have been told that these are gone.
    gone: BTreeSet<FileId>,
    /// Their round is over, and the look at the store has not begun.
    reloading: BTreeSet<FileId>,
    /// Dirty pages have met the host's latest change to these, which is reported once.
    clashed: BTreeSet<FileId>,
    to_report: Vec<FileId>,
}

impl HostChanges {
    pub fn forget(&mut self, id: FileId) {
        self.gone.remove(&id);
        self.clashed.remove(&id);
    }
}

impl<N: Nodes> Server<N> {
    /// What a look at an open file in the store has found.
    pub fn host_changed(&mut self, id: FileId, change: Option<HostChange>) {
        self.note_host_change(id, change);
        self.catch_up();
    }

    /// Takes a file that the host has changed, replaced or deleted under dirty pages. Those were
    /// written all the same, to the file that the nodes had.
    pub fn next_clash(&mut self) -> Option<FileId> {
        self.host_changes.to_report.pop()
    }

    pub(crate) fn note_host_change(&mut self, id: FileId, change: Option<HostChange>) {
        if change != Some(HostChange::Gone) {
            self.host_changes.gone.remove(&id);
        } else if self.files.is_open(id) && self.host_changes.gone.insert(id) {
            self.announce_deleted(id);
        }
        if change == Some(HostChange::Edited) {
            self.end_lease(id);
            self.directory.reload(id);
        }
    }

    pub(crate) fn note_clash(&mut self, id: FileId) {
        if self.host_changes.clashed.insert(id) {
            self.host_changes.to_report.push(id);
        }
    }

    /// Every node has dropped the file's pages.
    pub(crate) fn begin_reload(&mut self, id: FileId) {
        self.host_changes.reloading.insert(id);
        self.start_write_back(id);
    }

    pub(crate) fn advance_reload(&mut self, id: FileId) {
        if self.host_changes.reloading.contains(&id)
            && !self.write_backs.has_any(id)
            && self.orders.want_exclusive(id).is_ok()
        {
            self.host_changes.reloading.remove(&id);
            self.directory.merge_reloads(id);
            self.orders.issue(id, Io::Reload, None);
        }
    }

    pub(crate) fn end_reload(&mut self, id: FileId, stored_size: Option<u64>) {
        let size = stored_size.or(self.directory.size(id)).unwrap_or(0);
        let all_clean = self.resize(id, |directory| Ok(directory.end_reload(id, size)));
        if let Ok(false) = all_clean {
            self.note_clash(id);
        }
        self.host_changes.clashed.remove(&id);
        self.nodes.invalidate(id);
    }
}
