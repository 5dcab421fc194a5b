//! A guest that is installed with the program, so that nothing needs building.
//!
//! ```text
//! PREFIX/bin/cxlpod
//! PREFIX/lib/cxlpod/KEY/    as a kernel's folder in the cache
//! ```
//!
//! The key leaves out the source, which the user need not have. With the names
//! of the files, it keeps a program from taking the guest of another version.

use std::env;
use std::path::{self, Path, PathBuf};

use crate::error::{Context, Error};
use crate::guest::{self, Kernel};
use crate::inputs::{EMBEDDED, Inputs};
use crate::job::Job;
use crate::{Cache, Guest, Recipe, kbuild};

/// Puts the default guest where `prefix/bin/cxlpod` will find it, building it
/// if need be. Returns the path of its kernel's source.
pub fn package_guest(prefix: &Path) -> Result<PathBuf, Error> {
    let cache = Cache::locate()?;
    let recipe = Recipe {
        tarball: Recipe::default().with_environment(&cache)?.tarball,
        ..Recipe::default()
    };
    fill(prefix, &cache, &recipe, &EMBEDDED)
}

pub(crate) fn fill(
    prefix: &Path,
    cache: &Cache,
    recipe: &Recipe,
    inputs: &Inputs,
) -> Result<PathBuf, Error> {
    let guest = Guest::build_from(cache, recipe, inputs)?;
    let kernel = Kernel::of(cache, recipe, inputs)?;
    let prefix = path::absolute(prefix).cannot("find", prefix)?;
    let packaged = folder(&prefix, recipe, inputs)?;
    let job = Job::start(cache, "package")?;
    let kmem = Some(kernel.folder.join(kbuild::KMEM)).filter(|kmem| kmem.exists());
    let parts = [
        guest.vmlinux,
        guest.bzimage,
        guest.module_tree,
        guest::module_within(&kernel.folder, inputs),
    ];
    // The initramfs comes last, because it vouches for the rest.
    for part in parts.into_iter().chain(kmem).chain([guest.initramfs]) {
        let name = part
            .strip_prefix(&kernel.folder)
            .expect("it was built there");
        job.copy(&part, &packaged.join(name))?;
    }
    Ok(kernel.tarball.path)
}

/// The prefix that this program is under, if it is installed.
pub(crate) fn prefix() -> Option<PathBuf> {
    Some(env::current_exe().ok()?.parent()?.parent()?.to_owned())
}

/// The guest of `recipe` under `prefix`. A source that the user names is always built.
pub(crate) fn find(prefix: &Path, recipe: &Recipe, inputs: &Inputs) -> Option<Guest> {
    let guest = Guest::within(&folder(prefix, recipe, inputs).ok()?, inputs);
    (recipe.tarball.is_none() && guest.initramfs.exists()).then_some(guest)
}

fn folder(prefix: &Path, recipe: &Recipe, inputs: &Inputs) -> Result<PathBuf, Error> {
    let key = guest::kernel_key("", &guest::options(recipe, inputs)?);
    Ok(prefix.join("lib/cxlpod").join(key))
}
