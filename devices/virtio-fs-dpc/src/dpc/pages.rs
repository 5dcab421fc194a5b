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
        wire::Run { index, count }: wire::Run,
        offered: &[Frame],
    ) -> Outcome<Vec<u32>> {
        let run = (index, count.min(wire::MAX_BATCH as u32));
        let (io, grants) = self.with(|state| {
            let io = state.file(id)?.io.clone();
            let grants = state.ask(|directory| grant(directory, node, id, run, offered))?;
            let activity = &mut state.activity[node.index()];
            for &grant in &grants {
                match grant {
                    Grant::Fill(_) => activity.misses += 1,
                    Grant::Map(_) => activity.peer_hits += 1,
                    // Its former owner cannot hear that it is free while the state is locked.
                    Grant::Move { from, to } => {
                        self.page(from)?.copy_to_volatile_slice(self.page(to)?)
                    }
                }
            }
            // What cannot be opened now is tried again when it is touched.
            let _ = state.let_in(node, grants.iter().map(|grant| grant.frame()));
            Outcome::Ok((io, grants))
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
        let pages = self.slices(frames)?;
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
            for id in state.leased_by(node) {
                self.settle_lease(state, id);
            }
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

    /// A bit for each page of a run: whether any node maps it that does not own it.
    pub(super) fn shared(&self, id: FileId, run: wire::Run) -> [u64; wire::MAX_BATCH / 64] {
        let (mut bits, count) = ([0; _], run.count.min(wire::MAX_BATCH as u32));
        self.with(|state| {
            let pages = state.directory.pages(id, run.index);
            let pages = pages.map(|(index, frame)| (index - run.index, frame));
            for (at, frame) in pages.take_while(|&(at, _)| at < count) {
                bits[at as usize / 64] |= u64::from(state.directory.is_shared(frame)) << (at % 64);
            }
        });
        bits
    }

    /// The bytes of `frames`, in as few pieces as may be.
    pub(super) fn slices(
        &self,
        frames: impl Iterator<Item = Frame>,
    ) -> Result<Vec<VolatileSlice<'_>>> {
        let frames: Vec<_> = frames.map(|frame| frame.0).collect();
        self.memory
            .runs(&frames)
            .collect::<Option<_>>()
            .ok_or(Errno::FAULT)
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
    for start in (range.start..range.end.min(page.len())).step_by(ZEROS.len()) {
        if let Ok(rest) = page.offset(start) {
            rest.copy_from(&ZEROS[..(range.end - start).min(ZEROS.len())]);
        }
    }
}
