//! What the host does to the store while the pod is up.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use cxlpod_virtio_fs_dpc::dpc::{Dpc, Watcher};

use super::Pod;
use crate::base::background::Background;
use crate::base::event::{self, TICK};
use crate::base::stop::Stop;
use crate::base::threads::Kind;
use crate::config::Share;
use crate::host::in_carrier;
use crate::vm::Fabric;

/// Between batches of events. Those about one file merge, and a file that the host keeps writing
/// can be read meanwhile.
const PAUSE: Duration = Duration::from_millis(20);

/// How long a pod that has booted waits for the process outside the carrier to connect.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Why the writes to a file count as not stored.
pub(super) const LOST: &str = "the host had deleted or replaced it";

/// Passes changes on as they happen. Without it, they wait for the next command.
pub(super) struct Watching {
    _thread: Background,
    /// The thread's, unless the store can change with no event.
    watcher: Option<Arc<Watcher>>,
}

impl Watching {
    /// With this kernel's inotify.
    pub fn here(dpc: &Arc<Dpc>, folder: &Path) -> Option<Self> {
        (!in_carrier::changes_unheard(folder)).then(|| Self::start(dpc.watcher(), true))?
    }

    /// With that of the process outside the carrier, which keeps the events since before the boot.
    pub fn from_outside(fabric: &Fabric, folder: &Path, listener: &UnixListener) -> Option<Self> {
        let dpc = fabric.dpc.as_ref()?;
        let connection = match event::wait(&[Some(listener.as_fd())], CONNECT_TIMEOUT) {
            true => listener.accept(),
            false => Err(io::ErrorKind::TimedOut.into()),
        };
        let watcher = connection.and_then(|(socket, _)| dpc.watcher_through(socket));
        // That process sends nothing that has come from the carrier.
        let software = &fabric.config.software;
        let has_other_way = (software.shares.iter()).any(|share| writes_into(share, folder))
            || (software.collect.iter()).any(|results| overlap(results, folder, true));
        Self::start(watcher, !has_other_way)
    }

    fn start(watcher: io::Result<Watcher>, hears_all: bool) -> Option<Self> {
        let unwatched = |cause: &_| tracing::warn!(%cause, "the store cannot be watched");
        let watcher = Arc::new(watcher.inspect_err(unwatched).ok()?);
        let thread = Background::on_event(
            Kind::FileServer,
            "store watcher".into(),
            watcher.clone(),
            |watcher| {
                watcher.catch_up();
                std::thread::sleep(PAUSE);
            },
        );
        Some(Self {
            _thread: thread.ok()?,
            watcher: hears_all.then_some(watcher),
        })
    }
}

/// Whether nodes can change `store` through `share`. At the store's own path they find `/dpc`.
fn writes_into(share: &Share, store: &Path) -> bool {
    !share.read_only && overlap(&share.host, store, share.guest.is_some())
}

/// Whether `folder` is in `store` or, if that `counts_above`, has it.
fn overlap(folder: &Path, store: &Path, counts_above: bool) -> bool {
    let (Ok(folder), Ok(store)) = (folder.canonicalize(), store.canonicalize()) else {
        return true;
    };
    folder.starts_with(&store) || counts_above && store.starts_with(&folder)
}

impl Pod {
    /// Returns once the nodes see the store as it is now, with a warning for each clash and each
    /// new loss.
    pub(super) fn take_in_host_changes(&self, stop: &Stop) -> Vec<String> {
        let Some(dpc) = &self.members.fabric.dpc else {
            return Vec::new();
        };
        let watcher = self.watching.as_ref().and_then(|it| it.watcher.as_deref());
        let mut reloading = watcher.map_or_else(|| dpc.refresh(), Watcher::refresh);
        // A node that does not drop its old pages is fenced.
        while !dpc.await_reloads(&mut reloading, TICK)
            && stop.signal().or(self.stop.signal()).is_none()
        {
            self.members.supervise();
        }
        let warn =
            |file: PathBuf| format!("what nodes wrote to {} is lost: {LOST}", file.display());
        let losses = dpc.take_new_losses().into_iter().map(warn);
        losses.chain(self.take_clashes()).collect()
    }

    pub(super) fn take_clashes(&self) -> Vec<String> {
        let files = self
            .members
            .fabric
            .dpc
            .iter()
            .flat_map(|dpc| dpc.take_clashes());
        let warn = |file: PathBuf| {
            format!(
                "the host changed {} while nodes had dirty pages of it; those went into the file that the nodes had open",
                file.display()
            )
        };
        files.map(warn).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use cxlpod_memory::PodMemory;
    use cxlpod_store::{Change, Store};

    use super::*;

    #[test]
    fn a_confined_watcher_hears_of_a_new_file() {
        let folder = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::open(folder.path()).unwrap());
        let (names, heard) = mpsc::channel();
        let thread = Background::on_event(
            Kind::FileServer,
            "test".into(),
            store.watch().unwrap(),
            move |watch| {
                let report = |change: Change<'_>| {
                    if let Change::Name { name, .. } = change {
                        names.send(name.to_vec()).unwrap();
                    }
                };
                watch.take(report).unwrap();
                std::thread::sleep(PAUSE);
            },
        );
        std::fs::write(folder.path().join("new"), "").unwrap();
        assert_eq!(heard.recv_timeout(Duration::from_secs(60)).unwrap(), b"new");
        drop(thread.unwrap());

        let memory = Arc::new(PodMemory::new(1, 1 << 20).unwrap());
        let dpc = Dpc::new(store, memory, Default::default());
        assert!(Watching::here(&dpc, folder.path()).is_some());
    }
}
