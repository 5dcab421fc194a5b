//! What the store's own extended attributes say about a file, read with as few calls as may be.

use std::time::{Duration, SystemTime};

use crate::host::{Descriptor, Status};
use crate::identity::{self, Identity};
use crate::{Errno, Policy, Result, Store, Timespec, xattr};

/// No file system's clock is coarser, so any change to a file this old moves its change time.
const SETTLED: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Default)]
pub(crate) struct Records {
    /// The owner and mode that guests see, if they are not the host's.
    pub identity: Option<Identity>,
    pub has_privileged_xattrs: bool,
    /// They need not be read again while the host's change time is this.
    ctime: Option<Timespec>,
}

impl Records {
    /// Those of a file that the store has just made.
    pub fn of_new_file(identity: Option<Identity>, status: &Status) -> Self {
        let ctime = Some(status.attr.ctime);
        Self {
            ctime,
            ..Self::new(identity)
        }
    }

    /// The store's own change has moved the change time, and has kept these true.
    pub fn follow(&mut self, from: Timespec, to: Timespec) {
        self.ctime = self.ctime.filter(|&ctime| ctime == from).and(Some(to));
    }

    pub fn new(identity: Option<Identity>) -> Self {
        Self {
            identity,
            ..Self::default()
        }
    }

    pub fn read(file: &Descriptor, status: &Status) -> Result<Self> {
        if !identity::takes_xattrs(status) {
            return Ok(Self::default());
        }
        let ctime = Some(status.attr.ctime).filter(is_settled);
        let (has_identity, has_privileged_xattrs) = match xattr::host_list(file) {
            Ok(list) => (
                xattr::names(&list).any(|name| name == identity::XATTR.as_bytes()),
                xattr::names(&list).any(xattr::is_escaped),
            ),
            Err(Errno::OPNOTSUPP | Errno::ACCESS) => (false, false),
            // There are too many to list.
            Err(Errno::TOOBIG) => (true, true),
            Err(error) => return Err(error),
        };
        let identity = has_identity.then(|| identity::read_saved(file, status));
        Ok(Self {
            identity: identity.transpose()?.flatten(),
            has_privileged_xattrs,
            ctime,
        })
    }
}

fn is_settled(ctime: &Timespec) -> bool {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Timespec::try_from(now.saturating_sub(SETTLED)).is_ok_and(|limit| *ctime < limit)
}

impl Store {
    /// The records of a file that was just found. The caller holds the names lock.
    pub(crate) fn load_records(&self, file: &Descriptor, status: &Status) -> Result<Records> {
        if self.policy != Policy::Guarded {
            return Ok(Records::default());
        }
        let (known, unsaved) = self.table(|table| {
            let id = table.find(&status.fingerprint);
            let known = id.and_then(|id| Some(table.get(id).ok()?.records));
            (known, table.unsaved.get(&status.fingerprint))
        });
        match known {
            Some(known) if known.ctime == Some(status.attr.ctime) => Ok(known),
            _ if unsaved.is_some() => Ok(Records::new(unsaved)),
            _ => Records::read(file, status),
        }
    }
}
