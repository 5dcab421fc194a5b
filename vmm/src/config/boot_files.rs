//! The kernel that a pod's nodes boot: ours, or the user's.

use std::path::PathBuf;

use cxlpod_images::{BuildDpc, Cache, Guest, Kernel};
use cxlpod_protocol::Failure;

use super::PodConfig;
use crate::base::error::{BootError, Error, Result};

pub(crate) struct BootFiles {
    pub vmlinux: PathBuf,
    pub initramfs: PathBuf,
    /// The folder with the modules of a user's kernel, and its place in a node.
    pub modules: Option<(PathBuf, PathBuf)>,
}

impl BootFiles {
    /// Builds what the cache lacks. It fails if the pod has DPC and the kernel cannot.
    pub fn of(config: &PodConfig, build: BuildDpc) -> Result<Self, BootError> {
        let Some(path) = &config.software.kernel else {
            let guest = Guest::prepare()?;
            return Ok(Self {
                vmlinux: guest.vmlinux,
                initramfs: guest.initramfs,
                modules: None,
            });
        };
        let build = config.policy().map_or(BuildDpc::No, |_| build);
        let kernel = Kernel::prepare(&Cache::locate()?, path, build)?;
        match kernel.dpc_problem {
            Some(problem) => Err(BootError {
                error: Error::Host(Failure::LoadDpc(problem.clone()).to_string()),
                dpc_problem: Some(problem),
            }),
            None => Ok(Self {
                vmlinux: kernel.vmlinux,
                initramfs: kernel.initramfs,
                modules: kernel.modules,
            }),
        }
    }
}
