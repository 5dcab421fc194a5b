//! Files that the host changes while nodes have them cached.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cxlpod_directory::FileId;
use cxlpod_store::HostChange;

use super::state::{FileIo, State};
use super::{Dpc, inode};

/// The most clashes that wait to be taken.
const MAX_CLASHES: usize = 100;

/// The files that a [`Dpc::refresh`] has found changed.
pub struct Reloads(Vec<FileId>);

impl Dpc {
    /// Has the nodes see all that the host has done to the store so far. The edited files cannot be
    /// read or written until the nodes have dropped their old pages.
    pub fn refresh(&self) -> Reloads {
        self.clock.raise_floor();
        let mut files: Vec<_> = self.with(|state| state.files.keys().copied().collect());
        files.retain(|&id| {
            !self.check_host(id) || self.with(|state| state.directory.is_reloading(id))
        });
        Reloads(files)
    }

    /// Returns whether the reloads have ended within `timeout`.
    pub fn await_reloads(&self, Reloads(files): &mut Reloads, timeout: Duration) -> bool {
        let state = self.state.lock().unwrap();
        let waited = self.reloaded.wait_timeout_while(state, timeout, |state| {
            files.retain(|&id| state.directory.is_reloading(id));
            !files.is_empty()
        });
        !waited.unwrap().1.timed_out()
    }

    /// The files that the host has changed, replaced or deleted under dirty pages since the last
    /// call. The pages were written all the same, to the file that the nodes had.
    pub fn take_clashes(&self) -> Vec<PathBuf> {
        let clashes = self.with(|state| std::mem::take(&mut state.clashes));
        clashes.into_iter().collect()
    }

    /// Deals with what the host has done to a file. Returns whether the file is attached, and the
    /// same as ever.
    pub(super) fn check_host(&self, id: FileId) -> bool {
        let io = self.with(|state| state.files.get(&id).map(|file| file.io.clone()));
        io.is_some_and(|io| self.heed_host(id, &io).is_none())
    }

    /// Begins a reload if the host has edited the file, and tells the nodes if it has gone.
    pub(super) fn heed_host(&self, id: FileId, io: &FileIo) -> Option<HostChange> {
        let change = io.tracker.host_change();
        self.with(|state| {
            let Ok(file) = state.file(id) else { return };
            let was_gone = std::mem::replace(&mut file.gone, change == Some(HostChange::Gone));
            match change {
                Some(HostChange::Edited) => {
                    self.end_lease(state, id);
                    state.directory.reload(id);
                }
                Some(HostChange::Gone) if !was_gone => state.announce_deleted(inode(id)),
                _ => {}
            }
        });
        change
    }

    /// Reports a file once for each change by the host.
    pub(super) fn note_clash(&self, id: FileId) {
        let path = self.store.path(inode(id));
        self.with(|state| {
            if let Ok(file) = state.file(id)
                && !std::mem::replace(&mut file.clashed, true)
            {
                state.add_clash(path);
            }
        });
    }

    /// Ends a reload that every node has answered.
    pub(super) fn end_reload(&self, id: FileId, io: &Arc<FileIo>) {
        // After a failure the pages stay cached, and the next `fsync` or `close` says so.
        let _ = self.write_back(id);
        let _shape = io.shape.write().unwrap();
        // Meanwhile the file may have left the cache, and even have come back.
        let is_current =
            |state: &State| (state.files.get(&id)).is_some_and(|file| Arc::ptr_eq(&file.io, io));
        if self
            .with(|state| is_current(state).then(|| state.directory.merge_reloads(id)))
            .is_none()
        {
            return;
        }
        let (stored, path) = (io.tracker.accept(), self.store.path(inode(id)));
        self.with(|state| {
            let Some(old_size) = state.directory.size(id).filter(|_| is_current(state)) else {
                return;
            };
            let size = stored.map_or(old_size, |attr| attr.size);
            let ended = self.resizing(state, id, true, |it| Ok(it.end_reload(id, size)));
            if let Ok(file) = state.file(id)
                && !std::mem::take(&mut file.clashed)
                && ended.is_ok_and(|all_clean| !all_clean)
            {
                state.add_clash(path);
            }
            self.clock.tick(inode(id), b"");
        });
        self.reloaded.notify_all();
    }
}

impl State {
    fn add_clash(&mut self, path: PathBuf) {
        if self.clashes.len() < MAX_CLASHES {
            self.clashes.insert(path);
        }
    }
}
