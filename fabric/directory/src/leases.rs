//! Frames that are reserved ahead of a writer. They are in E until their pages have been written.

use crate::access::BAD_FRAME;
use crate::file::{attached, check_size};
use crate::frames::Phase;
use crate::ids::{FileId, Frame, NodeId, PAGE_SIZE};
use crate::{Directory, Refusal};

impl Directory {
    /// Reserves `frames` for the pages from `first` on, up to one that is cached somewhere. Returns
    /// how many, which is none if the run would leave a hole, or if `node` may not grow the file.
    ///
    /// Each is [redeemed](Self::redeem) or [aborted](Self::abort) before the size changes otherwise.
    pub fn reserve(
        &mut self,
        node: NodeId,
        id: FileId,
        first: u32,
        frames: &[Frame],
    ) -> Result<usize, Refusal> {
        check_size((u64::from(first) + frames.len() as u64) * PAGE_SIZE)?;
        let file = attached(&mut self.files, node, id)?;
        if u64::from(first) * PAGE_SIZE > file.size || file.outdated || !file.may_resize(node) {
            return Ok(0);
        }
        let cached = file.pages.from(first).next();
        let room = cached.map_or(usize::MAX, |(index, _)| (index - first) as usize);
        let mut taken = 0;
        for (&frame, index) in frames.iter().take(room).zip(first..) {
            if !self.frames.enrol(node, frame, (id, index), Phase::Filling) {
                return if taken > 0 { Ok(taken) } else { Err(BAD_FRAME) };
            }
            if self.dirty_local {
                self.frames.update(frame, |entry| entry.claimed = true);
            }
            file.pages.insert(index, frame);
            taken += 1;
        }
        Ok(taken)
    }

    /// `frames`, reserved or cached, have been written, and the file has at least `size` bytes with them.
    pub fn redeem(&mut self, id: FileId, frames: &[Frame], size: u64) {
        for &frame in frames {
            self.commit(frame);
            self.mark_dirty(frame);
        }
        if let Some(file) = self.files.get_mut(&id) {
            file.size = file.size.max(size);
        }
    }
}
