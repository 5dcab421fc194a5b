//! Write-back: which frames go to the store, and keeping them in place meanwhile.

use std::ops::Range;

use crate::frames::Phase;
use crate::ids::{FileId, Frame, NodeId, PAGE_SIZE};
use crate::{Directory, Refusal, Task};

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

impl DirtyPage {
    fn new(index: u32, frame: Frame, file_size: u64) -> Self {
        let rest = file_size.saturating_sub(u64::from(index) * PAGE_SIZE);
        let len = rest.min(PAGE_SIZE) as usize;
        Self { index, frame, len }
    }
}

impl Directory {
    /// `node`, the owner or a sharer, has stored to `frame`.
    pub fn dirty(&mut self, node: NodeId, frame: Frame) -> Result<(), Refusal> {
        let entry = self.frames.get(frame);
        let owns = self.frames.home(frame) == Some(node) && entry.phase == Phase::Cached;
        if !owns && !entry.sharers.contains(node) {
            return Err(Refusal::Invalid("the node does not hold the frame"));
        }
        self.note_store(frame);
        Ok(())
    }

    /// A sharer can go on writing to a frame after its power cut, until it hears of that.
    pub(crate) fn note_store(&mut self, frame: Frame) {
        let entry = self.frames.get(frame);
        if entry.lost && !entry.orphan {
            self.tasks.insert(Task::ReportLoss(entry.file));
        }
        self.mark_dirty(frame);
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

    /// The last of the file's pages to write, if it has any.
    pub fn last_dirty(&self, id: FileId) -> Option<u32> {
        self.files.get(&id)?.dirty.last()
    }

    /// The pages that the store may lack, whether or not a node has said so.
    pub fn possibly_dirty(&self, id: FileId) -> impl Iterator<Item = DirtyPage> {
        self.files.get(&id).into_iter().flat_map(move |file| {
            let pages = self.pages(id, 0).filter(|&(index, frame)| {
                let entry = self.frames.get(frame);
                let is_unreported = !file.writers.is_empty() || entry.writing;
                !entry.lost && (is_unreported || file.dirty.contains(index))
            });
            pages.map(|(index, frame)| DirtyPage::new(index, frame, file.size))
        })
    }

    /// Hands out the first `most` of the file's dirty pages that are in `range`, in order. The
    /// caller runs one write-back of a file at a time, and no truncation beside it.
    pub fn begin_write_back(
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
            Some(DirtyPage::new(index, frame, file.size))
        });
        pages.collect()
    }

    /// Takes back what [`begin_write_back`](Self::begin_write_back) handed out. Pages that were
    /// not `written` stay dirty and cached, unless their memory has lost its power.
    pub fn end_write_back(&mut self, pages: &[DirtyPage], written: bool) {
        for &DirtyPage { frame, .. } in pages {
            self.frames.update(frame, |entry| entry.writing = false);
            if written || self.frames.get(frame).lost {
                self.advance_eviction(frame);
            } else {
                self.mark_dirty(frame);
                self.keep(frame);
            }
        }
    }
}
