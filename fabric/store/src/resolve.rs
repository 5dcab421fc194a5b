//! From an inode id to a descriptor.

use std::sync::Arc;

use rustix::fs::FileType;

use crate::host::{Access, Descriptor, Fingerprint, NAME_MAX};
use crate::table::Link;
use crate::{Errno, InodeId, Policy, Result, Store};

/// How many names always fit in one path.
const NAMES_PER_PATH: usize = libc::PATH_MAX as usize / (NAME_MAX + 1);

impl Store {
    /// Runs `action` on a descriptor of `id`. The caller does not hold the names lock.
    pub(crate) fn with<T>(
        &self,
        id: InodeId,
        access: Access,
        mut action: impl FnMut(&Descriptor) -> Result<T>,
    ) -> Result<T> {
        match action(&*self.descriptor(id, access)?) {
            // On FUSE and NFS a descriptor can go stale while the name is still good.
            Err(Errno::STALE) => {
                self.close(id);
                action(&*self.descriptor(id, access)?)
            }
            result => result,
        }
    }

    /// Closes the cached descriptor of `id`, if the file can be opened again. If not, it only
    /// [stops writing](Self::stop_writing).
    pub fn close(&self, id: InodeId) {
        self.table(|table| table.descriptors.evict(id));
        self.stop_writing(id);
    }

    /// The files that the store has open for writing. The host cannot execute them.
    pub fn writers(&self) -> Vec<InodeId> {
        self.table(|table| table.descriptors.writers())
    }

    /// Ends that for `id`, once the operations on it that are under way have ended, and until the
    /// next write. The file stays usable, whatever has become of its name.
    pub fn stop_writing(&self, id: InodeId) {
        let Some(writer) = self.table(|table| table.descriptors.writer(id)) else {
            return;
        };
        match writer.reopen(Access::Path).map(Arc::new) {
            Ok(path) => self.table(|table| table.descriptors.replace(id, &path)),
            Err(_) => self.table(|table| table.descriptors.evict(id)),
        }
    }

    pub(crate) fn descriptor(&self, id: InodeId, access: Access) -> Result<Arc<Descriptor>> {
        let found = match self.cached(id) {
            Some(found) => found,
            None => {
                let _names = self.follow_names();
                self.resolve(id)?
            }
        };
        if found.access >= access {
            return Ok(found);
        }
        if access == Access::Write {
            self.check_writable(id)?;
        }
        // An identity never makes anything else look like a file or a folder.
        match self.table(|table| table.get(id).map(|inode| inode.kind()))? {
            FileType::RegularFile if access == Access::Write => self.disarm(id, &found)?,
            FileType::Directory if access == Access::Write => return Err(Errno::ISDIR),
            FileType::RegularFile | FileType::Directory => {}
            _ => return Err(Errno::INVAL),
        }
        let opened = Arc::new(found.reopen(access).inspect_err(|_| self.close(id))?);
        self.expect_close(id, &opened);
        self.table(|table| table.offer(id, &opened));
        Ok(opened)
    }

    fn cached(&self, id: InodeId) -> Option<Arc<Descriptor>> {
        match id {
            InodeId::ROOT => Some(self.root.clone()),
            _ => self.table(|table| table.descriptors.get(id)),
        }
    }

    /// Any descriptor of `id`. The caller holds the names lock.
    pub(crate) fn resolve(&self, id: InodeId) -> Result<Arc<Descriptor>> {
        if let Some(found) = self.cached(id) {
            return Ok(found);
        }
        let (fingerprint, links) = self.table(|table| {
            let inode = table.get(id)?;
            Ok::<_, Errno>((inode.fingerprint, inode.links.clone()))
        })?;
        for link in links.iter().rev() {
            match self.follow(link, &fingerprint) {
                Ok(found) => {
                    self.table(|table| table.offer(id, &found));
                    return Ok(found);
                }
                Err(Errno::STALE | Errno::NOENT) => {}
                Err(error) => return Err(error),
            }
        }
        Err(Errno::STALE)
    }

    /// A descriptor of a folder whose names are about to change. The caller holds the names lock.
    ///
    /// A cached one will not do for a guest: the host may have moved the folder out of the store.
    pub(crate) fn folder_to_change(&self, id: InodeId) -> Result<Arc<Descriptor>> {
        self.check_writable(id)?;
        match self.policy {
            Policy::Passthrough => self.resolve(id),
            Policy::Guarded | Policy::View => self.descend(id),
        }
    }

    fn follow(&self, link: &Link, expected: &Fingerprint) -> Result<Arc<Descriptor>> {
        let folder = match self.cached(link.parent) {
            Some(folder) => folder,
            None => self.descend(link.parent)?,
        };
        verified(folder.below(&link.name).map(Arc::new), expected)
    }

    /// Walks from the root to `id`.
    fn descend(&self, id: InodeId) -> Result<Arc<Descriptor>> {
        if id == InodeId::ROOT {
            return Ok(self.root.clone());
        }
        let (expected, route) =
            self.table(|table| Ok::<_, Errno>((table.get(id)?.fingerprint, table.route(id)?)))?;
        let step = |folder: Arc<Descriptor>, names: &[Box<[u8]>]| {
            folder.below(&names.join(&b'/')).map(Arc::new)
        };
        let found = route
            .chunks(NAMES_PER_PATH)
            .try_fold(self.root.clone(), step);
        let found = verified(found, &expected)?;
        self.table(|table| table.offer(id, &found));
        Ok(found)
    }
}

/// Gives `ESTALE` if a remembered name no longer leads to the `expected` file.
fn verified(found: Result<Arc<Descriptor>>, expected: &Fingerprint) -> Result<Arc<Descriptor>> {
    match found {
        Ok(found) if found.cached_status()?.fingerprint == *expected => Ok(found),
        Ok(_) | Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::XDEV) => Err(Errno::STALE),
        Err(error) => Err(error),
    }
}
