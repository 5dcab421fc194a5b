//! Reloads: starting a file afresh after the store has changed behind the directory's back.
//!
//! The old size stays in force during the round, so that dirty pages are written in full. Only then
//! is the store's size taken, which therefore covers them.

use crate::Directory;
use crate::ids::{FileId, MAX_FILE_SIZE, PAGE_SIZE};
use crate::outbox::RoundKind;

impl Directory {
    /// Begins a round in which the nodes drop all pages of the file, as soon as no other round is
    /// under way and no node has the size locked.
    pub fn reload(&mut self, id: FileId) {
        if let Some(file) = self.files.get_mut(&id) {
            file.outdated = true;
            self.unsettled.insert(id);
            self.begin_due_reload(id);
        }
    }

    /// Whether a reload is under way, or waits to begin.
    pub fn is_reloading(&self, id: FileId) -> bool {
        let file = self.files.get(&id);
        file.is_some_and(|file| file.outdated || file.round_kind() == Some(RoundKind::Reload))
    }

    /// The kind of the file's round, if it has one.
    pub fn round_kind(&self, id: FileId) -> Option<RoundKind> {
        self.files.get(&id)?.round_kind()
    }

    /// The caller is about to look at the store for [`end_reload`](Self::end_reload), which
    /// therefore serves every reload that was asked for until now.
    pub fn merge_reloads(&mut self, id: FileId) {
        if let Some(file) = self.files.get_mut(&id) {
            file.outdated = false;
        }
    }

    /// As [`end_round`](Self::end_round), with no write-back beside it. Pages that are still dirty
    /// stay, and keep the file long enough for them. Any others are pinned, and are cut from it.
    ///
    /// A page past the old end is cut even if it is dirty. It has no byte of the file, so writing it
    /// would never make the stored file longer, and could only replace what the host has added.
    pub fn end_reload(&mut self, id: FileId, stored_size: u64) -> bool {
        if let Some(size) = self.size(id) {
            self.orphan_from(id, size.div_ceil(PAGE_SIZE) as u32);
        }
        if let Some(file) = self.files.get_mut(&id) {
            let last_dirty = file.dirty.last();
            let dirty_end = last_dirty.map_or(0, |index| (u64::from(index) + 1) * PAGE_SIZE);
            file.size = stored_size.clamp(dirty_end.min(file.size), MAX_FILE_SIZE);
            let pages = file.pages.from(0);
            let clean = pages.filter(|&(index, _)| !file.dirty.contains(index));
            let clean = clean.collect();
            self.orphan(id, clean);
        }
        self.end_round(id)
    }

    /// The holder of the size may have bytes past the end that a write-back would leave out.
    pub(crate) fn begin_due_reload(&mut self, id: FileId) {
        if let Some(file) = self.files.get_mut(&id)
            && file.round.is_none()
            && file.size_holder.is_none()
            && std::mem::take(&mut file.outdated)
        {
            let nodes = file.attached;
            self.begin_round(id, RoundKind::Reload, nodes);
        }
    }
}
