//! A file's coming into the cache, and its going.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use cxlpod_directory::{FileId, MAX_FILE_SIZE, NodeId};
use cxlpod_store::Errno;
use vm_memory::{Bytes, GuestAddress};

use super::state::{Cells, File, FileIo, Outcome};
use super::{Dpc, inode, wire};

impl Dpc {
    /// A node attaches again to become a writer.
    pub(super) fn attach(&self, node: NodeId, id: FileId, arg: wire::AttachIn) -> Outcome<()> {
        let writer = arg.writer != 0;
        let (size, others) = (GuestAddress(arg.size_address), arg.cells_address);
        let cells = Cells { node, size, others };
        if !self.has_cells(cells) {
            return Err(Errno::FAULT.into());
        }
        self.store.prepare(inode(id), writer)?;
        let io = Arc::new(FileIo {
            tracker: self.store.track(inode(id))?,
            writing: Default::default(),
            shape: Default::default(),
        });
        let mut stored = None;
        loop {
            let attempt: Outcome<_> = self.with(|state| {
                self.end_lease(state, id);
                // The store's size counts only if no file has left the cache since it was read.
                let fresh = stored.filter(|&(_, forgotten)| forgotten == state.forgotten);
                let Some(size) = state.directory.size(id).or(fresh.map(|(size, _)| size)) else {
                    return Ok(Some(state.forgotten));
                };
                let ram = self.memory.node(node.index());
                ram.store(size, cells.size, Release)
                    .map_err(|_| Errno::FAULT)?;
                state.ask(|directory| directory.attach(node, id, size))?;
                if writer {
                    state.ask(|directory| directory.admit_writer(node, id))?;
                }
                let file = state.files.entry(id).or_insert_with(|| File {
                    io: io.clone(),
                    cells: Vec::new(),
                    verdict: Default::default(),
                    failure: None,
                    gone: false,
                    clashed: false,
                });
                file.cells.retain(|other| other.node != node);
                file.cells.push(cells);
                Ok(None)
            });
            let Some(forgotten) = attempt? else {
                return Ok(());
            };
            match io.tracker.stat()? {
                attr if !attr.is_file() => return Err(Errno::INVAL.into()),
                attr if attr.size > MAX_FILE_SIZE => return Err(Errno::FBIG.into()),
                attr => stored = Some((attr.size, forgotten)),
            }
        }
    }

    pub(super) fn detach(&self, node: NodeId, id: FileId) -> Outcome<()> {
        self.with(|state| self.end_lease(state, id));
        // A failure matters only if this is the file's last user, and is reported below.
        let _ = self.write_back(id);
        let last: Outcome<_> = self.with(|state| {
            let lost = state.ask(|directory| directory.detach(node, id))?;
            state.file(id)?.cells.retain(|other| other.node != node);
            state.forgotten += u64::from(lost.is_some());
            Ok(lost.and_then(|lost| Some((lost, state.files.remove(&id)?))))
        });
        if let Some((lost, file)) = last? {
            file.verdict.get_or_init(|| true);
            self.reloaded.notify_all();
            if lost > 0 {
                self.note_unwritten(id, file.failure.unwrap_or(Errno::IO));
            }
        }
        Ok(())
    }
}
