//! Listing folders.
//!
//! Offsets are the host file system's own, so a listing can go on from any of them with no state
//! kept here, and a name that is there throughout is seen exactly once.

use std::sync::PoisonError;

use rustix::fs::{self, FileType, OFlags, RawDir, SeekFrom};

use crate::filter::NameFilter;
use crate::host::{Access, Descriptor, HostInode};
use crate::{Errno, InodeId, Result, Store};

/// Bytes fetched from the host for one call: a little more than one page of FUSE entries takes.
const BATCH_BYTES: usize = 4096;

/// One name in a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirEntry {
    /// The name, which may be `.` or `..`.
    pub name: Vec<u8>,
    /// As in [`Attr::ino`](crate::Attr::ino). A mount point has that of the folder it covers.
    pub ino: u64,
    /// The file's type, if the host knows it without looking.
    pub kind: FileType,
    /// The offset at which the listing goes on after this entry.
    pub next: u64,
}

impl Store {
    /// Some entries of a folder from `offset` on, which is zero or an earlier [`DirEntry::next`].
    /// No entries means the end.
    pub fn readdir(&self, id: InodeId, offset: u64) -> Result<Vec<DirEntry>> {
        self.list(id, offset, OFlags::empty())
    }

    /// As [`readdir`](Self::readdir), and leaves the folder's access time if the host allows that.
    pub fn readdir_noatime(&self, id: InodeId, offset: u64) -> Result<Vec<DirEntry>> {
        self.list(id, offset, OFlags::NOATIME)
    }

    fn list(&self, id: InodeId, offset: u64, flags: OFlags) -> Result<Vec<DirEntry>> {
        let (fingerprint, filter) = self.table(|table| {
            let inode = table.get(id)?;
            Ok::<_, Errno>((inode.fingerprint, inode.filter.clone()))
        })?;
        if fingerprint.kind != FileType::Directory {
            return Err(Errno::NOTDIR);
        }
        if let Some(filter) = filter.filter(|filter| filter.is_opaque()) {
            return self.list_synthetic(id, &filter, offset);
        }
        let mut entries = self.with(id, Access::Read, |folder| list_host(folder, offset, flags))?;
        self.table(|table| {
            for entry in &mut entries {
                let host = match &entry.name[..] {
                    b".." if id == InodeId::ROOT => fingerprint.inode,
                    _ => HostInode {
                        ino: entry.ino,
                        ..fingerprint.inode
                    },
                };
                entry.ino = table.numbering.number(host)?;
                // A guest's device node is a regular file to the host.
                if let Some(inode) = table.by_host(host)
                    && inode.fingerprint.kind == entry.kind
                {
                    entry.kind = inode.kind();
                }
            }
            Ok(entries)
        })
    }

    /// Lists what an opaque filter lets through. An offset is a position in that fixed list.
    fn list_synthetic(
        &self,
        id: InodeId,
        filter: &NameFilter,
        offset: u64,
    ) -> Result<Vec<DirEntry>> {
        let (own_ino, parent_ino) = self.table(|table| {
            let parent = table.ancestry(id).next().map_or(id, |link| link.parent);
            Ok::<_, Errno>((table.get(id)?.ino, table.get(parent)?.ino))
        })?;
        let names = [&b"."[..], b".."].into_iter().chain(filter.names());
        let mut entries = Vec::new();
        for (name, next) in names.zip(1..).filter(|&(_, next)| next > offset) {
            let (ino, kind) = match name {
                b"." => (own_ino, FileType::Directory),
                b".." => (parent_ino, FileType::Directory),
                _ => match self.lookup(id, name) {
                    Ok(entry) => {
                        self.forget(entry.id, 1);
                        (entry.attr.ino, entry.attr.kind())
                    }
                    Err(Errno::NOENT) => continue,
                    Err(error) => return Err(error),
                },
            };
            entries.push(DirEntry {
                name: name.to_vec(),
                ino,
                kind,
                next,
            });
        }
        Ok(entries)
    }
}

/// The result of one `getdents`, with the host's inode numbers.
fn list_host(folder: &Descriptor, offset: u64, flags: OFlags) -> Result<Vec<DirEntry>> {
    let _cursor = folder.cursor.lock().unwrap_or_else(PoisonError::into_inner);
    // `O_NOATIME` is refused for another user's folder, which is then listed without it.
    let _ = fs::fcntl_setfl(folder, flags);
    fs::seek(folder, SeekFrom::Start(offset))?;
    let mut buffer = Vec::with_capacity(BATCH_BYTES);
    let mut listing = RawDir::new(folder, buffer.spare_capacity_mut());
    let mut entries = Vec::new();
    while let Some(entry) = listing.next() {
        let entry = match entry {
            // The folder has been removed.
            Err(Errno::NOENT) => break,
            entry => entry?,
        };
        entries.push(DirEntry {
            name: entry.file_name().to_bytes().to_vec(),
            ino: entry.ino(),
            kind: entry.file_type(),
            next: entry.next_entry_cookie(),
        });
        if listing.is_buffer_empty() {
            break;
        }
    }
    Ok(entries)
}
