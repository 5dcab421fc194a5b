//! A root file system of the user's: a folder, a tar, or a container image in either.

mod debian;
mod layout;
mod platform;
#[cfg(test)]
mod tests;
mod unpack;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::error::Error;
use crate::job::Job;
use crate::progress::Progress;
use crate::{Cache, paths};
use layout::Layout;
use unpack::{Tree, Whiteouts};

// What an image's folder in the cache holds.
const ROOT: &str = "root";
/// `NAME=VALUE`, each with a zero byte after it.
const ENVIRONMENT: &str = "environment";

/// A root file system that is ready to be served.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Image {
    /// The folder that has its files.
    pub root: PathBuf,
    /// The variables that a container image sets.
    pub environment: Vec<(OsString, OsString)>,
}

impl Image {
    /// The image at `path`. A plain folder is used where it is, and anything else is unpacked into
    /// `cache`, once.
    pub fn prepare(cache: &Cache, path: &Path) -> Result<Self, Error> {
        let refuse = |cause: io::Error| Error::Unusable {
            what: "image",
            path: path.to_owned(),
            problem: cause.to_string(),
        };
        let source = path.canonicalize().map_err(refuse)?;
        let stamp = if source.is_file() {
            paths::stamp([&source])
        } else if !source.is_dir() {
            return Err(refuse(io::Error::other(
                "it is neither a file nor a folder",
            )));
        } else if Layout::is_in(&source) {
            paths::stamp(layout::INDEXES.map(|name| source.join(name)))
        } else {
            return Ok(Self {
                root: source,
                environment: Vec::new(),
            });
        };
        let entry = cache.join("images").join(stamp);
        Job::ensure(cache, "image", &entry, |job| {
            let _progress = Progress::spinner(&format!("unpacking {}", path.display()));
            unpack(job, &source).map_err(refuse)
        })?;
        Self::cached(&entry).map_err(refuse)
    }

    fn cached(entry: &Path) -> io::Result<Self> {
        let text = fs::read(entry.join(ENVIRONMENT))?;
        let variables = text.split(|&byte| byte == 0).filter_map(|variable| {
            let (name, value) = variable.split_at(variable.iter().position(|&b| b == b'=')?);
            let [name, value] = [name, &value[1..]].map(OsStr::from_bytes);
            Some((name.to_owned(), value.to_owned()))
        });
        Ok(Self {
            root: entry.join(ROOT).canonicalize()?,
            environment: variables.collect(),
        })
    }

    /// Whether a program in the image would find something at `path`.
    pub fn has(&self, path: &Path) -> bool {
        paths::resolve(&self.root, path).is_ok_and(|found| found.exists())
    }
}

/// Returns the folder to keep.
fn unpack(job: &Job, source: &Path) -> io::Result<PathBuf> {
    let (kept, archive) = (job.path("kept"), job.path("kept/archive"));
    // Other users stay out, whatever the modes inside.
    fs::DirBuilder::new().mode(0o700).create(&kept)?;
    let folder = if source.is_dir() {
        source
    } else {
        Tree::create(&archive)?.add(source, Whiteouts::AreFiles)?;
        &archive
    };
    let mut environment = String::new();
    if Layout::is_in(folder) {
        let layout = Layout::read(folder)?;
        layout.apply(&mut Tree::create(&kept.join(ROOT))?)?;
        environment.extend(layout.environment.iter().flat_map(|it| [it, "\0"]));
        unpack::remove(&archive)?;
    } else {
        fs::rename(&archive, kept.join(ROOT))?;
    }
    fs::write(kept.join(ENVIRONMENT), environment)?;
    Ok(kept)
}
