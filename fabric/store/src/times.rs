//! The times that guests see on files whose writes are cached.
//!
//! Such a write reaches the host long after it was made, and the host then moves times that must
//! stay. So a tracked file's times live here. The host is given the modification time, but its
//! change time cannot be set: times that differ are kept for as long as the host's stay the same.

use std::collections::BTreeMap;

use rustix::fs::{self, AtFlags, Timespec, Timestamps};

use crate::host::{Descriptor, HostInode};
use crate::{Attr, Errno, InodeId, Result, SetTime, Store};

/// How many files [`Kept`] takes.
const MAX_KEPT: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Times {
    pub atime: Timespec,
    pub mtime: Timespec,
    ctime: Timespec,
}

impl Times {
    fn of(attr: &Attr) -> Self {
        Self {
            atime: attr.atime,
            mtime: attr.mtime,
            ctime: attr.ctime,
        }
    }
}

/// What a change does to a file's times.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Touch {
    pub atime: Option<SetTime>,
    pub mtime: Option<SetTime>,
    pub ctime: bool,
}

impl Touch {
    pub const ATTRIBUTES: Self = Self {
        atime: None,
        mtime: None,
        ctime: true,
    };
    pub const DATA: Self = Self {
        mtime: Some(SetTime::Now),
        ..Self::ATTRIBUTES
    };
}

/// One file's times.
pub(crate) struct Shown {
    times: Times,
    /// The host's, as last seen.
    host: Times,
    /// The times hold whatever the host's are.
    pub is_tracked: bool,
    /// The store has read the file, so the host's access time may have moved.
    is_read: bool,
    /// The host was given the modification time, and may have refused or rounded it.
    is_offered: bool,
}

impl Shown {
    /// The host's times, for a file that is tracked.
    pub fn new(host: &Attr) -> Box<Self> {
        Box::new(Self {
            times: Times::of(host),
            host: Times::of(host),
            is_tracked: true,
            is_read: false,
            is_offered: false,
        })
    }

    /// Whether these are the times of a file that the host describes as `host`.
    pub fn holds_for(&self, host: &Attr) -> bool {
        self.is_tracked || (host.mtime, host.ctime) == (self.host.mtime, self.host.ctime)
    }

    /// Whether the host's modification time has moved.
    pub fn is_modified(&self, host: &Attr) -> bool {
        host.mtime != self.host.mtime
    }

    pub fn is_needed(&self) -> bool {
        self.is_tracked || self.is_read || self.times != self.host
    }

    /// Replaces the host's times in `attr`.
    pub fn overlay(&self, attr: &mut Attr) {
        if self.holds_for(attr) {
            let times = self.times;
            (attr.atime, attr.mtime, attr.ctime) = (times.atime, times.mtime, times.ctime);
        }
    }

    /// Notes a change that has left the host's file as `host`.
    pub fn apply(&mut self, touch: Touch, host: &Attr) {
        let now = self.times.ctime.max(host.ctime);
        let moment = |time| match time {
            SetTime::Now => now,
            SetTime::At(time) => time,
        };
        if let Some(atime) = touch.atime {
            self.times.atime = moment(atime);
        }
        if let Some(mtime) = touch.mtime {
            self.set_mtime(moment(mtime));
        }
        if touch.ctime {
            self.times.ctime = now;
        }
        self.host = Times::of(host);
    }

    /// Whether the host is still to be given the modification time.
    pub fn is_unsaved(&self) -> bool {
        !self.is_offered && self.times.mtime != self.host.mtime
    }

    /// The times to give to the host.
    pub fn offer(&mut self) -> Times {
        self.is_offered = true;
        self.times
    }

    fn set_mtime(&mut self, time: Timespec) {
        (self.times.mtime, self.is_offered) = (time, false);
    }
}

/// The times of files that are not in use.
#[derive(Default)]
pub(crate) struct Kept(BTreeMap<HostInode, Box<Shown>>);

impl Kept {
    pub fn take(&mut self, file: HostInode) -> Option<Box<Shown>> {
        self.0.remove(&file)
    }

    pub fn put(&mut self, file: HostInode, shown: Option<Box<Shown>>) {
        let Some(shown) = shown else { return };
        if self.0.len() >= MAX_KEPT {
            self.0.pop_first();
        }
        self.0.insert(file, shown);
    }
}

impl Store {
    /// Notes that a guest wrote to a tracked file at `time`. Like [`note_read`](Self::note_read),
    /// this does no I/O, announces nothing, and ignores a file that is not tracked.
    pub fn note_write(&self, id: InodeId, time: Timespec) {
        self.tracked_times(id, |shown| {
            shown.set_mtime(time);
            shown.times.ctime = shown.times.ctime.max(time);
        });
    }

    /// Sets the access time of a tracked file.
    pub fn note_read(&self, id: InodeId, time: Timespec) {
        self.tracked_times(id, |shown| shown.times.atime = time);
    }

    /// Brings the times in a tracked file's `attr` up to date with those notes. It does no I/O.
    pub fn update_times(&self, id: InodeId, attr: &mut Attr) {
        self.tracked_times(id, |shown| shown.overlay(attr));
    }

    /// Notes that the store itself reads a file.
    pub(crate) fn note_own_read(&self, id: InodeId) {
        self.tracked_times(id, |shown| shown.is_read = true);
    }

    pub(crate) fn tracked_times<T>(
        &self,
        id: InodeId,
        action: impl FnOnce(&mut Shown) -> T,
    ) -> Option<T> {
        self.table(|table| {
            let shown = table.get_mut(id).ok()?.shown.as_deref_mut();
            shown.filter(|shown| shown.is_tracked).map(action)
        })
    }
}

/// Sets the times of a host file.
pub(crate) fn set_times(
    file: &Descriptor,
    atime: Option<SetTime>,
    mtime: Option<SetTime>,
) -> Result<()> {
    let special = |tv_nsec| Ok(Timespec { tv_sec: 0, tv_nsec });
    let encode = |time| match time {
        None => special(fs::UTIME_OMIT),
        Some(SetTime::Now) => special(fs::UTIME_NOW),
        Some(SetTime::At(time)) if (0..1_000_000_000).contains(&time.tv_nsec) => Ok(time),
        Some(SetTime::At(_)) => Err(Errno::INVAL),
    };
    let times = Timestamps {
        last_access: encode(atime)?,
        last_modification: encode(mtime)?,
    };
    fs::utimensat(fs::CWD, file.path(), &times, AtFlags::empty())
}
