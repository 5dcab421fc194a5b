//! Unpacking tars without root, and without ever leaving the folder.
//!
//! The folder of each entry is [resolved](paths::resolve) as the image's own programs would find it.
//! Whatever has the entry's name is then removed, so nothing is written through a link.

use std::cell::Cell;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use tar::{Archive, Entry, EntryType};

use crate::{compression, paths};

const MAX_BYTES: u64 = 64 << 30;
const MAX_ENTRIES: u64 = 4_000_000;
/// The tar crate holds an entry's long names and extended headers in memory.
const MAX_HEADER_BYTES: u64 = 16 << 20;

/// Set-id bits would lend the rights of whoever unpacks.
const KEPT_MODE: u32 = 0o1777;

/// What names that start with `.wh.` mean.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Whiteouts {
    AreFiles,
    /// In a layer of a container image, they remove what lower layers have.
    Remove,
}

/// A folder that tars are unpacked into, one over the other.
pub(super) struct Tree {
    root: PathBuf,
    bytes: u64,
    entries: u64,
    /// What the current tar has made, with the folders above. Its whiteouts spare these.
    fresh: HashSet<PathBuf>,
}

impl Tree {
    pub fn create(root: &Path) -> io::Result<Self> {
        make_folders(root)?;
        Ok(Self {
            root: root.to_owned(),
            bytes: 0,
            entries: 0,
            fresh: HashSet::new(),
        })
    }

    pub fn add(&mut self, tar: &Path, whiteouts: Whiteouts) -> io::Result<()> {
        self.fresh.clear();
        let mut input = Input {
            bytes: BufReader::with_capacity(128 << 10, compression::open(tar)?),
            end: None,
        };
        let added = self.add_entries(&mut input, whiteouts);
        match input.end {
            Some(Err(cause)) => Err(cause),
            // A whole tar has a mark before its end.
            Some(Ok(())) => Err(io::Error::other("it is truncated, or is not a tar")),
            // A checksum comes last.
            None => added.and_then(|()| io::copy(&mut input.bytes, &mut io::sink()).map(drop)),
        }
    }

    fn add_entries(&mut self, input: impl Read, whiteouts: Whiteouts) -> io::Result<()> {
        let allowance = &Cell::new(MAX_HEADER_BYTES);
        for entry in Archive::new(Rationed { input, allowance }).entries()? {
            let mut entry = entry.map_err(|_| match allowance.get() {
                0 => io::Error::other(format!(
                    "an entry's header has more than {} MiB",
                    MAX_HEADER_BYTES >> 20
                )),
                _ => io::Error::other("it is damaged, or is not a tar"),
            })?;
            allowance.set(u64::MAX);
            self.entries += 1;
            self.bytes = self.bytes.saturating_add(entry.size());
            if self.bytes > MAX_BYTES || self.entries > MAX_ENTRIES {
                let most = format!("{} GiB or {MAX_ENTRIES} entries", MAX_BYTES >> 30);
                return Err(io::Error::other(format!("it holds more than {most}")));
            }
            let name = entry.path()?.into_owned();
            let added = self.add_entry(&name, &mut entry, whiteouts);
            added.map_err(|cause| io::Error::other(format!("its entry {name:?}: {cause}")))?;
            io::copy(&mut entry, &mut io::sink())?;
            allowance.set(MAX_HEADER_BYTES);
        }
        Ok(())
    }

