//! Finding what belongs to a kernel: its modules, its configuration and its headers.

use std::env;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::error::Error;
use crate::inputs::NamedFile;
use crate::job::Job;
use crate::tools::{self, Purpose};
use crate::{child, kbuild, paths};

pub(super) const BZIMAGE: &str = "arch/x86/boot/bzImage";
const MODULES: [&str; 2] = ["lib/modules", "usr/lib/modules"];
const OUTPUT: &str = "KBUILD_OUTPUT";
const RELEASE: &str = "include/generated/utsrelease.h";
const SYMBOLS: &str = "Module.symvers";

/// The kernel that `path` is or holds.
pub(super) fn kernel_file(path: &Path) -> io::Result<PathBuf> {
    let mut file = explained(path, path.canonicalize())?;
    if !file.is_file() {
        let found = kernel_within(&file)?;
        file = explained(&found, found.canonicalize())?;
    }
    explained(&file, File::open(&file))?;
    Ok(file)
}

fn kernel_within(folder: &Path) -> io::Result<PathBuf> {
    let built = ["vmlinux", BZIMAGE].map(|name| folder.join(name));
    if let Some(file) = built.into_iter().find(|file| file.is_file()) {
        return Ok(file);
    }
    let boot = Some(folder.join("boot")).filter(|boot| boot.is_dir());
    let boot = boot.as_deref().unwrap_or(folder);
    let in_boot = explained(boot, fs::read_dir(boot))?.flatten();
    let in_boot = in_boot.filter(|it| it.file_name().as_encoded_bytes().starts_with(b"vmlinuz-"));
    let mut kernels: Vec<_> = in_boot.map(|it| it.path()).collect();
    if kernels.is_empty() {
        // Newer packages keep it with the modules, and copy it to /boot as they are installed.
        let releases = (MODULES.iter()).find_map(|place| fs::read_dir(folder.join(place)).ok());
        let files = (releases.into_iter().flatten().flatten()).map(|it| it.path().join("vmlinuz"));
        kernels.extend(files.filter(|file| file.is_file()));
    }
    match &kernels[..] {
        [only] => Ok(only.clone()),
        _ => Err(io::Error::other(format!(
            "it has no vmlinux, {BZIMAGE}, single boot/vmlinuz-* or single \
             usr/lib/modules/*/vmlinuz; build it, or name the kernel's file"
        ))),
    }
}

/// Adds the way out to a refusal to open `path`. Ubuntu lets only root read its kernels.
fn explained<T>(path: &Path, outcome: io::Result<T>) -> io::Result<T> {
    outcome.map_err(|cause| match cause.kind() {
        ErrorKind::PermissionDenied if path.is_dir() => io::Error::other(format!(
            "you may not read {path:?}; copy the kernel out of it as root, and name the copy"
        )),
        ErrorKind::PermissionDenied => io::Error::other(format!(
            "you may not read {path:?}; make a copy with `sudo cat {path:?} >vmlinuz`, and name that"
        )),
        _ => cause,
    })
}

pub(super) struct Surroundings {
    /// The folder that has the modules.
    pub modules: Option<PathBuf>,
    /// The text of its `.config`.
    pub config: Option<String>,
    pub headers: Option<Headers>,
    /// The same kernel with debug information.
    pub symbols: Option<PathBuf>,
}

impl Surroundings {
    pub fn of(file: &Path, release: &str) -> Self {
        let beside = file.parent().unwrap_or(file);
        let headers_at = |root: &Path, tree: PathBuf| {
            let names = fs::read_to_string(tree.join(RELEASE)).ok()?;
            let root = root.to_owned();
            (names.contains(&format!("\"{release}\""))).then_some(Headers { root, tree })
        };

        // A build folder, or one of our own kernels.
        let above = file.ancestors().skip(1).take(BZIMAGE.split('/').count());
        let mut trees = (above.map(|folder| (folder, folder.to_owned())))
            .chain([(beside, beside.join(kbuild::MODULE_TREE))]);
        let built =
            trees.find_map(|(folder, tree)| Some((folder, headers_at("/".as_ref(), tree)?)));
        // A package, installed or unpacked.
        let packaged = || {
            let mut roots = file.ancestors().skip(1).filter(|it| !it.ends_with("usr"));
            roots.find_map(|root| {
                let mut folders = MODULES.iter().map(|place| root.join(place).join(release));
                Some((root, folders.find(|folder| folder.is_dir())?))
            })
        };

        let (modules, headers) = if let Some((folder, headers)) = built {
            (Some(folder.to_owned()), Some(headers))
        } else if let Some((root, folder)) = packaged() {
            let link = folder.join("build");
            let trees = [
                paths::resolve(root, link.strip_prefix(root).unwrap_or(&link)).ok(),
                Some(root.join(format!("usr/src/linux-headers-{release}"))),
                Some(link),
            ];
            let headers = (trees.into_iter().flatten()).find_map(|tree| headers_at(root, tree));
            (Some(folder), headers)
        } else {
            (None, None)
        };
        let configs = headers.iter().map(|headers| headers.tree.join(".config"));
        let mut configs = (configs.chain([beside.join(format!("config-{release}"))]))
            .chain(modules.as_ref().map(|it| it.join("config")));
        let in_folder = modules
            .iter()
            .flat_map(|it| [kbuild::SYMBOLS, "vmlinux"].map(|name| it.join(name)));
        let in_package = (file.ancestors().skip(1))
            .map(|root| root.join(format!("usr/lib/debug/boot/vmlinux-{release}")));
        Self {
            symbols: in_folder.chain(in_package).find(|it| it.is_file()),
            modules,
            config: configs.find_map(|config| fs::read_to_string(config).ok()),
            headers,
        }
    }
}

