//! The files that a node boots, and which of them need building.

use std::path::{Path, PathBuf};

use crate::cache::{self, Cache};
use crate::config::Options;
use crate::inputs::{EMBEDDED, Inputs};
use crate::job::Job;
use crate::source::Tarball;
use crate::{Error, Recipe, Symbols, initramfs, kbuild, package};

/// How many modules and initramfs files a kernel keeps. Older ones than the
/// newest may belong to another checkout, or to a pod that is running.
pub(crate) const VERSIONS_KEPT: usize = 8;

const MODULES: &str = "modules";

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

    /// The guest of `recipe`. Unless it was [installed](Self::installed) with
    /// this program, this builds whatever `cache` lacks.
    pub fn build(cache: &Cache, recipe: &Recipe) -> Result<Self, Error> {
        Self::installed(recipe).map_or_else(|| Self::build_from(cache, recipe, &EMBEDDED), Ok)
    }

    /// The guest of `recipe`, if it came in a package with this program.
    pub fn installed(recipe: &Recipe) -> Option<Self> {
        package::find(&package::prefix()?, recipe, &EMBEDDED)
    }

    /// A name that changes whenever the kernel of `recipe` would have to be
    /// built again in a copy of `cache`. Builds and downloads nothing.
    pub fn key(cache: &Cache, recipe: &Recipe) -> Result<String, Error> {
        let source = match (&recipe.tarball, recipe.source(cache)) {
            (Some(named), _) => named.sha256.clone(),
            (None, Some(path)) if !path.starts_with(cache.path()) => {
                Tarball::at(cache, &path)?.sha256
            }
            // A download is kept, and so comes along with the copy.
            (None, _) => String::new(),
        };
        Ok(kernel_key(&source, &options(recipe, &EMBEDDED)?))
    }

    /// Where the guest of `recipe` is or would be, or `None` if that depends on
    /// a download. Builds nothing.
    pub fn locate(cache: &Cache, recipe: &Recipe) -> Result<Option<Self>, Error> {
        if let Some(installed) = Self::installed(recipe) {
            return Ok(Some(installed));
        }
        if recipe.source(cache).is_none() {
            return Ok(None);
        }
        let kernel = Kernel::of(cache, recipe, &EMBEDDED)?;
        Ok(Some(Self::within(&kernel.folder, &EMBEDDED)))
    }

    /// A package has no debug information for the kernel itself.
    pub fn symbols(&self) -> Symbols {
        let folder = self.vmlinux.with_file_name("");
        let whole = Some(folder.join(kbuild::SYMBOLS)).filter(|it| it.exists());
        let mut symbols = Symbols {
            vmlinux: whole.unwrap_or_else(|| self.vmlinux.clone()),
            tree: Some(self.module_tree.clone()),
            ..Default::default()
        };
        symbols.add_module("dpc", &module_within(&folder, &EMBEDDED));
        symbols.add_module("kmem", &folder.join(kbuild::KMEM));
        symbols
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
            kbuild::kernel(job, &kernel.tarball.path, &kernel.options, &recipe.options)
        })?;
        let module = module_within(&kernel.folder, inputs);
        Job::ensure(cache, "module", &module, |job| {
            cache::prune(&kernel.folder.join(MODULES), VERSIONS_KEPT - 1);
            kbuild::module(job, &job.plain(&guest.module_tree)?, inputs.module)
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

    pub(crate) fn within(kernel: &Path, inputs: &Inputs) -> Self {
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
pub(crate) struct Kernel {
    pub tarball: Tarball,
    options: Options,
    pub folder: PathBuf,
}

impl Kernel {
    pub fn of(cache: &Cache, recipe: &Recipe, inputs: &Inputs) -> Result<Self, Error> {
        let options = options(recipe, inputs)?;
        let tarball = match &recipe.tarball {
            Some(tarball) => tarball.clone(),
            None => Tarball::obtain_default(cache)?,
        };
        let key = kernel_key(&tarball.sha256, &options);
        Ok(Self {
            tarball,
            options,
            folder: cache.join(cache::KERNELS).join(key),
        })
    }
}

/// Our own options, and then the user's.
pub(crate) fn options(recipe: &Recipe, inputs: &Inputs) -> Result<Options, Error> {
    let mut options = Options::default();
    for (name, fragment) in inputs.fragments {
        options.read(name, fragment)?;
    }
    options.extend(&recipe.options);
    Ok(options)
}

/// `source` is the tarball's digest, or empty where any source will do.
pub(crate) fn kernel_key(source: &str, options: &Options) -> String {
    cache::key(&[
        &kbuild::REVISION.to_le_bytes(),
        source.as_bytes(),
        options.to_string().as_bytes(),
    ])
}

pub(crate) fn module_within(kernel: &Path, inputs: &Inputs) -> PathBuf {
    kernel.join(format!("{MODULES}/{}.ko", inputs.module_hash))
}
