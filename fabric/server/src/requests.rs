//! The way in for a request, and which handler it goes to.

use cxlpod_directory::{Directory, FileId, NodeId};
use cxlpod_wire::Request;

use crate::calls::{Call, Event, Kind, Outcome, Setback, words};
use crate::{Errno, Io, Nodes, Reply, Server};

impl<N: Nodes> Server<N> {
    /// `node` has sent a request about `file`. Its reply comes with the `ticket`.
    pub fn request(&mut self, ticket: N::Ticket, node: NodeId, file: FileId, request: Request) {
        self.begin(ticket, node, file, Kind::Dpc(request));
    }

    /// `node` has sent one of FUSE's own requests, which becomes an [`Io::Fuse`].
    pub fn fuse_request(&mut self, ticket: N::Ticket, node: NodeId, file: FileId) {
        self.begin(ticket, node, file, Kind::Fuse(Vec::new()));
    }

    /// As [`fuse_request`](Self::fuse_request), for `SYNCFS`. First all files are written back.
    pub fn syncfs_request(&mut self, ticket: N::Ticket, node: NodeId, file: FileId) {
        self.begin(ticket, node, file, Kind::Fuse(self.dirty_files()));
    }

    fn begin(&mut self, ticket: N::Ticket, node: NodeId, file: FileId, kind: Kind) {
        self.calls.begin(Some(ticket), node, file, kind);
        self.catch_up();
    }

    pub(crate) fn handle(&mut self, call: &mut Call<N::Ticket>, event: Event) -> Outcome {
        let (node, id, words) = (call.node, call.file, &mut call.words);
        let request = match &mut call.kind {
            Kind::Dpc(request) => &*request,
            Kind::Fuse(dirty) => return fuse(dirty, event),
        };
        if ends_lease(request) && !matches!(event, Event::Completed(..)) {
            self.end_lease(id);
        }
        let known = |nodes: &N| nodes.knows(node, id).then_some(id).ok_or(Errno::STALE);
        match request {
            Request::Read(run, offered) => {
                return self.read((node, id), Directory::read, (*run, offered), words, event);
            }
            Request::Claim(run, offered) => {
                return self.read((node, id), Directory::claim, (*run, offered), words, event);
            }
            Request::Write(arg, frames) => return self.write(node, id, *arg, frames, &event),
            Request::Lease(arg, frames) => return self.lease(node, id, *arg, frames, &event),
            Request::Merge(patches) => return self.merge(node, id, patches, words, event),
            Request::Shared(run) => return Ok(self.shared(id, *run)),
            Request::TestLock(lock) => return self.test_lock(node, id, *lock),
            Request::Touch(mask) => return Ok(self.touch(node, id, *mask)),
            Request::Path() => return self.path(known(&self.nodes)?),

            Request::Mount(arg) => self.nodes.mount(node, *arg)?,
            Request::Attach(arg) => self.attach(node, known(&self.nodes)?, *arg, event)?,
            Request::Detach(more) => self.detach_all(node, id, more)?,
            Request::LockSize() => self.lock_size(node, id, &event)?,
            Request::Extend(arg) => self.extend(node, id, *arg)?,
            Request::Truncate(size) => self.truncate(node, id, *size, event)?,
            Request::Allocate(arg) => self.allocate(node, id, *arg, event)?,
            Request::Sync(level) => self.sync(node, id, *level, words, event)?,
            Request::Ack(arg) => self.acknowledge(node, id, *arg),
            Request::WriteBack(frames) => self.write_back(node, id, frames, event)?,
            Request::WriteBehind(run) => self.write_behind(id, *run),
            Request::CheckSpace() => self.check_space(id, &event)?,
            Request::Evict(frames) => self.evict(node, frames)?,
            Request::Release(frames) => self.release(node, frames),
            Request::Busy(frames) => self.busy(node, frames),
            Request::Decline(pages) => self.decline(node, id, pages),
            Request::Used(samples) => self.used(node, samples, &event)?,
            Request::SetLock(lock) => self.set_lock(node, known(&self.nodes)?, *lock)?,
            Request::LockPages(run) => self.lock_pages(node, id, *run)?,
            Request::Watch(wanted) => self.watch(node, id, *wanted != 0)?,
            Request::EndLease() => {}
        }
        Ok(Reply::DONE)
    }

    fn touch(&mut self, node: NodeId, id: FileId, mask: u32) -> Reply {
        self.unlock_pages(node, id);
        self.show_times(node, id);
        self.report_write(node, id, mask)
    }

    fn path(&self, id: FileId) -> Outcome {
        let names = self.nodes.route(id)?;
        let path = names.iter().flat_map(|name| name.iter().chain(&[0]));
        Ok(Reply::Words(words(&Vec::from_iter(path.copied()))))
    }
}

/// A request that looks at a file's pages or its size must find all that a lease has written.
fn ends_lease(request: &Request) -> bool {
    use Request::*;
    matches!(
        request,
        Read(..)
            | Claim(..)
            | Write(..)
            | Merge(..)
            | LockSize()
            | Extend(..)
            | Truncate(..)
            | Allocate(..)
            | Lease(..)
            | EndLease()
            | Detach(..)
    )
}

/// A write-back that fails is reported by its file's next `fsync`, and at shutdown.
fn fuse(dirty: &mut Vec<FileId>, event: Event) -> Outcome {
    match (event, dirty.pop()) {
        (Event::Completed(_, report), _) => Ok(Reply::Written(report.result? as u32)),
        (_, Some(id)) => Err(Setback::WriteBack(id)),
        (_, None) => Err(Setback::Order(Io::Fuse)),
    }
}