    fn add_entry(
        &mut self,
        name: &Path,
        entry: &mut Entry<'_, impl Read>,
        whiteouts: Whiteouts,
    ) -> io::Result<()> {
        let kind = entry.header().entry_type();
        let Some(path) = self
            .place(name)?
            .filter(|_| !kind.is_pax_global_extensions())
        else {
            return Ok(());
        };
        let folder = path.parent().expect("it is below the root");
        let last = path.file_name().unwrap_or_default().as_bytes();
        match last.strip_prefix(b".wh.") {
            _ if whiteouts == Whiteouts::AreFiles => {}
            Some(b"" | b"." | b"..") => return Err(leads_outside()),
            Some(b".wh..opq") => return self.hide_within(folder),
            Some(hidden) => return self.hide(&folder.join(OsStr::from_bytes(hidden))),
            None => {}
        }

        make_folders(folder)?;
        let link = entry.link_name()?.unwrap_or_default().into_owned();
        let original = kind.is_hard_link().then(|| self.place(&link)).transpose()?;
        let original = original.flatten();
        // GNU tar stores a file that it is given twice as a link to itself.
        if !(kind.is_dir() && is_folder(&path) || original.as_ref() == Some(&path)) {
            remove(&path)?;
        }
        let mode = entry.header().mode().map(|mode| mode & KEPT_MODE);
        match kind {
            EntryType::Directory => {
                make_folders(&path)?;
                fs::set_permissions(&path, Permissions::from_mode(mode? | 0o700))?;
            }
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                let mut file = File::create_new(&path)?;
                io::copy(entry, &mut file)?;
                file.set_permissions(Permissions::from_mode(mode? | 0o400))?;
                let age = Duration::from_secs(entry.header().mtime().unwrap_or(0));
                file.set_modified(UNIX_EPOCH.checked_add(age).unwrap_or(UNIX_EPOCH))?;
            }
            EntryType::Symlink => symlink(link, &path)?,
            EntryType::Link => match original.ok_or_else(leads_outside)? {
                original if original == path => {}
                original => fs::hard_link(original, &path)?,
            },
            // Devices and pipes. A node has a `/dev` of its own.
            _ => return Ok(()),
        }
        for made in path.ancestors() {
            if !self.fresh.insert(made.to_owned()) {
                break;
            }
        }
        Ok(())
    }

    /// Where the entry `name` goes, unless it is the root itself.
    fn place(&self, name: &Path) -> io::Result<Option<PathBuf>> {
        if name.components().any(|part| part == Component::ParentDir) {
            return Err(leads_outside());
        }
        let parts = name.parent().zip(name.file_name());
        let place = |(folder, last)| Ok(paths::resolve(&self.root, folder)?.join::<&OsStr>(last));
        parts.map(place).transpose()
    }

    /// Removes what earlier tars have put at `path`.
    fn hide(&self, path: &Path) -> io::Result<()> {
        match self.fresh.contains(path) {
            true => self.hide_within(path),
            false => remove(path),
        }
    }

    fn hide_within(&self, folder: &Path) -> io::Result<()> {
        if !is_folder(folder) {
            return Ok(());
        }
        fs::read_dir(folder)?.try_for_each(|entry| self.hide(&entry?.path()))
    }
}

fn leads_outside() -> io::Error {
    io::Error::other("it points outside the image")
}

fn is_folder(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_dir())
}

/// Makes a folder and those above it, open to all of a node's users whatever the umask.
fn make_folders(path: &Path) -> io::Result<()> {
    let missing: Vec<_> = path.ancestors().take_while(|it| !it.is_dir()).collect();
    missing.into_iter().rev().try_for_each(|folder| {
        fs::create_dir(folder)?;
        fs::set_permissions(folder, Permissions::from_mode(0o755))
    })
}

/// Removes whatever is at `path`. Of a symlink, that is the link.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
    }
}

/// A tar's bytes, and how they have ended if they have. The tar crate takes any end for a good one.
struct Input<R> {
    bytes: R,
    end: Option<io::Result<()>>,
}

impl<R: Read> Read for Input<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.bytes.read(buffer) {
            Ok(0) if !buffer.is_empty() => self.end = Some(Ok(())),
            Err(error) if error.kind() != ErrorKind::Interrupted => self.end = Some(Err(error)),
            read => return read,
        }
        Ok(0)
    }
}

/// Ends once it has given its allowance, which can change while the tar crate owns it.
struct Rationed<'a, R> {
    input: R,
    allowance: &'a Cell<u64>,
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut ration = (&mut self.input).take(self.allowance.get());
        let read = ration.read(buffer);
        self.allowance.set(ration.limit());
        read
    }
}
