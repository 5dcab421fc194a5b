//! Misses and evictions.

use cxlpod_directory::{Directory, FileId, Frame, Grant, NodeId, PAGE_SIZE, Refusal};
use cxlpod_store::{Errno, Result};
use vm_memory::VolatileSlice;

use super::state::Outcome;
use super::{Dpc, inode, wire};

/// [`Directory::read`] or [`Directory::claim`].
type Granting =
    fn(&mut Directory, NodeId, FileId, (u32, u32), &[Frame]) -> Result<Vec<Grant>, Refusal>;

impl Dpc {
    /// Returns the frames of a run of pages, having read from the store those that were not cached.
    pub(super) fn read(
        &self,
        node: NodeId,
        id: FileId,
        grant: Granting,
        wire::ReadIn { index, count }: wire::ReadIn,
        offered: &[Frame],
    ) -> Outcome<Vec<u32>> {
        let run = (index, count.min(wire::MAX_BATCH as u32));
        let (io, grants) = self.with(|state| {
            let io = state.file(id)?.io.clone();
            let grants = state.ask(|directory| grant(directory, node, id, run, offered));
            grants.map(|grants| (io, grants))
        })?;
        let is_fill = |grant: &Grant| matches!(grant, Grant::Fill(_));
        let _shape = grants.iter().any(is_fill).then(|| io.shape.read().unwrap());

        let mut granted = Vec::with_capacity(grants.len());
        let mut filled = Ok(());
        for run in grants.chunk_by(|a, b| is_fill(a) == is_fill(b)) {
            let frames = || run.iter().map(|grant| grant.frame());
            if is_fill(&run[0]) {
                let first = u64::from(index) + granted.len() as u64;
                filled = filled.and_then(|()| self.fill(id, first, frames()));
                let settle =
                    filled.map_or(Directory::abort as fn(&mut _, _), |()| Directory::commit);
                self.with(|state| frames().for_each(|frame| settle(&mut state.directory, frame)));
            }
            if filled.is_ok() {
                granted.extend(frames().map(|frame| frame.0));
            }
        }
        match filled {
            Err(errno) if granted.is_empty() => Err(errno.into()),
            _ => Ok(granted),
        }
    }

    fn fill(&self, id: FileId, first: u64, frames: impl Iterator<Item = Frame>) -> Result<()> {
        let pages: Result<Vec<_>> = frames.map(|frame| self.page(frame)).collect();
        let pages = pages?;
        let mut left = self.store.read(inode(id), first * PAGE_SIZE, &pages)?;
        for page in pages {
            zero(page, left..page.len());
            left = left.saturating_sub(page.len());
        }
        Ok(())
    }

    /// Returns how many of the frames have become the file's pages.
    pub(super) fn write(
        &self,
        node: NodeId,
        id: FileId,
        wire::WriteIn { index, len, unlock }: wire::WriteIn,
        frames: &[Frame],
    ) -> Outcome<u32> {
        self.check_room(id)?;
        self.with(|state| {
            let taken = self.resizing(state, id, true, |directory| {
                directory.write(node, id, (index, len), frames)
            })?;
            if unlock != 0 && taken == frames.len() {
                state.directory.unlock_size(node, id);
            }
            Ok(taken as u32)
        })
    }

    pub(super) fn evict(&self, node: NodeId, frames: &[Frame]) -> Outcome<()> {
        self.with(|state| {
            with_dirty_bits(frames).try_for_each(|(frame, dirty)| {
                state.ask(|directory| directory.evict(node, frame, dirty))
            })
        })
    }

    pub(super) fn release(&self, node: NodeId, frames: &[Frame]) {
        self.with(|state| {
            // If the node cannot be shut out, it stays a sharer, and is fenced in the end.
            if state
                .shut_out(node, with_dirty_bits(frames).map(|(frame, _)| frame))
                .is_ok()
            {
                for (frame, dirty) in with_dirty_bits(frames) {
                    state.directory.release(node, frame, dirty);
                }
            }
        });
    }

    pub(super) fn busy(&self, node: NodeId, frames: &[Frame]) {
        self.with(|state| {
            for (frame, dirty) in with_dirty_bits(frames) {
                state.directory.busy(node, frame, dirty);
            }
        });
    }

    pub(super) fn page(&self, frame: Frame) -> Result<VolatileSlice<'_>> {
        self.memory.frame(frame.0).ok_or(Errno::FAULT)
    }
}

fn with_dirty_bits(frames: &[Frame]) -> impl Iterator<Item = (Frame, bool)> {
    let split = |word: u32| {
        (
            Frame(word & !wire::FRAME_DIRTY),
            word & wire::FRAME_DIRTY != 0,
        )
    };
    frames.iter().map(move |&Frame(word)| split(word))
}

/// Zeroes the part of `range` that lies in `page`.
pub(super) fn zero(page: VolatileSlice<'_>, range: std::ops::Range<usize>) {
    static ZEROS: [u8; PAGE_SIZE as usize] = [0; _];
    if let Ok(rest) = page.offset(range.start) {
        rest.copy_from(&ZEROS[..range.len().min(ZEROS.len())]);
    }
}
