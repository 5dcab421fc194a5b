//! The private folder in which this user's pods have their sockets.
//!
//! Each folder in it is locked by the process that it belongs to. One that is not was left behind.

use std::env;
use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::process::geteuid;

use crate::base::error::{Context, Error, Result};
use crate::base::scratch::sweep;

/// The folder of all this user's pods.
pub fn root() -> Result<PathBuf> {
    let me = geteuid().as_raw();
    let runtime = env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    // After `su`, the variable may still name another user's folder.
    let runtime =
        runtime.filter(|dir| dir.is_absolute() && dir.metadata().is_ok_and(|m| m.uid() == me));
    let root = runtime.map_or_else(
        || format!("/tmp/cxlpod-{me}").into(),
        |dir| dir.join("cxlpod"),
    );
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&root);
    let found = made.and_then(|()| root.symlink_metadata());
    let found = found.during(format_args!("make {}", root.display()))?;
    if !found.is_dir() || found.uid() != me || found.mode() & 0o077 != 0 {
        return Err(Error::Host(format!(
            "{} is not a private folder of yours: remove it, or set XDG_RUNTIME_DIR",
            root.display()
        )));
    }
    Ok(root)
}

/// Names that start with a dot are for folders that are no pod's own.
pub fn check_name(name: &str) -> Result<()> {
    let plain = |c: char| c.is_alphanumeric() || "._-".contains(c);
    if !(1..=64).contains(&name.len()) || !name.chars().all(plain) || name.starts_with('.') {
        return Err(Error::BadOption(format!(
            "--name {name:?} will not do: use up to 64 letters, digits, and . _ - after the first"
        )));
    }
    Ok(())
}

/// Makes and locks a folder in the root, unless it is in use. Removes those that were left behind.
pub fn claim(path: &Path) -> Result<Option<File>> {
    let root = root()?;
    let turn = File::open(&root).and_then(|root| root.lock().map(|()| root));
    let _turn = turn.during(format_args!("lock {}", root.display()))?;
    sweep(&root, "");
    let made = match fs::create_dir(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(None),
        made => made.and_then(|()| File::open(path)),
    };
    let locked = made.and_then(|folder| folder.lock().map(|()| Some(folder)));
    locked.during(format_args!("make {}", path.display()))
}

/// A socket's path may have only 107 bytes, which this one has however deep the folder is.
pub fn socket_in(folder: &File, name: &str) -> String {
    format!("/proc/self/fd/{}/{name}", folder.as_raw_fd())
}
