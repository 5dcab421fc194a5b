//! Choosing the QEMU that the carrier runs in.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::error::{Context, Error};
use crate::job::Job;
use crate::{Cache, backports, child, tools};

const PROGRAM: &str = "qemu-system-x86_64";
/// The cache entry with the unpacked packages.
const UNPACKED: &str = "qemu-bookworm";
/// The file in that entry with QEMU's answer to `--version`.
const BANNER: &str = "version";

/// A `qemu-system-x86_64`.
#[derive(Clone, Debug)]
pub struct Qemu {
    program: PathBuf,
    /// Where its packages are unpacked, unless they are installed.
    root: Option<PathBuf>,
    major_version: u32,
}

impl Qemu {
    /// The first major version under which the carrier is reliable.
    pub const RELIABLE_VERSION: u32 = 10;

    /// The best QEMU to be had: a reliable one that is already here, else one
    /// fetched into the cache, else an older one.
    pub fn prepare() -> Result<Self, Error> {
        let cache = Cache::locate()?;
        let found = Self::find(&cache);
        let reliable = matches!(&found, Ok(qemu) if qemu.major_version >= Self::RELIABLE_VERSION);
        if reliable || !Self::can_fetch() {
            return found;
        }
        Self::fetch(&cache).or_else(|error| match found {
            Ok(older) => {
                eprintln!("cxlpod: keeping to QEMU {}: {error}", older.major_version);
                Ok(older)
            }
            Err(_) => Err(error),
        })
    }

    /// The QEMU that is already here, of whatever version. Downloads nothing.
    pub fn find(cache: &Cache) -> Result<Self, Error> {
        // The cache has one only if the system's would not do, and looking
        // there first saves starting a process. It is linked against Debian 12's
        // libraries, so an upgrade of the system retires it.
        let root = cache.join(UNPACKED);
        if root.exists() && Self::can_fetch() {
            return Self::unpacked(&root);
        }
        let program = tools::which(PROGRAM).ok_or(Error::NoQemu)?;
        Ok(Self {
            major_version: major_version(&program, &banner(child::plain(&program))?)?,
            program,
            root: None,
        })
    }

    /// Whether [`prepare`](Self::prepare) can fetch a reliable QEMU here.
    pub fn can_fetch() -> bool {
        backports::available()
    }

    /// A command that starts this QEMU, ready for the machine's arguments.
    pub fn command(&self) -> Command {
        match &self.root {
            Some(root) => unpacked_command(root),
            None => child::plain(&self.program),
        }
    }

    /// The 10 of QEMU 10.0.2.
    pub fn major_version(&self) -> u32 {
        self.major_version
    }

    /// Where the program is.
    pub fn path(&self) -> &Path {
        &self.program
    }

    fn fetch(cache: &Cache) -> Result<Self, Error> {
        let root = cache.join(UNPACKED);
        Job::ensure(cache, "qemu", &root, |job| {
            let root = backports::unpack_qemu(job)?;
            // Only a QEMU that runs enters the cache.
            let file = root.join(BANNER);
            fs::write(&file, banner(unpacked_command(&root))?).cannot("write", &file)?;
            Ok(root)
        })?;
        Self::unpacked(&root)
    }

    fn unpacked(root: &Path) -> Result<Self, Error> {
        let file = root.join(BANNER);
        let banner = fs::read_to_string(&file).cannot("read", &file)?;
        let program = root.join("usr/bin").join(PROGRAM);
        Ok(Self {
            major_version: major_version(&program, &banner)?,
            program,
            root: Some(root.to_owned()),
        })
    }
}

/// Starts the QEMU under `root` with the libraries, modules and firmware there.
fn unpacked_command(root: &Path) -> Command {
    let libraries =
        ["usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"].map(|path| root.join(path));
    let mut command = child::plain(root.join("usr/bin").join(PROGRAM));
    command.env("QEMU_MODULE_DIR", libraries[0].join("qemu"));
    // A job refuses a cache with a colon in its path.
    command.env(
        "LD_LIBRARY_PATH",
        env::join_paths(libraries).unwrap_or_default(),
    );
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        command.arg("-L").arg(root.join(firmware));
    }
    command
}

fn banner(mut qemu: Command) -> Result<String, Error> {
    let output = qemu.arg("--version").output();
    let output = output.cannot("run", qemu.get_program())?;
    if !output.status.success() {
        return Err(Error::BrokenQemu {
            path: qemu.get_program().into(),
            problem: String::from_utf8_lossy(&output.stderr).trim().to_owned(),
        });
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn major_version(program: &Path, banner: &str) -> Result<u32, Error> {
    let parse = || {
        banner
            .split_once("version ")?
            .1
            .split_once('.')?
            .0
            .parse()
            .ok()
    };
    parse().ok_or_else(|| Error::BrokenQemu {
        path: program.to_owned(),
        problem: format!("it gives its version as {:?}", banner.trim()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_major_version_comes_from_the_banner() {
        let major = |banner| major_version(Path::new(PROGRAM), banner).ok();
        assert_eq!(
            major("QEMU emulator version 10.0.2 (Debian 1:10.0.2+ds-2)\n"),
            Some(10)
        );
        assert_eq!(major("QEMU emulator version 7.2.19\n"), Some(7));
        assert_eq!(major("something else\n"), None);
    }
}
