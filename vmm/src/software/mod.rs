//! The user's own software in a pod: its image, its kernel, and the host's folders that it gets.

mod boot_files;
mod mounts;
mod share;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use cxlpod_images::{BuildDpc, Image};
use cxlpod_protocol::LOAD_DPC;

use crate::error::{Error, Result};
use crate::stdio::say;
use crate::{Cache, PodConfig};
pub(crate) use boot_files::BootFiles;
pub(crate) use mounts::{Mounts, RESULTS};
pub use share::Share;

/// Each is a device, and a node's root bus has 32 slots.
const MAX_SHARES: usize = 16;

/// What the nodes run. The default is cxlpod's kernel with the host's programs.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Software {
    /// The root file system: a folder, a tar, or a container image in either.
    pub image: Option<PathBuf>,
    /// The kernel: a vmlinux, a bzImage, a build folder or an unpacked package.
    pub kernel: Option<PathBuf>,
    /// If DPC cannot load into that kernel, say so on stderr and use [`Cache::PerNode`].
    pub may_fall_back: bool,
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
                path.metadata().map_err(|cause| bad(option, path, cause))?;
            }
        }
        for (option, folder) in self.outputs() {
            let mut above = folder.ancestors().map(|it| Path::new(".").join(it));
            let existing = above.find(|it| it.exists()).unwrap_or_default();
            // The dot makes a file in the way fail too.
            rustix::fs::access(existing.join("."), rustix::fs::Access::WRITE_OK)
                .map_err(|errno| bad(option, folder, errno.into()))?;
        }
        Ok(())
    }

    fn outputs(&self) -> impl Iterator<Item = (&'static str, &PathBuf)> {
        let collect = self.collect.iter().map(|it| ("--collect", it));
        collect.chain(self.console_log.iter().map(|it| ("--console-log", it)))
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

fn bad(option: &str, path: &Path, cause: std::io::Error) -> Error {
    Error::BadOption(format!("cannot use {option} {}: {cause}", path.display()))
}

/// Fills the cache with what such a pod boots. That is slow in the carrier, so it is done outside.
pub(crate) fn prepare(config: &PodConfig) -> Result<()> {
    config.software.image()?;
    match BootFiles::of(config, BuildDpc::Again) {
        Err(error) if dpc_problem(config, &error).is_none() => Err(error),
        Err(error) if !may_fall_back(config) => Err(insisting(config, error)),
        _ => Ok(()),
    }
}

/// Runs `boot`, and once more without DPC if that is what failed and the user allows it.
pub(crate) fn falling_back<T>(
    config: &PodConfig,
    boot: impl Fn(&PodConfig) -> Result<T>,
) -> Result<T> {
    let error = match boot(config) {
        Ok(pod) => return Ok(pod),
        Err(error) => error,
    };
    match dpc_problem(config, &error) {
        None => Err(error),
        Some(_) if !may_fall_back(config) => Err(insisting(config, error)),
        Some(problem) => {
            say(format_args!(
                "falling back to --cache per-node, because DPC cannot load: {problem}"
            ));
            let mut config = config.clone();
            config.cache = Cache::PerNode;
            boot(&config)
        }
    }
}

fn may_fall_back(config: &PodConfig) -> bool {
    config.software.may_fall_back && config.needs_dpc().is_none()
}

/// Why the user's kernel did not take DPC, if that is what `error` says. With our own it is a fault.
fn dpc_problem(config: &PodConfig, error: &Error) -> Option<String> {
    config.software.kernel.as_ref().and(config.policy())?;
    let message = error.to_string();
    let (_, problem) = message.split_once(&format!("cannot {LOAD_DPC}: "))?;
    Some(problem.to_owned())
}

fn insisting(config: &PodConfig, error: Error) -> Error {
    let cache = format!("--cache {}", config.cache);
    let option = config.needs_dpc().unwrap_or(&cache);
    let fix = "this kernel can run with --cache per-node";
    Error::Host(format!("{error}\n{option} needs DPC; {fix}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_users_kernel_without_dpc_falls_back_and_only_if_allowed() {
        let outcome = |kernel: Option<&str>, allowed, action: &str| {
            let mut config = PodConfig::default();
            config.software.kernel = kernel.map(PathBuf::from);
            config.software.may_fall_back = allowed;
            let booted = falling_back(&config, |config| match config.cache {
                Cache::Strong => Err(Error::Guest(format!("node 0: cannot {action}: no"))),
                cache => Ok(cache),
            });
            booted.ok()
        };
        assert_eq!(outcome(Some("k"), true, LOAD_DPC), Some(Cache::PerNode));
        assert_eq!(outcome(Some("k"), false, LOAD_DPC), None);
        assert_eq!(outcome(Some("k"), true, "mount overlay"), None);
        assert_eq!(outcome(None, true, LOAD_DPC), None);
    }

    #[test]
    fn a_policy_of_dpc_rules_out_falling_back_and_is_named() {
        let mut config = PodConfig::default();
        config.software.kernel = Some("k".into());
        config.software.may_fall_back = true;
        config.migrate = crate::Migrate::On;
        let booted = falling_back(&config, |config| match config.cache {
            Cache::Strong => Err(Error::Guest(format!("node 0: cannot {LOAD_DPC}: no"))),
            _ => Ok(()),
        });
        let said = booted.unwrap_err().to_string();
        assert!(said.contains("--migrate needs DPC"), "{said}");
    }
}
