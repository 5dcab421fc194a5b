//! Driving the kernel's build system.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, thread};

use crate::child;
use crate::config::Options;
use crate::error::{Context, Error};
use crate::inputs::NamedFile;
use crate::job::{self, Job};
use crate::progress::Progress;
use crate::tools::{self, Purpose};

/// Part of every kernel's hash. Raise it when the same source and options
/// would now give a different folder.
pub(crate) const REVISION: u32 = 3;

// What a kernel's folder holds.
pub(crate) const VMLINUX: &str = "vmlinux";
/// The same with its symbols and debug information.
pub(crate) const SYMBOLS: &str = "vmlinux.debug";
pub(crate) const BZIMAGE: &str = "bzImage";
/// The driver that puts a DAX device's memory online. A user's options may leave it out.
pub(crate) const KMEM: &str = "kmem.ko";
pub(crate) const MODULE_TREE: &str = "tree";

/// Where the checkout has the module.
pub(crate) const DPC_SOURCE: &str = "guest/dpc";

/// What building and linting a module needs from a built tree.
const KEPT: &[&str] = &[
    ".config",
    "Makefile",
    "Module.symvers",
    "arch/x86/Makefile",
    "arch/x86/include",
    "include",
    "scripts",
    "tools/objtool/objtool",
];

/// The oldest Linux that can be built, which is also the default.
const OLDEST: (u32, u32) = (6, 12);

/// About how many files the default configuration compiles.
const OBJECTS: u64 = 1560;

/// Builds the kernel in `tarball`, and returns the folder to keep. `users` are those of the
/// `options` that the user has given.
pub(crate) fn kernel(
    job: &Job,
    tarball: &Path,
    options: &Options,
    users: &Options,
) -> Result<PathBuf, Error> {
    tools::require(&[Purpose::Kernel])?;
    let (tree, version) = unpack(job, tarball)?;
    let mut options = options.clone();
    if version > OLDEST {
        let known = known_options(&tree);
        options.retain(|name| known.contains(name));
        options.extend(users);
    }
    configure(job, &tree, &options)?;

    let step = "building the guest kernel";
    let progress = Progress::bar(step, OBJECTS);
    let count = |line: &[u8]| {
        if line.starts_with(b"  CC ") {
            progress.advance();
        }
    };
    let mut build = make(job, &tree)?;
    build.args(["bzImage", "modules", "scripts_gdb"]);
    job.run_watched(step, &mut build, count)?;

    let kept = job.folder("kept")?;
    let vmlinux = tree.join("vmlinux");
    strip(job, "--strip-all", &vmlinux, &kept.join(VMLINUX))?;
    relocate(&vmlinux, &kept.join(SYMBOLS))?;
    relocate(&tree.join("arch/x86/boot/bzImage"), &kept.join(BZIMAGE))?;
    let kmem = tree.join("drivers/dax").join(KMEM);
    if kmem.exists() {
        relocate(&kmem, &kept.join(KMEM))?;
    }
    for path in KEPT {
        relocate(&tree.join(path), &kept.join(MODULE_TREE).join(path))?;
    }
    Ok(kept)
}

/// Builds `dpc.ko` from `sources` against `tree`, and returns its path.
pub(crate) fn module(job: &Job, tree: &Path, sources: &[NamedFile]) -> Result<PathBuf, Error> {
    tools::require(&[Purpose::Module])?;
    let folder = job.folder("dpc")?;
    for (name, contents) in sources {
        job.file(&format!("dpc/{name}"), contents)?;
    }
    let mut build = make(job, tree)?;
    build.args(module_arguments(&folder, Path::new(DPC_SOURCE)));
    job.run_announced("building the DPC module", &mut build)?;
    Ok(folder.join("dpc.ko"))
}

/// For make, to build the modules in `folder`. Their debug information will name that `source`.
pub(crate) fn module_arguments(folder: &Path, source: &Path) -> Vec<String> {
    let (at, from) = (folder.display(), source.display());
    let renaming = format!("KCFLAGS=-fdebug-prefix-map={at}={from}");
    // Type information would need pahole, and the kernel's own.
    let always = [
        format!("M={at}"),
        "CONFIG_DEBUG_INFO_BTF_MODULES=".into(),
        "modules".into(),
    ];
    (always.into_iter())
        .chain(job::is_plain(source).then_some(renaming))
        .collect()
}

