//! Carrying out the server's orders against the store. No lock is held meanwhile.

use std::collections::HashMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use cxlpod_directory::{FileId, Frame, PAGE_SIZE};
use cxlpod_server::{HostChange, Io, Report};
use cxlpod_store::{Errno, FallocateFlags, Result, Tracker};
use cxlpod_wire::AllocateIn;
use vm_memory::VolatileSlice;

use super::guests::Ticket;
use super::{Dpc, Order, inode, lock};

const PAGE: usize = PAGE_SIZE as usize;

/// The store's side of each file that the server has open.
#[derive(Default)]
pub(super) struct OpenFiles(Mutex<HashMap<FileId, Arc<Tracker>>>);

impl OpenFiles {
    pub fn get(&self, id: FileId) -> Result<Arc<Tracker>> {
        lock(&self.0).get(&id).cloned().ok_or(Errno::STALE)
    }
}

/// Some bytes of a page, at their own offsets in a frame.
struct Piece {
    index: u32,
    frame: Frame,
    bytes: Range<usize>,
}

impl Dpc {
    /// A panic here fails the order, and leaves the server as sound as after any other error.
    pub(super) fn carry_out(&self, order: &Order) -> Report {
        let run = || self.run(order.file, &order.io, order.ticket());
        let run = || match order.node {
            Some(node) => self.clock.serving(node, run),
            None => run(),
        };
        catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|_| Report {
            failed: pieces(&order.io).iter().map(|piece| piece.index).collect(),
            ..Err(Errno::IO).into()
        })
    }

    /// Reports to the server, and returns the orders that follow.
    pub(super) fn complete(&self, order: Order, report: Report) -> Vec<Order> {
        self.clock.note_io();
        self.step(|server| server.complete(order, report)).1
    }

    pub(super) fn run(&self, id: FileId, io: &Io, ticket: Option<&Ticket>) -> Report {
        let done = |result: Result<()>| result.map(|()| 0);
        Report::from(match *io {
            Io::Read(ref pages) => done(self.read(id, pages)),
            Io::WriteBack(_) | Io::Merge(_) => return self.write(id, &pieces(io)),
            Io::Open { writer } => self.open(id, writer),
            Io::Close => {
                self.save_times(id);
                // Its last descriptor may take long to close, so the lock goes first.
                let _tracker = lock(&self.open_files.0).remove(&id);
                Ok(0)
            }
            Io::Truncate(size) => {
                done((self.store.set_len(inode(id), size)).map(|()| self.note_if_lost(id)))
            }
            Io::Allocate(arg) => done(self.allocate(id, arg)),
            Io::Shift(arg) => self.allocate(id, arg).and_then(|()| self.reload(id)),
            Io::Sync { data_only } => {
                self.save_times(id);
                done(self.store.sync(inode(id), data_only))
            }
            Io::Reload => self.reload(id),
            Io::Fuse => Ok(ticket.and_then(serve_fuse).unwrap_or(0).into()),
            Io::Record(node, ref accesses) => {
                self.add_to_trace(node, accesses);
                Ok(0)
            }
        })
    }

    fn read(&self, id: FileId, pages: &[(u32, Frame)]) -> Result<()> {
        for run in pages.chunk_by(|a, b| b.0 - a.0 == 1) {
            let slices = self.slices(run.iter().map(|&(_, frame)| frame))?;
            let offset = u64::from(run[0].0) * PAGE_SIZE;
            let mut read = self.store.read(inode(id), offset, &slices)?;
            for slice in slices {
                slice.offset(read).into_iter().for_each(zero);
                read = read.saturating_sub(slice.len());
            }
        }
        Ok(())
    }

    /// Goes on after an error: a full store still takes pages that it has had before.
    fn write(&self, id: FileId, pieces: &[Piece]) -> Report {
        let (mut report, tracker) = (Report::from(Ok(0)), self.open_files.get(id));
        let mut write_runs = || {
            report.host_change = self.host_change(id);
            self.note_if_lost(id);
            let adjoin = |a: &Piece, b: &Piece| {
                a.bytes.end == PAGE && b.bytes.start == 0 && b.index.wrapping_sub(a.index) == 1
            };
            for run in pieces.chunk_by(adjoin) {
                if let Err(errno) = self.write_run(id, run) {
                    report.result = report.result.and(Err(errno));
                    report.failed.extend(run.iter().map(|piece| piece.index));
                }
            }
        };
        match tracker {
            Ok(tracker) => tracker.batch(write_runs),
            Err(_) => write_runs(),
        }
        report.is_deleted = report.result.is_err() && self.is_deleted(id);
        report
    }

    fn write_run(&self, id: FileId, run: &[Piece]) -> Result<()> {
        let (first, last) = (&run[0], &run[run.len() - 1]);
        let mut slices = self.slices(run.iter().map(|piece| piece.frame))?;
        let end = slices.last_mut().ok_or(Errno::FAULT)?;
        let len = end.len() - (PAGE - last.bytes.end);
        *end = end.subslice(0, len).map_err(|_| Errno::FAULT)?;
        slices[0] = (slices[0].offset(first.bytes.start)).map_err(|_| Errno::FAULT)?;
        let offset = u64::from(first.index) * PAGE_SIZE + first.bytes.start as u64;
        self.store.write(inode(id), offset, &slices)
    }

    fn allocate(&self, id: FileId, arg: AllocateIn) -> Result<()> {
        let flags = FallocateFlags::from_bits_retain(arg.mode as u32);
        self.store.allocate(inode(id), flags, arg.offset, arg.len)
    }

    /// Takes the stored file as it is now, and returns its size.
    fn reload(&self, id: FileId) -> Result<u64> {
        Ok(self.open_files.get(id)?.accept()?.size)
    }

    fn save_times(&self, id: FileId) {
        (self.open_files.get(id).iter()).for_each(|tracker| tracker.save_times());
    }

    /// Closes the descriptors for writing that no node needs, so that the host can execute those
    /// files. The [`Workers`](super::Workers) do this each second.
    pub fn stop_writing(&self) {
        let mut files = self.store.writers();
        self.with(|server| files.retain(|file| server.is_idle(FileId(file.0))));
        (files.into_iter()).for_each(|file| self.store.stop_writing(file));
    }

    fn open(&self, id: FileId, writer: bool) -> Result<u64> {
        self.store.prepare(inode(id), writer)?;
        let tracker = Arc::new(self.store.track(inode(id))?);
        // First, or an edit straight after the look would concern no open file.
        let _replaced = lock(&self.open_files.0).insert(id, tracker.clone());
        let attr = tracker.stat()?;
        attr.is_file().then_some(attr.size).ok_or(Errno::INVAL)
    }

    pub(super) fn host_change(&self, id: FileId) -> Option<HostChange> {
        Some(match self.open_files.get(id).ok()?.host_change()? {
            cxlpod_store::HostChange::Edited => HostChange::Edited,
            cxlpod_store::HostChange::Gone => HostChange::Gone,
        })
    }

    pub(super) fn is_deleted(&self, id: FileId) -> bool {
        self.store.stat(inode(id)).is_ok_and(|attr| attr.nlink == 0)
    }

    /// The bytes of `frames`, in as few slices as may be.
    fn slices(&self, frames: impl Iterator<Item = Frame>) -> Result<Vec<VolatileSlice<'_>>> {
        let frames: Vec<_> = frames.map(|frame| frame.0).collect();
        let slices = self.memory.runs(&frames).collect::<Option<_>>();
        slices.ok_or(Errno::FAULT)
    }
}

/// What an order writes.
fn pieces(io: &Io) -> Vec<Piece> {
    let piece = |index, frame, bytes| Piece {
        index,
        frame,
        bytes,
    };
    match io {
        Io::WriteBack(pages) => (pages.iter())
            .map(|page| piece(page.index, page.frame, 0..page.len))
            .collect(),
        Io::Merge(patches) => (patches.iter())
            .map(|it| piece(it.index, it.frame, it.start.into()..it.end.into()))
            .collect(),
        _ => Vec::new(),
    }
}

/// Returns the length of the reply, unless nobody waits for it any more.
fn serve_fuse(ticket: &Ticket) -> Option<u32> {
    let session = ticket.session.upgrade()?;
    (ticket.queue.is_current(&ticket.chain)).then(|| session.handle(&ticket.chain))
}

pub(super) fn zero(slice: VolatileSlice<'_>) {
    static ZEROS: [u8; PAGE] = [0; _];
    for rest in (0..slice.len())
        .step_by(PAGE)
        .flat_map(|at| slice.offset(at))
    {
        rest.copy_from(&ZEROS);
    }
}
