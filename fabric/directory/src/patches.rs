//! Relaxed mode: bytes that a node has kept to itself, and now wants in the file.
//!
//! A patch waits for no size lock, so a node can merge whatever locks its programs hold.

use crate::access::BAD_FRAME;
use crate::file::{attached, check_size};
use crate::frames::Phase;
use crate::ids::{FileId, Frame, NodeId, PAGE_SIZE};
use crate::{Directory, Grant, Refusal};

impl Directory {
    /// Finds the place for a patch of page `index`: the page's frame, which `node` does not get to
    /// map, or else the patch's own `frame`. [`redeem`](Self::redeem) follows if it succeeds.
    pub fn place_patch(
        &mut self,
        node: NodeId,
        id: FileId,
        index: u32,
        frame: Frame,
    ) -> Result<Grant, Refusal> {
        check_size((u64::from(index) + 1) * PAGE_SIZE)?;
        let file = attached(&mut self.files, node, id)?;
        if self.frames.home(frame) != Some(node) || self.frames.get(frame).phase != Phase::Free {
            return Err(BAD_FRAME);
        }
        match file.pages.get(index) {
            _ if file.cut().is_some() => Err(Refusal::Retry),
            Some(page) if self.frames.get(page).phase == Phase::Cached => Ok(Grant::Map(page)),
            Some(_) => Err(Refusal::Retry),
            None => {
                self.frames.enrol(node, frame, (id, index), Phase::Filling);
                self.frames
                    .update(frame, |entry| entry.claimed = self.dirty_local);
                file.pages.insert(index, frame);
                Ok(Grant::Fill(frame))
            }
        }
    }

    /// The [`tail`](Self::tail) to zero before a patch that goes up to `end`. A node that has locked
    /// the size has had it zeroed already, and may be writing there.
    pub fn tail_under_patch(&self, id: FileId, end: u64) -> Option<(Frame, usize)> {
        let file = self.files.get(&id)?;
        self.tail(id)
            .filter(|_| end > file.size && file.size_holder.is_none())
    }
}
