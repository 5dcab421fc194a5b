//! A file's life in the directory, and its size.

use std::collections::BTreeMap;

use crate::frames::Phase;
use crate::ids::{FileId, Frame, MAX_FILE_SIZE, NodeId, NodeSet, PAGE_SIZE};
use crate::outbox::RoundKind;
use crate::page_map::PageMap;
use crate::page_set::PageSet;
use crate::rounds::Round;
use crate::{Directory, Refusal, Task};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct File {
    pub size: u64,
    pub attached: NodeSet,
    /// The attached nodes that may have stored to its pages.
    pub writers: NodeSet,
    pub pages: PageMap,
    /// Pages that a node has reported dirty. Nodes track the others themselves.
    pub dirty: PageSet,
    /// The one node that may change the size, while it writes past the end.
    pub size_holder: Option<NodeId>,
    /// The holder is about to truncate, and no other round may begin.
    pub truncating: bool,
    /// A reload waits to begin.
    pub outdated: bool,
    pub round: Option<Round>,
}

impl File {
    pub fn round_kind(&self) -> Option<RoundKind> {
        Some(self.round.as_ref()?.kind)
    }

    /// The first page that the round under way is removing.
    pub fn cut(&self) -> Option<u64> {
        match self.round_kind()? {
            RoundKind::Truncate(size) => Some(size.div_ceil(PAGE_SIZE)),
            RoundKind::Reload => Some(0),
            RoundKind::Sync => None,
        }
    }

    pub fn may_resize(&self, node: NodeId) -> bool {
        self.cut().is_none() && self.size_holder.is_none_or(|holder| holder == node)
    }

    pub fn unlock_size(&mut self, node: NodeId) {
        if self.size_holder == Some(node) {
            (self.size_holder, self.truncating) = (None, false);
        }
    }

    /// How to put off a request for pages. Its sender holds the lock under which it truncates.
    pub fn put_off(&self) -> Refusal {
        match self.cut() {
            Some(_) => Refusal::Retry,
            None => Refusal::Wait,
        }
    }
}

pub(crate) fn attached(
    files: &mut BTreeMap<FileId, File>,
    node: NodeId,
    id: FileId,
) -> Result<&mut File, Refusal> {
    let file = files.get_mut(&id);
    file.filter(|file| file.attached.contains(node))
        .ok_or(Refusal::Invalid("the file is not attached"))
}

pub(crate) fn check_size(size: u64) -> Result<(), Refusal> {
    match size {
        ..=MAX_FILE_SIZE => Ok(()),
        _ => Err(Refusal::Invalid("the file would be too large")),
    }
}

impl Directory {
    /// Lets `node` cache pages of a file. `stored_size` counts only if the file is not open yet.
    pub fn attach(&mut self, node: NodeId, id: FileId, stored_size: u64) -> Result<(), Refusal> {
        check_size(stored_size)?;
        let file = self.files.entry(id).or_insert_with(|| File {
            size: stored_size,
            ..File::default()
        });
        file.attached.insert(node);
        Ok(())
    }

    /// From now on `node` may store to the file's pages without saying so.
    pub fn admit_writer(&mut self, node: NodeId, id: FileId) -> Result<(), Refusal> {
        attached(&mut self.files, node, id)?.writers.insert(node);
        Ok(())
    }

    /// Ends `node`'s use of a file. The file stays, with its pages, until it is [closed](Self::close).
    pub fn detach(&mut self, node: NodeId, id: FileId) -> Result<(), Refusal> {
        let file = attached(&mut self.files, node, id)?;
        file.attached.remove(node);
        file.writers.remove(node);
        file.unlock_size(node);
        self.progress = true;
        self.leave_round(node, id);
        self.cancel_moves_to(node, id);
        self.begin_due_reload(id);
        Ok(())
    }

    /// Forgets a file that no node has attached. Pages that are still dirty are lost.
    pub fn close(&mut self, id: FileId) {
        self.orphan_from(id, 0);
        self.files.remove(&id);
        self.unsettled.remove(&id);
        self.tasks.remove(&Task::EndRound(id));
    }

    /// Whether `node` has the file attached.
    pub fn is_attached(&self, node: NodeId, id: FileId) -> bool {
        let file = self.files.get(&id);
        file.is_some_and(|file| file.attached.contains(node))
    }

    /// The size of an open file. The store's may lag behind it.
    pub fn size(&self, id: FileId) -> Option<u64> {
        Some(self.files.get(&id)?.size)
    }

    /// The frame in which the file ends, and the offset in it of the first byte past the end.
    ///
    /// A mapping can store there, so those bytes must be zeroed before the file grows over them.
    pub fn tail(&self, id: FileId) -> Option<(Frame, usize)> {
        let file = self.files.get(&id)?;
        let frame = file.pages.get((file.size / PAGE_SIZE) as u32)?;
        let offset = (file.size % PAGE_SIZE) as usize;
        (offset != 0 && self.frames.get(frame).phase != Phase::Filling).then_some((frame, offset))
    }

    /// The file's pages from `first` on that hold its data, in order.
    pub fn pages(&self, id: FileId, first: u32) -> impl Iterator<Item = (u32, Frame)> {
        let file = self.files.get(&id).into_iter();
        let pages = file.flat_map(move |file| file.pages.from(first));
        pages.filter(|&(_, frame)| self.frames.get(frame).phase != Phase::Filling)
    }

    /// Whether some node has the file's size locked.
    pub fn is_size_locked(&self, id: FileId) -> bool {
        (self.files.get(&id)).is_some_and(|file| file.size_holder.is_some())
    }

    /// Makes `node` the only one that may change the size, until it unlocks.
    pub fn lock_size(&mut self, node: NodeId, id: FileId) -> Result<(), Refusal> {
        let file = attached(&mut self.files, node, id)?;
        if !file.may_resize(node) {
            return Err(Refusal::Wait);
        }
        file.size_holder = Some(node);
        Ok(())
    }

    /// Grows the file to at least `size`. The node must have locked the size.
    pub fn extend(&mut self, node: NodeId, id: FileId, size: u64) -> Result<(), Refusal> {
        check_size(size)?;
        let file = attached(&mut self.files, node, id)?;
        if file.size_holder != Some(node) {
            return Err(Refusal::Invalid("the size is not locked"));
        }
        file.size = file.size.max(size);
        Ok(())
    }

    /// Undoes [`lock_size`](Self::lock_size).
    pub fn unlock_size(&mut self, node: NodeId, id: FileId) {
        if let Some(file) = self.files.get_mut(&id) {
            file.unlock_size(node);
            self.progress = true;
            self.begin_due_reload(id);
        }
    }

    /// Cuts the pages from `first` on out of the file.
    pub(crate) fn orphan_from(&mut self, id: FileId, first: u32) {
        if let Some(file) = self.files.get(&id) {
            self.orphan(id, file.pages.from(first).collect());
        }
    }

    /// Cuts `pages` out of the file.
    pub(crate) fn orphan(&mut self, id: FileId, pages: Vec<(u32, Frame)>) {
        let Some(file) = self.files.get_mut(&id) else {
            return;
        };
        for &(index, frame) in &pages {
            file.dirty.remove(index);
            file.pages.remove(index);
            self.frames.update(frame, |entry| entry.orphan = true);
        }
        for (_, frame) in pages {
            self.cancel_move(frame);
            self.advance_eviction(frame);
        }
    }
}
