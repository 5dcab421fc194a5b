//! The inotify instance, and the events that have been read from it and not yet taken.

use std::collections::{HashMap, HashSet};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::own::Own;
use super::{Heard, MAX_EVENTS, NAME_EVENTS, Overflow};
use crate::host::Descriptor;
use crate::table::Link;
use crate::{EventKind, InodeId, Store};

/// The most folders that are watched. The user's other programs draw on the same allowance.
const MAX_WATCHES: usize = 1 << 14;
/// The watches of folders that have gone out of use end after this many new folders.
const SWEEP_PERIOD: usize = 1 << 10;

/// Stores through a mapping raise no event before the file is closed.
const WATCHED: WatchFlags = WatchFlags::from_bits_retain(NAME_EVENTS.bits())
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::ATTRIB)
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::EXCL_UNLINK);

/// The `statfs` types of the file systems that only this kernel changes. On any other, such as NFS
/// or FUSE, inotify may miss a change.
const LOCAL_FILE_SYSTEMS: [u32; 13] = [
    0x0000_ef53, // ext2, ext3, ext4
    0x5846_5342, // XFS
    0x9123_683e, // Btrfs
    0x2fc1_2fc1, // ZFS
    0xf2f5_2010, // F2FS
    0xca45_1a4e, // bcachefs
    0x0102_1994, // tmpfs
    0x8584_58f6, // ramfs
    0x794c_7630, // overlayfs
    0x0000_4d44, // FAT
    0x2011_bab0, // exFAT
    0x7371_7368, // SquashFS
    0xe0f5_e1e2, // EROFS
];

pub(super) struct Queue {
    inotify: OwnedFd,
    /// An eventfd that is set while there is something to take. Any thread may read the events.
    wake_up: OwnedFd,
    is_set: bool,
    /// By watch descriptor, with the number under which the store shows each.
    folders: HashMap<i32, (InodeId, u64)>,
    watched: HashSet<InodeId>,
    folders_met: usize,
    has_overflowed: bool,
    pub heard: Vec<Heard>,
    pub own: Own,
}

impl Queue {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?,
            wake_up: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            is_set: false,
            folders: HashMap::new(),
            watched: HashSet::new(),
            folders_met: 0,
            has_overflowed: false,
            heard: Vec::new(),
            own: Own::default(),
        })
    }

    /// One of them is readable while there may be something to take.
    pub fn sources(&self) -> [BorrowedFd<'_>; 2] {
        [self.inotify.as_fd(), self.wake_up.as_fd()]
    }

    pub fn watches(&self, folder: InodeId) -> bool {
        self.watched.contains(&folder)
    }

    pub fn watches_any(&self) -> bool {
        !self.watched.is_empty()
    }

    /// Watches a folder if it can. Returns whether every change in it will raise an event.
    pub fn watch(&mut self, id: InodeId, ino: u64, folder: &Descriptor) -> bool {
        let Ok(watch) = inotify::add_watch(&self.inotify, folder.path(), WATCHED) else {
            return false;
        };
        if self.folders.len() >= MAX_WATCHES && !self.folders.contains_key(&watch) {
            let _ = inotify::remove_watch(&self.inotify, watch);
            return false;
        }
        if let Some((earlier_id, _)) = self.folders.insert(watch, (id, ino)) {
            self.watched.remove(&earlier_id);
        }
        self.watched.insert(id);
        rustix::fs::fstatfs(folder).is_ok_and(|it| LOCAL_FILE_SYSTEMS.contains(&(it.f_type as u32)))
    }

    pub fn sweep_now_and_then(&mut self, store: &Store) {
        self.folders_met += 1;
        if !self.folders_met.is_multiple_of(SWEEP_PERIOD) {
            return;
        }
        let unused: Vec<_> = store.table(|table| {
            let unused = (self.folders).extract_if(|_, (id, _)| table.get(*id).is_err());
            unused.collect()
        });
        for (watch, (id, _)) in unused {
            self.watched.remove(&id);
            // It has ended by itself if the folder was deleted.
            let _ = inotify::remove_watch(&self.inotify, watch);
        }
    }

    /// Reads what inotify has raised so far.
    pub fn fill(&mut self) {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        let mut count = 0;
        while let Ok(event) = events.next() {
            let kind = event.events();
            self.has_overflowed |= kind.intersects(EventKind::QUEUE_OVERFLOW | EventKind::UNMOUNT);
            match self.folders.get(&event.wd()) {
                Some(&(id, _)) if kind.contains(EventKind::IGNORED) => {
                    self.folders.remove(&event.wd());
                    self.watched.remove(&id);
                }
                Some(&(id, parent_ino)) => {
                    let name = event.file_name().map_or(&b""[..], |name| name.to_bytes());
                    let heard = self.own.sift(Heard {
                        link: Link::new(id, name),
                        parent_ino,
                        kind,
                        cookie: event.cookie(),
                        is_doubtful: false,
                        is_unknown: false,
                    });
                    let heard = heard.filter(|it| self.heard.last() != Some(it));
                    self.heard.extend(heard);
                }
                None => {}
            }
            // The host may raise events as fast as they are read.
            count += 1;
            if count > MAX_EVENTS && events.is_buffer_empty() {
                self.has_overflowed = true;
                break;
            }
        }
        if self.heard.len() > MAX_EVENTS {
            self.has_overflowed = true;
            self.heard.clear();
        }
    }

    /// Anything about the inode `id`, which the store shows as `ino`, may have changed.
    pub fn add_doubt(&mut self, id: InodeId, ino: u64) {
        self.heard.push(Heard {
            link: Link::new(id, b""),
            parent_ino: ino,
            kind: EventKind::ATTRIB,
            cookie: 0,
            is_doubtful: true,
            is_unknown: false,
        });
    }

    pub fn take(&mut self) -> Result<Vec<Heard>, Overflow> {
        let heard = std::mem::take(&mut self.heard);
        match std::mem::take(&mut self.has_overflowed) {
            true => Err(Overflow),
            false => Ok(heard),
        }
    }

    pub fn update_wake_up(&mut self) {
        let has_news = self.has_overflowed || !self.heard.is_empty();
        // Neither call can fail, for the counter is zero or one.
        let _ = match (std::mem::replace(&mut self.is_set, has_news), has_news) {
            (false, true) => rustix::io::write(&self.wake_up, &1u64.to_ne_bytes()),
            (true, false) => rustix::io::read(&self.wake_up, &mut [0; 8]),
            _ => Ok(0),
        };
    }
}
