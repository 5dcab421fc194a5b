//! Temporary folders that even a killed process does not leave for long.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, io};

const PREFIX: &str = "cxlpod-scratch-";

/// A private temporary folder. It goes when this is dropped, or else when the next one is made.
#[derive(Debug)]
pub struct Scratch {
    path: PathBuf,
    /// Tells other processes that its maker is alive.
    _lock: File,
}

impl Scratch {
    /// Makes one in the usual place for temporary files.
    pub fn new() -> io::Result<Self> {
        Self::within(&env::temp_dir())
    }

    fn within(parent: &Path) -> io::Result<Self> {
        let parent = std::path::absolute(parent)?;
        sweep(&parent, PREFIX);
        // It gets the name that marks it as abandoned only once it is locked.
        let new = tempfile::Builder::new().prefix("").tempdir_in(&parent)?;
        fs::set_permissions(&new, std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
        let lock = File::open(&new)?;
        lock.lock()?;
        let mut name = std::ffi::OsString::from(PREFIX);
        name.extend(new.path().file_name());
        let path = parent.join(name);
        fs::rename(&new, &path)?;
        let _ = new.keep();
        Ok(Self { path, _lock: lock })
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // What stays is tried again by the next sweep.
        let _ = fs::remove_dir_all(&self.path);
    }
}

/// Removes this user's folders in `parent` that start with `prefix` and that nobody has locked.
pub(crate) fn sweep(parent: &Path, prefix: &str) {
    let entries = fs::read_dir(parent).into_iter().flatten().flatten();
    for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix)) {
        let me = rustix::process::geteuid().as_raw();
        if entry
            .metadata()
            .is_ok_and(|found| found.is_dir() && found.uid() == me)
            && let Ok(folder) = File::open(entry.path())
            && folder.try_lock().is_ok()
        {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_abandoned_folders_are_swept() {
        let parent = tempfile::tempdir().unwrap();
        let [abandoned, other] =
            ["cxlpod-scratch-x/y", "other"].map(|name| parent.path().join(name));
        let live = Scratch::within(parent.path()).unwrap();
        fs::create_dir_all(&abandoned).unwrap();
        fs::create_dir(&other).unwrap();
        std::os::unix::fs::symlink(&other, parent.path().join("cxlpod-scratch-link")).unwrap();
        let second = Scratch::within(parent.path()).unwrap().path().to_owned();
        let exist = [live.path(), &other, &abandoned, &second].map(Path::exists);
        assert_eq!(exist, [true, true, false, false]);
    }
}
