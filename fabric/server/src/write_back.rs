//! Getting dirty pages to the store. They go straight from their frames, whoever owns those.
//!
//! A *pass* goes once through a file's dirty pages, one order at a time. So an old copy of a page
//! never lands on a newer one, and a truncation gets its turn in between. Whoever asks for a
//! write-back during a pass joins the next.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use cxlpod_directory::{DirtyPage, FileId, Frame, NodeId, PAGE_SIZE};
use cxlpod_wire::{MAX_BATCH, Run};

use crate::calls::{Call, Event, Outcome, Setback};
use crate::{Errno, Io, Nodes, Report, Server};

const ALL: Range<u32> = 0..u32::MAX;

#[derive(Clone, Hash)]
struct Pass<T> {
    /// The pages that it has yet to go through.
    pages: Range<u32>,
    /// It began with all of them.
    is_whole: bool,
    waiters: Vec<Call<T>>,
    /// It ends a [`Server::flush`].
    is_flush: bool,
    /// The first error, and how many pages have failed.
    failure: Option<(Errno, usize)>,
}

#[derive(Clone, Hash)]
pub(crate) struct WriteBacks<T> {
    current: BTreeMap<FileId, Pass<T>>,
    next: BTreeMap<FileId, Pass<T>>,
    /// The files whose pass has an order running.
    writing: BTreeSet<FileId>,
}

impl<T> Default for WriteBacks<T> {
    fn default() -> Self {
        Self {
            current: BTreeMap::new(),
            next: BTreeMap::new(),
            writing: BTreeSet::new(),
        }
    }
}

impl<T> WriteBacks<T> {
    pub fn has_any(&self, id: FileId) -> bool {
        self.current.contains_key(&id) || self.next.contains_key(&id)
    }
}

impl<N: Nodes> Server<N> {
    /// The files that have pages which are known to be dirty, or are being written.
    pub fn dirty_files(&self) -> Vec<FileId> {
        let writing = self.write_backs.writing.iter().copied();
        let files = self.directory.dirty_files().chain(writing);
        let files: BTreeSet<_> = files.chain(self.leases.files()).collect();
        files.into_iter().collect()
    }

    /// Writes the pages of a file that are known to be dirty now.
    pub fn flush(&mut self, id: FileId) {
        self.next_pass(id, ALL).is_flush = true;
        self.catch_up();
    }

    /// Whether a [`flush`](Self::flush) has yet to end, well or badly.
    pub fn is_flushing(&self, id: FileId) -> bool {
        let passes = [&self.write_backs.current, &self.write_backs.next];
        (passes.iter()).any(|passes| passes.get(&id).is_some_and(|pass| pass.is_flush))
    }

    pub(crate) fn write_back(
        &mut self,
        node: NodeId,
        id: FileId,
        frames: &[Frame],
        event: Event,
    ) -> Outcome<()> {
        if let Event::WrittenBack(result) = event {
            return Ok(result?);
        }
        if !self.directory.is_attached(node, id) {
            return Err(Errno::INVAL.into());
        }
        self.update_lease(id);
        for &frame in frames {
            self.directory.dirty(node, frame)?;
        }
        Err(Setback::WriteBack(id))
    }

    /// Nobody waits for it. After a failure, the next `write`, `fsync` or `close` says so.
    pub(crate) fn write_behind(&mut self, id: FileId, run: Run) {
        if run.count > 0 {
            self.next_pass(id, run.index..run.index.saturating_add(run.count));
        }
    }

    pub(crate) fn start_write_back(&mut self, id: FileId) {
        self.next_pass(id, ALL);
    }

    pub(crate) fn await_write_back(&mut self, id: FileId, call: Call<N::Ticket>) {
        self.next_pass(id, ALL).waiters.push(call);
    }

    /// Has the file's next pass take in `pages`.
    fn next_pass(&mut self, id: FileId, pages: Range<u32>) -> &mut Pass<N::Ticket> {
        self.to_advance.insert(id);
        let pass = self.write_backs.next.entry(id).or_insert_with(|| Pass {
            pages: pages.clone(),
            is_whole: false,
            waiters: Vec::new(),
            is_flush: false,
            failure: None,
        });
        pass.pages = pass.pages.start.min(pages.start)..pass.pages.end.max(pages.end);
        pass.is_whole = pass.pages == ALL;
        pass
    }

    /// Issues the file's next order, if it may, and ends the passes that need none.
    pub(crate) fn advance_write_back(&mut self, id: FileId) {
        while !self.write_backs.writing.contains(&id)
            && let Some(mut pass) = self.take_pass(id)
        {
            if !pass.pages.is_empty() && !self.orders.may_share(id) {
                self.write_backs.current.insert(id, pass);
                return;
            }
            let pages = (self.directory).begin_write_back(id, pass.pages.clone(), MAX_BATCH);
            let Some(last) = pages.last() else {
                self.end_pass(id, pass);
                continue;
            };
            if last.len < PAGE_SIZE as usize {
                self.zero_idle_tail(id);
            }
            pass.pages.start = last.index + 1;
            let node = pass.waiters.first().map(|call| call.node);
            self.orders.issue(id, Io::WriteBack(pages), node);
            self.write_backs.writing.insert(id);
            self.write_backs.current.insert(id, pass);
        }
    }

    /// Takes out the current pass, or else begins the next.
    fn take_pass(&mut self, id: FileId) -> Option<Pass<N::Ticket>> {
        self.write_backs.current.remove(&id).or_else(|| {
            let mut pass = self.write_backs.next.remove(&id)?;
            self.update_lease(id);
            // It would never end if it followed a writer.
            let end = self.directory.last_dirty(id).map_or(0, |last| last + 1);
            pass.pages.end = pass.pages.end.min(end);
            Some(pass)
        })
    }

    fn end_pass(&mut self, id: FileId, pass: Pass<N::Ticket>) {
        match pass.failure {
            Some((errno, pages)) => self.space.note_failure(id, errno, pages),
            None if pass.is_whole => self.space.forget(id),
            None => {}
        }
        let result = pass.failure.map_or(Ok(()), |(errno, _)| Err(errno));
        for call in pass.waiters {
            self.calls.resume(call, Event::WrittenBack(result));
        }
    }

    /// Pages that were not written stay dirty and cached.
    pub(crate) fn written_back(&mut self, id: FileId, pages: &[DirtyPage], report: &Report) {
        self.write_backs.writing.remove(&id);
        let has_failed = |index| report.failed.contains(&index);
        for run in pages.chunk_by(|a, b| has_failed(a.index) == has_failed(b.index)) {
            self.directory
                .end_write_back(run, !has_failed(run[0].index));
        }
        if let Err(errno) = report.result
            && let Some(pass) = self.write_backs.current.get_mut(&id)
        {
            pass.failure.get_or_insert((errno, 0)).1 += report.failed.len();
            self.calls.wake(id, |call| match call.missing_page() {
                Some(index) if has_failed(index) => Event::WrittenBack(Err(errno)),
                _ => Event::Start,
            });
        }
    }
}
