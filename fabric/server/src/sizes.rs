//! Changes of a file's size and shape.
//!
//! The directory owns the size, and the server stores it straight into each attached node's inode.
//! So no node ever asks for it, and none has an old one once the change is answered.

use cxlpod_directory::{Debt, Directory, FileId, Frame, MAX_FILE_SIZE, NodeId, PAGE_SIZE, Refusal};
use cxlpod_wire::{AllocateIn, ExtendIn};
use rustix::fs::FallocateFlags;

use crate::calls::{Event, Outcome, Setback};
use crate::{Errno, Io, Nodes, Server};

impl<N: Nodes> Server<N> {
    pub(crate) fn show_size(&mut self, id: FileId) {
        let size = self.directory.size(id).unwrap_or(0);
        for cells in self.attached.all(id) {
            cells.store_size(&mut self.nodes, size);
        }
        self.invalidate(id);
    }

    /// Runs `change`, and shows every node the size that it leaves. If the file grows, what a
    /// mapping may have stored past the old end is zeroed first.
    pub(crate) fn resize<T>(
        &mut self,
        id: FileId,
        change: impl FnOnce(&mut Directory) -> Result<T, Refusal>,
    ) -> Outcome<T> {
        let (before, tail) = (self.directory.size(id), self.directory.tail(id));
        let result = change(&mut self.directory)?;
        let after = self.directory.size(id);
        if after > before {
            self.zero_tail(tail);
        }
        if after != before {
            self.show_size(id);
        }
        Ok(result)
    }

    /// Whoever locks the size has this done, since a merge that grows the file meanwhile does not.
    pub(crate) fn zero_tail(&mut self, tail: Option<(Frame, usize)>) {
        if let Some((frame, offset)) = tail {
            self.nodes.zero(frame, offset..PAGE_SIZE as usize);
        }
    }

    /// Undoes a mapping's stores past the end, unless a write may be putting its bytes there.
    pub(crate) fn zero_idle_tail(&mut self, id: FileId) {
        if !self.directory.is_size_locked(id) && self.leases.holder(id).is_none() {
            self.zero_tail(self.directory.tail(id));
        }
    }

    /// The holder writes past the end first and extends afterwards, so the tail is zeroed now.
    pub(crate) fn lock_size(&mut self, node: NodeId, id: FileId, event: &Event) -> Outcome<()> {
        self.check_space(id, event)?;
        self.directory.lock_size(node, id)?;
        self.zero_tail(self.directory.tail(id));
        Ok(())
    }

    pub(crate) fn unlock_size(&mut self, node: NodeId, id: FileId) {
        self.directory.unlock_size(node, id);
        self.fencing.note_paid(node, Debt::Size(id));
    }

    pub(crate) fn extend(&mut self, node: NodeId, id: FileId, arg: ExtendIn) -> Outcome<()> {
        let grows = Some(arg.size) > self.directory.size(id);
        self.note_growth(id, arg.size.saturating_sub(1) / PAGE_SIZE);
        self.directory.extend(node, id, arg.size)?;
        if grows {
            self.show_size(id);
            self.fencing.note_write(node, id);
        }
        if arg.unlock != 0 {
            self.unlock_size(node, id);
        }
        Ok(())
    }

    /// Cuts the stored file first, so that a refusal by the host changes nothing.
    pub(crate) fn truncate(
        &mut self,
        node: NodeId,
        id: FileId,
        size: u64,
        event: Event,
    ) -> Outcome<()> {
        match event {
            Event::Completed(_, report) => {
                self.unlock_after_error(node, id, report.result)?;
                self.resize(id, |directory| directory.truncate(node, id, size))?;
                self.fencing.note_paid(node, Debt::Size(id));
                self.zero_tail(self.directory.tail(id));
                self.attributes.forget_holes(id);
                if size == 0 {
                    self.patches.forget(id);
                }
                Err(Setback::Round)
            }
            Event::RoundEnded(true) => Ok(()),
            Event::RoundEnded(false) => Err(Errno::IO.into()),
            _ => {
                self.directory.prepare_truncate(node, id, size)?;
                self.zero_tail(self.directory.tail(id));
                self.orders.want_exclusive(id)?;
                Err(Setback::Order(Io::Truncate(size)))
            }
        }
    }

    /// Holes are punched in place: cached pages stay cached, and become zeros on all nodes at once.
    pub(crate) fn allocate(
        &mut self,
        node: NodeId,
        id: FileId,
        arg: AllocateIn,
        event: Event,
    ) -> Outcome<()> {
        let flags = FallocateFlags::from_bits_retain(arg.mode as u32);
        if flags == FallocateFlags::COLLAPSE_RANGE || flags == FallocateFlags::INSERT_RANGE {
            return self.shift(node, id, arg, event);
        }
        let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(zeroing | FallocateFlags::KEEP_SIZE).contains(flags) {
            return Err(Errno::OPNOTSUPP.into());
        }
        let end = arg.offset.checked_add(arg.len);
        let end = end.filter(|&end| end <= MAX_FILE_SIZE).ok_or(Errno::FBIG)?;
        let Event::Completed(_, report) = event else {
            self.directory.lock_size(node, id)?;
            self.zero_tail(self.directory.tail(id));
            self.orders.want_exclusive(id)?;
            return Err(Setback::Order(Io::Allocate(arg)));
        };

        self.unlock_after_error(node, id, report.result)?;
        if flags.intersects(zeroing) {
            self.zero_cached(id, arg.offset, end);
        }
        if !flags.contains(FallocateFlags::KEEP_SIZE) {
            self.resize(id, |directory| directory.extend(node, id, end))?;
        }
        self.unlock_size(node, id);
        Ok(())
    }

    fn unlock_after_error(
        &mut self,
        node: NodeId,
        id: FileId,
        result: Result<u64, Errno>,
    ) -> Result<u64, Errno> {
        result.inspect_err(|_| self.unlock_size(node, id))
    }

    fn zero_cached(&mut self, id: FileId, start: u64, end: u64) {
        let pages = self.directory.pages(id, (start / PAGE_SIZE) as u32);
        let pages = pages.map(|(index, frame)| (u64::from(index) * PAGE_SIZE, frame));
        for (at, frame) in pages.take_while(|&(at, _)| at < end) {
            let bytes = start.saturating_sub(at) as usize..(end - at).min(PAGE_SIZE) as usize;
            self.nodes.zero(frame, bytes);
        }
    }
}
