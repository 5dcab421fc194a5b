//! Write-back: which frames go to the store, and keeping them in place meanwhile.

use std::ops::Range;

use crate::frames::Phase;
use crate::ids::{FileId, Frame, NodeId, PAGE_SIZE};
use crate::{Directory, Refusal};

/// A page on its way to the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DirtyPage {
    /// Its place in the file.
    pub index: u32,
    /// Where it is. The frame is not freed before [`Directory::end_write_back`].
    pub frame: Frame,
    /// How many of its bytes are inside the file.
    pub len: usize,
}

impl Directory {
    /// `node`, the owner or a sharer, has stored to `frame`.
    pub fn dirty(&mut self, node: NodeId, frame: Frame) -> Result<(), Refusal> {
        let entry = self.frames.get(frame);
        let owns = self.frames.home(frame) == Some(node) && entry.phase == Phase::Cached;
        if !owns && !entry.sharers.contains(node) {
            return Err(Refusal::Invalid("the node does not hold the frame"));
        }
        self.mark_dirty(frame);
        Ok(())
    }

    pub(crate) fn mark_dirty(&mut self, frame: Frame) {
        let entry = self.frames.get(frame);
        let matters = !entry.orphan && !entry.lost;
        if let Some(file) = self.files.get_mut(&entry.file).filter(|_| matters) {
            file.dirty.insert(entry.index);
        }
    }

    /// The files that have pages to write.
    pub fn dirty_files(&self) -> impl Iterator<Item = FileId> {
        let dirty = self.files.iter().filter(|(_, file)| !file.dirty.is_empty());
        dirty.map(|(&id, _)| id)
    }

    /// Hands out the file's dirty pages, in order. The caller runs one write-back of a file at a
    /// time, and no truncation beside it.
    pub fn begin_write_back(&mut self, id: FileId) -> Vec<DirtyPage> {
        self.begin_partial_write_back(id, 0..u32::MAX, usize::MAX)
    }

    /// As [`begin_write_back`](Self::begin_write_back), for the first `most` that are in `range`.
    pub fn begin_partial_write_back(
        &mut self,
        id: FileId,
        range: Range<u32>,
        most: usize,
    ) -> Vec<DirtyPage> {
        let Some(file) = self.files.get_mut(&id) else {
            return Vec::new();
        };
        let dirty = file.dirty.take(range, most).into_iter();
        let pages = dirty.filter_map(|index| {
            let frame = file.pages.get(index)?;
            self.frames.update(frame, |entry| entry.writing = true);
            let rest = file.size.saturating_sub(u64::from(index) * PAGE_SIZE);
            let len = rest.min(PAGE_SIZE) as usize;
            Some(DirtyPage { index, frame, len })
        });
        pages.collect()
    }

    /// Takes back what [`begin_write_back`](Self::begin_write_back) handed out. Pages that were
    /// not `written` stay dirty and cached.
    pub fn end_write_back(&mut self, pages: &[DirtyPage], written: bool) {
        for &DirtyPage { frame, .. } in pages {
            self.frames.update(frame, |entry| entry.writing = false);
            if written {
                self.advance_eviction(frame);
            } else {
                self.mark_dirty(frame);
                self.keep(frame);
            }
        }
    }
}
