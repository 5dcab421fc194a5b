//! Changes as inotify describes them, for guests that watch files.

use std::sync::atomic::Ordering::Relaxed;

pub use rustix::fs::inotify::ReadFlags as EventKind;

use crate::{Change, FileType, InodeId, Store};

/// What an inotify watch on `watched` would report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event<'a> {
    /// A file or a folder.
    pub watched: InodeId,
    /// A name in that folder. It is empty if the event is about the inode itself.
    pub name: &'a [u8],
    /// What has happened, with `ISDIR` if it was to a folder.
    pub kind: EventKind,
    /// The same number in both halves of a rename, and otherwise zero.
    pub cookie: u32,
}

impl<'a> Event<'a> {
    pub(crate) fn of_name(folder: InodeId, name: &'a [u8], kind: EventKind) -> Self {
        Self {
            watched: folder,
            name,
            kind,
            cookie: 0,
        }
    }

    pub(crate) fn of_inode(id: InodeId, kind: EventKind) -> Self {
        Self::of_name(id, b"", kind)
    }
}

/// What an event about a file of type `kind` has besides.
pub(crate) fn type_flag(kind: FileType) -> EventKind {
    match kind {
        FileType::Directory => EventKind::ISDIR,
        _ => EventKind::empty(),
    }
}

impl Store {
    /// Sets whether the observer hears [`Change::Event`]s. At first it hears only those that it
    /// always does: `MOVE_SELF | ISDIR`.
    pub fn report_events(&self, report: bool) {
        self.reports_events.store(report, Relaxed);
    }

    /// Reports `kind` of event for the inode `id`, and for each name by which it is known.
    pub fn events_about(&self, id: InodeId, kind: EventKind, mut report: impl FnMut(Event<'_>)) {
        let links = self.table(|table| table.get(id).map(|inode| inode.links.clone()));
        let links = links.unwrap_or_default();
        let names = links.iter().map(|link| (link.parent, &link.name[..]));
        for (watched, name) in names.chain([(id, &b""[..])]) {
            report(Event {
                watched,
                name,
                kind,
                cookie: 0,
            });
        }
    }

    /// Announces a change to the data or the attributes of `id`.
    pub(crate) fn announce_events(&self, id: InodeId, kind: EventKind) {
        if !kind.is_empty()
            && self.reports_events.load(Relaxed)
            && let Ok(file_type) = self.table(|table| table.get(id).map(|inode| inode.kind()))
        {
            let kind = kind | type_flag(file_type);
            self.events_about(id, kind, |event| self.announce([Change::Event(event)]));
        }
    }

    pub(crate) fn announce_event(&self, event: Event<'_>) {
        if self.reports_events.load(Relaxed)
            || event.kind == EventKind::MOVE_SELF | EventKind::ISDIR
        {
            self.announce([Change::Event(event)]);
        }
    }

    /// A number for the two halves of a rename, far from those that a kernel hands out.
    pub(crate) fn cookie(&self) -> u32 {
        self.renames.fetch_add(1, Relaxed) | 1 << 31
    }
}
