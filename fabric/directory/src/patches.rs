//! Relaxed mode: bytes that a node has kept to itself, and now wants in the file.
//!
//! A patch waits for no size lock, so a node can merge whatever locks its programs hold.

use std::ops::Range;

use crate::access::BAD_FRAME;
use crate::file::{attached, check_size};
use crate::frames::Phase;
use crate::ids::{FileId, Frame, NodeId, PAGE_SIZE};
use crate::{Directory, Refusal};

/// Where the bytes of a patch go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// They are the whole page, whose frame is now the patch's own.
    Own,
    /// Into the page's frame, which the node does not get to map.
    Cached(Frame),
    /// Into the store, and after that into the page's [frame](Directory::frame) if it has one.
    Store,
}

impl Directory {
    /// Finds the place for the `bytes` of page `index` that `node` has in `frame`. Once they are
    /// there, [`redeem`](Self::redeem) follows.
    pub fn place_patch(
        &mut self,
        node: NodeId,
        id: FileId,
        (index, bytes): (u32, Range<usize>),
        frame: Frame,
    ) -> Result<Place, Refusal> {
        let start = u64::from(index) * PAGE_SIZE;
        check_size(start + PAGE_SIZE)?;
        let file = attached(&mut self.files, node, id)?;
        if self.frames.home(frame) != Some(node) || self.frames.get(frame).phase != Phase::Free {
            return Err(BAD_FRAME);
        }
        if bytes.is_empty() || bytes.end as u64 > PAGE_SIZE {
            return Err(Refusal::Invalid("the bytes are not part of a page"));
        }
        if file.cut().is_some() {
            return Err(Refusal::Retry);
        }
        let is_whole =
            bytes.start == 0 && start + bytes.end as u64 >= file.size.min(start + PAGE_SIZE);
        let (place, page) = match file.pages.get(index) {
            // If dirty pages stay local, the bytes must not depend on a peer's memory.
            Some(page) if self.frames.is_on_offer(node, page, self.dirty_local) => {
                (Place::Cached(page), page)
            }
            None if is_whole => {
                self.frames.enrol(node, frame, (id, index), Phase::Filling);
                file.pages.insert(index, frame);
                (Place::Own, frame)
            }
            _ => return Ok(Place::Store),
        };
        self.frames
            .update(page, |entry| entry.claimed = self.dirty_local);
        Ok(place)
    }

    /// The frame that has the data of a page.
    pub fn frame(&self, id: FileId, index: u32) -> Option<Frame> {
        let frame = self.files.get(&id)?.pages.get(index)?;
        (self.frames.get(frame).phase != Phase::Filling).then_some(frame)
    }

    /// The [`tail`](Self::tail) to zero before a patch that goes up to `end`. A node that has locked
    /// the size has had it zeroed already, and may be writing there.
    pub fn tail_under_patch(&self, id: FileId, end: u64) -> Option<(Frame, usize)> {
        let file = self.files.get(&id)?;
        self.tail(id)
            .filter(|_| end > file.size && file.size_holder.is_none())
    }
}
