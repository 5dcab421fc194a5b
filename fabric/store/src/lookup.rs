//! Finding files, and the references that keep their ids valid.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use crate::filter::NameFilter;
use crate::host::{Descriptor, check_name};
use crate::table::{Link, Sighting};
use crate::{Change, Entry, Errno, InodeId, Result, Store};

/// Keeps an inode's id valid, and its file usable after its last name is removed.
pub struct Hold {
    pub(crate) store: Arc<Store>,
    id: InodeId,
}

impl Hold {
    /// The inode that is held.
    pub fn id(&self) -> InodeId {
        self.id
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.store.table(|table| {
            let _ = table.count_holds(self.id, -1);
            table.collect(self.id);
        });
    }
}

impl Store {
    /// Finds `name` in the folder `parent`, without following a symlink.
    pub fn lookup(&self, parent: InodeId, name: &[u8]) -> Result<Entry> {
        check_name(name)?;
        let (device, filter) = self.table(|table| {
            let folder = table.get(parent)?;
            Ok::<_, Errno>((folder.fingerprint.inode.device, folder.filter.clone()))
        })?;
        let mut filter = match filter {
            Some(filter) => filter.admit(name)?,
            None => None,
        };

        let names = self.follow_names();
        let found = match self.resolve(parent)?.below(name) {
            Err(Errno::STALE) => {
                self.close(parent);
                self.resolve(parent)?.below(name)
            }
            found => found,
        };
        let found = Arc::new(found?);
        let status = found.status()?;
        if status.fingerprint.inode.device != device && found.is_kernel_interface()? {
            filter = Some(NameFilter::empty());
        }
        if filter.is_some() && !status.attr.is_dir() {
            return Err(Errno::NOENT);
        }
        let sighting = Sighting {
            records: self.load_records(&found, &status)?,
            status,
            filter,
        };
        let link = Link::new(parent, name);
        let is_found = self.table(|table| table.is_tracked_elsewhere(&status.fingerprint, &link));
        let entry = self.enter(link, sighting, &found)?;
        drop(names);
        self.announce(is_found.then_some(Change::Found(entry.id)));
        Ok(entry)
    }

    /// Takes a reference to `file`, which was seen at `link`.
    pub(crate) fn enter(
        &self,
        link: Link,
        seen: Sighting,
        file: &Arc<Descriptor>,
    ) -> Result<Entry> {
        let parent = link.parent;
        let entry = self.table(|table| {
            let entry = table.enter(link, seen);
            entry.inspect(|entry| table.offer(entry.id, file))
        })?;
        self.watch_entry(parent, &entry, file);
        Ok(entry)
    }

    /// Gives back `count` of the references that came with [`Entry`]s for `id`.
    pub fn forget(&self, id: InodeId, count: u64) {
        self.table(|table| {
            if let Ok(inode) = table.get_mut(id) {
                inode.lookups = inode.lookups.saturating_sub(count);
            }
            table.collect(id);
        });
    }

    /// Takes a reference to `id` that ends when it is dropped.
    pub fn hold(self: &Arc<Self>, id: InodeId) -> Result<Hold> {
        self.table(|table| table.count_holds(id, 1))?;
        let store = self.clone();
        Ok(Hold { store, id })
    }

    /// The names from the top folder down to where `id` was last seen.
    pub fn route(&self, id: InodeId) -> Result<Vec<Box<[u8]>>> {
        self.table(|table| table.get(id).and_then(|_| table.route(id)))
    }

    /// Where on the host `id` was last seen. For messages only.
    pub fn path(&self, id: InodeId) -> PathBuf {
        let mut path = self.dir.clone();
        match self.route(id) {
            Ok(route) => path.extend(route.iter().map(|name| OsStr::from_bytes(name))),
            Err(_) => path.push(format!("(deleted file {})", id.0)),
        }
        path
    }
}
