//! Relaxed mode: merging into a file the bytes that a node has kept to itself.

use cxlpod_directory::{FileId, Frame, Grant, NodeId, PAGE_SIZE};
use cxlpod_store::Errno;

use super::pages::zero;
use super::state::{Outcome, State};
use super::wire::Patch;
use super::{Dpc, inode};

impl Patch {
    /// Where in the file its bytes start and end.
    fn span(self) -> [u64; 2] {
        [self.start, self.end].map(|at| u64::from(self.index) * PAGE_SIZE + u64::from(at))
    }
}

impl Dpc {
    /// Applies patches up to one that fails. Returns for each whether its frame has become the page.
    pub(super) fn merge(&self, node: NodeId, id: FileId, patches: &[Patch]) -> Outcome<Vec<u32>> {
        self.check_room(id)?;
        let io = self.with(|state| state.file(id).map(|file| file.io.clone()))?;
        let mut taken = Vec::with_capacity(patches.len());
        let _shape = io.shape.read().unwrap();
        let applied: Outcome<()> = patches.iter().try_for_each(|&patch| {
            self.apply(node, id, patch)
                .map(|is_page| taken.push(u32::from(is_page)))
        });
        self.with(|state| self.show_size(state, id));
        match applied {
            Err(setback) if taken.is_empty() => Err(setback),
            _ => Ok(taken),
        }
    }

    fn apply(&self, node: NodeId, id: FileId, patch: Patch) -> Outcome<bool> {
        let (frame, [offset, end]) = (Frame(patch.frame), patch.span());
        let (start, source) = (usize::from(patch.start), self.page(frame)?);
        let len = usize::from(patch.end)
            .checked_sub(start)
            .filter(|&len| len > 0);
        let bytes = len
            .and_then(|len| source.subslice(start, len).ok())
            .ok_or(Errno::INVAL)?;
        let finish = |state: &mut State, page: Option<Frame>, put: &dyn Fn()| {
            self.clear(state.directory.tail_under_patch(id, end));
            put();
            state.directory.redeem(id, page.as_slice(), end);
        };

        let is_page: Outcome<_> = self.with(|state| {
            let place =
                state.ask(|directory| directory.place_patch(node, id, patch.index, frame))?;
            let is_last = state.directory.size(id) <= Some(end);
            if let Grant::Map(page) = place {
                let target = self.page(page)?.offset(start).map_err(|_| Errno::FAULT)?;
                finish(state, Some(page), &|| bytes.copy_to_volatile_slice(target));
                Ok(Some(false))
            } else if start == 0 && (bytes.len() == source.len() || is_last) {
                finish(state, Some(frame), &|| {
                    zero(source, bytes.len()..source.len())
                });
                Ok(Some(true))
            } else {
                Ok(None)
            }
        });
        if let Some(is_page) = is_page? {
            return Ok(is_page);
        }

        // The rest of the page is in the store, and nobody can fetch it while the frame is filling.
        let stored = self.store.write(inode(id), offset, &[bytes]);
        self.with(|state| {
            state.directory.abort(frame);
            stored?;
            finish(state, None, &|| ());
            Ok(false)
        })
    }
}
