//! What can go wrong, and what the user can do about it.

use std::io;
use std::path::{Path, PathBuf};

use crate::{Missing, Qemu};

/// Why a guest or a QEMU could not be prepared. Each message is complete: it
/// includes its cause.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message documents it")]
pub enum Error {
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        action: &'static str,
        path: PathBuf,
        cause: io::Error,
    },

    #[error("there is no home folder to keep the cache in; set CXLPOD_CACHE to a folder")]
    NoCache,

    #[error("cannot write to the cache {}: {cause}; set CXLPOD_CACHE to a folder of yours", path.display())]
    CacheUnwritable { path: PathBuf, cause: io::Error },

    #[error(
        "builds cannot work in {path:?}, because of the {character:?}; \
         set CXLPOD_CACHE to a folder with a plainer path"
    )]
    CachePath { path: PathBuf, character: char },

    #[error("{0}")]
    Tools(Missing),

    #[error("{step} failed. The end of {}:\n{tail}", log.display())]
    Step {
        step: String,
        log: PathBuf,
        tail: String,
    },

    #[error(
        "cannot read the kernel source {}: {cause}; name a tarball of Linux with \
         `cxlpod kernel build --source` or CXLPOD_KERNEL_SOURCE, or go back to the default \
         with `cxlpod kernel build`",
        path.display()
    )]
    Source { path: PathBuf, cause: io::Error },

    #[error("{} holds {found}; name a tarball of the source of Linux 6.12 or later", path.display())]
    SourceVersion { path: PathBuf, found: String },

    #[error(
        "cannot download {url}: {problem}; try again, or fetch a Linux 6.12 tarball yourself \
         and run `cxlpod kernel build --source TARBALL`"
    )]
    Download { url: String, problem: String },

    #[error("{fragment}:{line}: expected `CONFIG_NAME=value` or a comment, found {text:?}")]
    Fragment {
        fragment: String,
        line: usize,
        text: String,
    },

    #[error(
        "these kernel options did not take:\n{}\nCheck each one's spelling, and set what it \
         depends on or conflicts with in a fragment",
        .0.join("\n")
    )]
    Options(Vec<String>),

    #[error("cannot use the {what} {}: {problem}", path.display())]
    Unusable {
        what: &'static str,
        path: PathBuf,
        problem: String,
    },

    #[error("building an image needs {0}")]
    ImageBuild(String),

    #[error("apt has no Debian 12 mirror to fetch QEMU from; add one to its sources")]
    NoMirror,

    #[error("{} does not run: {problem}; reinstall or remove it", path.display())]
    BrokenQemu { path: PathBuf, problem: String },

    #[error(
        "the carrier needs qemu-system-x86_64, which is not on PATH; {}",
        Qemu::advice()
    )]
    NoQemu,
}

/// Names the operation behind an I/O error.
pub(crate) trait Context<T> {
    /// The error reads "cannot `action` `path`".
    fn cannot(self, action: &'static str, path: impl AsRef<Path>) -> Result<T, Error>;
}

impl<T> Context<T> for io::Result<T> {
    fn cannot(self, action: &'static str, path: impl AsRef<Path>) -> Result<T, Error> {
        self.map_err(|cause| Error::Io {
            action,
            path: path.as_ref().to_owned(),
            cause,
        })
    }
}
