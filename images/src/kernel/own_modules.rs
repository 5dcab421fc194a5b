//! The user's own modules: built for the nodes' kernel, and added to its initramfs.

use std::fs;
use std::path::{Path, PathBuf};

use super::surroundings::Headers;
use super::{Kernel, part};
use crate::error::{Context, Error};
use crate::job::{self, Job};
use crate::{Cache, Guest, Symbols, cache, initramfs, kbuild, paths};

/// In one module's folder.
const MAX_FILES: usize = 20_000;

/// Kbuild's list of what it has built, in the order of the Makefile.
const ORDER: &str = "modules.order";

/// What the nodes boot when they are to load modules of the user's.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OwnModules {
    /// The kernel's initramfs, and the modules.
    pub initramfs: PathBuf,
    /// The kernel's symbols, and the modules'.
    pub symbols: Symbols,
}

impl Guest {
    /// Each of `paths` is a module, or a folder with the source of some. An edit there shows at the
    /// next call, and nothing is written there.
    pub fn with_modules(&self, cache: &Cache, paths: &[PathBuf]) -> Result<OwnModules, Error> {
        let headers = Headers::at(self.module_tree.clone());
        add(
            cache,
            Some(&headers),
            &self.initramfs,
            self.symbols(),
            paths,
        )
    }
}

impl Kernel {
    /// As [`Guest::with_modules`].
    pub fn with_modules(&self, cache: &Cache, paths: &[PathBuf]) -> Result<OwnModules, Error> {
        add(
            cache,
            self.headers.as_ref(),
            &self.initramfs,
            self.symbols.clone(),
            paths,
        )
    }
}

fn add(
    cache: &Cache,
    headers: Option<&Headers>,
    base: &Path,
    mut symbols: Symbols,
    paths: &[PathBuf],
) -> Result<OwnModules, Error> {
    let mut modules = Vec::new();
    for path in paths {
        let real = path.canonicalize().map_err(|cause| refusal(path, cause))?;
        match (real.is_dir(), headers) {
            (true, Some(headers)) => modules.extend(build(cache, headers, &real)?),
            (true, None) => {
                return Err(refusal(
                    path,
                    "the kernel's headers are not installed or beside it",
                ));
            }
            _ if real.is_file() && real.extension().is_some_and(|it| it == "ko") => {
                modules.push(real)
            }
            _ => {
                return Err(refusal(
                    path,
                    "name a .ko file, or a folder with a Kbuild or a Makefile",
                ));
            }
        }
    }
    let name = |module: &Path| {
        module
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    };
    modules
        .iter()
        .for_each(|it| symbols.add_module(&name(it), it));
    if modules.is_empty() {
        return Ok(OwnModules {
            initramfs: base.to_owned(),
            symbols,
        });
    }
    let key = paths::stamp(modules.iter().map(PathBuf::as_path).chain([base]));
    let initramfs = part(cache, "initramfs-with-modules", &key, |job| {
        let packed = (0..).zip(&modules).map(|(place, module)| {
            Ok((
                format!("{place:03}-{}.ko", name(module)),
                loadable(job, module)?,
            ))
        });
        initramfs::extend(
            job,
            base,
            "own-modules",
            &packed.collect::<Result<Vec<_>, Error>>()?,
        )
    })?;
    Ok(OwnModules { initramfs, symbols })
}

/// Stripping would take the signature off.
fn loadable(job: &Job, module: &Path) -> Result<Vec<u8>, Error> {
    match fs::read(module).cannot("read", module)? {
        code if code.ends_with(b"~Module signature appended~\n") => Ok(code),
        _ => kbuild::loadable(job, module),
    }
}

fn refusal(path: &Path, problem: impl ToString) -> Error {
    Error::Unusable {
        what: "module",
        path: path.to_owned(),
        problem: problem.to_string(),
    }
}

/// Returns the modules that the source in `folder` gives.
fn build(cache: &Cache, headers: &Headers, folder: &Path) -> Result<Vec<PathBuf>, Error> {
    if !["Kbuild", "Makefile"]
        .iter()
        .any(|it| folder.join(it).is_file())
    {
        return Err(refusal(folder, "it has no Kbuild or Makefile"));
    }
    let is_built = |name: &str| {
        [".ko", ".o", ".mod", ".mod.c", ORDER, "Module.symvers"]
            .iter()
            .any(|it| name.ends_with(it))
    };
    let files = paths::files_below(folder, MAX_FILES, |name| {
        name.starts_with('.') || is_built(name)
    });
    let files = files.map_err(|cause| refusal(folder, cause))?;
    let mut files =
        files.ok_or_else(|| refusal(folder, format!("it has more than {MAX_FILES} files")))?;
    files.retain(|file| file.is_file());

    let key = format!("{}-{}", headers.stamp(), paths::stamp(&files));
    // A kind for each folder, so that the builds of one never push another's out.
    let kind = format!(
        "modules/{}",
        cache::key(&[folder.as_os_str().as_encoded_bytes()])
    );
    let built = part(cache, &kind, &key, |job| {
        let copy = job.folder("source")?;
        for file in &files {
            let to = copy.join(file.strip_prefix(folder).expect("it was found there"));
            job::create_parent(&to)?;
            fs::copy(file, to).cannot("copy", file)?;
        }
        headers.build(job, &folder.display().to_string(), &copy, folder)?;
        let (kept, order) = (job.folder("kept")?, copy.join(ORDER));
        let order = fs::read_to_string(&order).cannot("read", &order)?;
        for (place, line) in order.lines().enumerate() {
            let module = copy.join(line).with_extension("ko");
            let to = kept
                .join(format!("{place:03}"))
                .join(module.file_name().unwrap_or_default());
            job::create_parent(&to)?;
            fs::rename(&module, to).cannot("keep", &module)?;
        }
        Ok(kept)
    })?;
    let modules = paths::files_below(&built, MAX_FILES, |_| false).cannot("read", &built)?;
    (modules.filter(|it| !it.is_empty()))
        .ok_or_else(|| refusal(folder, "it builds no module: set obj-m"))
}
