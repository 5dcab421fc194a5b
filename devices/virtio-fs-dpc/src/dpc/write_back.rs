//! Getting dirty pages to the store. They go straight from their frames, whoever owns those.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use cxlpod_directory::{DirtyPage, FileId, Frame, NodeId, Order, PAGE_SIZE, Task};
use cxlpod_store::{Errno, Result};

use super::state::{FileIo, Outcome, State};
use super::{Dpc, Unwritten, inode, wire};

/// The most files that are named as unwritten.
const MAX_UNWRITTEN: usize = 100;

/// A task that needs the store, and so runs with the state unlocked.
enum Chore {
    WriteBack(FileId),
    EndReload(FileId, Arc<FileIo>),
}

impl State {
    /// Other rounds end here, before their file can leave the cache and come back with a new one.
    fn next_chore(&mut self) -> Option<Chore> {
        loop {
            let id = match self.directory.next_task()? {
                Task::WriteBack(id) => return Some(Chore::WriteBack(id)),
                Task::EndRound(id) => id,
            };
            let Some(file) = self.files.get(&id) else {
                continue;
            };
            if self.directory.order(id) == Some(Order::Reload) {
                return Some(Chore::EndReload(id, file.io.clone()));
            }
            let succeeded = self.directory.end_round(id);
            file.verdict.get_or_init(|| succeeded);
        }
    }
}

impl Dpc {
    /// Writes what is still dirty once all nodes have stopped, and lists the files that have lost
    /// data, now or earlier.
    pub fn flush(&self) -> Vec<Unwritten> {
        for (id, cause) in self.write_all_back() {
            self.note_unwritten(id, cause);
        }
        self.with(|state| std::mem::take(&mut state.unwritten))
    }

    pub(super) fn write_all_back(&self) -> Vec<(FileId, Errno)> {
        let dirty: BTreeSet<_> = self.with(|state| {
            // What the flusher is writing is no longer dirty, and must be waited for.
            let files = state.files.iter();
            let writing = files.filter(|(_, file)| file.io.writing.try_lock().is_err());
            let others = writing
                .map(|(&id, _)| id)
                .chain(state.leases.keys().copied());
            state.directory.dirty_files().chain(others).collect()
        });
        let failed = |id| Some((id, self.write_back(id).err()?));
        dirty.into_iter().filter_map(failed).collect()
    }

    pub(super) fn note_unwritten(&self, id: FileId, cause: Errno) {
        let deleted = self.store.stat(inode(id)).is_ok_and(|attr| attr.nlink == 0);
        let path = self.store.path(inode(id));
        self.with(|state| {
            if !deleted && state.unwritten.len() < MAX_UNWRITTEN {
                state.unwritten.push(Unwritten { path, cause });
            }
        });
    }

    pub(super) fn run_tasks(&self) {
        while let Some(chore) = self.with(State::next_chore) {
            match chore {
                // After a failure the pages stay cached, and the next `fsync` or `close` says so.
                Chore::WriteBack(id) => _ = self.write_back(id),
                Chore::EndReload(id, io) => self.end_reload(id, &io),
            }
        }
    }

    pub(super) fn write_back_frames(
        &self,
        node: NodeId,
        id: FileId,
        frames: &[Frame],
    ) -> Outcome<()> {
        self.with(|state| {
            self.settle_lease(state, id);
            let mut frames = frames.iter();
            frames.try_for_each(|&frame| state.ask(|directory| directory.dirty(node, frame)))
        })?;
        Ok(self.write_back(id)?)
    }

    /// Refuses to let a file grow while its dirty pages cannot be written, for they cannot be
    /// evicted either.
    pub(super) fn check_room(&self, id: FileId) -> Result<()> {
        match self.with(|state| state.file(id).map(|file| file.failure))? {
            Some(_) => self.write_back(id),
            None => Ok(()),
        }
    }

    pub(super) fn begin_sync(&self, node: NodeId, id: FileId) -> Outcome<()> {
        self.with(|state| {
            state.ask(|directory| directory.sync(node, id))?;
            state.await_round(id)
        })
    }

    pub(super) fn end_sync(&self, node: NodeId, id: FileId, level: u32) -> Result<()> {
        self.write_back(id)?;
        match level {
            wire::SYNC_VISIBLE => return Ok(()),
            wire::SYNC_DATA => self.store.sync(inode(id), true)?,
            wire::SYNC_ALL => self.store.sync(inode(id), false)?,
            _ => return Err(Errno::INVAL),
        }
        self.report_damage(node, id)
    }

    /// Writes the pages of a file that the directory knows to be dirty.
    pub(super) fn write_back(&self, id: FileId) -> Result<()> {
        self.write_back_part(id, 0..u32::MAX, usize::MAX).map(drop)
    }

    /// Writes the first `most` of those that are in `range`. Returns the last of them.
    pub(super) fn write_back_part(
        &self,
        id: FileId,
        range: Range<u32>,
        most: usize,
    ) -> Result<Option<u32>> {
        let io = self.with(|state| state.file(id).map(|file| file.io.clone()))?;
        let _writing = io.writing.lock().unwrap();
        let _shape = io.shape.read().unwrap();
        let pages = self.with(|state| {
            self.settle_lease(state, id);
            state.directory.begin_partial_write_back(id, range, most)
        });
        let result = match &pages[..] {
            [] => Ok(()),
            pages => io.tracker.batch(|| {
                if self.heed_host(id, &io).is_some() {
                    self.note_clash(id);
                }
                self.write_pages(id, pages)
            }),
        };
        // A part that succeeds says nothing of the rest.
        if result.is_err() || most == usize::MAX {
            self.with(|state| state.file(id).map(|file| file.failure = result.err()))?;
        }
        result.map(|()| pages.last().map(|page| page.index))
    }

    fn write_pages(&self, id: FileId, pages: &[DirtyPage]) -> Result<()> {
        let mut result = Ok(());
        for run in pages.chunk_by(|a, b| b.index - a.index == 1 && a.len as u64 == PAGE_SIZE) {
            let written = self.write_run(id, run);
            self.with(|state| state.directory.end_write_back(run, written.is_ok()));
            result = result.and(written);
        }
        result
    }

    fn write_run(&self, id: FileId, run: &[DirtyPage]) -> Result<()> {
        let [whole @ .., last] = run else {
            return Ok(());
        };
        let mut slices = self.slices(whole.iter().map(|page| page.frame))?;
        slices.push(
            self.page(last.frame)?
                .subslice(0, last.len)
                .map_err(|_| Errno::FAULT)?,
        );
        let offset = u64::from(run[0].index) * PAGE_SIZE;
        self.store.write(inode(id), offset, &slices)
    }
}
