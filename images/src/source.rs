//! The tarball that a kernel is built from.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::cache::{self, Cache};
use crate::job::Job;
use crate::tools::{self, Purpose};
use crate::{Error, download};

/// Where Debian's `linux-source-6.12` puts it.
const DEBIAN: &str = "/usr/src/linux-source-6.12.tar.xz";
/// Where a download is kept in the cache.
const DOWNLOADED: &str = "sources/linux-6.12.tar.xz";

/// A source tarball, known by its contents.
#[derive(Clone, Debug)]
pub(crate) struct Tarball {
    pub path: PathBuf,
    pub sha256: String,
}

impl Tarball {
    /// Debian's tarball or an earlier download, if there is one.
    pub fn default_path(cache: &Cache) -> Option<PathBuf> {
        let candidates = [PathBuf::from(DEBIAN), cache.join(DOWNLOADED)];
        candidates.into_iter().find(|path| path.exists())
    }

    /// The tarball for a user who names none, downloaded if need be.
    pub fn obtain_default(cache: &Cache) -> Result<Self, Error> {
        let path = Self::default_path(cache).unwrap_or_else(|| cache.join(DOWNLOADED));
        Job::ensure(cache, "download", &path, |job| {
            tools::require(&[Purpose::Kernel, Purpose::Download])?;
            download::newest(job, download::KERNEL_ORG)
        })?;
        Self::at(cache, &path)
    }

    /// The tarball at `path`. Its digest is computed once, and found again by
    /// the file's path, size and modification time.
    pub fn at(cache: &Cache, path: &Path) -> Result<Self, Error> {
        let identify = || {
            let path = std::path::absolute(path)?;
            let file = path.metadata()?;
            if !file.is_file() {
                return Err(io::Error::other("it is not a file"));
            }
            let stamp = cache::key(&[
                path.as_os_str().as_encoded_bytes(),
                &file.size().to_le_bytes(),
                &file.mtime().to_le_bytes(),
                &file.mtime_nsec().to_le_bytes(),
            ]);
            let sha256 = remembered(&cache.join("sources"), &stamp, || sha256_of(&path))?;
            Ok(Self { path, sha256 })
        };
        identify().map_err(|cause| Error::Source {
            path: path.to_owned(),
            cause,
        })
    }

    /// Fails if the file is no longer the one that was selected.
    pub fn check_unchanged(&self, cache: &Cache) -> Result<(), Error> {
        if Self::at(cache, &self.path)?.sha256 == self.sha256 {
            return Ok(());
        }
        Err(Error::Source {
            path: self.path.clone(),
            cause: io::Error::other("it has changed since it was selected"),
        })
    }
}

/// The answer of `compute`, kept as the target of a symbolic link: one system
/// call reads it and one writes it whole.
fn remembered(
    folder: &Path,
    name: &str,
    compute: impl FnOnce() -> io::Result<String>,
) -> io::Result<String> {
    let link = folder.join(name);
    if let Ok(answer) = fs::read_link(&link) {
        return Ok(answer.to_string_lossy().into_owned());
    }
    let answer = compute()?;
    // Failing to remember costs only time.
    let _ = fs::create_dir_all(folder).and_then(|()| symlink(&answer, &link));
    Ok(answer)
}

pub(crate) fn sha256_of(path: &Path) -> io::Result<String> {
    let mut hash = Sha256::new();
    io::copy(&mut File::open(path)?, &mut hash)?;
    Ok(format!("{:x}", hash.finalize()))
}