/// A tree to build modules against.
#[derive(Clone, Debug)]
pub(super) struct Headers {
    /// What stands for `/`, if they are from a package that is only unpacked.
    root: PathBuf,
    pub tree: PathBuf,
}

impl Headers {
    pub fn at(tree: PathBuf) -> Self {
        Self {
            root: "/".into(),
            tree,
        }
    }

    pub fn stamp(&self) -> String {
        paths::stamp([".config", "vmlinux", RELEASE, SYMBOLS].map(|name| self.tree.join(name)))
    }

    /// Arguments that lead make to the real Makefile. A distribution's only includes that, and
    /// since Linux 6.13 names the tree, both by the paths that they have once installed.
    fn makefile_arguments(&self) -> Vec<String> {
        let text = fs::read_to_string(self.tree.join("Makefile")).unwrap_or_default();
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let (naming, others): (Vec<_>, Vec<_>) = lines.partition(|it| it.starts_with(OUTPUT));
        let included = match others[..] {
            [only] => only.strip_prefix("include /"),
            _ => None,
        };
        let real = included.map(|path| self.root.join(path));
        let Some(real) = real.filter(|path| path.is_file()) else {
            return Vec::new();
        };
        let output = (naming.first()).map(|_| format!("{OUTPUT}={}", self.tree.display()));
        (output
            .into_iter()
            .chain([format!("--file={}", real.display())]))
        .collect()
    }

    /// These headers if Kbuild can work where they are, and otherwise a copy.
    fn plain(&self, job: &Job) -> Result<Self, Error> {
        Ok(match self.tree.strip_prefix(&self.root) {
            // A package's headers lead to its other folders by relative links.
            Ok(within) if self.root != Path::new("/") => {
                let root = job.plain(&self.root)?;
                let tree = root.join(within);
                Self { root, tree }
            }
            _ => Self {
                root: self.root.clone(),
                tree: job.plain(&self.tree)?,
            },
        })
    }

    /// Builds `dpc.ko` from `sources`.
    pub fn build_dpc(&self, job: &Job, sources: &[NamedFile]) -> Result<PathBuf, Error> {
        let folder = job.folder("dpc")?;
        for (name, contents) in sources {
            job.file(&format!("dpc/{name}"), contents)?;
        }
        self.build(job, "the DPC module", &folder, kbuild::DPC_SOURCE.as_ref())?;
        Ok(folder.join("dpc.ko"))
    }

    /// Builds the modules in `folder`, which is a copy of `source`.
    pub fn build(&self, job: &Job, what: &str, folder: &Path, source: &Path) -> Result<(), Error> {
        tools::require(&[Purpose::Module])?;
        let headers = self.plain(job)?;
        let mut make = kbuild::make_in(job, &headers.tree)?;
        make.args(headers.makefile_arguments())
            .args(users_toolchain(&self.config()))
            .args(kbuild::module_arguments(folder, source));
        job.run_announced(&format!("building {what}"), &mut make)
    }

    pub fn config(&self) -> String {
        fs::read_to_string(self.tree.join(".config")).unwrap_or_default()
    }
}

pub(super) fn users_toolchain(config: &str) -> Vec<String> {
    toolchain(config, env::var("LLVM").ok(), env::var("CC").ok())
}

/// Whether `cc` is the compiler that built the kernel with this `config`.
pub(super) fn has_built(cc: &str, config: &str) -> bool {
    banner(cc).is_some_and(|it| config.contains(&format!("CONFIG_CC_VERSION_TEXT=\"{it}\"")))
}

/// Arguments for make that choose the compiler of the kernel with this `config`. The user's `LLVM`
/// and `CC` may be meant for other work, so each counts only if it fits.
pub(super) fn toolchain(config: &str, llvm: Option<String>, cc: Option<String>) -> Vec<String> {
    let llvm = llvm.filter(|it| !it.is_empty()).unwrap_or("1".to_owned());
    let llvm = (config.contains("CONFIG_CC_IS_CLANG=y")).then(|| format!("LLVM={llvm}"));
    let cc = cc
        .filter(|cc| has_built(cc, config))
        .map(|cc| format!("CC={cc}"));
    llvm.into_iter().chain(cc).collect()
}

/// The line that a compiler introduces itself with.
fn banner(cc: &str) -> Option<String> {
    let mut words = cc.split_whitespace();
    let mut command = child::compiling(words.next()?);
    let answer = command.args(words).arg("--version").output().ok()?.stdout;
    Some(String::from_utf8(answer).ok()?.lines().next()?.to_owned())
}
