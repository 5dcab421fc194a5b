//! A store on a temporary folder.

use std::path::PathBuf;
use std::sync::Arc;

use cxlpod_store::{InodeId, Owner, Result, Store};
use tempfile::TempDir;
use vm_memory::VolatileSlice;

pub const ROOT: InodeId = InodeId::ROOT;

pub struct Fixture {
    pub store: Arc<Store>,
    /// Has the store in `store`, and room for what guests must not reach.
    pub outer: TempDir,
}

impl Fixture {
    pub fn new() -> Self {
        let outer = TempDir::new().unwrap();
        let dir = outer.path().join("store");
        std::fs::create_dir(&dir).unwrap();
        let store = Arc::new(Store::open(dir).unwrap());
        Self { store, outer }
    }

    /// The host's path for a path in the store.
    pub fn host(&self, path: &str) -> PathBuf {
        self.outer.path().join("store").join(path)
    }

    pub fn file(&self, parent: InodeId, name: &str, contents: &str) -> InodeId {
        let entry = self
            .store
            .create(parent, name.as_bytes(), 0o644, Owner::ROOT);
        let id = entry.unwrap().id;
        write(&self.store, id, 0, contents).unwrap();
        id
    }

    pub fn folder(&self, parent: InodeId, name: &str) -> InodeId {
        let entry = self
            .store
            .mkdir(parent, name.as_bytes(), 0o755, Owner::ROOT);
        entry.unwrap().id
    }
}

/// Looks up each name of `path` in turn.
pub fn walk(store: &Store, path: &str) -> Result<InodeId> {
    let step = |parent, name: &str| Ok(store.lookup(parent, name.as_bytes())?.id);
    path.split('/').try_fold(ROOT, step)
}

pub fn read(store: &Store, id: InodeId) -> Result<String> {
    let mut bytes = [0; 256];
    let len = store.read(id, 0, &[VolatileSlice::from(&mut bytes[..])])?;
    Ok(String::from_utf8(bytes[..len].to_vec()).unwrap())
}

pub fn write(store: &Store, id: InodeId, offset: u64, text: &str) -> Result<()> {
    let mut bytes = text.as_bytes().to_vec();
    store.write(id, offset, &[VolatileSlice::from(&mut bytes[..])])
}

/// The names in a folder, sorted, without `.` and `..`.
pub fn list(store: &Store, id: InodeId) -> Vec<String> {
    let (mut names, mut offset) = (Vec::new(), 0);
    loop {
        let entries = store.readdir(id, offset).unwrap();
        let Some(last) = entries.last() else { break };
        offset = last.next;
        let batch = entries.iter().map(|it| String::from_utf8_lossy(&it.name));
        names.extend(
            batch
                .filter(|name| name != "." && name != "..")
                .map(String::from),
        );
    }
    names.sort();
    names
}
