//! Watching the store from outside the carrier, whose kernel hears of no change on the host.

use std::ffi::OsString;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cxlpod_store::{Forwarder, Store};

use super::Needs;
use crate::base::error::{Context, Result};
use crate::base::threads::Kind;
use crate::host::in_carrier::WATCHED_VARIABLE;

/// A folder that has the store of the carrier's pod.
pub(super) struct Watched {
    folder: PathBuf,
    forwarder: Forwarder,
}

impl Watched {
    /// Call this before `host` serves the carrier. A pod that stays up with a temporary store has
    /// that in `scratch`.
    pub fn begin(needs: &Needs, host: &Arc<Store>, scratch: &Path) -> Option<Self> {
        needs.pod.policy()?;
        let temporary = needs.listener.as_ref().map(|_| scratch);
        let folder = needs.pod.store.as_deref().or(temporary)?;
        let watched = folder.canonicalize().and_then(|folder| {
            let forwarder = host.forwarder(&folder)?;
            Ok(Self { folder, forwarder })
        });
        let unwatched = |cause: &_| tracing::warn!(%cause, "the store cannot be watched");
        watched.inspect_err(unwatched).ok()
    }

    /// Tells the program in the carrier which folder it is.
    pub fn variable(&self) -> (OsString, OsString) {
        (WATCHED_VARIABLE.into(), self.folder.clone().into())
    }

    /// Returns a socket with the changes. The thread that sends them ends when that is closed.
    pub fn forward(self) -> Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair().during("watch the store")?;
        Kind::FileServer.spawn("store watcher".into(), move || self.forwarder.run(ours))?;
        Ok(theirs)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use cxlpod_store::{Change, InodeId};

    use super::*;
    use crate::config::PodConfig;

    #[test]
    fn a_confined_thread_forwards_the_hosts_changes() {
        let top = tempfile::tempdir().unwrap();
        let folder = top.path().join("store");
        fs::create_dir(&folder).unwrap();
        let host = Arc::new(Store::passthrough(top.path()).unwrap());
        let mut needs = Needs::new(PodConfig::default());
        assert!(Watched::begin(&needs, &host, top.path()).is_none());
        needs.pod.store = Some(folder.clone());
        let watched = Watched::begin(&needs, &host, top.path()).unwrap();
        host.lookup(InodeId::ROOT, b"store").unwrap();

        let store = Arc::new(Store::open(&folder).unwrap());
        let watch = store.watch_through(watched.forward().unwrap()).unwrap();
        fs::write(folder.join("new"), "").unwrap();
        let mut names = Vec::new();
        let report = |change: Change<'_>| {
            if let Change::Name { name, .. } = change {
                names.push(name.to_vec());
            }
        };
        watch.take_all(report).unwrap();
        assert_eq!(names, [b"new"]);
    }
}
