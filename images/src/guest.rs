//! The files that a node boots, and which of them need building.

use std::path::{Path, PathBuf};

use crate::cache::{self, Cache};
use crate::config::Options;
use crate::inputs::{EMBEDDED, Inputs};
use crate::job::Job;
use crate::source::Tarball;
use crate::{Error, Recipe, initramfs, kbuild};

/// How many modules and initramfs files a kernel keeps. Older ones than the
/// newest may belong to another checkout, or to a pod that is running.
pub(crate) const VERSIONS_KEPT: usize = 8;

/// What a node, or the carrier, boots.
#[derive(Clone, Debug)]
pub struct Guest {
    /// The kernel as a stripped, uncompressed ELF file with a PVH entry point.
    pub vmlinux: PathBuf,
    /// The same kernel for boot loaders.
    pub bzimage: PathBuf,
    /// An uncompressed cpio archive of `/init`, `/dpc.ko`, `/kmem.ko` and `/dev/console`.
    pub initramfs: PathBuf,
    /// The tree to build modules against, with `make -C`.
    pub module_tree: PathBuf,
}

impl Guest {
    /// The guest of the [current](Recipe::current) recipe. Builds whatever the
    /// cache lacks, with progress on stderr.
    pub fn prepare() -> Result<Self, Error> {
        let cache = Cache::locate()?;
        Self::build(&cache, &Recipe::current(&cache)?)
    }

    /// The guest of `recipe`. Builds whatever `cache` lacks.
    pub fn build(cache: &Cache, recipe: &Recipe) -> Result<Self, Error> {
        Self::build_from(cache, recipe, &EMBEDDED)
    }

    /// Where the guest of `recipe` is or would be, or `None` if that depends on
    /// a download. Builds nothing.
    pub fn locate(cache: &Cache, recipe: &Recipe) -> Result<Option<Self>, Error> {
        if recipe.source(cache).is_none() {
            return Ok(None);
        }
        let kernel = Kernel::of(cache, recipe, &EMBEDDED)?;
        Ok(Some(Self::within(&kernel.folder, &EMBEDDED)))
    }

    pub(crate) fn build_from(
        cache: &Cache,
        recipe: &Recipe,
        inputs: &Inputs,
    ) -> Result<Self, Error> {
        let kernel = Kernel::of(cache, recipe, inputs)?;
        let guest = Self::within(&kernel.folder, inputs);
        if guest.initramfs.exists() {
            return Ok(guest);
        }

        Job::ensure(cache, "kernel", &kernel.folder, |job| {
            kernel.tarball.check_unchanged(cache)?;
            kbuild::kernel(job, &kernel.tarball.path, &kernel.options)
        })?;
        let modules = kernel.folder.join("modules");
        let module = modules.join(format!("{}.ko", inputs.module_hash));
        Job::ensure(cache, "module", &module, |job| {
            cache::prune(&modules, VERSIONS_KEPT - 1);
            kbuild::module(job, &guest.module_tree, inputs.module)
        })?;
        Job::ensure(cache, "initramfs", &guest.initramfs, |job| {
            cache::prune(&kernel.folder.join("initramfs"), VERSIONS_KEPT - 1);
            initramfs::pack(
                job,
                inputs.agent,
                &module,
                &kernel.folder.join(kbuild::KMEM),
            )
        })?;
        Ok(guest)
    }

    fn within(kernel: &Path, inputs: &Inputs) -> Self {
        let (module, agent) = (inputs.module_hash, inputs.agent_hash);
        Self {
            vmlinux: kernel.join(kbuild::VMLINUX),
            bzimage: kernel.join(kbuild::BZIMAGE),
            initramfs: kernel.join(format!("initramfs/{module}-{agent}.cpio")),
            module_tree: kernel.join(kbuild::MODULE_TREE),
        }
    }
}

/// A kernel's inputs, and the folder that is named after them.
struct Kernel {
    tarball: Tarball,
    options: Options,
    folder: PathBuf,
}

impl Kernel {
    fn of(cache: &Cache, recipe: &Recipe, inputs: &Inputs) -> Result<Self, Error> {
        let mut options = Options::default();
        for (name, fragment) in inputs.fragments {
            options.read(name, fragment)?;
        }
        options.extend(&recipe.options);
        let tarball = match &recipe.tarball {
            Some(tarball) => tarball.clone(),
            None => Tarball::obtain_default(cache)?,
        };
        let key = cache::key(&[
            &kbuild::REVISION.to_le_bytes(),
            tarball.sha256.as_bytes(),
            options.to_string().as_bytes(),
        ]);
        Ok(Self {
            tarball,
            options,
            folder: cache.join(cache::KERNELS).join(key),
        })
    }
}
