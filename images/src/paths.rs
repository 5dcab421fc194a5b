//! Paths in the user's own trees.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use rustix::io::Errno;

use crate::cache;

/// Linux has the same limit.
const MAX_SYMLINKS: usize = 40;

/// Where `path` leads for a process whose root is `root`. The result is inside `root`, has no
/// symlink below it, and need not exist.
pub(crate) fn resolve(root: &Path, path: &Path) -> io::Result<PathBuf> {
    let (mut here, mut ahead, mut links) = (PathBuf::new(), path.to_owned(), 0);
    loop {
        let mut components = ahead.components();
        let Some(component) = components.next() else {
            return Ok(root.iter().chain(&here).collect());
        };
        let mut rest = components.as_path().to_owned();
        match component {
            Component::RootDir => here.clear(),
            Component::ParentDir => _ = here.pop(),
            Component::CurDir | Component::Prefix(_) => {}
            Component::Normal(name) => match root.join(&here).join(name).read_link() {
                Ok(_) if links == MAX_SYMLINKS => return Err(Errno::LOOP.into()),
                Ok(target) => (rest, links) = (target.join(rest), links + 1),
                Err(_) => here.push(name),
            },
        }
        ahead = rest;
    }
}

/// The files below `folder`, in order, leaving out whatever has a name that `is_left_out`. There is
/// no list if that is more than `limit`.
pub(crate) fn files_below(
    folder: &Path,
    limit: usize,
    is_left_out: impl Fn(&str) -> bool,
) -> io::Result<Option<Vec<PathBuf>>> {
    let (mut files, mut folders, mut seen) = (Vec::new(), vec![folder.to_owned()], 0);
    while let Some(folder) = folders.pop() {
        for entry in folder.read_dir()? {
            let entry = entry?;
            if is_left_out(&entry.file_name().to_string_lossy()) {
                continue;
            } else if seen == limit {
                return Ok(None);
            }
            seen += 1;
            match entry.file_type()?.is_dir() {
                true => folders.push(entry.path()),
                false => files.push(entry.path()),
            }
        }
    }
    files.sort();
    Ok(Some(files))
}

/// A name for the cache that changes whenever one of `files` does, or appears.
pub(crate) fn stamp(files: impl IntoIterator<Item = impl AsRef<Path>>) -> String {
    let describe = |path: &Path| {
        let state = path.metadata().ok().map(|file| {
            let times = [
                file.mtime(),
                file.mtime_nsec(),
                file.ctime(),
                file.ctime_nsec(),
            ];
            (file.size(), times)
        });
        format!("{path:?} {state:?}\n")
    };
    let text: String = (files.into_iter().map(|path| describe(path.as_ref()))).collect();
    cache::key(&[text.as_bytes()])
}
