//! Changes as inotify describes them, for guests that watch files.

pub use rustix::fs::inotify::ReadFlags as EventKind;

use crate::{Change, InodeId, Store};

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

impl Store {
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

    #[expect(dead_code)]
    pub(crate) fn announce_events(&self, id: InodeId, kind: EventKind) {
        self.events_about(id, kind, |event| self.announce([Change::Event(event)]));
    }
}
