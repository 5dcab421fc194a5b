//! A node that has stopped for good.

use crate::Directory;
use crate::frames::Phase;
use crate::ids::{FileId, NodeId};

impl Directory {
    /// Does for a stopped node what it would have done to leave: releases what it maps and evicts
    /// what it owns. Every such page of a file that it could write counts as dirty.
    ///
    /// Returns the files that it has attached, to be written back and then detached.
    pub fn fail(&mut self, node: NodeId) -> Vec<FileId> {
        for frame in self.frames.enrolled().collect::<Vec<_>>() {
            let entry = self.frames.get(frame);
            let file = self.files.get(&entry.file);
            let dirty = file.is_some_and(|file| file.writers.contains(node));
            match entry.phase {
                _ if self.frames.owner(frame) != node => self.release(node, frame, dirty),
                Phase::Filling => self.abort(frame),
                Phase::Cached => self.begin_eviction(frame, dirty),
                Phase::Evicting | Phase::Free => {}
            }
        }
        let files = self.files.iter();
        let attached = files.filter(|(_, file)| file.attached.contains(node));
        attached.map(|(&id, _)| id).collect()
    }
}
