//! What the host does to the store while the pod is up.

use std::sync::Arc;
use std::time::Duration;

use cxlpod_virtio_fs_dpc::dpc::Dpc;

use super::Pod;
use crate::base::background::Background;
use crate::base::event::TICK;
use crate::base::stop::Stop;
use crate::base::threads::Kind;

/// Between batches of events. Those about one file merge, and a file that the host keeps writing
/// can be read meanwhile.
const PAUSE: Duration = Duration::from_millis(20);

/// Passes changes on as they happen. If the host cannot be watched, they wait for the next command.
pub(super) fn watch(dpc: &Arc<Dpc>) -> Option<Background> {
    let unwatched = |cause: &_| tracing::warn!(%cause, "the store cannot be watched");
    let thread = Background::on_event(
        Kind::FileServer,
        "store watcher".into(),
        dpc.watcher().inspect_err(unwatched).ok()?,
        |watcher| {
            watcher.catch_up();
            std::thread::sleep(PAUSE);
        },
    );
    thread.ok()
}

impl Pod {
    /// Returns once the nodes see the store as it is now, with a warning for each clash.
    pub(super) fn take_in_host_changes(&self, stop: &Stop) -> Vec<String> {
        if let Some(dpc) = &self.members.fabric.dpc {
            let mut reloading = dpc.refresh();
            // A node that does not drop its old pages is fenced.
            while !dpc.await_reloads(&mut reloading, TICK)
                && stop.signal().or(self.stop.signal()).is_none()
            {
                self.members.supervise();
            }
        }
        self.take_clashes()
    }

    pub(super) fn take_clashes(&self) -> Vec<String> {
        let files = self
            .members
            .fabric
            .dpc
            .iter()
            .flat_map(|dpc| dpc.take_clashes());
        let warn = |file: std::path::PathBuf| {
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
        assert!(watch(&Dpc::new(store, memory, Default::default())).is_some());
    }
}
