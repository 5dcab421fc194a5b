//! Files that the host changes while nodes have them cached.
//!
//! An edit leads to a *reload*: a round in which the nodes drop the file's pages, a write-back of
//! those that were dirty, and a look at the stored file for its new size. A `fallocate` that
//! moves data is such an edit, made between the write-back and the look.

use std::collections::{BTreeMap, BTreeSet};

use cxlpod_directory::{FileId, MAX_FILE_SIZE, NodeId};
use cxlpod_wire::AllocateIn;
use rustix::fs::FallocateFlags;

use crate::calls::{Call, Event, Outcome, Setback};
use crate::{Errno, Io, Nodes, Server};

/// What someone other than the server has done to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum HostChange {
    /// Its data may be different.
    Edited,
    /// It was deleted or replaced, or cannot be found.
    Gone,
}

#[derive(Clone, Hash)]
pub(crate) struct HostChanges<T> {
    /// The nodes have been told that these are gone.
    gone: BTreeSet<FileId>,
    /// The host has edited these during their first `ATTACH`.
    edited_early: BTreeSet<FileId>,
    /// Their round is over, and the look at the store has not begun.
    reloading: BTreeSet<FileId>,
    /// Dirty pages have met the host's latest change to these, which is reported once.
    clashed: BTreeSet<FileId>,
    to_report: Vec<FileId>,
    /// The calls that move data, until their file's next reload is ready for that.
    shifts: BTreeMap<FileId, (Call<T>, AllocateIn)>,
}

impl<T> Default for HostChanges<T> {
    fn default() -> Self {
        Self {
            gone: BTreeSet::new(),
            edited_early: BTreeSet::new(),
            reloading: BTreeSet::new(),
            clashed: BTreeSet::new(),
            to_report: Vec::new(),
            shifts: BTreeMap::new(),
        }
    }
}

impl<T> HostChanges<T> {
    pub fn hold(&mut self, call: Call<T>, arg: AllocateIn) {
        self.shifts.insert(call.file, (call, arg));
    }

    pub fn forget(&mut self, id: FileId) {
        self.gone.remove(&id);
        self.edited_early.remove(&id);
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
            self.announce_deleted(id, u64::MAX);
        }
        if change == Some(HostChange::Edited) {
            self.end_lease(id);
            self.directory.reload(id);
            if self.directory.is_reloading(id) {
                self.events.await_reload(id);
            } else if self.files.is_open(id) {
                self.host_changes.edited_early.insert(id);
            }
        }
    }

    /// The file has come into the directory, perhaps with a size from before an edit.
    pub(crate) fn reload_if_edited(&mut self, id: FileId) {
        if self.host_changes.edited_early.remove(&id) {
            self.note_host_change(id, Some(HostChange::Edited));
        }
    }

    /// Collapses or inserts a range. No node has a page of the file meanwhile.
    pub(crate) fn shift(
        &mut self,
        node: NodeId,
        id: FileId,
        arg: AllocateIn,
        event: Event,
    ) -> Outcome<()> {
        match event {
            Event::Completed(_, report) => {
                self.end_reload(id, report.result.ok());
                Ok(report.result.map(drop)?)
            }
            Event::WrittenBack(Err(errno)) => Err(errno.into()),
            _ if !self.directory.is_attached(node, id) => Err(Errno::INVAL.into()),
            _ if self.host_changes.shifts.contains_key(&id) => Err(Setback::Orders),
            _ => {
                let grows = arg.mode == FallocateFlags::INSERT_RANGE.bits().into();
                if grows && arg.len > MAX_FILE_SIZE - self.directory.size(id).unwrap_or(0) {
                    return Err(Errno::FBIG.into());
                }
                self.directory.reload(id);
                Err(Setback::Reload(arg))
            }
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
            match self.host_changes.shifts.remove(&id) {
                Some((call, arg)) if self.directory.last_dirty(id).is_none() => {
                    return self.orders.issue_for(call, Io::Shift(arg));
                }
                // Pages that the store has refused would later be written to their old places.
                Some((call, _)) => {
                    let errno = self.space.failure(id).unwrap_or(Errno::BUSY);
                    self.calls.resume(call, Event::WrittenBack(Err(errno)));
                }
                None => {}
            }
            self.orders.issue(id, Io::Reload, None);
        }
    }

    pub(crate) fn reloaded(&mut self, id: FileId, stored_size: Option<u64>) {
        if !self.end_reload(id, stored_size) {
            self.note_clash(id);
        }
        self.host_changes.clashed.remove(&id);
    }

    /// Returns whether no node had a dirty page.
    fn end_reload(&mut self, id: FileId, stored_size: Option<u64>) -> bool {
        let size = stored_size.or(self.directory.size(id)).unwrap_or(0);
        let all_clean = self.resize(id, |directory| Ok(directory.end_reload(id, size)));
        self.invalidate(id);
        self.release_events(id);
        all_clean.unwrap_or(true)
    }
}
