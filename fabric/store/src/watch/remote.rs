//! Passing events from the store that serves a folder to a store that is opened on the mount.
//!
//! The outer store watches each folder from the moment that it first shows it. What the inner one
//! does comes to it as requests, so those events are its own, and are not sent. Both know a file by
//! the inode number that the outer one shows.
//!
//! Records go inwards. Each byte that goes outwards asks for a marker, which follows every event
//! that was raised before.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::retry_on_intr;

use super::{Heard, MAX_EVENTS, Overflow, Queue, Watch};
use crate::host::{Access, Descriptor, HostInode, check_name};
use crate::table::Link;
use crate::{Errno, EventKind, InodeId, Store};

/// Between two batches, so that the events about one file merge.
const PAUSE: Duration = Duration::from_millis(20);
/// How long a marker may take.
const MARKER_TIMEOUT: Duration = Duration::from_secs(10);

/// The first byte of a record.
mod tag {
    pub const EVENT: u8 = 0;
    pub const DOUBTFUL_EVENT: u8 = 1;
    pub const OVERFLOW: u8 = 2;
    pub const MARKER: u8 = 3;
    /// A marker while some folder is not watched.
    pub const PARTIAL_MARKER: u8 = 4;
}

/// In the place of an inode number: the name leads nowhere.
const NO_FILE: u64 = 0;
/// The same, if that could not be found out.
const ANY_FILE: u64 = u64::MAX;

#[derive(Default)]
struct Record {
    tag: u8,
    parent: u64,
    /// What the name led to when this was sent.
    file: u64,
    kind: u32,
    cookie: u32,
    name: Box<[u8]>,
}

impl Record {
    fn bare(tag: u8) -> Self {
        Self {
            tag,
            ..Default::default()
        }
    }

    fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.push(self.tag);
        bytes.extend(self.parent.to_le_bytes());
        bytes.extend(self.file.to_le_bytes());
        bytes.extend(self.kind.to_le_bytes());
        bytes.extend(self.cookie.to_le_bytes());
        bytes.extend((self.name.len() as u16).to_le_bytes());
        bytes.extend(&self.name);
    }

    /// The first record in `bytes` and the rest, if it is all there.
    fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (&tag, bytes) = bytes.split_first()?;
        let (&parent, bytes) = bytes.split_first_chunk()?;
        let (&file, bytes) = bytes.split_first_chunk()?;
        let (&kind, bytes) = bytes.split_first_chunk()?;
        let (&cookie, bytes) = bytes.split_first_chunk()?;
        let (&len, bytes) = bytes.split_first_chunk()?;
        let (name, rest) = bytes.split_at_checked(u16::from_le_bytes(len).into())?;
        let record = Self {
            tag,
            parent: u64::from_le_bytes(parent),
            file: u64::from_le_bytes(file),
            kind: u32::from_le_bytes(kind),
            cookie: u32::from_le_bytes(cookie),
            name: name.into(),
        };
        Some((record, rest))
    }
}

/// The outer end: it watches one folder of a store, and all that are below.
pub struct Forwarder(Watch);

impl Store {
    /// Starts watching the host's folder `top` for a store that will be opened on it, or below it,
    /// through this one. This store must not have shown that folder yet.
    pub fn forwarder(self: &Arc<Self>, top: &Path) -> io::Result<Forwarder> {
        let top = fs::open(top, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let top = Descriptor::new(top, Access::Path).status()?.fingerprint;
        let watch = self.begin_watch(Some(Queue::new()?), Some(top), None);
        watch.map(Forwarder)
    }
}

impl Forwarder {
    /// Sends the host's changes until the other end of `socket` is closed.
    pub fn run(self, socket: UnixStream) {
        // The other end takes the close for a loss of events, whatever its cause.
        while self.send_batch(socket.as_fd()).is_ok() {
            wait([socket.as_fd()], Some(PAUSE));
            wait([socket.as_fd(), self.0.as_fd()], None);
        }
    }

    fn send_batch(&self, socket: BorrowedFd<'_>) -> Result<(), Errno> {
        let store = &self.0.store;
        let markers = match wait([socket], Some(Duration::ZERO)) {
            true => Some(rustix::io::read(socket, &mut [0; 64])?).filter(|&count| count > 0),
            false => Some(0),
        };
        let markers = markers.ok_or(Errno::PIPE)?;
        let mut bytes = Vec::new();
        match store.take_heard() {
            Ok(heard) => (heard.into_iter()).for_each(|it| self.record(it).encode(&mut bytes)),
            Err(Overflow) => Record::bare(tag::OVERFLOW).encode(&mut bytes),
        }
        let marker = if self.hears_all() {
            tag::MARKER
        } else {
            tag::PARTIAL_MARKER
        };
        (0..markers).for_each(|_| Record::bare(marker).encode(&mut bytes));
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            rest = &rest[retry_on_intr(|| rustix::io::write(socket, rest))?..];
        }
        Ok(())
    }

