//! Write-back that no node waits for, on a thread of its own.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use cxlpod_directory::FileId;

use super::{Dpc, wire};

/// Writes the runs that streams have left behind. Its descriptor is readable while there are some.
pub struct Flusher(Arc<Dpc>);

impl Dpc {
    /// Without a flusher those runs stay dirty, like any other pages.
    pub fn flusher(self: &Arc<Self>) -> Flusher {
        Flusher(self.clone())
    }

    /// A file waits with one run, which takes in any other.
    pub(super) fn write_behind(&self, id: FileId, first: u32, count: u32) {
        let run = first..first.saturating_add(count);
        let is_queued = !run.is_empty()
            && self.with(|state| {
                state.files.contains_key(&id) && {
                    let queued = state.behind.entry(id).or_insert(run.clone());
                    *queued = queued.start.min(run.start)..queued.end.max(run.end);
                    true
                }
            });
        if is_queued {
            // This fails only when the counter is full, after centuries.
            let _ = self.flusher_bell.write(1);
        }
    }
}

impl Flusher {
    /// Writes the runs that wait, a piece at a time, so that an `fsync` or a truncation gets its turn.
    pub fn catch_up(&self) {
        let dpc = &self.0;
        let _ = dpc.flusher_bell.read();
        for (id, mut run) in dpc.with(|state| std::mem::take(&mut state.behind)) {
            // After a failure the pages stay cached, and the next `write`, `fsync` or `close` says so.
            while let Ok(Some(last)) = dpc.write_back_part(id, run.clone(), wire::MAX_BATCH) {
                run.start = last + 1;
            }
        }
    }
}

impl AsFd for Flusher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the eventfd is open as long as `self.0` lives.
        unsafe { BorrowedFd::borrow_raw(self.0.flusher_bell.as_raw_fd()) }
    }
}
