//! Changes of a file's size and shape.
//!
//! The directory owns the size, and the server stores it straight into each attached node's inode.
//! So no node ever asks for it, and none has an old one once the change is answered.

use std::sync::atomic::Ordering::Release;

use cxlpod_directory::{Directory, FileId, Frame, MAX_FILE_SIZE, NodeId, PAGE_SIZE, Refusal};
use cxlpod_store::{Errno, FallocateFlags};
use fuse_abi::os::fuse_fallocate_in;
use vm_memory::Bytes;

use super::pages::zero;
use super::state::{Outcome, State};
use super::{Dpc, inode, wire};

impl Dpc {
    /// Runs `change`, and shows every node the size that it leaves. With `clear_tail`, growth
    /// first zeroes what a mapping may have stored past the old end.
    pub(super) fn resizing<T>(
        &self,
        state: &mut State,
        id: FileId,
        clear_tail: bool,
        change: impl FnOnce(&mut Directory) -> Result<T, Refusal>,
    ) -> Outcome<T> {
        let (before, tail) = (state.directory.size(id), state.directory.tail(id));
        let result = state.ask(change)?;
        let after = state.directory.size(id);
        if after > before && clear_tail {
            self.clear(tail);
        }
        if after != before {
            self.show_size(state, id);
        }
        Ok(result)
    }

    pub(super) fn show_size(&self, state: &State, id: FileId) {
        if let Some((size, file)) = state.directory.size(id).zip(state.files.get(&id)) {
            for cells in &file.cells {
                // The cell was checked when it was attached.
                let _ = self
                    .memory
                    .node(cells.node.index())
                    .store(size, cells.size, Release);
            }
            self.clock.tick(inode(id), b"");
        }
    }

    pub(super) fn clear(&self, tail: Option<(Frame, usize)>) {
        if let Some((frame, offset)) = tail
            && let Ok(page) = self.page(frame)
        {
            zero(page, offset..page.len());
        }
    }

    /// The holder writes past the end first and extends afterwards, so the tail is cleared now.
    pub(super) fn lock_size(&self, node: NodeId, id: FileId) -> Outcome<()> {
        self.check_room(id)?;
        self.with(|state| {
            state.ask(|directory| directory.lock_size(node, id))?;
            self.clear(state.directory.tail(id));
            Ok(())
        })
    }

    pub(super) fn extend(&self, node: NodeId, id: FileId, arg: wire::ExtendIn) -> Outcome<()> {
        self.with(|state| {
            self.resizing(state, id, false, |directory| {
                directory.extend(node, id, arg.size)
            })?;
            if arg.unlock != 0 {
                state.directory.unlock_size(node, id);
            }
            Ok(())
        })
    }

    /// Cuts the stored file first, so that a refusal by the host changes nothing.
    pub(super) fn truncate(&self, node: NodeId, id: FileId, size: u64) -> Outcome<()> {
        let io = self.with(|state| state.file(id).map(|file| file.io.clone()))?;
        let _shape = io.shape.write().unwrap();
        self.with(|state| {
            // It need not have the file open, so a peer can get a lease until now.
            self.end_lease(state, id);
            state.ask(|directory| directory.prepare_truncate(node, id, size))
        })?;
        let stored = self.store.set_len(inode(id), size);
        self.with(|state| {
            if let Err(errno) = stored {
                state.directory.unlock_size(node, id);
                return Err(errno.into());
            }
            self.resizing(state, id, true, |directory| {
                directory.truncate(node, id, size)
            })?;
            self.clear(state.directory.tail(id));
            state.await_round(id)
        })
    }

    /// Holes are punched in place: cached pages stay cached, and become zeros on all nodes at once.
    pub(super) fn allocate(&self, node: NodeId, id: FileId, arg: fuse_fallocate_in) -> Outcome<()> {
        let flags = FallocateFlags::from_bits_retain(arg.mode);
        let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(zeroing | FallocateFlags::KEEP_SIZE).contains(flags) {
            return Err(Errno::OPNOTSUPP.into());
        }
        let end = arg.offset.checked_add(arg.length);
        let end = end.filter(|&end| end <= MAX_FILE_SIZE).ok_or(Errno::FBIG)?;

        let io = self.with(|state| state.file(id).map(|file| file.io.clone()))?;
        let _shape = io.shape.write().unwrap();
        self.with(|state| state.ask(|directory| directory.lock_size(node, id)))?;
        let stored = self
            .store
            .allocate(inode(id), flags, arg.offset, arg.length);
        self.with(|state| {
            if stored.is_ok() && flags.intersects(zeroing) {
                self.zero_cached(&state.directory, id, arg.offset, end);
            }
            if stored.is_ok() && !flags.contains(FallocateFlags::KEEP_SIZE) {
                self.resizing(state, id, true, |directory| directory.extend(node, id, end))?;
            }
            state.directory.unlock_size(node, id);
            Ok(stored?)
        })
    }

    fn zero_cached(&self, directory: &Directory, id: FileId, start: u64, end: u64) {
        let pages = directory.pages(id, (start / PAGE_SIZE) as u32);
        let pages = pages.map(|(index, frame)| (u64::from(index) * PAGE_SIZE, frame));
        for (at, frame) in pages.take_while(|&(at, _)| at < end) {
            if let Ok(page) = self.page(frame) {
                zero(page, start.saturating_sub(at) as usize..(end - at) as usize);
            }
        }
    }
}
