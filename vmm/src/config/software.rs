//! The user's own software in a pod: its image, its kernel, and the host's folders that it gets.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use cxlpod_images::Image;

use super::{Share, User};
use crate::base::error::{Error, Result};

/// Where a node has its part of the `--collect` folder.
pub(crate) const RESULTS: &str = "/results";

/// Each is a device, and a node's root bus has 32 slots.
const MAX_SHARES: usize = 16;

/// Linux takes twice as many bytes of arguments, and cxlpod's own need some.
const MAX_APPENDED: usize = 1024;

/// What the nodes run. The default is cxlpod's kernel with the host's programs.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Software {
    /// The root file system: a folder, a tar, or a container image in either.
    pub image: Option<PathBuf>,
    /// The kernel: a vmlinux, a bzImage, a build folder or an unpacked package.
    pub kernel: Option<PathBuf>,
    /// More arguments for it, which come after cxlpod's own.
    pub append: Vec<String>,
    /// Modules that each node loads: `.ko` files, and folders with their source.
    pub modules: Vec<PathBuf>,
    /// The host folder that gets an ELF core of each node that panics. It is made if it is missing.
    pub dump_on_panic: Option<PathBuf>,
    /// If DPC cannot load into that kernel, say so on stderr and use [`PerNode`](super::Cache::PerNode).
    pub may_fall_back: bool,
    /// With this, the nodes have these programs of the host's, those that `PATH` and the variables
    /// of Python and the dynamic linker name, and what all of them need. An image takes their place.
    pub programs: Option<Vec<OsString>>,
    /// The nodes have the whole home folder, under their private layer.
    pub home: bool,
    /// Who runs the commands, if not root.
    pub user: Option<User>,
    /// The shutdown warns of files that were written to the private layer of the current folder.
    pub warns_of_unkept_files: bool,
    /// Host folders that every node has.
    pub shares: Vec<Share>,
    /// Variables that every command gets.
    pub environment: Vec<(OsString, OsString)>,
    /// The host folder in which `nN` is node N's `/results`. It is made if it is missing.
    pub collect: Option<PathBuf>,
    /// Show the nodes' consoles on stderr.
    pub console: bool,
    /// The host folder in which `nN.log` is node N's console. It is made if it is missing.
    pub console_log: Option<PathBuf>,
}

impl Software {
    /// Refuses what is plainly wrong. Unpacks and makes nothing.
    pub(crate) fn check(&self) -> Result<()> {
        if self.shares.len() > MAX_SHARES {
            let message = format!("--share is given too often: the most is {MAX_SHARES}");
            return Err(Error::BadOption(message));
        }
        let appended = self.append.join(" ");
        if appended.len() > MAX_APPENDED || appended.contains(char::is_control) {
            let message = format!("--append takes one line of at most {MAX_APPENDED} bytes in all");
            return Err(Error::BadOption(message));
        }
        let mut taken: Vec<_> = self.collect.iter().map(|_| RESULTS.into()).collect();
        for share in &self.shares {
            let (_, guest) = share.locate()?;
            if taken.contains(&guest) {
                return Err(share.refusal(format_args!("{} is taken", guest.display())));
            }
            taken.push(guest);
        }
        for (option, path) in [("--image", &self.image), ("--kernel", &self.kernel)] {
            if let Some(path) = path {
                path.metadata()
                    .map_err(|cause| bad_path(option, path, cause))?;
            }
        }
        for (option, folder) in self.outputs() {
            let mut above = folder.ancestors().map(|it| Path::new(".").join(it));
            let existing = above.find(|it| it.exists()).unwrap_or_default();
            // The dot makes a file in the way fail too.
            rustix::fs::access(existing.join("."), rustix::fs::Access::WRITE_OK)
                .map_err(|errno| bad_path(option, folder, errno.into()))?;
        }
        Ok(())
    }

    fn outputs(&self) -> impl Iterator<Item = (&'static str, &PathBuf)> {
        let collect = self.collect.iter().map(|it| ("--collect", it));
        let dumps = self.dump_on_panic.iter().map(|it| ("--dump-on-panic", it));
        collect
            .chain(dumps)
            .chain(self.console_log.iter().map(|it| ("--console-log", it)))
    }

    /// The image, which is unpacked if the cache lacks it.
    pub(crate) fn image(&self) -> Result<Option<Image>> {
        let prepare = |path| Image::prepare(&cxlpod_images::Cache::locate()?, path);
        Ok(self.image.as_deref().map(prepare).transpose()?)
    }

    /// Whether somebody reads the consoles, so that the kernels should say all that they know.
    pub(crate) fn is_watched(&self) -> bool {
        self.console || self.console_log.is_some()
    }
}

/// The error for an `option` whose `path` cannot be used.
pub(crate) fn bad_path(option: &str, path: &Path, cause: std::io::Error) -> Error {
    Error::BadOption(format!("cannot use {option} {}: {cause}", path.display()))
}
