//! A kernel of the user's, made ready for nodes to boot.
//!
//! Its parts in the cache are named after the sizes and times of the files that they come from, so a
//! rebuild shows at the next boot.

mod binary;
mod modules;
mod own_modules;
mod rebuild;
mod surroundings;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::error::{Context, Error};
use crate::guest::VERSIONS_KEPT;
use crate::inputs::EMBEDDED;
use crate::job::Job;
use crate::{Cache, Symbols, cache, initramfs, kbuild, paths};
use modules::Modules;
pub use own_modules::OwnModules;
use surroundings::{Headers, Surroundings};

/// Whether to build the DPC module for a kernel that has none yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BuildDpc {
    /// The nodes will not load it.
    No,
    /// Unless that has failed before.
    Once,
    /// Even then, since a compiler may have been installed.
    Again,
}

/// What a node boots in place of a [`Guest`](crate::Guest).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Kernel {
    /// The kernel as an ELF file.
    pub vmlinux: PathBuf,
    /// The agent, the modules that a node needs, and the DPC module if there is one.
    pub initramfs: PathBuf,
    /// The folder with all its modules, and where a node should have that.
    pub modules: Option<(PathBuf, PathBuf)>,
    /// Why the DPC module could not be built, if that was tried.
    pub dpc_problem: Option<String>,
    /// For a debugger.
    pub symbols: Symbols,
    headers: Option<Headers>,
}

impl Kernel {
    /// The kernel at `path`: a vmlinux, a bzImage, a build folder or an unpacked package.
    pub fn prepare(cache: &Cache, path: &Path, build: BuildDpc) -> Result<Self, Error> {
        let refuse = |cause: io::Error| Error::Unusable {
            what: "kernel",
            path: path.to_owned(),
            problem: cause.to_string(),
        };
        let file = surroundings::kernel_file(path).map_err(refuse)?;
        let stamp = paths::stamp([&file]);
        let vmlinux = match binary::is_elf(&file).map_err(refuse)? {
            true => file.clone(),
            false => part(cache, "vmlinux", &stamp, |job| {
                let elf = binary::extract(&file, &job.path("payload"));
                job.file("vmlinux", elf.map_err(refuse)?)
            })?,
        };
        let release = part(cache, "release", &stamp, |job| {
            job.file("release", binary::release(&vmlinux).map_err(refuse)?)
        })?;
        let release = fs::read_to_string(&release).cannot("read", &release)?;

        let around = Surroundings::of(&file, &release);
        let modules = Modules::in_folder(around.modules.as_deref());
        if let Some(config) = &around.config {
            modules.check(config, &release).map_err(refuse)?;
        }
        let (dpc, dpc_problem) = match build {
            BuildDpc::No => (None, None),
            _ => match dpc(cache, &around, &release, build)? {
                Ok(module) => (Some(module), None),
                Err(problem) => (None, Some(problem)),
            },
        };
        let inputs = paths::stamp(modules.needed().chain(dpc.clone()));
        let key = format!("{inputs}-{}", EMBEDDED.agent_hash);
        let initramfs = part(cache, "initramfs", &key, |job| {
            let mut files = modules.for_initramfs().map_err(refuse)?;
            if let Some(dpc) = &dpc {
                files.push(("dpc.ko".to_owned(), kbuild::loadable(job, dpc)?));
            }
            initramfs::pack_files(job, EMBEDDED.agent, &files)
        })?;
        let mut symbols = Symbols {
            vmlinux: around.symbols.unwrap_or_else(|| vmlinux.clone()),
            modules: modules.into_paths(),
            tree: around.headers.as_ref().map(|it| it.tree.clone()),
        };
        dpc.iter().for_each(|dpc| symbols.add_module("dpc", dpc));
        Ok(Self {
            symbols,
            headers: around.headers,
            vmlinux,
            initramfs,
            modules: around
                .modules
                .zip(Some(Path::new("/lib/modules").join(release))),
            dpc_problem,
        })
    }
}

/// The DPC module for this kernel, or why there is none.
fn dpc(
    cache: &Cache,
    around: &Surroundings,
    release: &str,
    build: BuildDpc,
) -> Result<Result<PathBuf, String>, Error> {
    let Some(headers) = &around.headers else {
        let missing = format!("the headers of Linux {release} are not installed or beside it");
        return Ok(Err(missing));
    };
    let key = format!("{}-{}", headers.stamp(), EMBEDDED.module_hash);
    let failure = entry(cache, "failure", &key);
    if build == BuildDpc::Once
        && !entry(cache, "dpc", &key).exists()
        && let Ok(problem) = fs::read_to_string(&failure)
    {
        return Ok(Err(problem));
    }
    let problem = match part(cache, "dpc", &key, |job| {
        headers.build_dpc(job, EMBEDDED.module)
    }) {
        Ok(module) => return Ok(Ok(module)),
        Err(Error::Step { log, .. }) => {
            // The next job writes over its log.
            let _ = fs::remove_file(entry(cache, "log", &key));
            let text = fs::read(&log).cannot("read", &log)?;
            let log = part(cache, "log", &key, |job| job.file("log", text))?;
            let log = log.display();
            format!("its module does not build against Linux {release} (see {log})")
        }
        Err(Error::Tools(missing)) => missing.to_string(),
        Err(error) => return Err(error),
    };
    let _ = fs::remove_file(&failure);
    part(cache, "failure", &key, |job| job.file("failure", &problem))?;
    Ok(Err(problem))
}

fn entry(cache: &Cache, kind: &str, key: &str) -> PathBuf {
    cache.join("own-kernels").join(kind).join(key)
}

/// A file in the cache, which `make` builds if it is missing. Only the newest of each kind stay.
fn part(
    cache: &Cache,
    kind: &str,
    key: &str,
    make: impl FnOnce(&Job) -> Result<PathBuf, Error>,
) -> Result<PathBuf, Error> {
    let entry = entry(cache, kind, key);
    Job::ensure(cache, "own-kernel", &entry, |job| {
        cache::prune(entry.parent().expect("it has one"), VERSIONS_KEPT - 1);
        make(job)
    })?;
    Ok(entry)
}