/// What a node needs of `module`: all but its debug information.
pub(crate) fn loadable(job: &Job, module: &Path) -> Result<Vec<u8>, Error> {
    let stripped = job.path("stripped.ko");
    strip(job, "--strip-debug", module, &stripped)?;
    fs::read(&stripped).cannot("read", &stripped)
}

/// Returns the tree, and the version of Linux that it is.
fn unpack(job: &Job, tarball: &Path) -> Result<(PathBuf, (u32, u32)), Error> {
    let tree = job.folder("linux")?;
    let mut tar = child::plain("tar");
    tar.args(["--extract", "--strip-components=1", "--no-same-owner"])
        .arg("--file")
        .arg(tarball)
        .current_dir(&tree)
        .env("XZ_OPT", "--threads=0");
    job.run_announced(&format!("unpacking {}", tarball.display()), &mut tar)?;

    let makefile = fs::read_to_string(tree.join("Makefile")).unwrap_or_default();
    let value = |name| (makefile.lines()).find_map(|line| line.strip_prefix(name)?.parse().ok());
    let found = match value("VERSION = ").zip(value("PATCHLEVEL = ")) {
        Some(version) if version >= OLDEST => return Ok((tree, version)),
        Some((major, minor)) => format!("Linux {major}.{minor}"),
        None => "no kernel source in its top folder".to_owned(),
    };
    let path = tarball.to_owned();
    Err(Error::SourceVersion { path, found })
}

/// The options that the Kconfig files below `folder` define. Linux drops a few in each release.
fn known_options(folder: &Path) -> BTreeSet<String> {
    let mut known = BTreeSet::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_type().is_ok_and(|it| it.is_dir()) {
            known.extend(known_options(&entry.path()));
        } else if entry.file_name().as_encoded_bytes().starts_with(b"Kconfig") {
            let text = fs::read_to_string(entry.path()).unwrap_or_default();
            known.extend(text.lines().filter_map(|line| {
                match line.split_whitespace().collect::<Vec<_>>()[..] {
                    ["config" | "menuconfig", name, ..] => Some(format!("CONFIG_{name}")),
                    _ => None,
                }
            }));
        }
    }
    known
}

fn configure(job: &Job, tree: &Path, options: &Options) -> Result<(), Error> {
    let step = "configuring the guest kernel";
    let _progress = Progress::spinner(step);
    let config = tree.join(".config");
    let read = || fs::read_to_string(&config).cannot("read", &config);

    job.run(step, make(job, tree)?.arg("tinyconfig"))?;
    fs::write(&config, options.applied_to(&read()?)).cannot("write", &config)?;
    job.run(step, make(job, tree)?.arg("olddefconfig"))?;
    options.check(&read()?)
}

/// Runs make in `tree`, which may be a kernel of the user's.
pub(crate) fn make_in(job: &Job, tree: &Path) -> Result<Command, Error> {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let mut make = child::compiling("make");
    make.current_dir(tree)
        .arg(format!("--jobs={cores}"))
        // So the files of a compiler that is killed go with the job's.
        .env("TMPDIR", job.folder("tmp")?);
    Ok(make)
}

fn make(job: &Job, tree: &Path) -> Result<Command, Error> {
    let mut make = make_in(job, tree)?;
    // The same inputs give the same kernel, whoever builds it and when.
    make.env("KBUILD_BUILD_USER", "cxlpod")
        .env("KBUILD_BUILD_HOST", "cxlpod")
        .env("KBUILD_BUILD_TIMESTAMP", "1970-01-01");
    if tools::which("ccache").is_some() {
        make.arg("CC=ccache gcc");
    }
    Ok(make)
}

fn strip(job: &Job, what: &str, from: &Path, to: &Path) -> Result<(), Error> {
    let mut strip = child::plain("strip");
    strip.args([what, "-o"]).args([to, from]);
    job.run(&format!("stripping {}", from.display()), &mut strip)
}

fn relocate(from: &Path, to: &Path) -> Result<(), Error> {
    job::create_parent(to)?;
    fs::rename(from, to).cannot("keep", from)
}
