//! The cache folder.
//!
//! ```text
//! kernels/KEY/     vmlinux, bzImage, tree/, modules/HASH.ko, initramfs/HASH-HASH.cpio
//! sources/         a downloaded tarball, and the digest of each tarball seen
//! selected         the recipe of the last `cxlpod kernel build`
//! images/KEY/      an unpacked `--image`
//! own-kernels/     what is made for a `--kernel`, by kind
//! qemu-RELEASE/    unpacked packages of that Debian release
//! jobs/            a lock, a log and a scratch folder for each kind of job
//! ```

use std::cmp::Reverse;
use std::path::{self, Path, PathBuf};
use std::{env, fs, io};

use rustix::fs::{Access, access};
use sha2::{Digest, Sha256};

use crate::error::{Context, Error};

/// The entry that holds one folder for each kernel.
pub(crate) const KERNELS: &str = "kernels";

/// The folder where everything built or downloaded is kept.
#[derive(Clone, Debug)]
pub struct Cache {
    root: PathBuf,
}

impl Cache {
    /// `$CXLPOD_CACHE`, else `$XDG_CACHE_HOME/cxlpod`, else `~/.cache/cxlpod`.
    /// The folder need not exist yet.
    pub fn locate() -> Result<Self, Error> {
        let root = path_from_env("CXLPOD_CACHE")
            .or_else(|| {
                let base = path_from_env("XDG_CACHE_HOME").filter(|base| base.is_absolute());
                Some(base?.join("cxlpod"))
            })
            .or_else(|| Some(env::home_dir()?.join(".cache/cxlpod")))
            .ok_or(Error::NoCache)?;
        Self::at(&root)
    }

    pub(crate) fn at(root: &Path) -> Result<Self, Error> {
        let root = path::absolute(root).cannot("find", root)?;
        Ok(Self { root })
    }

    /// The folder's absolute path.
    pub fn path(&self) -> &Path {
        &self.root
    }

    /// How many kernels the cache holds.
    pub fn kernels(&self) -> usize {
        fs::read_dir(self.join(KERNELS)).map_or(0, Iterator::count)
    }

    /// Fails unless builds can work in this folder. Creates nothing.
    pub fn check(&self) -> Result<(), Error> {
        let mut ancestors = self.root.ancestors();
        let existing = ancestors.find(|path| path.exists()).unwrap_or(&self.root);
        // The dot makes a file in the way fail too.
        access(existing.join("."), Access::WRITE_OK)
            .map_err(|errno| self.unwritable(errno.into()))?;

        // These would split the search path for the libraries of the cache's QEMU.
        let path = self.root.clone();
        let found = path.to_string_lossy().chars().find(|c| ":;".contains(*c));
        found.map_or(Ok(()), |character| {
            Err(Error::CachePath { path, character })
        })
    }

    pub(crate) fn unwritable(&self, cause: io::Error) -> Error {
        let path = self.root.clone();
        Error::CacheUnwritable { path, cause }
    }

    pub(crate) fn join(&self, entry: impl AsRef<Path>) -> PathBuf {
        self.root.join(entry)
    }
}

/// The path in an environment variable. An empty one counts as unset.
pub(crate) fn path_from_env(variable: &str) -> Option<PathBuf> {
    let value = env::var_os(variable)?;
    (!value.is_empty()).then(|| value.into())
}

/// A name for the cache entry made from `inputs`.
pub(crate) fn key(inputs: &[&[u8]]) -> String {
    let mut hash = Sha256::new();
    for input in inputs {
        hash.update(input.len().to_le_bytes());
        hash.update(input);
    }
    format!("{:.16x}", hash.finalize())
}

/// Removes all but the `keep` newest files of `folder`. A file that will not
/// go costs only space, so that is no error.
pub(crate) fn prune(folder: &Path, keep: usize) {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut files: Vec<_> = entries
        .filter_map(|entry| Some((entry.metadata().ok()?.modified().ok()?, entry.path())))
        .collect();
    files.sort_by_key(|&(modified, _)| Reverse(modified));
    for (_, stale) in files.iter().skip(keep) {
        let _ = fs::remove_file(stale).or_else(|_| fs::remove_dir_all(stale));
    }
}
