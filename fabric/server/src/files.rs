//! A file's coming into the cache, and its going.
//!
//! A file is *open* from the first `ATTACH` until nothing needs it. That can be long after the last
//! `DETACH`: pages that the store refuses stay where they are until it takes them.

use std::collections::BTreeSet;

use cxlpod_directory::{FileId, MAX_FILE_SIZE, NodeId};
use cxlpod_wire::AttachIn;

use crate::calls::{Event, Outcome, Setback};
use crate::cells::Cells;
use crate::{Errno, Io, Nodes, Server};

#[derive(Clone, Default, Hash)]
pub(crate) struct Files {
    open: BTreeSet<FileId>,
    /// Those of them that have no name left.
    deleted: BTreeSet<FileId>,
}

impl Files {
    pub fn is_open(&self, id: FileId) -> bool {
        self.open.contains(&id)
    }

    pub fn note_deleted(&mut self, id: FileId) {
        self.deleted.extend(self.is_open(id).then_some(id));
    }
}

impl<N: Nodes> Server<N> {
    /// The files that are open.
    pub fn open_files(&self) -> Vec<FileId> {
        self.files.open.iter().copied().collect()
    }

    /// A node has removed the last name of a file that takes `bytes` in the store.
    pub fn deleted(&mut self, id: FileId, bytes: u64) {
        self.files.note_deleted(id);
        self.announce_deleted(id, bytes.max(self.directory.size(id).unwrap_or(0)));
        self.to_advance.insert(id);
        self.catch_up();
    }

    /// The files whose data has not all reached the store, each with the reason. Those that have
    /// been deleted do not count.
    pub fn unwritten(&self) -> Vec<(FileId, Errno)> {
        let named = self.files.open.difference(&self.files.deleted);
        // Refused pages may have been cut from the file since, or be on their way once more.
        let is_dirty = |id| self.directory.last_dirty(id).is_some() || self.write_backs.has_any(id);
        let refusal = |id| self.space.failure(id).filter(|_| is_dirty(id));
        let cause = |id| refusal(id).or(self.patches.loss(id));
        named.filter_map(|&id| Some((id, cause(id)?))).collect()
    }

    pub(crate) fn attach(
        &mut self,
        node: NodeId,
        id: FileId,
        arg: AttachIn,
        event: Event,
    ) -> Outcome<()> {
        let cells = Cells::check(&self.nodes, node, arg)?;
        let writer = arg.writer != 0;
        let stored_size = match (event, self.directory.size(id)) {
            (Event::Completed(_, report), _) => report.result?,
            // A further reader needs nothing of the store.
            (_, Some(size)) if !writer => size,
            // It is being closed.
            _ if !self.files.is_open(id) && self.orders.exclusive(id).is_some() => {
                return Err(Setback::Orders);
            }
            _ => {
                self.files.open.insert(id);
                return Err(Setback::Order(Io::Open { writer }));
            }
        };
        if self.directory.failed().contains(node) {
            return Err(Errno::IO.into());
        }
        if stored_size > MAX_FILE_SIZE {
            return Err(Errno::FBIG.into());
        }
        self.end_lease(id);
        self.directory.attach(node, id, stored_size)?;
        if writer {
            self.directory.admit_writer(node, id)?;
            self.offer_pages(cells, id);
        }
        self.attached.insert(id, cells);
        cells.store_size(&mut self.nodes, self.directory.size(id).unwrap_or(0));
        self.expect_touch(cells, id);
        self.reload_if_edited(id);
        Ok(())
    }

    pub(crate) fn detach_all(&mut self, node: NodeId, id: FileId, more: &[u64]) -> Outcome<()> {
        for &file in more {
            self.end_lease(FileId(file));
            // A file that is not attached must not keep the others so. Only a node that has failed
            // can have to wait, and it sends no batch.
            let _ = self.detach(node, FileId(file));
        }
        self.detach(node, id)
    }

    fn detach(&mut self, node: NodeId, id: FileId) -> Outcome<()> {
        // A node that has failed in the middle of a truncation keeps the size until that is over.
        if self.orders.exclusive(id) == Some(Some(node)) {
            return Err(Setback::Orders);
        }
        self.directory.detach(node, id)?;
        self.take_times(id);
        self.unlock_pages(node, id);
        self.attached.remove(node, id);
        self.attributes.forget_node(node, id);
        self.writers.forget(node, id);
        if self.directory.last_dirty(id).is_some() {
            self.start_write_back(id);
        }
        self.to_advance.insert(id);
        Ok(())
    }

    pub(crate) fn close_if_unused(&mut self, id: FileId) {
        let is_in_use = !self.attached.all(id).is_empty()
            || self.orders.has_any(id)
            || self.calls.has_parked(id)
            || self.write_backs.has_any(id)
            || self.directory.round_kind(id).is_some();
        if is_in_use || !self.files.is_open(id) {
            return;
        }
        let has_failed = self.space.failure(id).is_some();
        if self.directory.last_dirty(id).is_some() && !has_failed {
            return self.start_write_back(id);
        }
        let has_bad_news = has_failed || self.patches.loss(id).is_some() || self.damage.has(id);
        if !self.files.deleted.remove(&id) && has_bad_news {
            return;
        }
        self.files.open.remove(&id);
        self.directory.close(id);
        self.attributes.forget_holes(id);
        self.space.forget(id);
        self.patches.forget(id);
        self.damage.forget(id);
        self.host_changes.forget(id);
        self.orders.issue(id, Io::Close, None);
    }
}
