//! The kernel that a pod's nodes boot: ours, or the user's.

use std::path::PathBuf;
use std::sync::Arc;

use cxlpod_images::{BuildDpc, Cache, Guest, Kernel, OwnModules, Symbols};
use cxlpod_protocol::Failure;

use super::PodConfig;
use crate::base::error::{BootError, Error, Result};
use crate::base::stdio::say;
use crate::host::in_carrier;

pub(crate) struct BootFiles {
    pub vmlinux: PathBuf,
    pub initramfs: PathBuf,
    /// The folder with the modules of a user's kernel, and its place in a node.
    pub modules: Option<(PathBuf, PathBuf)>,
    pub symbols: Arc<Symbols>,
}

impl BootFiles {
    /// Builds what the cache lacks. It fails if the pod has DPC and the kernel cannot.
    pub fn of(config: &PodConfig, build: BuildDpc) -> Result<Self, BootError> {
        let (cache, own_modules) = (Cache::locate()?, &config.software.modules);
        let Some(path) = &config.software.kernel else {
            let guest = Guest::prepare()?;
            let own = guest.with_modules(&cache, own_modules)?;
            return Ok(Self::with(guest.vmlinux, None, own));
        };
        // The process outside the carrier has done it.
        if in_carrier::started().is_none() {
            Kernel::rebuild(&cache, path)?.iter().for_each(say);
        }
        let build = config.policy().map_or(BuildDpc::No, |_| build);
        let kernel = Kernel::prepare(&cache, path, build)?;
        let own = kernel.with_modules(&cache, own_modules)?;
        match kernel.dpc_problem {
            Some(problem) => Err(BootError {
                error: Error::Host(Failure::LoadDpc(problem.clone()).to_string()),
                dpc_problem: Some(problem),
            }),
            None => Ok(Self::with(kernel.vmlinux, kernel.modules, own)),
        }
    }

    fn with(vmlinux: PathBuf, modules: Option<(PathBuf, PathBuf)>, own: OwnModules) -> Self {
        Self {
            vmlinux,
            initramfs: own.initramfs,
            modules,
            symbols: own.symbols.into(),
        }
    }
}