    /// Nothing is watched if the top folder was replaced before it was first shown.
    fn hears_all(&self) -> bool {
        self.0.store.watches().as_ref().is_some_and(|watches| {
            watches.unheard.ids.is_empty() && watches.queue.as_ref().is_some_and(Queue::watches_any)
        })
    }

    /// A look at the name costs little here, and spares the inner store most of its own.
    fn record(&self, heard: Heard) -> Record {
        let store = &self.0.store;
        let _names = store.follow_names();
        let number = |host| store.table(|table| table.numbering.number(host));
        let file = match store.status_at(&heard.link) {
            Err(Errno::NOENT) => Ok(NO_FILE),
            found => found.and_then(|status| number(status.fingerprint.inode)),
        };
        Record {
            tag: match heard.is_doubtful {
                true => tag::DOUBTFUL_EVENT,
                false => tag::EVENT,
            },
            parent: heard.parent_ino,
            file: file.unwrap_or(ANY_FILE),
            kind: heard.kind.bits(),
            cookie: heard.cookie,
            name: heard.link.name,
        }
    }
}

/// The inner end.
#[derive(Default)]
pub(super) struct Remote {
    /// It is closed once it has failed, so that it does not stay readable.
    socket: Option<OwnedFd>,
    /// The start of a record.
    unread: Vec<u8>,
    events: Vec<Record>,
    has_overflowed: bool,
    /// How many markers have been asked for and have not come.
    awaited: usize,
    is_partial: bool,
}

impl Remote {
    pub fn new(socket: UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket: Some(socket.into()),
            ..Default::default()
        })
    }

    pub fn source(&self) -> Option<BorrowedFd<'_>> {
        self.socket.as_ref().map(AsFd::as_fd)
    }

    /// Receives every event that has been raised so far. It fails if there may be other changes.
    pub fn flush(&mut self) -> Result<(), Overflow> {
        let deadline = Instant::now() + MARKER_TIMEOUT;
        rustix::io::write(self.source().ok_or(Overflow)?, &[0]).map_err(|_| Overflow)?;
        self.awaited += 1;
        while self.awaited > 0 {
            let left = deadline.checked_duration_since(Instant::now());
            wait(
                [self.source().ok_or(Overflow)?],
                Some(left.ok_or(Overflow)?),
            );
            self.receive();
        }
        (!self.is_partial).then_some(()).ok_or(Overflow)
    }

    /// The events so far that are about folders which `store` knows.
    pub fn take(&mut self, store: &Store) -> Result<Vec<Heard>, Overflow> {
        self.receive();
        let events = std::mem::take(&mut self.events);
        if std::mem::take(&mut self.has_overflowed) {
            return Err(Overflow);
        }
        if !events.is_empty() {
            store.await_lookups();
        }
        let device = store.device();
        let find = |ino| -> Option<InodeId> {
            store.table(|table| table.find(&table.by_host(HostInode { device, ino })?.fingerprint))
        };
        let translate = |record: Record| {
            Some(Heard {
                link: Link::new(find(record.parent)?, &record.name),
                parent_ino: record.parent,
                kind: EventKind::from_bits_retain(record.kind),
                cookie: record.cookie,
                is_doubtful: record.tag == tag::DOUBTFUL_EVENT,
                is_unknown: record.file != ANY_FILE && find(record.file).is_none(),
            })
        };
        Ok(events.into_iter().filter_map(translate).collect())
    }

    fn receive(&mut self) {
        let mut buffer = [0; 1 << 14];
        while let Some(socket) = self.source() {
            match retry_on_intr(|| rustix::io::read(socket, &mut buffer)) {
                Ok(len @ 1..) => self.decode(&buffer[..len]),
                Err(Errno::AGAIN) => return,
                _ => (self.socket, self.has_overflowed) = (None, true),
            }
            if self.events.len() > MAX_EVENTS {
                (self.events, self.has_overflowed) = (Vec::new(), true);
                return;
            }
        }
    }

    fn decode(&mut self, bytes: &[u8]) {
        let bytes = [&self.unread, bytes].concat();
        let mut rest = &bytes[..];
        while let Some((record, after)) = Record::decode(rest) {
            rest = after;
            let is_sound = record.name.is_empty() || check_name(&record.name).is_ok();
            match record.tag {
                tag::EVENT | tag::DOUBTFUL_EVENT if is_sound => self.events.push(record),
                tag::MARKER | tag::PARTIAL_MARKER => {
                    self.awaited = self.awaited.saturating_sub(1);
                    self.is_partial = record.tag == tag::PARTIAL_MARKER;
                }
                _ => self.has_overflowed = true,
            }
        }
        self.unread = rest.to_vec();
    }
}

/// Returns whether one of `sources` has become readable within `limit`.
fn wait<const N: usize>(sources: [BorrowedFd<'_>; N], limit: Option<Duration>) -> bool {
    let mut fds = sources.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    let limit = limit.and_then(|it| it.try_into().ok());
    retry_on_intr(|| poll(&mut fds, limit.as_ref())).is_ok_and(|ready| ready > 0)
}
