//! Orders: I/O that the server wants done, and which of a file's orders may run together.
//!
//! Reads and write-backs are *shared*. What changes the stored file under the cached pages is
//! *exclusive*: a page that was read before a hole was punched must not be cached after it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use cxlpod_directory::{DirtyPage, FileId, Frame, NodeId};
use cxlpod_wire::{AllocateIn, Patch};

use crate::calls::{Call, Event, Outcome, Setback};
use crate::{Access, Errno, HostChange, Nodes, Server};

/// What to do in the store.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Io {
    /// Keep the file until [`Close`](Self::Close), and look out for the host's changes to it. The
    /// result is its size.
    Open {
        /// Fail now if it cannot be written.
        writer: bool,
    },
    /// Let the file go.
    Close,
    /// Read each page into its frame. What lies past the end of the stored file is zeros.
    Read(Vec<(u32, Frame)>),
    /// Write these pages, as many as can be.
    WriteBack(Vec<DirtyPage>),
    /// The same, for parts of pages.
    Merge(Vec<Patch>),
    /// Cut or extend the file to this size.
    Truncate(u64),
    /// As `fallocate`.
    Allocate(AllocateIn),
    /// The same, in a mode that moves data, and then as [`Reload`](Self::Reload).
    Shift(AllocateIn),
    /// Make the file durable.
    Sync {
        /// As `fdatasync`.
        data_only: bool,
    },
    /// Take the file as it is now for unedited. The result is its size.
    Reload,
    /// Serve the FUSE request of the order's [ticket](Order::ticket), and write the reply. The
    /// result is its length.
    Fuse,
    /// Add these accesses of a node's to the trace.
    Record(NodeId, Vec<Access>),
}

impl Io {
    fn is_shared(&self) -> bool {
        matches!(self, Self::Read(_) | Self::WriteBack(_))
    }

    fn is_exclusive(&self) -> bool {
        use Io::*;
        matches!(
            self,
            Close | Merge(_) | Truncate(_) | Allocate(_) | Shift(_) | Reload
        )
    }
}

/// How an order has gone.
#[derive(Clone, Debug, Hash)]
pub struct Report {
    /// The first error, or else the number that [`Io`] names.
    pub result: Result<u64, Errno>,
    /// The pages that could not be written.
    pub failed: BTreeSet<u32>,
    /// What the host had done to the file before it was written.
    pub host_change: Option<HostChange>,
    /// A write has failed, and the file has no name left.
    pub is_deleted: bool,
}

impl From<Result<u64, Errno>> for Report {
    fn from(result: Result<u64, Errno>) -> Self {
        Self {
            result,
            failed: BTreeSet::new(),
            host_change: None,
            is_deleted: false,
        }
    }
}

/// I/O on one file. Orders may run side by side and in any order. Each must be given back to
/// [`Server::complete`], and the frames that it names stay in place until then.
#[derive(Clone, Debug, Hash)]
pub struct Order<T> {
    /// The file.
    pub file: FileId,
    /// What to do.
    pub io: Io,
    /// A node that waits for it.
    pub node: Option<NodeId>,
    call: Option<Call<T>>,
}

impl<T> Order<T> {
    /// That of the request which has caused it.
    pub fn ticket(&self) -> Option<&T> {
        self.call.as_ref()?.ticket.as_ref()
    }
}

/// A file's orders that have not completed.
#[derive(Clone, Copy, Default, Hash)]
struct Running {
    all: u32,
    shared: u32,
    is_exclusive: bool,
    /// Whose the exclusive one is.
    node: Option<NodeId>,
    /// An exclusive one waits, so no more shared ones may begin.
    is_wanted: bool,
}

#[derive(Clone, Hash)]
pub(crate) struct Orders<T> {
    issued: VecDeque<Order<T>>,
    running: BTreeMap<FileId, Running>,
}

impl<T> Default for Orders<T> {
    fn default() -> Self {
        Self {
            issued: VecDeque::new(),
            running: BTreeMap::new(),
        }
    }
}

impl<T> Orders<T> {
    fn of(&self, id: FileId) -> Running {
        self.running.get(&id).copied().unwrap_or_default()
    }

    pub fn has_any(&self, id: FileId) -> bool {
        self.running.contains_key(&id)
    }

    /// Whether an exclusive order is running, and for which node.
    pub fn exclusive(&self, id: FileId) -> Option<Option<NodeId>> {
        let running = self.of(id);
        running.is_exclusive.then_some(running.node)
    }

    pub fn may_share(&self, id: FileId) -> bool {
        let running = self.of(id);
        !running.is_exclusive && !running.is_wanted
    }

    /// Succeeds if an exclusive order may be issued now. If not, it holds new shared ones back.
    pub fn want_exclusive(&mut self, id: FileId) -> Outcome<()> {
        match self.running.get_mut(&id) {
            Some(running) if running.shared > 0 || running.is_exclusive => {
                running.is_wanted = true;
                Err(Setback::Orders)
            }
            _ => Ok(()),
        }
    }

    pub fn issue(&mut self, file: FileId, io: Io, node: Option<NodeId>) {
        self.push(file, io, node, None);
    }

    /// The call goes on when the order has completed.
    pub fn issue_for(&mut self, call: Call<T>, io: Io) {
        self.push(call.file, io, Some(call.node), Some(call));
    }

    fn push(&mut self, file: FileId, io: Io, node: Option<NodeId>, call: Option<Call<T>>) {
        let running = self.running.entry(file).or_default();
        running.all += 1;
        running.shared += u32::from(io.is_shared());
        if io.is_exclusive() {
            (running.is_exclusive, running.node) = (true, node);
        }
        self.issued.push_back(Order {
            file,
            io,
            node,
            call,
        });
    }

    fn retire(&mut self, id: FileId, io: &Io) {
        let mut running = self.of(id);
        running.all -= 1;
        running.shared -= u32::from(io.is_shared());
        running.is_exclusive &= !io.is_exclusive();
        // Whoever still wants that says so again.
        running.is_wanted = false;
        match running.all {
            0 => self.running.remove(&id),
            _ => self.running.insert(id, running),
        };
    }
}

impl<N: Nodes> Server<N> {
    /// Takes an order.
    pub fn next_order(&mut self) -> Option<Order<N::Ticket>> {
        let order = self.orders.issued.pop_front()?;
        // The store must learn of earlier writes before it saves the times, or sets them.
        if !matches!(order.io, Io::Read(_)) {
            self.take_times(order.file);
        }
        Some(order)
    }

    /// An order has been carried out, or has failed.
    pub fn complete(&mut self, order: Order<N::Ticket>, report: Report) {
        let (id, was_exclusive) = (order.file, order.io.is_exclusive());
        self.orders.retire(id, &order.io);
        if report.is_deleted {
            self.files.note_deleted(id);
        }
        let host_change = report.host_change;
        match (order.call, order.io) {
            (Some(call), io) => self.run(call, Event::Completed(io, report)),
            (None, Io::WriteBack(pages)) => self.written_back(id, &pages, &report),
            (None, Io::Reload) => self.reloaded(id, report.result.ok()),
            (None, _) => {}
        }
        if host_change.is_some() {
            self.note_host_change(id, host_change);
            self.note_clash(id);
        }
        // Write-back and the parked calls take turns to go first, so that neither starves.
        if was_exclusive {
            self.advance_write_back(id);
        }
        self.calls.wake(id, |_| Event::Start);
        self.to_advance.insert(id);
        self.catch_up();
    }
}
