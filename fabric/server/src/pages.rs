//! Misses and evictions.

use cxlpod_directory::{Debt, Directory, FileId, Frame, Grant, NodeId, PAGE_SIZE, Refusal};
use cxlpod_wire::{FRAME_DIRTY, MAX_BATCH, Run, WriteIn};

use crate::calls::{Event, Outcome, Setback};
use crate::{Errno, Io, Nodes, Reply, Server};

/// [`Directory::read`] or [`Directory::claim`].
type Granting =
    fn(&mut Directory, NodeId, FileId, (u32, u32), &[Frame]) -> Result<Vec<Grant>, Refusal>;

impl<N: Nodes> Server<N> {
    /// Replies with the frames of a run of pages, once those that nobody had are read from the store.
    pub(crate) fn read(
        &mut self,
        (node, id): (NodeId, FileId),
        grant: Granting,
        (run, offered): (Run, &[Frame]),
        granted: &mut Vec<u32>,
        event: Event,
    ) -> Outcome {
        if let Event::Completed(Io::Read(pages), report) = event {
            return self.filled(run.index, &pages, std::mem::take(granted), report.result);
        }

        self.show_read(node, id);
        // While the stored file changes shape, only cached pages can be had.
        let may_fill = offered.is_empty() || self.orders.may_share(id);
        let offered = if may_fill { offered } else { &[] };
        let pages = (run.index, run.count.min(MAX_BATCH as u32));
        let grants = match (grant(&mut self.directory, node, id, pages, offered), event) {
            // The page could come only by way of the store, which has refused it.
            (Err(Refusal::Wait), Event::WrittenBack(Err(errno))) => return Err(errno.into()),
            (Ok(grants), _) if grants.is_empty() && !may_fill => return Err(Setback::Orders),
            (grants, _) => grants?,
        };

        let (activity, mut to_fill) = (self.counters.of(node), Vec::new());
        for (&grant, index) in grants.iter().zip(run.index..) {
            match grant {
                Grant::Fill(frame) => to_fill.push((index, frame)),
                Grant::Map(_) => activity.peer_hits += 1,
                Grant::Move { from, to } => self.nodes.copy(from, to, 0..PAGE_SIZE as usize),
            }
        }
        activity.misses += to_fill.len() as u64;
        let frames = grants.iter().map(|grant| grant.frame());
        let is_peers = |&frame: &Frame| self.directory.is_granted(node, frame);
        self.nodes.allow(node, frames.clone().filter(is_peers));
        *granted = frames.map(|frame| frame.0).collect();
        match to_fill.is_empty() {
            true => Ok(Reply::Words(std::mem::take(granted))),
            false => Err(Setback::Order(Io::Read(to_fill))),
        }
    }

    /// After an error, the reply has the pages before the first that was to be read, if any.
    fn filled(
        &mut self,
        first: u32,
        pages: &[(u32, Frame)],
        mut granted: Vec<u32>,
        result: Result<u64, Errno>,
    ) -> Outcome {
        for &(index, frame) in pages {
            if result.is_ok() {
                self.directory.commit(frame);
            } else {
                self.directory.abort(frame);
                granted.truncate((index - first) as usize);
            }
        }
        match result {
            Err(errno) if granted.is_empty() => Err(errno.into()),
            _ => Ok(Reply::Words(granted)),
        }
    }

    /// Replies with how many of the frames have become the file's pages.
    pub(crate) fn write(
        &mut self,
        node: NodeId,
        id: FileId,
        WriteIn { index, len, unlock }: WriteIn,
        frames: &[Frame],
        event: &Event,
    ) -> Outcome {
        self.check_space(id, event)?;
        self.note_growth(id, index.into());
        let taken = self.resize(id, |it| it.write(node, id, (index, len), frames))?;
        self.fencing.note_write(node, id);
        if unlock != 0 && taken == frames.len() {
            self.unlock_size(node, id);
        }
        Ok(Reply::Words(vec![taken as u32]))
    }

    pub(crate) fn evict(&mut self, node: NodeId, frames: &[Frame]) -> Outcome<()> {
        for id in self.leases.of(node) {
            self.update_lease(id);
        }
        for (frame, dirty) in with_dirty_bits(frames) {
            self.directory.evict(node, frame, dirty)?;
            self.fencing.note_paid(node, Debt::Frame(frame));
        }
        Ok(())
    }

    pub(crate) fn release(&mut self, node: NodeId, frames: &[Frame]) {
        let named = with_dirty_bits(frames).map(|(frame, _)| frame);
        let granted = named.filter(|&frame| self.directory.is_granted(node, frame));
        // A node that cannot be shut out stays a sharer, and is fenced in the end.
        if self.nodes.forbid(node, granted) {
            for (frame, dirty) in with_dirty_bits(frames) {
                self.directory.release(node, frame, dirty);
                self.fencing.note_paid(node, Debt::Frame(frame));
            }
        }
    }

    pub(crate) fn busy(&mut self, node: NodeId, frames: &[Frame]) {
        for (frame, dirty) in with_dirty_bits(frames) {
            self.directory.busy(node, frame, dirty);
            self.fencing.note_paid(node, Debt::Frame(frame));
        }
    }

    pub(crate) fn decline(&mut self, node: NodeId, id: FileId, pages: &[u32]) {
        self.directory.decline(node, id, pages);
        self.fencing.note_paid(node, Debt::Move(id));
    }

    /// A bit for each page of a run: whether any node maps it that does not own it.
    pub(crate) fn shared(&self, id: FileId, run: Run) -> Reply {
        let (mut bits, count) = (vec![0; MAX_BATCH / 32], run.count.min(MAX_BATCH as u32));
        let pages = self.directory.pages(id, run.index);
        let pages = pages.map(|(index, frame)| (index - run.index, frame));
        for (at, frame) in pages.take_while(|&(at, _)| at < count) {
            bits[at as usize / 32] |= u32::from(self.directory.is_shared(frame)) << (at % 32);
        }
        Reply::Words(bits)
    }
}

fn with_dirty_bits(frames: &[Frame]) -> impl Iterator<Item = (Frame, bool)> {
    let split = |&Frame(word)| (Frame(word & !FRAME_DIRTY), word & FRAME_DIRTY != 0);
    frames.iter().map(split)
}
