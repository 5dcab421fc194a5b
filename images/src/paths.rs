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
